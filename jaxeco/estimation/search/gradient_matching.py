"""First guesses from gradient matching: parameters whose rates follow the data's own slopes.

It solves no equations, so it has few local optima and works from guesses that are far off. This is the
two-step method of Varah (1982), with straight lines between the counts in place of splines.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.checks.rhythms import sinusoids
from jaxeco.compiling.padding import lengthened
from jaxeco.core.arrays import TINY, Estimates, Free, Numbers, ParameterSets, Scalar, ScalarLike, State
from jaxeco.core.drivers import Curve, make_curve
from jaxeco.core.layout import Block, Role
from jaxeco.estimation.descent.routes import Point, Route, Stage, direct_route
from jaxeco.estimation.descent.slices import follow_routes
from jaxeco.estimation.descent.steps import Descent, Leg, Terms, follow
from jaxeco.estimation.progress import Watch
from jaxeco.solve.transitions import noise_time, rough_change
from jaxeco.solve.vector_field import rarest
from jaxeco.study.likelihood import gather, over_series, weighted_square
from jaxeco.study.matrices.algebra import scaled
from jaxeco.study.observation.family import Support
from jaxeco.study.packed import PackedStudy
from jaxeco.study.rows import Own, Rows, local_vector
from jaxeco.study.structure import Structure
from jaxeco.study.study import Study

_ITERATIONS, _GOAL = 80, 1e-4  # Its steps are cheap, so it goes nearly all the way.
_PULL = 0.01  # towards the start, as a prior with an sd of 10 would: it holds only what the slopes leave open
# With many unknowns steps are dear, and the first would spend the interactions on whatever else is off in the
# guess. So a few steps of ridge regression (Hoerl and Kennard 1970) come before a few free ones.
_RIDGE_ITERATIONS, _FREE_ITERATIONS = 6, 3
_RIDGE = 0.15  # its pull, for each slope of a species
_NO_EFFECT = 1e-9  # information that is no more than rounding
_LITTLE_WORK = 20_000  # slopes times unknowns, under which compiling takes longer than running
_PROCESS_SHARE = 2 / 3  # of the misses' variance, at first; the regression itself assumes that it is all
_SPREADS = (0.3, 2.5)  # of scattered starts, in free coordinates: up to guesses that are off tenfold
_FAR_UNDER_LIMIT = -3.0  # in log odds; such a parameter moves as if it had no upper limit
_NEARLY_UNLIMITED = 0.05  # log odds in a step, so that a signed parameter's limits are 20 steps away


class Slopes(NamedTuple):
    """By (series, time, species): log abundance (abundance, if signed), and each interval's weight."""

    levels: Float[Numbers, "series times species"]
    weights: Float[Numbers, "series times-1 species"]
    is_hidden: Bool[Numbers, "series species"]  # never counted; its levels are relative to its initial value


def data_curves(study: Study) -> Slopes:
    times, model = study.packed.rows.times, study.model
    levels = np.full((*times.shape, len(model.species)), np.nan)
    weights = np.zeros_like(levels[:, 1:])
    for row, series in enumerate(study.series):
        for i, species in enumerate(model.species):
            values, signed = series.abundance(study.channels, species), model.spec.signed[i]
            seen = ~np.isnan(values)
            if not seen.any() or not (signed or (values > 0).any()):
                continue
            level = values[seen] if signed else np.log(np.maximum(values[seen], values[values > 0].min() / 2))
            knots, means = make_curve(species, (series.times[seen], level))
            levels[row, :, i] = np.interp(times[row], knots, means)
            start, end = times[row, :-1], times[row, 1:]
            weights[row, :, i] = (end > start) & (start >= knots[0]) & (end <= knots[-1])
    changes = np.nan_to_num(np.diff(levels, axis=1))
    variance = (weights * changes**2).sum((0, 1)) / np.maximum(weights.sum((0, 1)), 1)
    is_hidden = np.isnan(levels[:, 0])
    return Slopes(np.nan_to_num(levels), weights / np.where(variance > 0, variance, 1), is_hidden)


def cycle_curves(
    study: Study, slopes: Slopes, period: float, boost: float, rng: np.random.Generator
) -> Slopes:
    """A wave around the data's geometric means. To match it is to put an equilibrium there, with that period.

    A hidden species is given the first counted one's wave, a quarter of a period earlier or later.
    """
    times, is_hidden = np.asarray(study.packed.rows.times), np.asarray(slopes.is_hidden)
    levels = sinusoids(times, np.asarray(slopes.levels), period, boost)
    weights = np.array(slopes.weights)
    for i in np.flatnonzero(is_hidden.any(0) & ~np.array(study.model.spec.signed)):
        lag, size = rng.choice([-0.25, 0.25]) * period, rng.lognormal(0, 0.5)
        for row in np.flatnonzero(is_hidden[:, i]):
            if study.model.species[i] not in study.series[row].absent:
                seen = np.argmin(is_hidden[row])
                wave = np.interp(
                    times[row, 0] + (times[row] - times[row, 0] + lag) % period,
                    times[row],
                    levels[row, :, seen],
                )
                levels[row, :, i], weights[row, :, i] = (
                    size * (wave - wave[0]),
                    weights[row, :, seen] / size**2,
                )
    return Slopes(levels, weights, is_hidden)


def _misses(structure: Structure, own: Own, rows: Rows, slopes: Slopes) -> Float[Array, "intervals species"]:
    """By how much the model's changes miss those of one series."""
    levels, weights, is_hidden = slopes
    model, signed = structure.model(local_vector(rows, own), rows.drivers), np.array(structure.spec.signed)

    def state_at(t: ScalarLike) -> State:
        level = Curve(rows.times, levels).at(t)
        counted = jnp.where(signed, level, jnp.exp(level * ~signed))
        hidden = model.initial_state * jnp.where(signed, 1, counted) + rarest(np.float64)
        return jnp.where(is_hidden, hidden, counted)

    changes = jax.vmap(lambda start, end: rough_change(model, start, end, state_at))(
        rows.times[:-1], rows.times[1:]
    )
    return jnp.where(weights > 0, changes - jnp.diff(levels, axis=0), 0)


def _mismatch(packed: PackedStudy, every: Slopes, free: Free, _: Stage) -> Terms:
    values, scales = packed.transform.expand(free)[:2]

    def one(own: Own, rows: Rows, slopes: Slopes) -> tuple[Scalar, Own, Float[Array, "own own"]]:
        jacobian, miss = jax.jacfwd(
            lambda own: (_misses(packed.structure, own, rows, slopes),) * 2, has_aux=True
        )(own)
        gradient = ((slopes.weights * miss)[..., None] * jacobian).sum((0, 1))
        return (slopes.weights * miss**2).sum() / 2, gradient, weighted_square(jacobian, slopes.weights)

    totals, gradients, matrices = over_series(one, packed, values, every)
    gradient, information = gather(packed, gradients, matrices)
    return totals.sum(), gradient * scales, scaled(information, scales)


def _advance(shared: tuple[PackedStudy, Bool[Numbers, "series species"]], leg: Leg) -> Descent:
    """A route brings its levels as its counts, and its weights as its guide."""
    (packed, is_hidden), (_, _, levels, weights) = shared, leg[0]
    assert levels is not None and weights is not None
    return follow(partial(_mismatch, packed, Slopes(levels, weights, is_hidden)), leg)


def _route(study: Study, start: Free, slopes: Slopes) -> Route:
    moving = ~study.unknowns.is_added & (
        study.unknowns.is_random | study.penalty.is_shrunk | ~study.penalty.is_penalised
    )
    route = direct_route(start, _ITERATIONS, _GOAL, moving, _PULL)
    if not study.packed.has_dear_steps:
        return route
    pull, iterations = np.array(route.stages.pull), np.array(route.stages.iterations)
    pull[-2] = _RIDGE * (slopes.weights > 0).sum() / len(study.model.species)
    iterations[-2:] = _RIDGE_ITERATIONS, _FREE_ITERATIONS
    return route._replace(stages=route.stages._replace(pull=pull, iterations=iterations))


def match(study: Study, starts: ParameterSets, curves: Sequence[Slopes], watch: Watch) -> list[Point]:
    """From each start, the free coordinates whose rates best follow its own curves."""
    packed = study.packed.replace(priors=()).padded()
    length = packed.rows.times.shape[1]
    routes = [
        _route(study, start, own)._replace(
            counts=lengthened(own.levels, length, 1), guide=lengthened(own.weights, length - 1, 1, 0)
        )
        for start, own in zip(starts, curves, strict=True)
    ]
    shared = (packed, curves[0].is_hidden)
    light = length * curves[0].is_hidden.size * packed.rows.positions.shape[1] < _LITTLE_WORK
    work = study.packed.work / 5
    return follow_routes(
        _advance, shared, routes, work, packed.partition, lambda _: watch.must_stop(), light, watch.has_limit
    )


def scatter(study: Study, slopes: Slopes, count: int, rng: np.random.Generator) -> ParameterSets:
    """Free coordinates strewn around the guess, the first being the guess itself.

    Some are also shifted by the ratio of the data's abundances to the model's, since a parameter may carry
    the unit of abundance or its inverse, and some have delays anywhere that the data could show.
    """
    unknowns, transform, model = study.unknowns, study.packed.transform, study.model
    guess = transform.free(unknowns.guess)
    own = np.abs(np.asarray(model.initial_state))
    known = ~slopes.is_hidden.all(0) & (own > 0) & ~np.array(model.spec.signed)
    means = (slopes.levels.mean(1).sum(0) / np.maximum((~slopes.is_hidden).sum(0), 1))[known]
    log_ratio = np.mean(means - np.log(own[known])) if known.any() else 0.0
    slots = len(unknowns.layout.keys)
    spread = rng.uniform(*_SPREADS, (count, 1)) * rng.standard_normal((count, slots))[:, unknowns.slot]
    powers = rng.integers(-1, 2, (count, slots))[:, unknowns.slot] * (rng.random((count, 1)) < 0.5)
    shift = np.where(unknowns.is_initial, 1, powers) * log_ratio
    between = np.isfinite(transform.high - transform.low) & (guess > _FAR_UNDER_LIMIT)
    free = np.where(
        transform.is_real,
        (guess + spread / 2) * np.exp(shift * (transform.odds_per_step < _NEARLY_UNLIMITED)),
        guess + spread + shift * ~between,
    )
    span = max(series.times[-1] - series.times[0] for series in study.series)
    for name in model.delays:
        where = unknowns.find("delays", name)
        delays = np.exp(
            rng.uniform(np.log(study.interval / 3), np.log(max(span / 4, study.interval)), (count // 2, 1))
        )
        part = transform.take(where)
        free[count - count // 2 :, where] = part.free(part.inside(np.repeat(delays, where.size, axis=1)))
    free[0] = guess
    return np.where(unknowns.is_counted | unknowns.is_added | study.penalty.is_penalised, guess, free)


def matched_starts(
    study: Study, slopes: Slopes, count: int, rng: np.random.Generator, watch: Watch
) -> tuple[Study, ParameterSets, float]:
    """The study with the typical sizes from gradient matching, and its parameter values, the best first.

    Last is the share of the slopes' variance that the best leaves unexplained.
    """
    unknowns = study.unknowns
    starts, transform = scatter(study, slopes, count, rng), study.packed.transform
    if not slopes.weights.any():
        return study, transform.values(starts), np.nan
    points = sorted(match(study, starts, [slopes] * count, watch), key=lambda point: point.value)
    values = transform.values(np.array([point.free for point in points]))
    if np.isfinite(points[0].value):
        # The size at which a parameter would matter as much as the slopes that it touches.
        information = np.maximum(points[0].information.diagonal() - _PULL, TINY)
        touched = (
            (slopes.weights > 0).sum()
            / len(study.model.species)
            / np.where(unknowns.owner < 0, 1, len(study.series))
        )
        size = np.maximum(
            np.abs(values[0]),
            transform.unit * np.where(information > _NO_EFFECT, np.sqrt(touched / information), 1),
        )
        study = study.rescaled(
            np.where(transform.is_real, unknowns.largest_in_any_series(size), transform.scale)
        )
    return study, values, float(2 * points[0].value / (slopes.weights > 0).sum())


def with_matched_noise(study: Study, slopes: Slopes, unexplained: float, values: Estimates) -> Estimates:
    """The values with the sizes of a state-space model's noise that the regression's misses suggest."""
    unknowns, species = study.unknowns, study.model.species
    with np.errstate(divide="ignore"):
        variances = dict(zip(species, unexplained / slopes.weights.max((0, 1)), strict=True))
    steps = noise_time(study.model, study.interval)
    pools = zip(study.structure.process_names, species, strict=True)
    sizes = {Block(Role.PROCESS, (pool,)): _PROCESS_SHARE * variances[name] / steps for pool, name in pools}
    for channel, block in zip(study.channels, study.observation.sigma_blocks, strict=True):
        if block and channel.family.support is Support.POSITIVE and channel.name in species:
            sizes[block] = (
                (1 - _PROCESS_SHARE) / 2 * variances[channel.name]
            )  # A slope holds two counts' noise.
    found = np.sqrt([sizes.get(key.block, np.nan) for key in unknowns.keys])
    return np.asarray(
        study.packed.transform.inside(np.where(np.isfinite(found) & (found > 0), found, values))
    )
