"""Coverage of intervals, and simulation-based calibration of the sampler. Arguments choose parts."""

import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from generated import derived_studies, mixed, weak_series
from matplotlib.figure import Figure
from scipy import stats

import jaxeco as je

SETS, LEVEL = 200, 0.9
FIRST_WEAK = 2000  # a seed; earlier ones served in developing the intervals
CASES = {
    "ODE": (je.models.lotka_volterra(), np.arange(21.0), 0.2),
    "delay equation": (je.models.hutchinson(), np.arange(30.0), 0.15),
    "map": (je.models.ricker().replace(r=0.6, population_0=2), np.arange(25.0), 0.15),
}
EXPONENTIAL = je.Map(lambda t, n, p: [n.x * jnp.exp(p.r)], {"x": 20}, {"r": -0.2})
FEW_COUNTS = {
    "exponential": (EXPONENTIAL, np.arange(8.0), 0.2),
    "logistic": (je.models.logistic().replace(r=0.8, K=100, population_0=3), np.arange(10.0), 0.15),
    "lotka_volterra": (je.models.lotka_volterra(), 1.5 * np.arange(7.0), 0.1),
    "ricker": (CASES["map"][0], np.arange(15.0), 0.15),
}
SHORT_CHAIN = {"chains": 1, "warmup": 200, "draws": 495, "starts": 4}


def coverage(kind: str) -> bool:
    """Fit each of many synthetic data sets, from a guess off by up to a factor of 2."""
    truth, times, sigma = CASES[kind]
    rng, hits, unconverged = np.random.default_rng(0), [], 0
    for seed in range(SETS):
        guess = truth.replace(
            **{name: value * 2 ** rng.uniform(-1, 1) for name, value in truth.params.items()}
        )
        fit = je.fit(guess, je.simulate_counts(truth, times, sigma=sigma, seed=seed), starts=8, seed=seed)
        unconverged += not fit.converged
        hits.append(
            [
                low <= truth.params[name] <= high
                for name, (low, high) in fit.profile(level=LEVEL).intervals.items()
            ]
        )
    shares = np.mean(hits, axis=0)
    each = ", ".join(f"{name} {share:.1%}" for name, share in zip(truth.params, shares, strict=True))
    print(
        f"{kind} ({truth.name}): {shares.mean():.1%} covered ({each}); {unconverged} unconverged", flush=True
    )
    return bool(((shares >= 0.84) & (shares <= 0.96)).all())


def table_coverage(name: str) -> bool:
    """How often the table's 95% intervals hold the truth with few counts. A missing one is counted apart."""
    truth, times, sigma = FEW_COUNTS[name]
    values = dict(zip(truth.names, truth.vector, strict=True)) | {
        f"sigma_{one}": sigma for one in truth.species
    }
    sets = (je.simulate_counts(truth, times, sigma=sigma, seed=seed) for seed in range(2 * SETS))
    fits = [je.fit(truth, counts, starts=4) for counts in sets]
    ends = np.array([list(fit.intervals().values()) for fit in fits])
    cautioned = np.mean([any("Few counts" in message for message in fit.warnings) for fit in fits])
    is_given, exact = ~np.isnan(ends[..., 0]), np.array(list(values.values()))
    shares = ((ends[..., 0] <= exact) & (exact <= ends[..., 1])).sum(0) / is_given.sum(0)
    each = ", ".join(f"{one} {share:.1%}" for one, share in zip(values, shares, strict=True))
    print(
        f"{name}, {times.size * len(truth.species)} counts: {each}; {(~is_given).mean():.1%} missing",
        flush=True,
    )
    print(f"  {cautioned:.0%} warn of too few counts", flush=True)
    return bool(((shares >= 0.915) & (shares <= 0.985)).all() or cautioned > 0.95)


def weak_coverage(name: str) -> bool:
    """Of 95% intervals and 90% bands: in all fits, and in those that do not call themselves unreliable."""
    found = pd.DataFrame([weak_series.trial(name, seed) for seed in range(FIRST_WEAK, FIRST_WEAK + 2 * SETS)])
    says_so = found.pop("says so")
    shares = pd.DataFrame({"all": found.mean(), "the others": found[~says_so].mean()})
    print(f"{name}: {says_so.mean():.1%} say that they are unreliable\n{shares.round(3)}", flush=True)
    levels = np.where(shares.index.str.startswith("band"), 0.9, 0.95)
    return bool((shares.sub(levels, axis=0).abs() <= 0.05).all().any())


def derived_coverage(name: str) -> bool:
    """How often each derived quantity's 95% interval holds the truth; through time, at the last census."""
    study, hits = derived_studies.STUDIES[name], []
    for seed in range(2 * SETS):
        derived = study.fit(seed).derive(study.formulas, seed=seed)
        ends = {one: np.reshape(both, (2, -1))[:, -1] for one, both in derived.intervals().items()}
        hits.append({one: ends[one][0] <= truth <= ends[one][1] for one, truth in study.truths.items()})
    shares = pd.DataFrame(hits).mean()
    print(f"{name}: {', '.join(f'{one} {share:.1%}' for one, share in shares.items())}", flush=True)
    return bool(shares.between(0.92, 0.98).all())


def pooled_ranks_are_uniform() -> bool:
    """As `ranks_are_uniform`, for a growth rate of either sign that differs between six series."""
    priors = {"r": "normal(-0.2, 0.3)", "r_sd": "lognormal(log(0.1), 0.5)", "x_0": "lognormal(3, 0.3)"}
    priors["sigma_x"] = "lognormal(log(0.3), 0.3)"
    rng, times, ranks = np.random.default_rng(0), np.arange(6), []
    for seed in range(SETS):
        truth = {
            "r": rng.normal(-0.2, 0.3),
            "r_sd": 0.1 * rng.lognormal(0, 0.5),
            "sigma_x": 0.3 * rng.lognormal(0, 0.3),
        }
        rates = rng.normal(truth["r"], truth["r_sd"], (6, 1))
        logs = rng.normal(3, 0.3, (6, 1)) + rates * times + rng.normal(0, truth["sigma_x"], (6, times.size))
        counts = pd.DataFrame(
            {
                "series": np.repeat([*"ABCDEF"], times.size),
                "time": np.tile(times, 6),
                "x": np.exp(logs).ravel(),
            }
        )
        post = je.sample(
            EXPONENTIAL, counts, hierarchical=["r"], priors=priors, seed=seed, mend=False, **SHORT_CHAIN
        )
        truth["r[A]"] = rates[0, 0]
        ranks.append({name: (post.draws[name][0, ::5] < value).sum() for name, value in truth.items()})
    return are_uniform(pd.DataFrame(ranks), "pooled_ranks")


def ranks_are_uniform() -> bool:
    """Draw the truth from the prior; its rank among the posterior's draws must then be uniform."""
    centres = {"r": 0.5, "K": 100, "population_0": 10, "sigma_population": 0.2}
    priors = {name: f"lognormal(log({centre}), 0.4)" for name, centre in centres.items()}
    model, rng, ranks = je.models.logistic(), np.random.default_rng(0), []
    for seed in range(2 * SETS):
        truth = {name: centre * rng.lognormal(0, 0.4) for name, centre in centres.items()}
        source = model.replace(**{name: truth[name] for name in model.names})
        counts = je.simulate_counts(source, np.arange(15.0), sigma=truth["sigma_population"], seed=seed)
        post = je.sample(model, counts, priors=priors, seed=seed, **SHORT_CHAIN)
        ranks.append({name: (post.draws[name][0, ::5] < value).sum() for name, value in truth.items()})
    return are_uniform(pd.DataFrame(ranks), "ranks")


def treatment_coverage(groups: int) -> bool:
    """95% intervals of a treatment's effect on a logistic rate, which also differs from jar to jar."""
    hits, own, model = [], [], je.models.logistic()
    for seed in range(FIRST_WEAK, FIRST_WEAK + 2 * SETS):
        frame, rates = mixed.cultures(groups, seed)
        fit = je.fit(
            model,
            frame,
            effects={"r": "temp + (1 | jar)"},
            shared=["population_0"],
            noise="poisson",
            starts=4,
        )
        intervals = fit.intervals()
        hits.append(
            [intervals[name][0] <= true <= intervals[name][1] for name, true in mixed.OF_CULTURES.items()]
        )
        own += [intervals[f"r[{jar}]"][0] <= rate <= intervals[f"r[{jar}]"][1] for jar, rate in rates.items()]
    shares = dict(zip(mixed.OF_CULTURES, np.mean(hits, axis=0), strict=True))
    each = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
    print(f"{groups} groups: {each}; the jars' own rates {np.mean(own):.1%}", flush=True)
    return 0.92 <= shares["r:temp"] <= 0.98


def are_uniform(ranks: pd.DataFrame, title: str) -> bool:
    figure, passed = Figure(figsize=(10, 2.6), layout="constrained"), True
    for axes, name, column in zip(figure.subplots(1, 4), ranks, ranks.to_numpy().T, strict=True):
        bins = np.bincount(column // 10, minlength=10)
        p = stats.chisquare(bins).pvalue
        axes.axhspan(*stats.binom.interval(0.99, len(column), 0.1), color="0.9")
        axes.bar(np.arange(5, 100, 10), bins, width=9)
        axes.set(title=f"{name}: p = {p:.2f}", xlabel="rank of the truth")
        print(f"Ranks of {name}: {bins.tolist()}, chi-squared p = {p:.2f}", flush=True)
        passed &= p > 0.01 / ranks.shape[1]
    (folder := Path(__file__).parent / "output").mkdir(exist_ok=True)
    figure.savefig(folder / f"{title}.png", dpi=110)
    return passed


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxecoWarning)
    parts = {
        "profiles": lambda: all([*map(coverage, CASES)]),
        "table": lambda: all([*map(table_coverage, FEW_COUNTS)]),
        "weak": lambda: all([*map(weak_coverage, weak_series.DESIGNS)]),
        "derived": lambda: all([*map(derived_coverage, derived_studies.STUDIES)]),
        "groups": lambda: all([*map(treatment_coverage, (8, 30))]),
        "ranks": ranks_are_uniform,
        "pooled": pooled_ranks_are_uniform,
    }
    passed = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(0 if all(passed) else "A target was missed.")
