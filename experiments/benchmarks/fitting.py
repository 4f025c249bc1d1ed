"""Fits: against SciPy, with many parameters, with many series, and from the command line."""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from timing import fastest, once, row

import jaxeco as je

STARTS = 24


def with_scipy(counts: Any) -> float:
    """Starts within a factor of about 1.3 of the catalogue's values, which is kinder than a real search."""
    logs, times = np.log(np.column_stack([counts["hare"], counts["lynx"]])), counts.times

    def misses(x: np.ndarray) -> np.ndarray:
        a, b, c, d = np.exp(x[:4])
        run = solve_ivp(
            lambda t, y: (a - b * np.exp(y[1]), d * np.exp(y[0]) - c),
            times[[0, -1]],
            x[4:],
            "LSODA",
            times,
            rtol=1e-8,
            atol=1e-8,
        )
        return (run.y.T - logs).ravel() if run.success else np.full(logs.size, 1e3)

    starts = np.log(je.models.lotka_volterra().vector) + np.random.default_rng(0).normal(0, 0.25, (STARTS, 6))
    return min(least_squares(misses, start, diff_step=1e-5, ftol=1e-6).cost for start in starts)


def against_scipy() -> None:
    counts = je.datasets.load("lynx_hare")
    ours = partial(
        je.fit,
        "lotka_volterra",
        counts,
        observe={"prey": "hare", "predator": "lynx"},
        pool_noise=True,
        starts=STARTS,
    )
    compile_time, fit = once(ours)
    other, cost = once(partial(with_scipy, counts))
    np.testing.assert_allclose(np.sqrt(2 * cost / 42), fit.estimates["sigma_pooled"], rtol=1e-4)
    (own,) = fastest(ours)
    row(
        f"lynx-hare fit against SciPy, {STARTS} starts",
        f"{other / own:.0f} times as fast",
        f"{own:.2f} against {other:.1f} s; compile {compile_time:.0f} s",
    )


def many_parameters() -> None:
    import jax

    model = je.models.generalised_lotka_volterra(30)
    likelihood = je.Likelihood(
        model, je.simulate_counts(model, np.arange(21.0)), fixed={"sigma_pooled": 0.1}, pool_noise=True
    )
    point = jax.tree.map(jax.numpy.asarray, model.params)
    functions = (jax.jit(likelihood), jax.jit(jax.grad(likelihood)))
    value, gradient = fastest(*(lambda f=f: jax.block_until_ready(f(point)) for f in functions), repeats=200)
    row(
        "gradient by 930 parameters (30 species)",
        f"{gradient / value:.1f} times the value's cost",
        f"{gradient * 1e3:.2f} against {value * 1e3:.2f} ms",
    )


def many_series() -> None:
    model = je.models.lotka_volterra()
    fits = [
        partial(je.fit, model, je.simulate_counts(model, np.arange(21.0), sigma=0.2, series=count))
        for count in (10, 100)
    ]
    cold = [once(fit)[0] for fit in fits]
    few, many = fastest(*fits, repeats=1)
    row(
        "a fit to 100 series",
        f"{many / few:.1f} times as long as to 10",
        f"{many:.1f} against {few:.1f} s; with compile, {cold[1]:.0f} against {cold[0]:.0f} s",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for benchmark in (against_scipy, many_parameters, many_series):
        if len(sys.argv) == 1 or benchmark.__name__ in sys.argv:
            benchmark()
