"""Coverage of profile intervals, and simulation-based calibration of the sampler."""

import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import jaxeco as je

SETS, LEVEL = 200, 0.9
CASES = {
    "ODE": (je.models.lotka_volterra(), np.arange(21.0), 0.2),
    "delay equation": (je.models.hutchinson(), np.arange(30.0), 0.15),
    "map": (je.models.ricker().replace(r=0.6, population_0=2), np.arange(25.0), 0.15),
}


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


def ranks_are_uniform() -> bool:
    """Draw the truth from the prior; its rank among the posterior's draws must then be uniform."""
    centres = {"r": 0.5, "K": 100, "population_0": 10, "sigma_population": 0.2}
    priors = {name: f"lognormal(log({centre}), 0.4)" for name, centre in centres.items()}
    model, rng, ranks = je.models.logistic(), np.random.default_rng(0), []
    for seed in range(2 * SETS):
        truth = {name: centre * rng.lognormal(0, 0.4) for name, centre in centres.items()}
        source = model.replace(**{name: truth[name] for name in model.names})
        counts = je.simulate_counts(source, np.arange(15.0), sigma=truth["sigma_population"], seed=seed)
        post = je.sample(model, counts, priors=priors, chains=1, warmup=200, draws=495, starts=4, seed=seed)
        ranks.append([(post.draws[name][0, ::5] < value).sum() for name, value in truth.items()])
    figure, passed = Figure(figsize=(10, 2.6), layout="constrained"), True
    for axes, name, column in zip(figure.subplots(1, 4), centres, np.transpose(ranks), strict=True):
        bins = np.bincount(column // 10, minlength=10)
        p = stats.chisquare(bins).pvalue
        axes.axhspan(*stats.binom.interval(0.99, len(column), 0.1), color="0.9")
        axes.bar(np.arange(5, 100, 10), bins, width=9)
        axes.set(title=f"{name}: p = {p:.2f}", xlabel="rank of the truth")
        print(f"Ranks of {name}: {bins.tolist()}, chi-squared p = {p:.2f}", flush=True)
        passed &= p > 0.01 / len(centres)
    (folder := Path(__file__).parent / "output").mkdir(exist_ok=True)
    figure.savefig(folder / "ranks.png", dpi=110)
    return passed


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxecoWarning)
    sys.exit(0 if all([*map(coverage, CASES), ranks_are_uniform()]) else "A target was missed.")
