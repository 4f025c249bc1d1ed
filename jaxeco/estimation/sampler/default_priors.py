"""The weak priors that a sampler gives to parameters without one, and draws from all the priors."""

import jax
import numpy as np

from jaxeco.core.arrays import TINY, Free, ParameterSets
from jaxeco.core.errors import ModelError
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.descent.steps import covariance_at
from jaxeco.study import priors
from jaxeco.study.packed import PackedStudy
from jaxeco.study.parameters.transform import Transform
from jaxeco.study.study import Study

# Standard deviations in free coordinates. With 2, a positive parameter lies within a factor of 50.
_WIDE, _NOISE = 2.0, 1.5
_LOG_ODDS = 1.5  # Any wider, and a prior would pile up at the limits.
_SIGNED = 5.0  # times a signed parameter's size
_SPREAD = 0.3  # of a moderate change: the median of a random effect's standard deviation
_DETERMINED = 2.0  # a standard error under which the fit gives an order of magnitude


def default_priors(study: Study, point: Point | None) -> tuple[Free, Free]:
    """The centre and standard deviation of a weak normal prior on each free coordinate.

    Only the order of magnitude comes from the fit; where the fit does not give one, the guess does.
    """
    unknowns, transform = study.unknowns, study.packed.transform
    centre = np.array(transform.free(unknowns.guess))
    if point is not None:
        errors = np.sqrt(covariance_at(point).variances)
        centre = np.where((errors < _DETERMINED * study.leeways) & ~unknowns.is_noise, point.free, centre)
        for slot in np.unique(
            unknowns.slot[(unknowns.owner >= 0) & ~unknowns.is_initial & ~unknowns.is_random]
        ):
            own = unknowns.slot == slot
            centre[own] = (
                np.abs(centre[own]).max() if transform.is_real[own].all() else np.median(centre[own])
            )
    size, is_between = np.abs(centre), np.isfinite(transform.high - transform.low)
    within_limits = np.maximum(_LOG_ODDS / (transform.odds_per_step + TINY), size)
    signed = np.minimum(_SIGNED * np.maximum(1, size), within_limits)
    sd = np.where(unknowns.is_noise, _NOISE, np.where(is_between, np.clip(size / 2, _LOG_ODDS, _WIDE), _WIDE))
    sd = np.where(transform.is_real, signed, sd)
    sd = np.where(unknowns.is_random, np.inf, sd * study.leeways)
    for batch, group in zip(study.design.batches if study.design else (), study.packed.groups, strict=False):
        for one, member, place, held in zip(
            batch.coefficients, group.members[0], group.positions, group.held, strict=False
        ):
            if np.isnan(held):
                is_signed = transform.is_real[unknowns.find("effects", one.of)].any()
                centre[place], sd[place] = (
                    np.log(_SPREAD * transform.unit[member]),
                    _NOISE if is_signed else 1,
                )
    sd[study.penalty.is_penalised] = study.packed.precision[study.penalty.is_penalised] ** -0.5
    return np.where(transform.is_real, 0, centre), sd


def describe_default(transform: Transform, centre: float, sd: float) -> str:
    limits = f"from {transform.low:g} to {transform.high:g}"
    if transform.is_real:
        squeezed = f", squeezed to lie {limits}" if transform.odds_per_step else ""
        return f"normal(0, {sd * transform.unit:.3g}){squeezed}"
    if np.isfinite(transform.low) and np.isfinite(transform.high):
        return f"logit-normal(logit({1 / (1 + np.exp(-centre)):.3g}), {sd:.2g}) {limits}"
    if np.isfinite(transform.high):
        return f"{transform.high:g} - lognormal(log({np.exp(-centre):.3g}), {sd:g})"
    shift = f"{transform.low:g} + " if abs(transform.low) > 0.01 * np.exp(centre) else ""
    return f"{shift}lognormal(log({np.exp(centre):.3g}), {sd:g})"


def with_default_priors(study: Study, centre: Free, sd: Free) -> PackedStudy:
    own = study.unknowns.has_prior
    return study.packed.replace(centre=centre, precision=~own / sd**2, jacobian=own * 1.0)


def draw_prior(packed: PackedStudy, count: int, rng: np.random.Generator) -> ParameterSets:
    """Parameter values (draw, parameter) from the priors, each cut to its limits."""
    sd = np.where(packed.precision > 0, packed.precision, 1) ** -0.5
    values = packed.transform.values(packed.centre + sd * rng.standard_normal((count, sd.size)))
    for where, prior in packed.priors:
        copies = where.size // int(np.prod(prior.batch_shape + prior.event_shape))
        pool = np.asarray(
            prior.sample(jax.random.PRNGKey(rng.integers(2**31)), (20 * count, copies))
        ).reshape(-1, where.size)
        allowed = (pool >= packed.transform.low[where]) & (pool <= packed.transform.high[where])
        if not allowed.any(0).all():
            raise ModelError(
                f"The prior {priors.describe(prior)} lies almost wholly outside its parameter's range."
            )
        if prior.event_shape and allowed.all(1).any():
            allowed &= allowed.all(1, keepdims=True)
        for column, place in enumerate(where):
            values[:, place] = np.resize(pool[allowed[:, column], column], count)
    return values
