"""Wood's blowflies, from values that are off by a factor of 3, and the profile of their delay."""

import time

import numpy as np
from common import present, tidy

import jaxeco as je

OPTIONS = {"observe": {"adults": "count"}, "noise": "negative_binomial"}


def main() -> None:
    counts, published = tidy("nicholson_blowflies_pop1"), je.models.stochastic_blowflies()
    print("At pomp's values:", je.Likelihood(published, counts, **OPTIONS, history=14)(sigma_adults=0.026649))
    names = [name for name in published.params if name != "tau"]
    for powers in (np.resize([1, -1], len(names)), -np.ones(len(names)), np.ones(len(names))):
        wrong = {name: published.params[name] * 3.0**power for name, power in zip(names, powers, strict=True)}
        began = time.perf_counter()
        fit = je.fit(published.replace(**wrong), counts, **OPTIONS, history=14)
        print(f"From 3 to the powers {powers}: {fit.log_likelihood!r} in {time.perf_counter() - began:.0f} s")
    print(fit, flush=True)
    # Delays over 14 days need a longer history, which leaves two counts fewer to fit.
    fit = je.fit(fit.model, counts, **OPTIONS, history=18)
    present("stochastic_blowflies", fit, profile=fit.profile("tau"))


if __name__ == "__main__":
    main()
