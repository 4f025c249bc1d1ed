"""What an engine finds at a result's estimates: each count's terms, and how far they can be trusted."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.arrays import Numbers, Scalar
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.study.observation.family import Density

ROUGH_ERROR = 1.0  # a Monte Carlo error that is too large to rely on, since it moves AIC by 2
GAUSSIAN_TOLERANCE = 1.0  # in log-likelihood, beyond the Monte Carlo error, for the same reason
_FOR_EACH_LEVEL = 0.01  # beside that, an error of 1% in each group's likelihood, which all models share alike
_SHIFT = 1 / 3  # standard errors; a 95% interval then covers 94%
_SOLVER_TOLERANCE = 0.1  # in log-likelihood, which can move an estimate by about as many standard errors


class MonteCarlo(float):
    """A number that was estimated by simulation. `error` is its standard error."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> Self:
        number = super().__new__(cls, value)
        number.error = error
        return number

    def __repr__(self) -> str:
        return f"{float(self):.3f} ± {self.error:.2g}"


class Terms(NamedTuple):
    """A series' part in the likelihood, by (time, channel). Missing counts have density and weights 0."""

    density: Density
    expected: Float[Numbers, "*series times channels"]  # under process noise, given the counts before
    status: Int[Numbers, "*series"]

    @property
    def total(self) -> Scalar:
        total = self.density.log.sum()
        return jnp.where((self.status == 0) & jnp.isfinite(total), total, -jnp.inf)


class Fitted(NamedTuple):
    """Those of the terms that a result keeps."""

    log: Float[Numbers, "series times channels"]
    residuals: Float[Numbers, "series times channels"]
    expected: Float[Numbers, "series times channels"]

    @classmethod
    def of(cls, terms: Terms) -> "Fitted":
        return cls(terms.density.log, terms.density.residual, terms.expected)


class GaussianCheck(NamedTuple):
    """`excess` is the particles' log-likelihood less the Gaussian filter's; NaN if they could not tell."""

    excess: float
    error: float
    is_widened: bool  # whether both were given more observation noise, so that particles could follow

    @property
    def is_poor(self) -> bool:
        return abs(self.excess) > GAUSSIAN_TOLERANCE + 3 * self.error

    def __str__(self) -> str:
        if np.isnan(self.excess):
            return "The Gaussian filter could not be checked, since particles cannot follow these counts"
        how = ", with more observation noise in both" if self.is_widened else ""
        return f"Particles give {self.excess:+.2f} ± {self.error:.2g} against the Gaussian filter{how}"


class Integration(NamedTuple):
    """What integrating the random effects out adds to the counts' log densities, by Laplace's approximation.

    Importance sampling adds `excess` to that, and moves a standard deviation by `shift` standard errors.
    """

    added: float
    levels: int  # of all the groups
    excess: float = np.nan
    error: float = np.nan
    shift: float = np.nan
    shift_error: float = np.nan

    @property
    def is_poor(self) -> bool:
        allowed = GAUSSIAN_TOLERANCE + _FOR_EACH_LEVEL * self.levels
        return not (
            abs(self.excess) <= allowed + 3 * self.error and abs(self.shift) <= _SHIFT + 3 * self.shift_error
        )

    def __str__(self) -> str:
        return (
            "Random effects are integrated out by Laplace's approximation; sampling them gives "
            f"{self.excess:+.2f} ± {self.error:.2f} against it"
        )


class Assessment(NamedTuple):
    """An engine fills in the checks that apply to it."""

    fitted: Fitted
    solver_shift: float = 0.0  # of the log-likelihood under a second solver; NaN if that failed
    monte_carlo_error: float = 0.0
    filter_warnings: Sequence[str] = ()  # where particles collapsed or failed
    gaussian_check: GaussianCheck | None = None
    other_data: float = 0.0  # their log-likelihood
    integration: Integration | None = None

    def diagnose(self) -> Iterator[Diagnostic]:
        if np.isnan(self.solver_shift):
            yield Diagnostic(
                Code.SOLVER_ERROR,
                "A second solver failed at these estimates, so they are not confirmed. Raise max_steps.",
            )
        elif self.solver_shift > _SOLVER_TOLERANCE:
            yield Diagnostic(
                Code.SOLVER_ERROR,
                f"The log-likelihood moves by {self.solver_shift:.2g} when a second solver takes tighter and "
                "shorter steps, so these estimates rest on the solver's error. Lower rtol. Write a very "
                "brief pulse in the rates with jnp.where, or as an event. If the model is chaotic, fit it "
                "with process_noise.",
            )
        for message in self.filter_warnings:
            yield Diagnostic(Code.PARTICLE_FILTER, message)
        if self.monte_carlo_error > ROUGH_ERROR:
            yield Diagnostic(
                Code.MONTE_CARLO_ERROR,
                f"The log-likelihood has a Monte Carlo error of {self.monte_carlo_error:.2g}, too much to "
                "find its optimum or to compare models by. Raise particles; if sigma is very small, fix it "
                "at a larger value.",
            )
        if self.integration is not None and self.integration.is_poor:
            yield Diagnostic(
                Code.LAPLACE_APPROXIMATION,
                "Laplace's approximation is poor here: sampling the random effects moves the log-likelihood "
                f"by {self.integration.excess:+.1f}, and a standard deviation by "
                f"{self.integration.shift:+.1f} standard errors. That is usual where each group has only a "
                "few small counts. Use je.sample, which needs no approximation.",
            )
        if (check := self.gaussian_check) is not None and check.is_poor:
            way = "higher" if check.excess > 0 else "lower"
            how = ", with more noise in both" if check.is_widened else ""
            yield Diagnostic(
                Code.GAUSSIAN_APPROXIMATION,
                "The Gaussian filter is a poor approximation here: particles give a log-likelihood "
                f"{abs(check.excess):.1f} {way}{how}. The estimates and AICc may be off. Fit with "
                "particles=True (--particles auto).",
            )
