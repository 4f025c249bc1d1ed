"""Studies in which nothing is wrong, and for each diagnostic one with the defect that it names.

Each takes a seed, and returns the results whose diagnostics count.
"""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxeco as je
from generated import mixed
from jaxeco.core.results.diagnostics import Code
from jaxeco.estimation.descent.levenberg_marquardt import evaluate

SAVED = Path(__file__).parents[2] / "tests" / "saved"
RICKER = je.models.ricker().replace(r=0.6, population_0=3)
STEADY = RICKER.replace(r=0.9, population_0=100)
CYCLE = je.models.lotka_volterra()
GROWTH = je.Map(lambda t, n, p: {"x": p.growth * n.x}, {"x": 100}, {"growth": 1.1})
CULLED = je.Map(
    lambda t, n, p: [n.x * jnp.exp(p.r * (1 - n.x / p.K))],
    {"x": 10},
    {"r": 0.5, "K": 100, "cull": 0.4},
    events=[je.Event(9, multiply={"x": "cull"})],
)
BIRTHS = je.Map(
    lambda t, n, p: [je.random.poisson(n.x * jnp.exp(p.r * (1 - n.x / p.K)))], {"x": 8}, {"r": 0.6, "K": 100}
)
LAGGED = je.Map(
    lambda t, n, past, p: [n.x * jnp.exp(p.r * (1 - past.lag.x / p.K))],
    {"x": 20},
    {"r": 0.5, "K": 100, "lag": 2},
    delays=["lag"],
)
FISHERY = je.Map(
    lambda t, n, p: [n.x * jnp.exp(p.r * (1 - n.x / p.K)) - p.catch],
    {"x": 80},
    {"r": 0.5, "K": 100, "catch": 5},
)
SEASONAL = je.ODE(lambda t, n, p: [p.a * jnp.cos(2 * jnp.pi * t) * n.x], {"x": 20}, {"a": 3}, period=1)
SPLIT = je.Map(lambda t, n, p: [n.x * p.a * p.b], {"x": 5}, {"a": 1, "b": 1.1, "idle": 1})
CHAINS = {"chains": 2, "warmup": 500}
Results = Iterable[Any]


def counts(model: je.Model, length: int, seed: int, **options: Any) -> je.Counts:
    return je.simulate_counts(model, np.arange(length), seed=seed, **options)


def table(**columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"time": np.arange(len(next(iter(columns.values())))), **columns})


def with_outlier(seed: int, factor: float) -> pd.DataFrame:
    return table(population=counts(RICKER, 25, seed)["population"] * np.where(np.arange(25) == 0, factor, 1))


def wave(seed: int) -> pd.DataFrame:
    return table(
        x=np.exp(np.sin(2 * np.pi * np.arange(50) / 9.5) + np.random.default_rng(seed).normal(0, 0.4, 50))
    )


def fitted(model: je.Model, data: Any, seed: int, **options: Any) -> Results:
    """A fit with its draws and its predictive check."""
    fit = je.fit(model, data, seed=seed, **options)
    return [fit, fit.uncertainty, fit.check(seed=seed)]


def sampled(model: je.Model, data: Any, seed: int, **options: Any) -> Results:
    return [je.sample(model, data, seed=seed, **(CHAINS | options))]


def compared(data: Any, seed: int) -> Results:
    (posterior,) = sampled(RICKER, data, seed, noise="lognormal")
    return [posterior, je.compare(posterior)]


def learned(span: tuple[float, float]) -> Callable[[int], Results]:
    model = je.Map(
        lambda t, n, p: [n.population * jnp.exp(p.g(n.population))],
        {"population": 3},
        {"g": je.Unknown(span)},
    )
    return lambda seed: [je.fit(model, counts(RICKER, 25, seed), seed=seed, starts=4).term()]


def managed(data: Any, seed: int, noise: str = "lognormal", **options: Any) -> Results:
    fit = je.fit(FISHERY.replace(x_0=12), data, fixed=["catch"], noise=noise, seed=seed)
    return [je.optimise(fit, np.arange(24, 35), objective=caught, seed=seed, **options)]


def caught(run: je.Trajectory, p: Any) -> Any:
    return p.catch


def stock(seed: int, **options: Any) -> je.Counts:
    return counts(FISHERY.replace(x_0=20), 25, seed, **options)


def dated(seed: int, **options: Any) -> Results:
    days = np.arange(100, 900, 45)
    values = (
        20
        * np.exp(3 * np.sin(2 * np.pi * days / 365.25) / (2 * np.pi))
        * np.random.default_rng(seed).lognormal(0, 0.1, days.size)
    )
    frame = pd.DataFrame({"date": np.datetime64("2015-01-01") + days, "x": values})
    return [je.fit(SEASONAL, je.read_counts(frame, time_unit="year", **options), starts=4)]


def loaded(name: str) -> Callable[[int], Results]:
    return lambda seed: [je.load(SAVED / f"{name}_{('fit', 'posterior')[seed % 2]}_v4.nc", GROWTH)]


def planned(count: int) -> Callable[[int], Results]:
    return lambda seed: [je.best_schedule(CYCLE.replace(alpha=0.5 + seed % 10 / 50), (0, 30), count)]


def on_a_saddle(seed: int) -> Results:
    """A search never stops there, so the fit is put beside the pass between two optima."""
    fit = je.fit(CULLED, counts(CULLED, 25, seed), seed=seed)
    values = dict(fit.estimates)
    before = je.simulate(fit.model, [0, 9])["x"][-1]
    values["cull"] = 0.8 * values["K"] / values["r"] / before
    point = evaluate(fit.study.packed, fit.study.packed.transform.free(np.array(list(values.values()))))
    return [
        je.Fit(
            fit.study, fit._optimum._replace(free=point.free, information=point.information, gain=1.0), seed
        )
    ]


def spiked(seed: int) -> Results:
    truth, observe = (
        RICKER.replace(r=0.15, population_0=30),
        {"population": je.Observed(detection="estimate")},
    )
    halved = table(population=counts(truth, 60, seed, sigma=0, process_noise=0.2)["population"] / 2)
    return [je.fit(truth, halved, observe=observe, process_noise=True, fixed=["population_0"], seed=seed)]


def chaotic(seed: int) -> Results:
    truth = RICKER.replace(r=3.6, K=30)
    return [
        je.fit(truth, counts(truth, 40, seed, noise="poisson", process_noise=0.3), noise="poisson", seed=seed)
    ]


def sparse_chaos(seed: int) -> Results:
    truth = RICKER.replace(r=3.0, K=3)
    data = je.simulate_counts(truth, np.arange(0, 120, 3), sigma=0.3, process_noise=0.4, seed=seed)
    return [
        je.fit(
            truth,
            data,
            process_noise=True,
            fixed={"r": 3, "sigma_population": 0.3, "process_population": 0.4},
            seed=seed,
        )
    ]


def by_particles(seed: int, data: Any = None, **options: Any) -> Results:
    data = counts(BIRTHS, 25, seed, noise="poisson") if data is None else data
    return [je.fit(BIRTHS, data, noise="poisson", seed=seed, **options)]


def miscounted(seed: int) -> pd.DataFrame:
    return table(x=counts(BIRTHS, 25, seed, noise="poisson")["x"] * np.where(np.arange(25) == 15, 5, 1))


def clumped(seed: int) -> Results:
    return fitted(
        RICKER, counts(RICKER, 25, seed, noise="negative_binomial", sigma=0.25), seed, noise="poisson"
    )


def early(seed: int) -> je.Counts:
    return counts(RICKER.replace(r=0.3, K=3000), 10, seed)


def random_walk(seed: int) -> Results:
    walk = 100 * np.exp(np.cumsum(np.random.default_rng(seed).normal(0, 0.2, 60)))
    return [je.fit(STEADY, table(population=walk), process_noise=True, seed=seed)]


def fished_down(seed: int) -> Results:
    truth = FISHERY.replace(catch=16)
    return sampled(truth, counts(truth, 13, seed, sigma=0.4), seed, fixed=["catch", "K"])


def in_jars(frame: pd.DataFrame, formula: str = "temp + food + (1 | jar)") -> Results:
    return [je.fit(mixed.GROWTH, frame, effects={"r": formula, "x_0": "(1 | jar)"}, starts=4)]


def mislabelled(seed: int) -> Results:
    frame = mixed.jars(12, seed)
    return in_jars(frame.assign(food=frame.food.where(frame.jar != "j01", "Rich")))


def at_sites(mean: float, spread: float) -> Callable[[int], Results]:
    options = {"hierarchical": ["x_0"], "fixed": {"r": 0}, "noise": "poisson", "absent": {}, "starts": 4}
    return lambda seed: [je.fit(mixed.GROWTH, mixed.two_visits(mean, spread, seed), **options)]


class Study(NamedTuple):
    run: Callable[[int], Results]
    size: int  # how many seeds; dear studies get fewer
    codes: tuple[Code, ...] = ()  # of a sound study, those that it tries; of another, those of its defect


C = Code
OF_MISFIT = (C.AUTOCORRELATED, C.LITTLE_EXPLAINED, C.MISSED_CYCLE, C.OVERDISPERSED, C.UNLIKE_SIMULATIONS)
OF_INFORMATION = (
    C.INSEPARABLE,
    C.NO_EFFECT,
    C.POORLY_DETERMINED,
    C.ROUGH_BANDS,
    C.FEW_COUNTS,
    C.RIVAL_OPTIMUM,
)
OF_SEARCH = (
    C.NOT_CONVERGED,
    C.UNCONFIRMED_OPTIMUM,
    C.BETTER_OPTIMUM,
    C.SADDLE,
    C.SOLVER_ERROR,
    C.FAILED_RUNS,
    C.TIMED_OUT,
)
OF_FITS = (*OF_MISFIT, *OF_INFORMATION, *OF_SEARCH)
OF_FILTERS = (C.SPIKE, C.GAUSSIAN_APPROXIMATION, C.NO_SKILL)
OF_CHAINS = (
    C.NOT_CONVERGED,
    C.FEW_EFFECTIVE_DRAWS,
    C.DIVERGENCES,
    C.TREE_DEPTH,
    C.FAILED_RUNS,
    C.PRIOR_LED,
    C.MISSED_MODE,
)

SOUND = {
    "Ricker, 25 counts": Study(
        lambda s: fitted(RICKER, counts(RICKER, 25, s), s, time_limit=600), 200, OF_FITS
    ),
    "Ricker, 25 Poisson counts": Study(
        lambda s: fitted(RICKER, counts(RICKER, 25, s, noise="poisson"), s, noise="poisson"), 200, OF_FITS
    ),
    "Lotka-Volterra, 42 counts": Study(
        lambda s: fitted(CYCLE, counts(CYCLE, 21, s, sigma=0.2), s), 200, OF_FITS
    ),
    "Ricker with process noise, 60 counts": Study(
        lambda s: fitted(RICKER, counts(RICKER, 60, s, process_noise=0.2), s, process_noise=True),
        200,
        (*OF_FITS, *OF_FILTERS),
    ),
    # These two are true models that say little, which is a defect of another kind.
    "growth, 9 counts": Study(
        lambda s: [je.fit(GROWTH, counts(GROWTH, 9, s, sigma=0.03))], 200, OF_MISFIT[:3]
    ),
    "noise around a level, 30 counts": Study(
        lambda s: [je.fit(GROWTH, counts(GROWTH.replace(growth=1), 30, s))], 200, OF_MISFIT[:3]
    ),
    "a posterior": Study(
        lambda s: compared(counts(RICKER, 25, s), s), 100, (*OF_CHAINS, C.INFLUENTIAL_COUNTS)
    ),
    "a posterior with process noise": Study(
        lambda s: sampled(RICKER, counts(RICKER, 60, s, process_noise=0.2), s, process_noise=True, chains=4),
        40,
        OF_CHAINS,
    ),
    "by particles": Study(
        by_particles,
        40,
        (
            C.PARTICLE_FILTER,
            C.MONTE_CARLO_ERROR,
            C.NO_SKILL,
            C.NOT_CONVERGED,
            C.UNCONFIRMED_OPTIMUM,
            C.RIVAL_OPTIMUM,
            C.AUTOCORRELATED,
        ),
    ),
    "12 jars": Study(
        lambda s: in_jars(mixed.jars(12, s)),
        100,
        (
            *OF_MISFIT[:3],
            *OF_INFORMATION[:3],
            *OF_SEARCH,
            C.LAPLACE_APPROXIMATION,
            C.UNREPLICATED,
            C.LEVELS_ALIKE,
        ),
    ),
    "400 sites, with counts near 20": Study(
        at_sites(20, 0.5), 40, (C.LAPLACE_APPROXIMATION, C.LITTLE_EXPLAINED)
    ),
    "a learned term": Study(learned((0, 110)), 40, (C.TERM_SPAN, C.DOUBTFUL_FIT)),
    "a policy": Study(
        lambda s: managed(stock(s), s, ranges={"catch": (0, 30)}, keep=30),
        40,
        (C.DOUBTFUL_FIT, C.LIMITS_NOT_MET, C.OVERDRAWN),
    ),
    "dates with an origin": Study(lambda s: dated(s, origin=2015), 20, (C.CALENDAR,)),
    "a plan of 16 censuses": Study(planned(16), 4, (C.ALIASING,)),
    "sound files": Study(loaded("prior"), 2, (C.SAVED_FILE,)),
}
DEFECTIVE = {
    "process noise, fitted without": Study(
        lambda s: [je.fit(RICKER, counts(RICKER.replace(r=0.3), 50, s, sigma=0.05, process_noise=0.15))],
        40,
        (C.AUTOCORRELATED,),
    ),
    "a cycle, fitted as growth": Study(
        lambda s: [je.fit(GROWTH, wave(s))], 40, (C.MISSED_CYCLE, C.LITTLE_EXPLAINED)
    ),
    "clumped counts, fitted as Poisson": Study(clumped, 40, (C.OVERDISPERSED, C.UNLIKE_SIMULATIONS)),
    "a random walk": Study(random_walk, 40, (C.NO_SKILL,)),
    "a product of two parameters, and an unused one": Study(
        lambda s: [je.fit(SPLIT, counts(SPLIT, 12, s))], 20, (C.INSEPARABLE, C.NO_EFFECT)
    ),
    "growth far under K": Study(
        lambda s: [fit := je.fit(RICKER, early(s)), fit.uncertainty], 20, (C.POORLY_DETERMINED, C.ROUGH_BANDS)
    ),
    "the same, sampled": Study(lambda s: sampled(RICKER.replace(K=1000), early(s), s), 20, (C.PRIOR_LED,)),
    "14 counts with two sigmas": Study(lambda s: [je.fit(CYCLE, counts(CYCLE, 7, s))], 20, (C.FEW_COUNTS,)),
    "a cull with two equal optima": Study(
        lambda s: [je.fit(CULLED, counts(CULLED, 25, s), seed=s)], 40, (C.RIVAL_OPTIMUM,)
    ),
    "the cull, sampled": Study(
        lambda s: sampled(CULLED, counts(CULLED, 25, s, sigma=0.05), s), 20, (C.MISSED_MODE,)
    ),
    "the pass between its optima": Study(on_a_saddle, 10, (C.SADDLE,)),
    "the wrong lag": Study(
        lambda s: [je.fit(LAGGED.replace(lag=1), counts(LAGGED, 30, s)).profile("lag")],
        10,
        (C.BETTER_OPTIMUM,),
    ),
    "exact counts from a fixed start": Study(spiked, 20, (C.SPIKE,)),
    "chaos, fitted without process noise": Study(chaotic, 20, (C.UNCONFIRMED_OPTIMUM,)),
    "chaos counted at every third step": Study(sparse_chaos, 20, (C.GAUSSIAN_APPROXIMATION,)),
    "rtol=0.1": Study(
        lambda s: [je.fit(CYCLE, counts(CYCLE, 21, s, sigma=0.05), rtol=0.1)], 20, (C.SOLVER_ERROR,)
    ),
    "a millisecond": Study(
        lambda s: [je.fit(CYCLE, counts(CYCLE, 21, s), time_limit=1e-3)], 10, (C.TIMED_OUT,)
    ),
    "chains of 30 draws": Study(
        lambda s: sampled(RICKER, counts(RICKER, 25, s), s, draws=30), 20, (C.FEW_EFFECTIVE_DRAWS,)
    ),
    "trees of one step": Study(
        lambda s: sampled(RICKER, counts(RICKER, 25, s), s, max_tree_depth=1, mend=False), 10, (C.TREE_DEPTH,)
    ),
    "far too long steps": Study(
        lambda s: sampled(RICKER, counts(RICKER, 25, s), s, target_accept=0.1, mend=False),
        20,
        (C.DIVERGENCES, C.NOT_CONVERGED),
    ),
    "a stock on the brink, sampled": Study(fished_down, 10, (C.FAILED_RUNS,)),
    "a first count 3 times too high": Study(
        lambda s: compared(with_outlier(s, 3), s), 20, (C.INFLUENTIAL_COUNTS,)
    ),
    "a count 5 times too high, by particles": Study(
        lambda s: by_particles(s, miscounted(s), particles=200, starts=2),
        10,
        (C.PARTICLE_FILTER, C.MONTE_CARLO_ERROR),
    ),
    "400 sites, nearly all with counts of 0": Study(at_sites(0.03, 3), 10, (C.LAPLACE_APPROXIMATION,)),
    "one jar's food spelt differently": Study(mislabelled, 10, (C.UNREPLICATED, C.LEVELS_ALIKE)),
    "a term's span half the counts'": Study(learned((0, 50)), 10, (C.TERM_SPAN,)),
    "a policy from a fit with the wrong noise": Study(
        lambda s: managed(
            stock(s, noise="negative_binomial", sigma=0.25), s, "poisson", ranges={"catch": (0, 30)}, keep=30
        ),
        10,
        (C.DOUBTFUL_FIT,),
    ),
    "catches that no stock bears": Study(
        lambda s: managed(stock(s), s, ranges={"catch": (25, 30)}, keep=30),
        10,
        (C.LIMITS_NOT_MET, C.OVERDRAWN),
    ),
    "dates with no origin": Study(dated, 10, (C.CALENDAR,)),
    "a plan of 3 censuses": Study(planned(3), 4, (C.ALIASING,)),
    "files with an exchanged prior": Study(loaded("exchanged"), 2, (C.SAVED_FILE,)),
}


def raised(study: Study, seed: int) -> set[Code]:
    return {one.code for result in study.run(seed) for one in result.diagnostics}
