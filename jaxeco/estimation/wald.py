"""The normal approximation to a likelihood at its optimum (Wald 1943), with the tails of Student's t."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxeco.checks.identifiability import Identifiability, covariance
from jaxeco.checks.prediction import tails
from jaxeco.core.arrays import Curvature, Numbers, ParameterSets
from jaxeco.estimation.curvature import AT_LIMIT
from jaxeco.estimation.search.optima import Optimum, Peak, rivals_of
from jaxeco.estimation.small_samples import Allowance, cutoff
from jaxeco.study.study import Study


@dataclass(frozen=True, eq=False)
class Wald:
    """All in free coordinates."""

    study: Study
    optimum: Optimum
    hessian: Curvature
    allowance: Allowance
    identifiability: Identifiability

    @cached_property
    def covariance(self) -> Float[np.ndarray, "unknowns unknowns"] | None:
        """None if the optimum is no peak. A parameter that has run to a limit is held there."""
        information = self.optimum.information
        moving = np.diag(information) > AT_LIMIT
        block = np.ix_(moving, moving)
        inverse = covariance(self.hessian[block], information[block])
        # Along a nearly flat ridge, rounding decides the Hessian's sign; the information has none to lose.
        if inverse is None and not self.identifiability.ok:
            inverse = covariance(information[block], information[block])
        if inverse is None:
            return None
        whole = np.zeros(information.shape)
        whole[block] = inverse
        return whole

    @property
    def errors(self) -> Float[np.ndarray, " unknowns"]:
        """NaN for an unknown that the data do not determine."""
        if self.covariance is None:
            return np.full(self.optimum.free.size, np.nan)
        errors = np.sqrt(np.diag(self.covariance))
        is_determined = ~np.isin(self.study.names, self.identifiability.undetermined)
        return np.where(is_determined & (errors > 0), errors, np.nan)

    def rivals(self, level: float) -> list[Peak]:
        """The other optima that an interval of this level cannot rule out."""
        return rivals_of(self.optimum.peaks, cutoff(self.study, level))

    def ends(self, level: float) -> Float[Numbers, "2 unknowns"]:
        return self.optimum.free + self.allowance.quantiles(self.errors, np.array(tails(level))[:, None])

    def free_draws(self, count: int, rng: np.random.Generator) -> ParameterSets:
        """Directions too uncertain for a normal draw to mean anything are left out."""
        variances, axes = np.linalg.eigh(
            np.zeros(self.hessian.shape) if self.covariance is None else self.covariance
        )
        is_drawn = (variances > 0) & (self.identifiability.ok | (variances < 1))
        root = axes * np.sqrt(np.where(is_drawn, variances, 0))
        deviations = rng.standard_normal((count, variances.size)) @ root.T
        errors, is_noise = np.linalg.norm(root, axis=1), self.study.unknowns.is_noise
        return self.optimum.free + self.allowance.widened(deviations, errors, is_noise, rng)
