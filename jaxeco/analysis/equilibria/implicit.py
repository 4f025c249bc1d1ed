"""`equilibrium`: one equilibrium from a guess, differentiated by the implicit function theorem.

The root is found by Newton's method, and its derivative needs only the Jacobian there (Blondel and others
2022). The leading eigenvalue's derivative comes from its left and right null vectors, which a bordered matrix
gives (Govaerts 2000).
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxeco.analysis.equilibria.point import Equilibrium
from jaxeco.analysis.equilibria.spectra import spectrum_of
from jaxeco.analysis.linear import FLOOR, TRACE, unsigned
from jaxeco.analysis.preconditions import unforced
from jaxeco.analysis.skeleton import on_skeleton
from jaxeco.compiling.jit import Program
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Flag, Integer, IntegerLike, Numbers, NumbersLike, Scalar, ScalarLike, State
from jaxeco.core.axes.labelled import ArrayLike, by_element
from jaxeco.core.errors import ModelError, SolveError, listing, unknown
from jaxeco.core.model import Model
from jaxeco.core.names import as_numbers, is_traced

StateLike = Equilibrium | Mapping[str, ArrayLike] | NumbersLike

_CONVERGED = 1e-8  # a relative step; the error that it leaves is about its square
_MOST_STEPS = 100  # several times what a start that converges needs


def _with_inflows(model: Model, guess: State) -> State:
    """The guess, with a start for each absent species that immigrates or that the others produce."""
    fed = unsigned(model) & ~np.array(model.spec.vanishing)
    size = jnp.where(jnp.abs(guess).max() > 0, jnp.abs(guess).max(), 1)

    def widen(_: Integer, state: State) -> State:
        flows = jnp.abs(model.evaluate(0.0, jnp.where(state == 0, FLOOR, state))) > TRACE
        return jnp.where(fed & (state == 0) & flows, size, state)

    return lax.fori_loop(0, int(fed.sum()), widen, guess) if fed.any() else guess


def _newton(model: Model, residual: Callable[[State], State], start: State) -> tuple[State, Scalar]:
    """The root in units of the guess, and 1.0 if it was reached."""
    positive = unsigned(model)

    def advance(carry: tuple[State, ScalarLike, IntegerLike]) -> tuple[State, ScalarLike, IntegerLike]:
        y, _, count = carry
        sizes = jnp.where(positive, y, jnp.hypot(y, 1))
        matrix, value = jax.jacfwd(lambda y: (residual(y),) * 2, has_aux=True)(y)
        step = jnp.where((value == 0).all(), 0, -jnp.linalg.solve(matrix * sizes, value))
        # The limits are those of `newton.py`: no abundance reaches 0, and none changes over a thousandfold.
        relative = jnp.where(step <= -1, -0.9, jnp.clip(step, -0.999, 999))
        taken = jnp.where(positive, relative, jnp.clip(step, -9, 9))
        return y + sizes * taken, jnp.abs(step).max(), count + 1

    def goes_on(carry: tuple[State, ScalarLike, IntegerLike]) -> Flag:
        _, length, count = carry
        return jnp.asarray((length > _CONVERGED) & (count < _MOST_STEPS))

    first: tuple[State, ScalarLike, IntegerLike] = (start, jnp.inf, 0)
    y, length, _ = lax.while_loop(goes_on, advance, first)
    return y, jnp.where(length <= _CONVERGED, 1.0, 0.0)


def _root(model: Model, guess: State) -> tuple[State, Flag]:
    """The equilibrium and whether it was found."""
    positive, is_map = unsigned(model), model.step_length is not None
    guess = _with_inflows(*lax.stop_gradient((model, guess)))
    absent = positive & (guess == 0)
    largest = jnp.abs(guess).max()
    unit = jnp.where(guess != 0, jnp.abs(guess), jnp.where(largest > 0, largest, 1))

    def residual(y: State) -> State:
        state = jnp.where(absent, FLOOR, y * unit)
        change = model.evaluate(0.0, state) - is_map * state
        return jnp.where(absent, y - 1, change / jnp.where(positive & ~absent, state, unit))

    def solve_linear(function: Callable[[State], State], wanted: State) -> State:
        return jnp.linalg.solve(jax.jacfwd(function)(jnp.zeros_like(wanted)), wanted)

    start = jnp.where(absent, 1, guess / unit)
    y, reached = lax.custom_root(residual, start, partial(_newton, model), solve_linear, has_aux=True)
    flows = lax.stop_gradient(model.evaluate(0.0, jnp.where(absent, FLOOR, y * unit)))
    ok = (reached > 0) & (guess >= 0).all(where=positive) & (jnp.abs(flows) < TRACE).all(where=absent)
    return jnp.where(absent, 0, y * unit), ok


def _delay_root(
    is_map: bool,
    jacobians: Float[Numbers, "*rows lags species species"],
    delays: Float[Numbers, "*rows delays"],
) -> Complex[np.ndarray, "*rows"]:
    jacobians, delays = np.asarray(jacobians), np.asarray(delays)
    flat = np.nan_to_num(jacobians.reshape(-1, *jacobians.shape[-3:]), posinf=0, neginf=0)
    roots = spectrum_of(flat, np.nan_to_num(delays).reshape(len(flat), -1), is_map).roots
    return roots[:, 0].reshape(delays.shape[:-1])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _leading(
    is_map: bool, jacobians: Float[Array, "lags species species"], delays: Float[Numbers, " delays"]
) -> Complex[Array, ""]:
    if delays.size:  # How finely the past must be resolved depends on the numbers, so NumPy does it.
        shape = jax.ShapeDtypeStruct((), np.complex128)
        return jax.pure_callback(
            partial(_delay_root, is_map), shape, jacobians, delays, vmap_method="broadcast_all"
        )
    roots = jnp.linalg.eigvals(jacobians[0])
    root = roots[jnp.argmax(jnp.abs(roots) if is_map else roots.real)]
    return lax.complex(root.real, jnp.abs(root.imag))


@_leading.defjvp
def _leading_jvp(
    is_map: bool,
    primals: tuple[Float[Array, "lags species species"], Float[Numbers, " delays"]],
    tangents: tuple[Float[Array, "lags species species"], Float[Numbers, " delays"]],
) -> tuple[Complex[Array, ""], Complex[Array, ""]]:
    root, count = _leading(is_map, *primals), primals[0].shape[-1]

    def characteristic(
        root: Complex[Array, ""],
        jacobians: Float[Array, "lags species species"],
        delays: Float[Numbers, " delays"],
    ) -> Complex[Array, "species species"]:
        rate = jnp.log(root) if is_map and delays.size else root
        weights = jnp.exp(-rate * jnp.append(0.0, delays))
        return root * np.eye(count) - (weights[:, None, None] * jacobians).sum(0)

    # Bordering makes the singular matrix regular, and its inverse then holds both null vectors.
    border = jnp.asarray(np.exp(1j * (1 + 2.4 * np.arange(count))))[:, None]
    inverse = jnp.linalg.inv(
        jnp.block([[characteristic(root, *primals), border], [border.T, jnp.zeros((1, 1))]])
    )
    left, right = inverse[-1, :-1], inverse[:-1, -1]
    by_root = jax.jvp(lambda z: characteristic(z, *primals), (root,), (jnp.ones_like(root),))[1]
    by_model = jax.jvp(partial(characteristic, root), primals, tangents)[1]
    return root, -(left @ by_model @ right) / (left @ by_root @ right)


@Program
def find(model: Model, guess: State) -> tuple[State, Complex[Array, ""], Flag]:
    """The state, its leading eigenvalue and whether they were found; NaN if not."""
    state, ok = _root(model, guess)
    sizes = lax.stop_gradient(jnp.where(state == 0, jnp.abs(state).max() + ~state.any(), jnp.abs(state)))
    points = jnp.tile(jnp.where(unsigned(model) & (state == 0), FLOOR, state), (1 + len(model.delays), 1))
    jacobians = jax.jacfwd(lambda z: model.evaluate(0.0, z[0], z[1:]))(points).swapaxes(0, 1)
    jacobians = jnp.where((jnp.abs(jacobians) < TRACE) & (state == 0)[:, None], 0, jacobians)
    delays = (
        model.delay_values if model.step_length is None else jnp.round(model.delay_values / model.step_length)
    )
    leading = _leading(model.step_length is not None, jacobians * sizes / sizes[:, None], delays)
    return jnp.where(ok, state, jnp.nan), jnp.where(ok, leading, jnp.nan), ok


def state_vector(model: Model, given: StateLike) -> State:
    """A state from an equilibrium, a vector, or a dict whose missing species take their initial values."""
    if isinstance(given, Equilibrium):
        given = given.state
    if isinstance(given, Mapping):
        given = by_element(model.species, given, "the state")
        for name in given:
            if name not in model.species.spans:
                raise ModelError(unknown("species", name, model.species))
        starts = zip(model.species, model.initial_state, strict=True)
        given = [cast(float, given.get(name, start)) for name, start in starts]
    state = as_numbers("A state", given)
    if state.shape != (len(model.species),):
        raise ModelError(
            f"Give a state as a dict or a list with a number for each of {listing(model.species)}."
        )
    if not is_traced(state):
        model.check_limits(np.arange(model.layout.size)[model.layout.initial], state)
    return state


@checked
@on_skeleton
def equilibrium(model: Model, guess: StateLike | None = None) -> Equilibrium:
    """The equilibrium that Newton's method reaches from `guess` (by default the initial state).

    A species guessed as exactly 0 stays absent, and any other stays present. There is no limit on the
    number of species. The state and the leading eigenvalue can be differentiated and batched by JAX;
    inside a transform a failure gives NaN and `ok = False` instead of raising `SolveError`.

    Args:
        model: an ODE, a delay equation or a map that does not depend on the time.
        guess: a dict by species, a list in their order, or another equilibrium. Species that a dict leaves
            out take their initial values.

    Examples:
        >>> point = je.equilibrium(je.models.logistic().replace(K=50), [40])
        >>> point.values.round(3).tolist(), point.stability
        ([50.0], 'stable')
    """
    model = unforced(model)
    start = model.initial_state if guess is None else state_vector(model, guess)
    state, leading, ok = find(model, start)
    if is_traced(state, leading, ok):
        return Equilibrium(model, state, leading, ok)
    if not ok:
        raise SolveError(
            f"No single equilibrium of {model.name} was reached from ({listing(f'{x:g}' for x in start)}). "
            "There may be none with these species present: guess 0 for those that die out, or list all "
            "with je.equilibria."
        )
    return Equilibrium(model, np.asarray(state), complex(leading))
