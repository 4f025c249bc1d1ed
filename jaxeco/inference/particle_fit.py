"""A fit whose likelihood is by particles."""

from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Free
from jaxeco.estimation.small_samples import Allowance
from jaxeco.inference.fit_result import Fit
from jaxeco.study.particles.estimate import MonteCarlo


class ParticleFit(Fit):
    """Its curvature is that of the last response surface, and its draws are normal around the estimates."""

    @property
    def log_likelihood(self) -> MonteCarlo:
        return MonteCarlo(super().log_likelihood, self.log_likelihood_error)

    @property
    def log_likelihood_error(self) -> float:
        return self._particle_record.error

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
