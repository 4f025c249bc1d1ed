"""Draws for a fit whose process noise is uncertain, and may be nothing.

A fit tends to understate that noise, often as 0, and a bootstrap would do so again. So the noises are drawn
by their marginal likelihood under flat priors, with the parameters integrated out by Laplace's approximation,
as in INLA (Rue, Martino and Chopin 2009). The parameters then come from a bootstrap with each draw's noise
held.
"""

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Estimates, Free, ParameterSets
from jaxeco.core.errors import listing
from jaxeco.core.layout import Role
from jaxeco.estimation.descent.levenberg_marquardt import descend
from jaxeco.estimation.descent.routes import direct_route
from jaxeco.estimation.intervals import Ends
from jaxeco.solve.transitions import noise_time
from jaxeco.study.assessment import Fitted
from jaxeco.study.matrices.algebra import dense
from jaxeco.study.simulation import whole_replicates
from jaxeco.study.study import Study

_ITERATIONS, _GOAL = 25, 1e-2  # of a refit, which is then within a seventh of a standard error
_WIDTHS = 3  # standard deviations of a proposal in a 95% interval, which has 4 of a normal likelihood's
_FEWEST_EFFECTIVE = 25  # what the proposals' weights must be worth in all
_REPEATS = 3  # of each bootstrap refit; they are dear, and each run draws its own noise besides
_LEAST_CURVATURE = 0.25  # that of a default prior, so that a plateau has no endless volume
_NEXT_TO_NOTHING = 0.3  # of the upper end of its interval, so under a tenth of that variance
_TELLING = 0.5  # of the counts' scatter: a process noise that would add a quarter to a count's variance


def _proposals(
    study: Study, ends: Ends, place: Free, count: int, rng: np.random.Generator
) -> tuple[ParameterSets, Float[np.ndarray, " draws"]]:
    """Each noise is normal across its interval and cut at its limits. Also each proposal's log density."""
    from scipy import special

    transform = study.packed.transform
    (low, high), proposals, log_density = ends.values(transform), np.tile(place, (count, 1)), np.zeros(count)
    for i in np.flatnonzero(study.unknowns.is_noise & np.isfinite(high - low)):
        centre, spread, own = (low[i] + high[i]) / 2, (high[i] - low[i]) / _WIDTHS, transform.take(i)
        least, most = special.ndtr((np.array([own.low, own.high]) - centre) / spread)
        scores = special.ndtri(rng.uniform(least, most, count))
        proposals[:, i], log_density = own.free(centre + spread * scores), log_density - scores**2 / 2
    return proposals, log_density


def state_space_refits(
    study: Study, ends: Ends, place: Free, count: int, rng: np.random.Generator
) -> ParameterSets:
    """Around one optimum, in free coordinates. There are none if too few proposals carry the weight."""
    packed, moving = study.packed, ~study.unknowns.is_noise
    proposals, log_density = _proposals(study, ends, place, count, rng)
    optima = descend(packed, [direct_route(start, _ITERATIONS, _GOAL, moving) for start in proposals])
    curvatures = np.array([dense(point.information)[np.ix_(moving, moving)] for point in optima])
    volumes = -np.linalg.slogdet(curvatures + _LEAST_CURVATURE * np.eye(moving.sum()))[1] / 2
    log_weights = volumes - np.array([point.value for point in optima]) - log_density
    weights = np.nan_to_num(np.exp(log_weights - log_weights.max()))
    if not weights.sum() ** 2 > _FEWEST_EFFECTIVE * (weights**2).sum():
        return proposals[:0]

    chosen = rng.choice(count, -(-count // _REPEATS), p=weights / weights.sum())
    truths = np.array([optima[i].free for i in chosen])
    is_whole, sets = whole_replicates(study, packed.transform.values(truths), rng)
    routes = [
        direct_route(truth, _ITERATIONS, _GOAL, moving)._replace(counts=counts)
        for truth, counts in zip(truths[is_whole], sets, strict=True)
    ]
    refits = descend(packed, routes)
    found = np.reshape([point.free for point in refits if np.isfinite(point.value)], (-1, place.size))
    return found.repeat(_REPEATS, axis=0)


def hidden_process_noise(study: Study, ends: Ends, values: Estimates, fitted: Fitted) -> list[str]:
    """A sentence, if it is estimated as next to nothing and might be large.

    The other intervals are then mostly those of a deterministic fit.
    """
    upper_ends = ends.values(study.packed.transform)[1]
    is_open = (
        study.unknowns.has_role(Role.PROCESS) & ends.is_open[0] & (values < _NEXT_TO_NOTHING * upper_ends)
    )
    with np.errstate(all="ignore"):
        misses = np.log(study.packed.rows.counts / fitted.expected)
    if not (is_open.any() and np.isfinite(misses).any()):
        return []
    highest = upper_ends * np.sqrt(noise_time(study.model, study.interval))
    scatter = np.sqrt(np.mean(misses[np.isfinite(misses)] ** 2))
    if not (names := np.array(study.names)[is_open & (highest > _TELLING * scatter)]).size:
        return []
    return [
        f"These counts cannot tell whether {listing(names)} is nothing or most of their scatter, so the "
        "intervals and bands are unreliable, and may be too narrow. Fix sigma if you know it, or use "
        "je.sample."
    ]
