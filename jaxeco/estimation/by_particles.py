"""Estimation where the likelihood is noisy: iterated filtering, response surfaces, and particle MCMC."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Curvature, Free, Numbers
from jaxeco.core.errors import warn_of
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.estimator import Estimator, Moving
from jaxeco.estimation.particle.search import particle_search
from jaxeco.estimation.particle.surface import climb, height
from jaxeco.estimation.profiles.noisy import noisy_side
from jaxeco.estimation.profiles.result import Side
from jaxeco.estimation.search.multistart import SearchRequest
from jaxeco.estimation.search.optima import Optimum, rivals_of
from jaxeco.estimation.small_samples import Allowance
from jaxeco.estimation.wald import Wald
from jaxeco.study.assessment import ROUGH_ERROR, MonteCarlo
from jaxeco.study.features import Feature
from jaxeco.study.matrices.algebra import dense
from jaxeco.study.packed import PackedStudy
from jaxeco.study.particles.estimate import FIRST_PARTICLES, limit_warnings
from jaxeco.study.study import Study

if TYPE_CHECKING:
    from jaxeco.estimation.sampler.chains import Sampled, SamplingRequest

_REFIT_ROUNDS = (1, 10)  # of a climb that starts beside its optimum
_TOP_PASSES = 16  # at the optimum, whose error enters every point of a profile
_VAGUE = 0.55  # a standard error on the log scale at which a parameter is known only to a factor of 3
_NEARBY, _FARTHEST = (
    16,
    0.5,
)  # points at which the limits are tried, and their greatest scatter in free coordinates


def _thrifty(packed: PackedStudy) -> PackedStudy:
    """A surface averages many passes, so a refit makes do with half the particles."""
    return packed.with_particles(max(packed.particles // 2, min(packed.particles, FIRST_PARTICLES)))


class ByParticles(Estimator):
    search_method = "iterated filtering (Ionides et al. 2015)"
    sampling_method = "particle marginal Metropolis-Hastings (Andrieu et al. 2010)"

    def maximise(self, study: Study, request: SearchRequest) -> tuple[Study, Optimum]:
        if study.packed.groups:
            study.engine.require(Feature.MARGINAL)
        found = particle_search(study, request)
        return found.study, found.optimum(request.watch)

    def sample(self, study: Study, searching: SearchRequest, request: "SamplingRequest") -> "Sampled":
        from jaxeco.estimation.particle.sampling import sample_by_particles

        return sample_by_particles(study, searching, request)

    def refit(
        self,
        packed: PackedStudy,
        sets: Iterable[Float[Numbers, "series times channels"]],
        start: Free,
        goal: float,
    ) -> list[Point]:
        """The values are not estimated, and are 0."""
        rng, packed = np.random.default_rng(0), _thrifty(packed)
        information = climb(packed, start, rng, rounds=(2, 2)).information
        return [
            climb(packed.with_counts(counts), start, rng, information, rounds=_REFIT_ROUNDS).point()
            for counts in sets
        ]

    def highest_near(
        self,
        packed: PackedStudy,
        start: Free,
        information: Callable[[], Curvature],
        rng: np.random.Generator,
        is_moving: Moving,
    ) -> tuple[Free, MonteCarlo]:
        free = climb(_thrifty(packed), start, rng, information(), is_moving, _REFIT_ROUNDS).free
        found = height(packed, free, rng)
        if ROUGH_ERROR < found.error < np.inf:  # Values that suit the counts less need more particles.
            found = height(packed.with_particles(4 * packed.particles), free, rng)
        return free, found

    def profile_sides(
        self, study: Study, optimum: Optimum, chosen: Sequence[int], cutoffs: Free, rng: np.random.Generator
    ) -> tuple[MonteCarlo, list[Side]]:
        if rivals_of(optimum.peaks, float(cutoffs.max())):
            warn_of(
                ["A profile by particles follows the best optimum alone, and another lies within its cutoff."]
            )
        top = height(study.packed, optimum.free, rng, _TOP_PASSES)
        return top, [
            noisy_side(self, study, optimum, top, i, sign, float(cutoffs[i]), rng)
            for i in chosen
            for sign in (-1, 1)
        ]

    def hessian(self, study: Study, optimum: Optimum) -> Float[np.ndarray, "unknowns unknowns"]:
        """That of the last response surface."""
        return dense(optimum.information)

    def allowance(self, study: Study, optimum: Optimum) -> Allowance:
        return Allowance.pooled(study)

    def is_near_normal(self, wald: Wald) -> bool:
        """As far as can be told without refits."""
        return bool((wald.errors[~wald.study.unknowns.is_noise] < _VAGUE).all())

    def limit_warnings(self, study: Study, errors: Callable[[], Free], free: Free, seed: int) -> list[str]:
        if study.model.step_length is not None:
            return []
        rng = np.random.default_rng([seed, 3])
        reach = np.minimum(2 * np.nan_to_num(errors(), nan=1), _FARTHEST)
        nearby = free + reach * rng.standard_normal((_NEARBY, free.size))
        return limit_warnings(study.packed, study.packed.transform.values(nearby), rng)
