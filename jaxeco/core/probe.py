"""Trying a user's function when the model is built: is it valid, and which species can use the log scale?

The test is our own. A species can be solved as its logarithm if its equation has Kolmogorov's form, N f(N).
So its rate a head is taken at two tiny abundances, and must not be much larger at the smaller.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.arrays import Numbers, NumbersLike, Scalar, ScalarLike, SpeciesMask, State, Vector
from jaxeco.core.model import Model
from jaxeco.core.names import is_traced, species_vector
from jaxeco.core.program.switches import Held, Modes
from jaxeco.core.runtime import uses_float64
from jaxeco.core.switching import switches_of

# Irregular, so that no seasonal term is likely to be 0 at all of them, and spread to suit any unit of time.
_TIMES = (0.0, 0.37, 1.9, 6.3, 23.6, 81.2, 417.9, 2003.4)
_LOGARITHM = 10  # a rise in the rate a head that lets a logarithm through (Gompertz), but no root or constant
# A rare species' abundance, in float64 and in float32. It is far below any half-saturation constant, and
# leaves its products with parameters clear of underflow.
_RARE_64, _RARE_32 = 1e-60, 1e-20
_IN_PLACE_OF_ZERO = 0.5  # for a parameter or an initial value; any ordinary number would do
_SCATTER = (0.6, 1.4)  # factors that part equal parameters, and keep each one's sign and rough size
_SWITCH_TRIALS = 256  # More would meet rarer combinations of switches, and slow the building of a model.
_LOG_TIMES = (-2, 3.5)  # the powers of 10 between which half of those trials fall; the rest are in mid-step
_SIDE_BY_SIDE = 256  # trials of an array's elements, which bounds their memory
_SAMPLES = 7  # made-up states, of which saved files hold the values
# Two functions are the same if they differ by no more than another machine's rounding might: relative to each
# value, and to the largest, for a value that is a difference of large terms.
_SAME_RTOL, _SAME_SHARE_OF_LARGEST = 1e-8, 1e-13


def _value(
    model: Model,
    t: float,
    state: State,
    lagged: Float[Numbers, "delays species"],
    covariates: Mapping[str, Numbers],
) -> Float[np.ndarray, " species"]:
    """The function's value, on NumPy arrays where it accepts them, since that needs no compiling."""
    try:
        return np.asarray(model.evaluate(np.float64(t), state, lagged, covariates))
    except (AttributeError, IndexError, TypeError, jax.errors.TracerArrayConversionError):
        model, *arguments = jax.tree.map(jax.numpy.asarray, (model, t, state, lagged, covariates))
        return np.asarray(model.evaluate(*arguments))


@jax.jit
def _all_rare_in_turn(
    model: Model,
    t: Scalar,
    states: Float[Array, "lags species"],
    covariates: Mapping[str, Numbers],
    size: Scalar,
) -> State:
    def own_value(i: Array) -> Scalar:
        state = jnp.where(jnp.arange(states.shape[1]) == i, size, states[0])
        return jnp.asarray(model.evaluate(t, state, states[1:], covariates))[i]

    count = states.shape[1]
    width = -(-count // -(-count // _SIDE_BY_SIDE))
    places = np.resize(np.arange(count), (-(-count // width), width))
    return jax.lax.map(jax.vmap(own_value), places).ravel()[:count]


def _each_rare(
    model: Model,
    t: float,
    states: Float[np.ndarray, "lags species"],
    covariates: Mapping[str, Numbers],
    size: float,
    wanted: SpeciesMask,
) -> Float[np.ndarray, " species"]:
    """Each wanted species' own value, where it alone has that size. Many are worth compiling for."""
    if model.species.arrays and wanted.any():
        return np.asarray(_all_rare_in_turn(model, t, states, covariates, size))
    values = np.full(wanted.size, np.nan)
    for i in np.flatnonzero(wanted):
        state = np.where(np.arange(wanted.size) == i, size, states[0])
        values[i] = _value(model, t, state, states[1:], covariates)[i]
    return values


def _rarity() -> float:
    return _RARE_64 if uses_float64() else _RARE_32


def trial(
    model: Model, rng: np.random.Generator
) -> tuple[Vector, Float[np.ndarray, "lags species"], Numbers]:
    """Scattered parameters, states and covariates.

    No parameter is 0, so that an answer survives `replace`: immigration that is 0 today still counts.
    """
    count = len(model.species)
    given = np.ones(model.layout.size) if is_traced(model.vector) else np.asarray(model.vector, dtype=float)
    given = np.where(given == 0, _IN_PLACE_OF_ZERO, given)
    vector = np.clip(given * rng.uniform(*_SCATTER, given.size), *model.spec.limits)
    states = np.abs(given[model.layout.initial]) * rng.lognormal(size=(1 + len(model.delays), count))
    return vector, states, rng.lognormal(size=len(model.spec.covariates))


def find_vanishing(model: Model) -> tuple[bool, ...]:
    """For each species, whether the function's value is proportional to it when it is rare."""
    rng = np.random.default_rng(0)
    count = len(model.species)
    rare = _rarity()
    proportional, tried = np.ones(count, dtype=bool), np.zeros(count, dtype=bool)
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        for t in _TIMES:
            vector, states, drivers = trial(model, rng)
            scattered = model.with_vector(vector)
            covariates = dict(zip(model.spec.covariates, drivers, strict=True))
            scarce, rarest = (
                np.abs(_each_rare(scattered, t, states, covariates, size, proportional)) / size
                for size in (rare**0.5, rare)
            )
            is_told = ~np.isnan(scarce + rarest)
            tried |= is_told
            proportional &= ~is_told | (rarest <= _LOGARITHM * scarce)
    return tuple(bool(flag) for flag in proportional & tried)


def without_seeded(model: Model, vanishing: tuple[bool, ...]) -> tuple[bool, ...]:
    """`vanishing`, less the species to which a switch can add while they are absent.

    Trials at a few times would miss a brief season of immigration, so these set the switches at random.
    """
    switches = switches_of(model.spec)
    if not switches or not any(vanishing):
        return vanishing
    rng = np.random.default_rng(0)
    count = len(model.species)
    rare = _rarity()
    trials = [trial(model, rng) for _ in range(_SWITCH_TRIALS)]
    vectors, states, covariates = map(np.array, zip(*trials, strict=True))
    turns = np.arange(_SWITCH_TRIALS)
    scattered_times = 10 ** rng.uniform(*_LOG_TIMES, _SWITCH_TRIALS)
    times = np.where(turns % 2, turns // 2 + 0.5, scattered_times)
    modes = rng.integers(0, 2, (_SWITCH_TRIALS, switches.mode_count)) * 1.0

    def rates(held: Held, vector: Vector, t: Scalar, rows: Numbers, drivers: Numbers, modes: Modes) -> State:
        named = dict(zip(model.spec.covariates, drivers, strict=True))
        return model.with_vector(vector).read_switches(t, rows[0], rows[1:], named, modes, held).outputs[0]

    run = jax.jit(jax.vmap(rates, (None, 0, 0, 0, 0, 0)))
    kept = list(vanishing)
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        for i in np.flatnonzero(vanishing).tolist():
            held = switches.two_way_modes_apart_from(i)
            per_head = []
            for size in (rare**0.5, rare):
                rows = states.copy()
                rows[:, 0] = np.where(np.arange(count) == i, size, states[:, 0])
                found = np.asarray(run(held, vectors, times, rows, covariates, modes))
                per_head.append(np.abs(found[:, i]) / size)
            kept[i] = not (per_head[1] > _LOGARITHM * per_head[0]).any()
    return tuple(kept)


def sample_states(model: Model, sizes: State) -> Float[np.ndarray, "samples lags species"]:
    """Made-up states around `sizes`, (sample, now and each delay, species). Saved files rely on these."""
    shape = (_SAMPLES, 1 + len(model.delays), len(model.species))
    # Steps of about the golden angle scatter the factors without a generator, whose numbers might change.
    log_factors = 1.5 * np.sin(2.4 * np.arange(np.prod(shape)))
    return np.where(sizes > 0, sizes, 1) * np.exp(log_factors).reshape(shape)


def sample_values(
    model: Model, sizes: State, start: ScalarLike, end: ScalarLike
) -> Float[np.ndarray, " values"]:
    """What the model's functions give at made-up states, by which two models can be told apart."""

    def values(model: Model, t: Scalar, rows: Float[Array, "lags species"]) -> Float[Array, " values"]:
        found = [model.evaluate(t, rows[0], rows[1:])]
        if model.spec.history is not None:
            earlier = model.spec.history(-(t - start) / 10 + start, model.named_params({}))
            found.append(species_vector(model.species, earlier, "The history"))
        return jax.numpy.concatenate(found)

    at_each = jax.jit(jax.vmap(values, (None, 0, 0)))
    return np.ravel(at_each(model, np.linspace(start, end, _SAMPLES), sample_states(model, sizes)))


def same_values(found: NumbersLike, expected: NumbersLike, skips_nan: bool = False) -> bool:
    """Whether two lists of function values agree to within rounding.

    `skips_nan` is for a function with an index out of range, for which older files hold a number.
    """
    found, expected = np.array(found, dtype=float), np.array(expected, dtype=float)
    if skips_nan and found.shape == expected.shape:
        found = np.where(np.isnan(found), expected, found)
    slack = _SAME_SHARE_OF_LARGEST * np.max(np.abs(expected), where=np.isfinite(expected), initial=0)
    return found.shape == expected.shape and np.allclose(
        found, expected, rtol=_SAME_RTOL, atol=slack, equal_nan=True
    )
