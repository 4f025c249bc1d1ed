"""Draws for a fit whose likelihood is far from normal, as it is along a curved ridge."""

import numpy as np

from jaxeco.core.arrays import Curvature, Draws, Free
from jaxeco.estimation.levenberg_marquardt import descend, refit
from jaxeco.estimation.routes import direct_route
from jaxeco.study.simulation import replicate_counts
from jaxeco.study.study import Study

_PROBES = 40
_MISJUDGED = 2.0  # the factor by which the normal approximation may be off in a drop of the log-likelihood
_FEWEST_REFITS, _MOST_REFITS, _MOST_WORK = 100, 600, 1.5e6


def is_near_normal(study: Study, free: Free, covariance: Curvature) -> bool:
    """Whether the likelihood falls as the normal approximation says at four in five of its draws.

    The noise is held, since its likelihood is skewed in a way that is allowed for.
    """
    moving = ~study.unknowns.is_noise & (np.diag(covariance) > 0)
    variances, axes = np.linalg.eigh(covariance[np.ix_(moving, moving)])
    scores = np.random.default_rng(0).standard_normal((_PROBES, variances.size)) * (
        variances > 1e-12 * variances.max(initial=0)
    )
    probes = np.tile(free, (_PROBES, 1))
    probes[:, moving] += (scores * np.sqrt(np.abs(variances))) @ axes.T
    peak, *points = descend(study.packed, [direct_route(start, 1, 0) for start in (free, *probes)])
    drops = np.array([point.value for point in points]) - peak.value
    ratios = (drops + 0.5) / ((scores**2).sum(1) / 2 + 0.5)
    return bool(np.mean((ratios < _MISJUDGED) & (ratios > 1 / _MISJUDGED)) >= 0.8)


def affordable_refits(study: Study) -> int:
    """0 if they would take minutes, or if priors would hold every refit to one value."""
    count = min(_MOST_REFITS, int(_MOST_WORK / study.packed.work))
    return count if count >= _FEWEST_REFITS and not study.unknowns.priors else 0


def refitted(study: Study, free: Free, normal_draws: Draws, rng: np.random.Generator) -> Draws:
    """A parametric bootstrap, in free coordinates. Each refit lies on the ridge, however that bends.

    Each data set has the noise of one of `normal_draws`, which gives the tails of Student's t.
    """
    packed, is_noise = study.packed, study.unknowns.is_noise
    truths = np.where(is_noise, normal_draws, free)
    sets = replicate_counts(study, packed.transform.values(truths), rng)
    is_whole = (np.isnan(sets) == np.isnan(packed.rows.counts)).all((1, 2, 3))
    points = refit(packed, sets[is_whole], free, goal=1e-2)
    pairs = zip(truths[is_whole], points, strict=True)
    return np.array(
        [np.where(is_noise, truth, point.free) for truth, point in pairs if np.isfinite(point.value)]
    )
