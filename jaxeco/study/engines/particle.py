"""The likelihood by a particle filter, which any random model can have. It is noisy, and has no gradient."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import jax
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp

from jaxeco.core.arrays import Estimates, ParameterSets, Scalar
from jaxeco.core.errors import warn_of
from jaxeco.core.names import is_traced
from jaxeco.study.assessment import Assessment, Fitted, MonteCarlo, Terms
from jaxeco.study.features import EVERY, Feature, unsupported
from jaxeco.study.observation.family import Density, Support
from jaxeco.study.packed import Engine, Hindcast, PackedStudy, Past
from jaxeco.study.particles.estimate import PASSES, Estimate, estimate, filter_warnings
from jaxeco.study.particles.passes import one_pass, run_passes, streams_from, with_enough_past
from jaxeco.study.particles.paths import PATHS_PER_PASS, particle_paths

_PASSES_AT_ESTIMATES = 16  # Their mean has a quarter of one pass's error.


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _traced_estimate(seed: int, packed: PackedStudy, values: Estimates) -> Scalar:
    """What `estimate` gives, inside a JAX transform."""
    streams = streams_from(np.random.default_rng(seed), PASSES)
    totals = lax.map(lambda stream: one_pass(packed, (values, stream)).log.sum((1, 2)), streams)
    return (logsumexp(totals, axis=0) - np.log(PASSES)).sum()


@_traced_estimate.defjvp
def _refuse_derivative(*_: object) -> NoReturn:
    raise unsupported(Feature.GRADIENTS)


def _terms_of(packed: PackedStudy, found: Estimate) -> Terms:
    """Of a detailed estimate. Each residual is a count's distance from the particles' forecast."""
    passes, channels = found.passes, packed.structure.observation.channels
    assert passes.forecast is not None
    location, variance = (np.mean(part, axis=0) for part in passes.forecast)
    is_logged = np.array([channel.family.support is Support.POSITIVE for channel in channels])
    censored = [-np.inf if channel.limit is None else channel.limit / 2 for channel in channels]
    counts = np.maximum(packed.rows.counts, censored)
    with np.errstate(all="ignore"):
        errors = np.where(is_logged, np.log(counts), counts) - location
        residual = np.nan_to_num(errors / np.sqrt(variance))
        density = Density(found.log, residual, location, 1 / variance, np.log(variance) / 2, 0 * residual)
        expected = np.where(is_logged, np.exp(location), location)
    have_all_failed = np.min(passes.failed, axis=0) == 1
    return Terms(density, expected, np.where(have_all_failed, np.max(passes.status, axis=0), 0).max(1))


@dataclass(frozen=True)
class ParticleFilter(Engine):
    supports = EVERY - {
        Feature.LEARNED_TERMS,
        Feature.SHRINKAGE,
        Feature.GRADIENTS,
        Feature.MARGINAL,
        Feature.EXACT_TERMS,
        Feature.LEAVE_ONE_OUT,
        Feature.CHANGED_PAST,
        Feature.CENSUS_PLANS,
    }
    cost = 5
    paths_per_draw = PATHS_PER_PASS

    def prepared(self, packed: PackedStudy, draws: ParameterSets) -> PackedStudy:
        """A delay equation's particles get as long a past as they need."""
        spec = packed.structure.spec
        if not spec.delays or spec.step_length:
            return packed
        rng = np.random.default_rng(0)
        return with_enough_past(
            lambda own: run_passes(own, draws, rng), lambda passes: passes.overfull, packed
        )[0]

    def terms(self, packed: PackedStudy, values: Estimates) -> Terms:
        return _terms_of(packed, estimate(packed, values, np.random.default_rng(0), detailed=True))

    def value(
        self, packed: PackedStudy, values: Estimates, seed: int, names: Sequence[str]
    ) -> Scalar | MonteCarlo:
        if is_traced(values):
            return _traced_estimate(seed, packed, values)
        found = estimate(packed, values, np.random.default_rng(seed))
        warn_of(filter_warnings(packed, found, names))
        return found.total

    def assess(self, packed: PackedStudy, values: Estimates, seed: int, names: Sequence[str]) -> Assessment:
        rng = np.random.default_rng([seed, 2])
        found = estimate(packed, values, rng, _PASSES_AT_ESTIMATES, detailed=True)
        return Assessment(
            Fitted.of(_terms_of(packed, found)),
            monte_carlo_error=found.total.error,
            filter_warnings=filter_warnings(packed, found, names),
        )

    def past(self, packed: PackedStudy, request: Hindcast, rng: np.random.Generator) -> Past:
        return particle_paths(packed, request, rng)

    def overview(self, packed: PackedStudy, assessment: Assessment) -> list[str]:
        return [f"The likelihood is by a particle filter, with {packed.particles:,} particles in each pass"]

    def statement(self, packed: PackedStudy) -> str:
        return (
            "The dynamics were stochastic, and the likelihood was estimated by a bootstrap particle filter "
            f"(Gordon et al. 1993) with {packed.particles:,} particles."
        )
