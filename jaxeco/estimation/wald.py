"""The normal approximation to a likelihood at its optimum (Wald 1943), with the tails of Student's t."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxeco.checks.identifiability import Identifiability
from jaxeco.checks.prediction import tails
from jaxeco.core.arrays import Numbers, ParameterSets
from jaxeco.estimation.curvature import AT_LIMIT
from jaxeco.estimation.search.optima import Optimum, Peak, rivals_of
from jaxeco.estimation.small_samples import Allowance, cutoff
from jaxeco.study.effects.own_values import OwnValues
from jaxeco.study.matrices.algebra import Matrix, scaled
from jaxeco.study.matrices.covariance import Covariance
from jaxeco.study.study import Study

_MODEST = 0.1  # a variance in each unknown, which a direction that holds very many may add up to any size


@dataclass(frozen=True, eq=False)
class Wald:
    """All in free coordinates."""

    study: Study
    optimum: Optimum
    hessian: Matrix
    allowance: Allowance
    identifiability: Identifiability

    @cached_property
    def covariance(self) -> Covariance | None:
        """None if the optimum is no peak. A parameter that has run to a limit is held there."""
        information = self.optimum.information
        expected = Covariance.of(scaled(information, information.diagonal() > AT_LIMIT))
        observed = expected.by(self.hessian)
        # Along a nearly flat ridge, rounding decides the Hessian's sign; the information has none to lose.
        return expected if observed is None and not self.identifiability.ok else observed

    @property
    def errors(self) -> Float[np.ndarray, " unknowns"]:
        """NaN for an unknown that the data do not determine."""
        if self.covariance is None:
            return np.full(self.optimum.free.size, np.nan)
        errors = np.sqrt(self.covariance.variances)
        is_determined = ~np.isin(self.study.names, self.identifiability.undetermined)
        return np.where(is_determined & (errors > 0), errors, np.nan)

    def rivals(self, level: float) -> list[Peak]:
        """The other optima that an interval of this level cannot rule out."""
        return rivals_of(self.optimum.peaks, cutoff(self.study, level))

    def ends(self, level: float) -> Float[Numbers, "2 unknowns"]:
        return self.optimum.free + self.allowance.quantiles(self.errors, np.array(tails(level))[:, None])

    def of_own_values(self, own: OwnValues, level: float) -> Float[np.ndarray, "levels 4"]:
        """Each group's estimate, standard error and t interval, by the delta method on the link's scale."""
        from scipy import special

        values, slopes, _ = map(np.asarray, self.study.packed.transform.expand(self.optimum.free))
        estimates, gradients = own.at(values), own.gradients(values).multiply(slopes).tocsr()
        errors = np.full(estimates.size, np.nan)
        if self.covariance is not None:
            is_open = np.isin(self.study.names, self.identifiability.undetermined) * 1.0
            errors = np.where(
                abs(gradients) @ is_open, np.nan, np.sqrt(self.covariance.variances_of(gradients))
            )
        stretch, spare = (np.asarray(part)[own.members] for part in self.allowance[:2])
        reach = errors * stretch * special.stdtrit(spare, tails(level)[1])
        ends = (own.link.shifted(estimates, sign * reach) for sign in (-1, 1))
        return np.column_stack([estimates, errors * own.link.slope(estimates), *ends])

    def free_draws(self, count: int, rng: np.random.Generator) -> ParameterSets:
        """Directions too uncertain for a normal draw to mean anything are left out."""
        covariance = self.covariance or Covariance.of(scaled(self.hessian, 0 * self.optimum.free))
        variances, axes = covariance.root.in_units(1 / self.study.leeways).components()
        is_modest = (variances < 1) | (variances * axes.largest_by_axis**2 < _MODEST)
        is_drawn = (variances > 0) & (self.identifiability.ok | is_modest)
        root = axes.stretched(np.sqrt(np.where(is_drawn, variances, 0))).in_units(self.study.leeways)
        deviations = root.combined(rng.standard_normal((count, variances.size)))
        errors, is_noise = np.sqrt(root.squares_by_unknown), self.study.unknowns.is_noise
        is_random = self.study.unknowns.is_random
        return self.optimum.free + self.allowance.widened(deviations, errors, is_noise, rng, is_random)
