"""An integrated model of Swiss hoopoes (Kéry and Schaub 2012, chapter 11): pairs, young and recaptures."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hoopoes_exactly
import jax.numpy as jnp
import numpy as np
from common import present, tidy

import jaxeco as je

SEEN = {
    "pairs": je.Observed(of="young + old", noise="poisson"),
    "fledged": je.Observed(of="f * broods", noise="poisson"),
}


def step(t: Any, n: Any, p: Any) -> dict[str, Any]:
    pairs = n.young + n.old
    return {
        "young": je.random.poisson((p.f * p.sj / 2 + p.im) * pairs),
        "old": je.random.binomial(pairs, p.sa),
    }


def population(**values: float) -> je.Map:
    params, shares = {"f": 6.4, "sj": 0.11, "sa": 0.4, "im": 0.3} | values, {"sj": (0, 1), "sa": (0, 1)}
    return je.Map(step, {"young": 18, "old": 18}, params, bounds=shares, name="hoopoes")


def m_arrays() -> list[np.ndarray]:
    """Of birds marked as young, and as adults: by year of release, when each was next seen, if ever."""
    folder = Path(os.environ["JAXECO_FIELD_DATA"]) / "tidy"
    return [np.loadtxt(folder / f"hoopoe_marray_{age}.csv", delimiter=",") for age in ("juv", "ad")]


def recaptures(young: np.ndarray, adults: np.ndarray) -> Callable[[Any], Any]:
    """The Cormack-Jolly-Seber log-likelihood, without its constant."""
    missed = np.arange(len(adults)) - np.arange(len(adults))[:, None]  # years before the recapture

    def of(marked: np.ndarray, first_survival: Any, p: Any) -> Any:
        chances = (missed >= 0) * first_survival * (p.sa * (1 - p.recapture)) ** missed.clip(0) * p.recapture
        seen = marked[:, :-1] * jnp.log(jnp.where(missed >= 0, chances, 1))
        return seen.sum() + marked[:, -1] @ jnp.log1p(-chances.sum(1))

    return lambda p: of(young, p.sj, p) + of(adults, p.sa, p)


def fit(counts: je.Counts, **options: Any) -> je.Fit:
    """From values that are wrong by a factor of about 3."""
    other = {"extra_likelihood": recaptures(*m_arrays()), "extra_params": {"recapture": (0.24, 0, 1)}}
    model = population(f=2.1, sj=0.33, sa=0.13, im=0.9)
    return je.fit(model, counts, observe=SEEN, fixed=["young_0", "old_0"], **other, **options)


def main() -> None:
    counts = tidy("hoopoe_counts")
    likelihood = je.Likelihood(population(), counts, observe=SEEN, fixed=["young_0", "old_0"])
    print(f"The counts alone, at round values: {likelihood()!r}")
    present("hoopoes", fit(counts))
    print("By the forward algorithm:", *hoopoes_exactly.fit(counts.columns, *m_arrays()))


if __name__ == "__main__":
    main()
