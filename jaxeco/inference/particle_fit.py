"""A fit whose likelihood is by particles."""

from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Free
from jaxeco.estimation.small_samples import Allowance
from jaxeco.inference.base_result import ParticleRecord
from jaxeco.inference.fit_result import Fit
from jaxeco.study.particles.estimate import MonteCarlo, limit_doubts


class ParticleFit(Fit):
    """Its curvature is that of the last response surface, and its draws are normal around the estimates."""

    @property
    def log_likelihood(self) -> MonteCarlo:
        return MonteCarlo(super().log_likelihood, self.log_likelihood_error)

    @property
    def log_likelihood_error(self) -> float:
        return self._particle_record.error

    @cached_property
    def _particle_record(self) -> ParticleRecord:
        (error, doubts), packed, free = super()._particle_record, self._study.packed, self._optimum.free
        if self._study.model.step_length is None:
            rng = np.random.default_rng([self.seed, 3])
            scatter = np.minimum(2 * np.nan_to_num(self._errors, nan=1), 0.5) * rng.standard_normal(
                (16, free.size)
            )
            doubts = doubts + limit_doubts(packed, packed.transform.values(free + scatter), rng)
        return ParticleRecord(error, doubts)

    @cached_property
    def _hessian(self) -> Float[np.ndarray, "unknowns unknowns"]:
        return np.asarray(self._optimum.information)

    @cached_property
    def _allowance(self) -> Allowance:
        return Allowance.pooled(self._study)

    @cached_property
    def _is_near_normal(self) -> bool:
        """As far as can be told without refits: no parameter is known only to within a factor of 3."""
        errors: Free = self._errors
        return bool((errors[~self._study.unknowns.is_noise] < 0.55).all())

    @cached_property
    def _refits(self) -> None:
        return None
