"""Whether a learned response tells Holling's type II from III, and its band holds the truth.

Each data set has three cultures of prey and predator, counted 30 times with lognormal noise of 10%. The model
that is fitted knows neither form. With JAXECO_FIELD_DATA, the response is also learned from Veilleux's
cultures.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxeco as je
from jaxeco.core.arrays import Quantity
from jaxeco.core.names import NamedParams, NamedState

EXPONENTS = {"Holling II": 1, "Holling III": 2}
STARTS = [(5, 2), (90, 3), (30, 20)]
OUTPUT = Path(__file__).parent / "output"


def rates(n: NamedState, p: NamedParams, intake: Quantity) -> list[Quantity]:
    return [p.r * n.prey * (1 - n.prey / p.K) - intake * n.predator, (p.e * intake - p.m) * n.predator]


def true_intake(prey: Quantity, exponent: int) -> Quantity:
    return 2 * prey**exponent / (30**exponent + prey**exponent)


def counts_of(exponent: int, seed: int) -> pd.DataFrame:
    values = {"r": 1, "K": 100, "e": 0.4, "m": 0.4}
    truth = je.ODE(
        lambda t, n, p: rates(n, p, true_intake(n.prey, exponent)), {"prey": 1, "predator": 1}, values
    )
    cultures = (
        je.simulate_counts(
            truth.replace(prey_0=prey, predator_0=predator), np.arange(30), sigma=0.1, seed=3 * seed + i
        )
        for i, (prey, predator) in enumerate(STARTS)
    )
    return pd.concat(
        culture.to_frame().assign(series=name) for name, culture in zip("ABC", cultures, strict=True)
    )


def open_model(most_prey: float) -> je.ODE:
    response = je.Unknown((0, most_prey), increasing=True, zero_at_zero=True)
    values = {"r": 0.5, "K": 50, "e": 0.1, "m": 0.1, "f": response}
    return je.ODE(lambda t, n, p: rates(n, p, p.f(n.prey)), {"prey": 10, "predator": 10}, values, name="open")


def synthetic(sets: int) -> None:
    model = open_model(100)
    print("| truth | it alone of the two lies within the band | it is the nearer | visited points covered |")
    for name, exponent in EXPONENTS.items():
        (other,), outcomes, began = set(EXPONENTS) - {name}, [], time.perf_counter()
        for seed in range(sets):
            term = je.fit(model, counts_of(exponent, 1000 * exponent + seed), progress=False).term()
            lower, _, upper = term.band(term.visited)
            truth, own, rival = true_intake(term.visited, exponent), term.forms[name], term.forms[other]
            outcomes.append(
                [
                    own.within and not rival.within,
                    own.miss < rival.miss,
                    np.mean((lower <= truth) & (truth <= upper)),
                ]
            )
        alone, nearer, covered = np.sum(outcomes, axis=0)
        seconds = (time.perf_counter() - began) / sets
        print(
            f"| {name} | {alone:g} of {sets} | {nearer:g} of {sets} | {covered / sets:.0%} | {seconds:.1f} "
            "s a fit",
            flush=True,
        )


def veilleux(folder: str) -> None:
    counts = je.read_counts(Path(folder) / "tidy" / "veilleux_paramecium_didinium.csv")
    most, fits = float(np.nanmax(counts["prey"])), {}
    fits["learned"] = je.fit(open_model(most), counts, process_noise=True)
    for name, exponent in EXPONENTS.items():
        model = je.ODE(
            lambda t, n, p, q=exponent: rates(n, p, p.a * n.prey**q / (p.k**q + n.prey**q)),
            {"prey": 10, "predator": 10},
            {"r": 2, "K": most, "e": 0.3, "m": 1, "a": 5, "k": most / 3},
        )
        fits[name] = je.fit(model, counts, process_noise=True)
    print(fits["learned"], term := fits["learned"].term(), je.compare(fits), sep="\n\n")
    term.plot(OUTPUT / "veilleux_response.png")
    for name, fit in fits.items():
        print(name, je.equilibria(fit.model)[-1].description)


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxecoWarning)
    if sets := int(sys.argv[1]) if sys.argv[1:] else 20:
        synthetic(sets)
    if folder := os.environ.get("JAXECO_FIELD_DATA"):
        veilleux(folder)
