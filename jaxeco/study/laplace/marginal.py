"""The marginal likelihood and its gradient, by Laplace's approximation as in TMB (Kristensen et al. 2016).

The random effects are moved to their mode. The value is then the joint density, less half the logarithm of
the determinant of their Hessian. That Hessian and its derivative are central differences of each series'
exact gradient, so that nothing beyond first derivatives is compiled, and the cost is linear in the series.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxeco.batch.workers import interruptibly
from jaxeco.compiling.jit import Lowered, compiled
from jaxeco.core.arrays import Flag, Free, Integer, Numbers, Scalar
from jaxeco.solve.loops.runge_kutta import select
from jaxeco.study.effects.groups import Grouping, Numbering
from jaxeco.study.likelihood import over_series, quadratic_model, series_quadratic
from jaxeco.study.matrices.algebra import Matrix, added, scaled, shifted, solved, zeros
from jaxeco.study.matrices.inverse import Inverse, roots
from jaxeco.study.packed import PackedStudy
from jaxeco.study.rows import Own, Rows

Ways = Float[Array, "series random own"]  # for each series, a vector of its own unknowns for each random one

_STEP = 0.03  # standard errors. Longer ones would add their truncation, and shorter ones the solver's error.
_RTOL = 1e-8  # the loosest that such differences bear
_SETTLED = 1e-5  # left to gain in the random effects; a last Newton step corrects the result for it
_NEAR, _SLOW = 1.0, 0.25  # within this gain, scoring gives way to Newton's method if it leaves such a share
_MOST_ITERATIONS, _LONGEST_STEP = 100, 2.0  # the second in a free coordinate


class Marginal(NamedTuple):
    """All in free coordinates, and of the negative log posterior."""

    free: Free  # with the random effects at their mode
    value: Scalar  # infinite if there is no such mode
    gradient: Free  # 0 for the random effects
    information: Matrix  # the marginal one, once the random effects are eliminated from it
    mixed: Matrix  # the joint Hessian in the rows and columns of the random effects, and else 0


class _Search(NamedTuple):
    free: Free
    terms: tuple[Scalar, Free, Matrix]
    step: Free
    gain: Scalar
    is_exact: Flag  # whether `mixed` and `bends` are of this point
    mixed: Matrix
    bends: Ways  # the second derivative of each series' gradient along each of its random effects
    iterations: Integer


def gradients_per_value(packed: PackedStudy) -> int:
    """About how many of the joint density one marginal value takes."""
    return 3 + 4 * len(effects.random) if packed.groups and (effects := packed.rows.effects) else 1


def random_mask(packed: PackedStudy) -> Bool[Array, " unknowns"]:
    members = jnp.concatenate([jnp.ravel(group.members) for group in packed.groups])
    return jnp.zeros(packed.centre.size, bool).at[members].set(True)


def _random_places(packed: PackedStudy) -> tuple[Int[Array, "series random"], Bool[Array, "series random"]]:
    """Where each series' random effects lie among its own unknowns, and which of them it has."""
    rows = packed.rows
    assert rows.effects is not None
    places = jnp.asarray(rows.source)[:, np.array(rows.effects.random)] - rows.base.shape[1]
    return jnp.maximum(places, 0), places >= 0


def _differences(packed: PackedStudy, free: Free, ways: Ways) -> tuple[Ways, Ways]:
    """The first and second differences of each series' gradient along each of its ways."""
    values, slopes, _ = packed.transform.expand(free)
    own_slopes = slopes[packed.rows.positions]

    def gradient(own: Own, rows: Rows, move: Own) -> Own:
        total, found, _ = series_quadratic(packed, own + move, rows)
        return jnp.where(jnp.isfinite(total), -found, jnp.nan)

    def gradients(moves: Float[Array, "series own"]) -> Float[Array, "series own"]:
        return jnp.asarray(over_series(gradient, packed, values, moves * own_slopes) * own_slopes)

    moves = ways.swapaxes(0, 1)
    found = lax.map(gradients, jnp.concatenate([moves, -moves, 0 * moves[:1]])).swapaxes(0, 1)
    ahead, behind, centre = jnp.split(found, [len(moves), 2 * len(moves)], axis=1)
    return (ahead - behind) / 2, ahead + behind - 2 * centre


def _mixed_hessian(packed: PackedStudy, free: Free, information: Matrix) -> tuple[Matrix, Ways]:
    positions, (places, is_used) = jnp.asarray(packed.rows.positions), _random_places(packed)
    axes = jax.nn.one_hot(places, positions.shape[1]) * is_used[..., None]
    steps = _STEP / jnp.sqrt(jnp.maximum(information.diagonal(), 1))
    steps = jnp.take_along_axis(steps[positions], places, axis=1)[..., None]
    firsts, seconds = _differences(packed, free, steps * axes)
    # Where two random effects meet, each has found the derivative, and gives half of it.
    halves = axes.mT @ (firsts / steps * (1 - axes.sum(1, keepdims=True) / 2))
    mixed = added(zeros(packed.partition, free.size), positions, halves + halves.mT)
    for group in packed.groups:
        is_effect = np.arange(group.places.shape[1]) < group.members.shape[1]
        mixed = added(
            mixed, group.places, -group.hessians(packed.transform, free) * (is_effect | is_effect[:, None])
        )
    return mixed, seconds / steps**2


def _among(matrix: Matrix, is_random: Bool[Array, " unknowns"]) -> Matrix:
    return shifted(scaled(matrix, is_random), 1.0 * ~is_random)


def _mode(packed: PackedStudy, free: Free) -> _Search:
    """By Fisher scoring, which halves a step that misses, and at the end by Newton's method."""
    is_random = random_mask(packed)

    def newton(matrix: Matrix, gradient: Free) -> tuple[Free, Scalar]:
        step = -solved(_among(matrix, is_random), gradient * is_random)
        return step / jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP), -step @ gradient / 2

    def iterate(before: _Search) -> _Search:
        free = before.free + before.step
        value, gradient, information = terms = quadratic_model(packed, free)
        # So near the mode, the solver's error may hide a step's gain.
        is_better = jnp.isfinite(value + gradient.sum()) & (value < before.terms[0] + _SETTLED)
        step, gain = newton(information, gradient)
        is_due = is_better & (
            (gain < _SETTLED) | ((gain < _NEAR) & (gain > _SLOW * before.gain)) | before.is_exact
        )
        mixed, bends = lax.cond(
            is_due, lambda: _mixed_hessian(packed, free, information), lambda: (before.mixed, before.bends)
        )
        exact = newton(mixed, gradient)
        is_exact = is_due & (exact[1] >= 0)
        after = _Search(
            free, terms, *select(is_exact, exact, (step, gain)), is_exact, mixed, bends, before.iterations
        )
        after = select(is_better, after, before._replace(step=before.step / 2))
        is_stuck = ~jnp.isfinite(after.terms[0]) | (is_due & ~is_exact & (gain < _SETTLED))
        return after._replace(iterations=jnp.where(is_stuck, _MOST_ITERATIONS, before.iterations + 1))

    def goes_on(search: _Search) -> Flag:
        return ~(search.is_exact & (search.gain < _SETTLED)) & (search.iterations < _MOST_ITERATIONS)

    empty = jax.tree.map(jnp.asarray, zeros(packed.partition, free.size))
    bends = jnp.zeros((*_random_places(packed)[0].shape, packed.rows.positions.shape[1]))
    unknown, none = jnp.asarray(jnp.inf, float), jnp.zeros(free.size)
    first = _Search(
        free, (unknown, none, empty), none, unknown, jnp.asarray(False), empty, bends, jnp.zeros((), int)
    )
    return lax.while_loop(goes_on, iterate, first)


def _determinant_gradient(packed: PackedStudy, mode: _Search, inverse: Inverse) -> Free:
    """Of half its logarithm: the trace of the inverse times the Hessian's derivative."""
    positions, (places, is_used) = jnp.asarray(packed.rows.positions), _random_places(packed)
    covariances = (
        inverse.among(jnp.take_along_axis(positions, places, axis=1)) * is_used[..., None] * is_used[:, None]
    )
    if places.shape[1] == 1:
        traces = covariances * mode.bends
    else:
        ways = _STEP * roots(covariances) @ jax.nn.one_hot(places, positions.shape[1])
        traces = _differences(packed, mode.free, ways)[1] / _STEP**2
    gradient = jnp.zeros(mode.free.size).at[positions].add(traces.sum(1))

    def trace(group: Grouping, own: Numbering) -> Scalar:
        whitening = (
            group.whitening(group.numbers_at(packed.transform, own)) * packed.transform.unit[group.members[0]]
        )
        return (whitening.T @ whitening * inverse.among(group.members).sum(0)).sum()

    for group in packed.groups:
        gradient = gradient.at[group.positions].add(
            jax.grad(partial(trace, group))(mode.free[group.positions])
        )
    return gradient / 2


def marginal_model(packed: PackedStudy, free: Free) -> Marginal:
    """The random effects in `free` are where the search for their mode begins."""
    packed = packed.solving(rtol=jnp.minimum(packed.settings.rtol, _RTOL))
    is_random, mode = random_mask(packed), _mode(packed, jnp.asarray(free))
    (joint, gradient, information), inverse = mode.terms, Inverse.of(_among(mode.mixed, is_random))
    of_determinant = _determinant_gradient(packed, mode, inverse)
    volume = (is_random * jnp.log(math.sqrt(math.tau) * packed.transform.unit)).sum()
    value = joint + inverse.log_determinant / 2 - volume - mode.gain + of_determinant @ mode.step
    gradient += of_determinant  # The mode moves with the parameters, by the implicit function theorem.
    gradient = jnp.where(is_random, 0, gradient - mode.mixed @ inverse.times(gradient * is_random))
    is_found = mode.is_exact & (mode.gain < _SETTLED) & jnp.isfinite(value)
    return Marginal(
        mode.free + is_found * mode.step,
        jnp.where(is_found, value, jnp.inf),
        gradient,
        information,
        mode.mixed,
    )


def marginal_at(packed: PackedStudy, free: Float[Numbers, " unknowns"]) -> Marginal:
    """`marginal_model` as NumPy arrays."""
    run = partial(compiled(marginal_model), packed.padded(), np.asarray(free, float))
    return jax.device_get(interruptibly(run))


def lowered_marginal(packed: PackedStudy) -> Lowered:
    return compiled(marginal_model).lower(packed.padded(), np.asarray(packed.centre, float))
