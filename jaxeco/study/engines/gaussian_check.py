"""Whether the Gaussian filter is a good approximation at a fit's estimates, by the particles' value.

A particle filter's likelihood is unbiased (Del Moral 2004), so it can judge an approximate one.
"""

from dataclasses import replace

import jax
import numpy as np

from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import Estimates
from jaxeco.study.assessment import GAUSSIAN_TOLERANCE, GaussianCheck, Terms
from jaxeco.study.observation.family import Support, family_named
from jaxeco.study.packed import PackedStudy
from jaxeco.study.particles.bootstrap_filter import go_side_by_side
from jaxeco.study.particles.estimate import estimate, is_collapsed
from jaxeco.study.particles.passes import MANY_FAILED, lowered_pass

_UNLIKELY = 5.0  # An unbiased estimate is e^5 times too high in under 1% of trials (Markov's inequality).
_ROUGH = 2.0  # the standard deviation of a pass, beyond which its low values say little
_MOST_MOVES = 400  # between two censuses; a model that needs more goes unchecked, and the result says so
_WIDENINGS = (0.0, 0.5, 1.5)  # the least sigma, as a share of a count's one-step spread
# Fewer particles serve large data or dear moves, so that the check costs little beside the fit.
_PARTICLES, _FEWER_PARTICLES, _MANY_CENSUSES = 2000, 500, 1000
_MOST_CENSUSES, _FEWEST_SERIES = 2000, 30  # in a sample of the series


def _with_particles(packed: PackedStudy) -> PackedStudy:
    is_cheap = packed.rows.times.size <= _MANY_CENSUSES and go_side_by_side(packed.structure)
    return packed.with_particles(_PARTICLES if is_cheap else _FEWER_PARTICLES).solving(budget=_MOST_MOVES)


def _some_series(packed: PackedStudy, rng: np.random.Generator) -> PackedStudy:
    """A random sample of very many stands for them all."""
    series, censuses = packed.rows.times.shape
    if (count := max(_MOST_CENSUSES // censuses, _FEWEST_SERIES)) >= series:
        return packed
    chosen = np.sort(rng.choice(series, count, replace=False))
    return packed.replace(rows=jax.tree.map(lambda part: part[chosen], packed.rows))


def lowered_check(packed: PackedStudy) -> Lowered:
    return lowered_pass(_with_particles(_some_series(packed, np.random.default_rng(0))))


def _widened(packed: PackedStudy, values: Estimates, terms: Terms, share: float) -> PackedStudy:
    """The study with every number held, and with no sigma under a share of its counts' one-step spread.

    A family that has no sigma gives way to its wider relative, with a known one.
    """
    rows, observation = packed.rows, packed.structure.observation
    base, errors, channels = rows.locals_at(values), np.array(rows.errors), list(observation.channels)
    for i, (channel, sigma) in enumerate(zip(observation.channels, observation.sigma_blocks, strict=True)):
        unit = terms.expected[..., i] if channel.family.support is Support.REAL else 1
        spreads = (np.exp(terms.density.log_spread[..., i]) * unit)[~np.isnan(rows.counts[..., i])]
        least = share * np.median(spreads) if spreads.size else 0
        if sigma is not None:
            slot = observation.layout.starts[sigma]
            base[:, slot] = np.maximum(base[:, slot], least)
        elif channel.se is not None:
            errors[..., i] = np.maximum(errors[..., i], least)
        elif share and channel.family.with_sigma:
            channels[i] = replace(channel, family=family_named(channel.family.with_sigma), se="widened")
            errors[..., i] = least
    source = np.broadcast_to(np.arange(base.shape[1]), base.shape)
    held = rows._replace(base=base, source=source, errors=errors, ties=None, effects=None)
    return packed.observing(*channels).replace(rows=held)


def _checked(packed: PackedStudy, values: Estimates, rng: np.random.Generator) -> GaussianCheck:
    """Particles cannot follow counts that are nearly exact, so those are compared with more noise."""
    terms = packed.terms(values)
    for share in _WIDENINGS if np.isfinite(terms.density.log).all() else ():
        widened = _widened(packed, values, terms, share)
        found = estimate(_with_particles(widened), values, rng)
        if np.mean(found.passes.failed, axis=0).max() > MANY_FAILED:
            break
        excess = float(found.total - widened.terms(values).density.log.sum())
        if found.spread < _ROUGH and not is_collapsed(found.passes):
            return GaussianCheck(excess, found.total.error, share > 0)
        if excess > _UNLIKELY + GAUSSIAN_TOLERANCE:
            return GaussianCheck(excess, min(found.total.error, _UNLIKELY / 3), share > 0)
    return GaussianCheck(np.nan, np.nan, False)


def check_gaussian(packed: PackedStudy, values: Estimates, seed: int) -> GaussianCheck:
    sample = _some_series(packed, rng := np.random.default_rng(seed))
    found, factor = _checked(sample, values, rng), len(packed.rows.times) / len(sample.rows.times)
    return found._replace(excess=found.excess * factor, error=found.error * factor)
