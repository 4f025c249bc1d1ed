"""A small study with any set of features, and the whole analysis that it must bear."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxeco as je
from jaxeco.study.engines.choice import choose_engine
from jaxeco.study.features import NEEDS, Feature, check_together
from jaxeco.study.packed import Engine

Features = frozenset[Feature]
F = Feature
OF_A_STUDY = [feature for feature in Feature if feature.value < Feature.GRADIENTS.value]
# What this study must also have, to show a feature.
IMPLIED = {
    F.SWITCHES: {F.CONTINUOUS_TIME},
    F.KNOWN_ERRORS: {F.QUANTITIES},
    F.COLUMNS: {F.QUANTITIES},
    F.INTERVALS: {F.QUANTITIES},
    F.TRIALS: {F.QUANTITIES, F.WHOLE_COUNTS},
    F.COMPOSITION: {F.QUANTITIES, F.WHOLE_COUNTS, F.TRIALS},
    F.TREATMENTS: {F.REPLICATES},
    F.RANDOM_EFFECTS: {F.REPLICATES},
    F.PERIODS: {F.TREATMENTS, F.REPLICATES},
}
TIMES, AHEAD = np.arange(8.0), np.array([7.0, 9.0])
RATE, SIGMA, WIDE, PROCESS = 0.6, 0.1, 0.3, 0.03
SHARE, CAUGHT = 0.25, 20  # of a step at a survey, and the animals in a sample
OWN_RATES = {"A": RATE, "B": 0.48, "C": 0.75, "D": 0.6}  # of the sites, if they differ


def completed(features: Features) -> Features:
    """With whatever they need."""
    features = features.union(*(needed for feature, needed in IMPLIED.items() if feature in features))
    if F.POOLED_NOISE in features and F.OWN_NOISE in features:
        features |= {F.MIXED_FAMILIES}
    for feature, (needed, _) in NEEDS.items():
        if feature in features and needed.isdisjoint(features):
            features |= {
                F.DRAWS
                if F.DRAWS in needed and F.SIGNED_STATES in features
                else max(needed, key=OF_A_STUDY.index)
            }
    return features


def engine_for(features: Features) -> Engine | None:
    """None if the table refuses to fit them."""
    try:
        check_together(features, model="")
        engine = choose_engine(features, terms="")
        if F.RANDOM_EFFECTS in features:
            engine.require(F.MARGINAL)
    except je.JaxecoError:
        return None
    return engine


def pairs() -> Iterator[Features]:
    return map(frozenset, itertools.combinations(OF_A_STUDY, 2))


def model_with(features: Features, is_true: bool = False) -> je.Model:
    """A logistic species `a`, which feeds `b`. The true model has a formula in place of a learned term."""
    has = features.__contains__
    is_learned = has(F.LEARNED_TERMS) and not is_true

    def change(t: Any, n: Any, crowding: Any, p: Any) -> dict[str, Any]:
        growth = p.r * (1 - crowding / 100)
        if has(F.COVARIATES):
            growth += 0.1 * p.warmth
        if has(F.SEASONS):
            growth += 0.1 * jnp.sin(jnp.pi * t / 2)
        if has(F.SHRINKAGE):  # In truth they are 0.
            growth += 0.01 * p.waves @ jnp.cos(jnp.pi / 2 * t * np.array([1, 2, 3]) + 1)
        if has(F.SWITCHES):
            growth -= jnp.where(jnp.sin(jnp.pi * (t - 0.3) / 2) > 0, 0.1, 0)
        births, deaths = p.f(n.a) if is_learned else 0.3 * n.a, je.record("deaths", 0.4 * n.b)
        if not has(F.CONTINUOUS_TIME):
            recruits = je.random.poisson(births) if has(F.DRAWS) else births
            return {"a": n.a * jnp.exp(growth), "b": n.b + recruits - deaths}
        recruits = je.random.flow(births) if has(F.DRAWS) else births
        return {"a": n.a * growth, "b": recruits - deaths}

    events = [je.Event(3, multiply={"a": 0.7})] if has(F.TIMED_EVENTS) else []
    if has(F.TRIGGERED_EVENTS):
        events.append(je.Event(when=lambda t, n, p: n.a - 40, add={"b": 10}))
    params: dict[str, Any] = {"r": RATE}
    if has(F.SHRINKAGE):
        params["waves"] = np.zeros(3)
    if is_learned:
        params["f"] = je.Unknown((0, 120), increasing=True, zero_at_zero=True)
    options: dict[str, Any] = {"events": events, "period": 4 if has(F.SEASONS) else None}
    if has(F.SIGNED_STATES):
        options["scale"] = {"a": "signed"}
    if has(F.COVARIATES):
        options["covariates"] = {"warmth": (np.arange(-1.0, 16), np.cos(np.arange(17.0)))}
    start = {"a": 15, "b": 12}
    if has(F.DELAYS):
        kind = je.DDE if has(F.CONTINUOUS_TIME) else je.Map
        return kind(
            lambda t, n, past, p: change(t, n, past.tau.a, p), start, params | {"tau": 1}, ["tau"], **options
        )
    kind = je.ODE if has(F.CONTINUOUS_TIME) else je.Map
    return kind(lambda t, n, p: change(t, n, n.a, p), start, params, **options)


def true_run(features: Features, rate: float = RATE) -> je.Trajectory:
    """Of the skeleton, at the censuses and then at the times of the forecast."""
    return je.simulate(
        model_with(features - {F.DRAWS}, is_true=True).replace(r=rate), np.append(TIMES, AHEAD)
    )


def sums_of(features: Features, rate: float) -> np.ndarray:
    """The deaths in each interval, which the run's start lacks."""
    model = model_with(features - {F.DRAWS}, is_true=True).replace(r=rate)
    return np.append(np.nan, je.simulate(model, TIMES, per_interval=["deaths"])["deaths"][1:])


def gamma_noise(mean: Any, sigma: Any) -> dist.Distribution:
    return dist.Gamma(sigma**-2, sigma**-2 / mean)


def counts_with(features: Features) -> je.Counts:
    has, rng = features.__contains__, np.random.default_rng(0)
    frames = []
    for name in "ABCD" if has(F.RANDOM_EFFECTS) else "AB" if has(F.REPLICATES) else "A":
        rate = OWN_RATES[name] if has(F.RANDOM_EFFECTS) else RATE
        run = dict(zip("ab", np.transpose(true_run(features, rate).values[: TIMES.size]), strict=True))
        surveyed = run["b"] + has(F.MID_STEP) * SHARE * np.diff(run["b"], append=run["b"][-1])
        area = rng.uniform(1, 2, TIMES.size) if has(F.EFFORT) else np.ones(TIMES.size)
        a, b, total = (
            np.asarray(mean) * rng.lognormal(0, SIGMA, TIMES.size)
            for mean in (run["a"], surveyed, run["a"] + run["b"])
        )
        columns = {"a": a * area, "b": np.round(b), "total": total, "area": area, "error": SIGMA * total}
        if has(F.COLUMNS):
            columns["share"] = rng.uniform(0.5, 1, TIMES.size)
            columns["total"], columns["error"] = (
                columns[one] * columns["share"] for one in ("total", "error")
            )
        if has(F.INTERVALS):
            columns["died"] = sums_of(features, rate) * rng.lognormal(0, SIGMA, TIMES.size)
        if has(F.TRIALS):
            columns["of_b"] = rng.binomial(CAUGHT, run["b"] / (run["a"] + run["b"]))
        if has(F.COMPOSITION):
            columns["kept_a"] = rng.binomial(CAUGHT, run["a"] / (run["a"] + run["b"]))
            columns["kept_b"] = CAUGHT - columns["kept_a"]
        if has(F.TREATMENTS):  # It has no effect.
            columns["dose"] = 1.0 * (TIMES % 4 == 2 if has(F.PERIODS) else name in "BC")
        frame = pd.DataFrame({"site": name, "time": TIMES, **columns})
        frames.append(frame[1:] if has(F.EARLY_START) else frame)
    return je.read_counts(pd.concat(frames), time="time", series="site")


def options_with(features: Features) -> dict[str, Any]:
    has = features.__contains__
    of_b = {(True, True): "negative_binomial", (True, False): "poisson", (False, True): "normal"}
    noise = of_b.get((has(F.WHOLE_COUNTS), has(F.MIXED_FAMILIES)), "lognormal")
    observe = {
        "a": je.Observed(
            noise=gamma_noise if has(F.OWN_NOISE) else "lognormal", effort="area" if has(F.EFFORT) else None
        ),
        "b": je.Observed(
            noise=noise, limit=16 if has(F.DETECTION_LIMITS) else None, at=SHARE * has(F.MID_STEP)
        ),
    }
    if has(F.QUANTITIES):
        observe["total"] = je.Observed(
            of="(a + b) * share" if has(F.COLUMNS) else "a + b",
            noise="lognormal",
            se="error" if has(F.KNOWN_ERRORS) else None,
        )
    if has(F.INTERVALS):
        observe["died"] = je.Observed(of="deaths", noise="lognormal", per_interval=True)
    if has(F.TRIALS):
        observe["of_b"] = je.Observed(of=f"{CAUGHT} * b / (a + b)", trials=CAUGHT)
    if has(F.COMPOSITION):
        observe |= {f"kept_{name}": je.Observed(of=name, noise="multinomial") for name in "ab"}
    fixed: dict[str, float | str | None] = {"tau": None} if has(F.DELAYS) else {}
    if has(F.PROCESS_NOISE):
        fixed |= {"process_a": PROCESS, "process_b": PROCESS}
    if has(F.CORRELATION):
        fixed["correlation_a_b"] = 0.5
    if has(F.PARTICLES):  # With wide noise and little else to estimate, a few particles do.
        sigmas = {"sigma_pooled": WIDE} if has(F.POOLED_NOISE) else {"sigma_a": WIDE}
        fixed |= {"a_0": None, "b_0": None} if not has(F.HISTORY) else {}
        if not has(F.POOLED_NOISE) and noise != "poisson":
            sigmas["sigma_b"] = 20 * WIDE if noise == "normal" else WIDE
        if not has(F.POOLED_NOISE) and has(F.QUANTITIES) and not has(F.KNOWN_ERRORS):
            sigmas["sigma_total"] = WIDE
        if not has(F.POOLED_NOISE) and has(F.INTERVALS):
            sigmas["sigma_died"] = WIDE
        fixed |= sigmas
    if has(F.TIES):
        fixed["b_0"] = "0.8 * a_0"
    given = {
        F.PROCESS_NOISE: ("process_noise", True),
        F.CORRELATION: ("correlation", True),
        F.PARTICLES: ("particles", 32),
        F.POOLED_NOISE: ("pool_noise", True),
        F.PRIORS: ("priors", {"r": "lognormal(-0.5, 1)"}),
        F.HISTORY: ("history", 1),
        F.SHRINKAGE: ("shrink", ["waves"]),
        F.EARLY_START: ("start", 0),
        F.INITIAL_SD: ("initial_sd", 0.05),
        F.OTHER_DATA: ("extra_likelihood", f"-(r - {RATE}) ^ 2"),
    }
    options = dict(option for feature, option in given.items() if has(feature))
    if terms := ["dose"] * has(F.TREATMENTS) + ["(1 | site)"] * has(F.RANDOM_EFFECTS):
        options["effects"] = {"r": " + ".join(terms)}
    return {"observe": observe, "fixed": fixed, "shared": ["a_0", "b_0"], **options}


def analyse(features: Features, folder: Path) -> je.Fit:
    """`fit`, `Likelihood`, `predict`, `save` and `load`, each held to the truth or to the step before."""
    model, counts, options = model_with(features), counts_with(features), options_with(features)
    with warnings.catch_warnings(action="ignore", category=je.JaxecoWarning):
        fit = je.fit(model.replace(r=1.0), counts, starts=1 if F.PARTICLES in features else 2, **options)
        assert features <= fit.study.features and fit.study.engine == engine_for(features)
        assert abs(fit.estimates["r"] / RATE - 1) < 0.35, fit

        options.pop("priors", None)
        if fit.particles:
            options["particles"] = fit.particles
        again = je.Likelihood(model, counts, **options)(fit.estimates)
        error = np.hypot(fit.log_likelihood_error, getattr(again, "error", 0))
        assert abs(again - fit.log_likelihood) < 1e-4 + 5 * error, (again, fit.log_likelihood)

        future = {"covariates": {"dose": 0}} if F.PERIODS in features else {}
        forecast = fit.predict(AHEAD, series="A", draws=40, **future)
        np.testing.assert_allclose(forecast.band("a")[1], true_run(features)["a"][-AHEAD.size :], rtol=0.3)

        fit.save(folder / "fit.nc")
        loaded = je.load(folder / "fit.nc", model, observe=options["observe"])
        assert str(loaded) == str(fit)
        np.testing.assert_allclose(
            loaded.predict(AHEAD, series="A", draws=40, **future).counts["a"], forecast.counts["a"], rtol=1e-5
        )
    return fit
