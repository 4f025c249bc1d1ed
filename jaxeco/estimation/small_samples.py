"""What estimating the noise from few counts adds to a fit's uncertainty. All is exact for a linear model."""

import numpy as np
from jaxtyping import Float

from jaxeco.checks.prediction import tails
from jaxeco.core.arrays import Free
from jaxeco.study.study import Study

_FEWEST_FOR_CHI_SQUARED = 3  # counts' worth of information about a sigma


def spare_counts(study: Study) -> float:
    """The degrees of freedom left to estimate the noise; infinite if it is known, or has priors."""
    unknowns, has_prior = study.unknowns, np.zeros(len(study.names), bool)
    for _, where, _ in unknowns.priors:
        has_prior[where] = True
    is_size = unknowns.is_noise & ~np.char.startswith(study.names, "detection_")
    spare = study.size - int((~is_size & ~has_prior).sum())
    return spare if spare >= 1 and (is_size & ~has_prior).any() else np.inf


def cutoff(study: Study, level: float) -> float:
    """Twice the drop in log-likelihood at the ends of an interval: the F test's, where noise is estimated."""
    from scipy import special

    spare, tail = spare_counts(study), tails(level)[1]
    if np.isinf(spare):
        return float(special.ndtri(tail) ** 2)
    return float(study.size * np.log1p(special.stdtrit(spare, tail) ** 2 / spare))


def quantiles(
    study: Study, errors: Free, shares: Float[np.ndarray, "*draws #unknowns"]
) -> Float[np.ndarray, "*draws unknowns"]:
    """How far from its estimate each free coordinate's quantile lies, given its standard error.

    That is Student's t, and for the sigma of a deterministic fit, chi-squared.
    """
    from scipy import special

    if np.isinf(spare := spare_counts(study)):
        return errors * special.ndtri(shares)
    student = errors * np.sqrt(study.size / spare) * special.stdtrit(spare, shares)
    with np.errstate(all="ignore"):
        counts = 0.5 / errors**2
        chi_squared = 0.5 * np.log(counts / special.chdtri(counts * spare / study.size, shares))
    is_sigma = (
        study.unknowns.is_noise & np.char.startswith(study.names, "sigma_") & (not study.structure.filtered)
    )
    return np.where(is_sigma & (counts >= _FEWEST_FOR_CHI_SQUARED) & (errors > 0), chi_squared, student)


def widened(
    study: Study, deviations: Float[np.ndarray, "draws unknowns"], errors: Free, rng: np.random.Generator
) -> Float[np.ndarray, "draws unknowns"]:
    """Normal deviations from the estimates, made to follow `quantiles`."""
    from scipy import special

    if np.isinf(spare := spare_counts(study)):
        return deviations
    shares = special.ndtr(deviations / np.where(errors > 0, errors, 1))
    stretch = np.sqrt(study.size / rng.chisquare(spare, (len(deviations), 1)))
    return np.where(study.unknowns.is_noise, quantiles(study, errors, shares), deviations * stretch)
