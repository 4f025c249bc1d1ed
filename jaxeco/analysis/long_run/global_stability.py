"""`check_lyapunov`: searching a region for a state at which a candidate Lyapunov function fails.

The default candidate is Volterra's function, as Goh (1977) used it for many species. Its weights come from a
linear programme over the sampled states. A search can refute a candidate, but cannot prove it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxeco.analysis.equilibria import newton
from jaxeco.analysis.equilibria.feasible import principal, steady_states
from jaxeco.analysis.equilibria.implicit import StateLike, state_vector
from jaxeco.analysis.equilibria.point import Equilibrium
from jaxeco.analysis.linear import linearise, unsigned
from jaxeco.analysis.long_run.survey import spread
from jaxeco.analysis.long_run.windows import scales_of
from jaxeco.analysis.preconditions import concrete, unforced, whole_number
from jaxeco.analysis.ranges import region_of
from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import TINY, Scalar, SpeciesSizes, State, States
from jaxeco.core.errors import JaxecoError, ModelError, SolveError, listing
from jaxeco.core.model import Model
from jaxeco.core.names import StateFunction, as_numbers, named_state
from jaxeco.core.program.frozen import check_signature
from jaxeco.core.results.presentation import Part, cell

_ROUNDING = 1e-7  # a rise this small, beside the terms that sum to it, is error and no violation
_NEAR = 0.01  # relative; it lets an equilibrium be given to a few digits
_LEAST_WEIGHT = 1e-6  # keeps each weight positive, as the function must be
_LEVEL_ROUNDING = 1e-12  # relative error in the function's value
_NEAREST = 1e-3  # of the way out from the equilibrium, for the states that crowd towards it


@dataclass(frozen=True, repr=False, eq=False)
class LyapunovCheck(Finding):
    """`counterexample` is the worst state found, or None; `reason` says what goes wrong there.

    `changes` is the rate of change of the function (its change in a step, for a map) at each of `states`,
    and `violations` marks those that fail. `weights` are those of the Volterra form, if it was used.
    """

    model: Model
    equilibrium: dict[str, float]
    counterexample: dict[str, float] | None
    reason: str
    weights: dict[str, float] | None
    states: States
    changes: Float[np.ndarray, " rows"]
    violations: Bool[np.ndarray, " rows"]

    @property
    def passed(self) -> bool:
        return self.counterexample is None

    def _fields(self) -> dict[str, Any]:
        names = ("passed", "equilibrium", "counterexample", "reason", "weights")
        counts = {"samples": len(self.states), "violations": self.violations.sum()}
        return {**{name: getattr(self, name) for name in names}, **counts}

    def _parts(self) -> Iterator[Part]:
        def text(state: Mapping[str, float]) -> str:
            return ", ".join(f"{name} = {cell(value)}" for name, value in state.items())

        yield f"Candidate Lyapunov function of {self.model.name} about {text(self.equilibrium)}"
        if self.weights:
            yield f"Volterra form with weights {text(self.weights)}"
        if self.counterexample is None:
            yield f"Passed at all {len(self.states):,} states: {self.reason}. That is evidence, not proof."
        else:
            yield f"Failed at {self.violations.sum():,} of {len(self.states):,} states."
            yield f"Counterexample: {text(self.counterexample)}, where {self.reason}."
            yield "That rules out this function; another might still show stability."


def _centre(model: Model, given: StateLike | None, scale: SpeciesSizes) -> Float[np.ndarray, " species"]:
    if given is None and (given := principal(steady_states(model))) is None:
        raise SolveError(f"{model.name} has no feasible equilibrium for a Lyapunov function to lead to.")
    guess = np.asarray(state_vector(model, given))
    state = newton.solve(model, model.vector, guess[None], scale)[0]
    if not (np.abs(state - guess) <= _NEAR * newton.sizes_of(model, guess, scale)).all():
        raise ModelError(
            f"({listing(map(cell, guess))}) is no equilibrium of {model.name}. Take one from je.equilibria."
        )
    return state


@np.errstate(all="ignore")
def _volterra_terms(
    model: Model, centre: Float[np.ndarray, " species"], states: States, after: States
) -> States:
    """Each species' part in the change of x - x* - x* log(x/x*), or of (x - x*)^2 / 2 if it is signed."""
    if model.step_length is None:
        return after * np.where(unsigned(model), 1 - centre / states, states - centre)
    logs = np.where(centre > 0, centre * np.log(after / states), 0)
    terms = np.where(
        unsigned(model), after - states - logs, (after - states) * ((after + states) / 2 - centre)
    )
    return np.where(unsigned(model) & (after < 0), np.nan, terms)


def _best_weights(terms: States) -> Float[np.ndarray, " species"]:
    """The positive weights that make the largest relative rise smallest: a linear programme."""
    from scipy.optimize import linprog

    terms = terms[np.isfinite(terms).all(1) & terms.any(1)]
    count = terms.shape[1]
    if not len(terms):
        return np.ones(count)
    sizes = np.median(np.abs(terms), axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    rows = terms / sizes / np.abs(terms / sizes).sum(1, keepdims=True)
    last = np.eye(count + 1)[-1]
    limits = [(_LEAST_WEIGHT, None)] * count + [(None, None)]
    # The unknowns are the weights, which sum to 1, and last the largest rise.
    rises = np.column_stack([rows, -np.ones(len(rows))])
    found = linprog(last, A_ub=rises, b_ub=np.zeros(len(rows)), A_eq=[1 - last], b_eq=[1], bounds=limits)
    weights = (found.x[:-1] if found.success else 1) / sizes
    return weights / weights.max()


def _given_weights(model: Model, given: Mapping[str, float]) -> Float[np.ndarray, " species"]:
    is_whole = isinstance(given, Mapping) and set(given) == set(model.species)
    weights = as_numbers("weights", [given[name] for name in model.species]) if is_whole else np.zeros(1)
    if weights.ndim != 1 or not (np.isfinite(weights) & (weights > 0)).all():
        raise ModelError(
            f"weights must be a dict with a positive number for each of {listing(model.species)}."
        )
    return np.asarray(weights)


def _candidate_terms(
    model: Model,
    function: StateFunction,
    centre: Float[np.ndarray, " species"],
    states: States,
    after: States,
) -> tuple[Float[np.ndarray, "rows terms"], Bool[np.ndarray, " rows"]]:
    """Terms that sum to the function's change, and where it is below its value at the equilibrium."""
    check_signature(function, ("n", "p"), "A Lyapunov function")

    def level(state: State) -> Scalar:
        params = model.named_params(model.covariates_at(0.0))
        return jnp.reshape(function(named_state(model.species, state), params), ()) * 1.0

    try:
        points = np.concatenate([centre[None], states, after])
        levels, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(level)))(points))
    except JaxecoError:
        raise
    except Exception as error:
        raise ModelError(f"The Lyapunov function must return one number, using jax.numpy: {error}") from error
    if not np.isfinite(bottom := levels[0]):
        raise ModelError(
            "The Lyapunov function is not finite at the equilibrium. Leave out logarithms of absent species."
        )
    now, then = np.split(levels[1:], 2)
    sizes = abs(bottom) + np.abs(slopes[1 : len(now) + 1] * states).sum(1)
    below = ~(now - bottom >= -_LEVEL_ROUNDING * sizes)
    if np.ptp(levels[: len(now) + 1]) == 0:
        raise ModelError(
            "The Lyapunov function is the same everywhere. It must rise away from the equilibrium."
        )
    if model.step_length is None:
        return slopes[1 : len(now) + 1] * after, below
    return np.column_stack([then - bottom, bottom - now]), below


def _sample(
    low: Float[np.ndarray, " species"],
    high: Float[np.ndarray, " species"],
    centre: Float[np.ndarray, " species"],
    count: int,
    seed: int,
) -> States:
    """Half of the states crowd towards the equilibrium, where a failure may be confined to a thin wedge."""
    states = spread(low, high, count, seed)
    near = np.clip(centre, low, high)
    is_log = (low > 0) & (centre > 0)
    moved = states[: count // 2]
    pull = np.geomspace(_NEAREST, 1, count // 2)[:, None]
    ratio = np.where(is_log, moved / np.where(is_log, near, 1), 1)
    moved[:] = np.where(is_log, near * ratio**pull, near + pull * (moved - near))
    return states


@checked
@on_skeleton
def check_lyapunov(
    model: Model,
    function: StateFunction | None = None,
    *,
    equilibrium: Equilibrium | Mapping[str, float] | None = None,
    region: Mapping[str, tuple[float, float]] | None = None,
    weights: Mapping[str, float] | None = None,
    samples: int = 4096,
    seed: int = 0,
) -> LyapunovCheck:
    """Look for a state at which a function rises along the flow, or lies below its value at the equilibrium.

    Args:
        model: an ODE or a map, without delays or any dependence on the time.
        function: `V(n, p)`. By default the Volterra form, the sum of w (x - x* - x* log(x/x*)).
        equilibrium: by default the stable one with most species.
        region: a range by species; by default from 1/100 to 100 times the equilibrium.
        weights: the w of the Volterra form. By default the best are found.
        samples: the number of states to try.
        seed: fixes which states they are.

    Examples:
        >>> je.check_lyapunov(je.models.logistic()).passed
        True
    """
    model = concrete(unforced(model))
    if model.delays:
        raise ModelError(
            "A delay equation needs a functional of its history, not a function. Use je.survey instead."
        )
    if function is not None and weights is not None:
        raise ModelError("weights belong to the Volterra form. Give either a function or weights.")
    count = whole_number("samples", samples, 16, 2**18)
    scale = scales_of(model).largest
    centre = _centre(model, equilibrium, scale)
    size = np.where(unsigned(model) & (centre > 0), centre, scale / 10)
    low, high = region_of(
        model,
        region,
        np.where(unsigned(model), size / 100, centre - 100 * size),
        100 * size + centre * ~unsigned(model),
    )
    states = _sample(low, high, centre, count, whole_number("seed", seed, 0, 2**63))
    after = linearise(model, model.vector, states).values
    below = np.zeros(count, bool)
    used = None
    if function is None:
        terms = _volterra_terms(model, centre, states, after)
        chosen = _best_weights(terms) if weights is None else _given_weights(model, weights)
        terms = terms * chosen
        used = dict(zip(model.species, chosen.tolist(), strict=True))
    else:
        terms, below = _candidate_terms(model, function, centre, states, after)
    changes = terms.sum(1)
    rises = changes / np.maximum(np.abs(terms).sum(1), TINY)
    violations = below | ~(rises <= _ROUNDING)
    worst = int(np.where(below, 2, np.nan_to_num(rises, nan=2 * _ROUNDING)).argmax())
    if not violations.any():
        reason = (
            "it never rises"
            if (rises < -_ROUNDING).any()
            else "it stays constant, so stability is only neutral"
        )
    elif below[worst]:
        reason = "it is below its value at the equilibrium, or is not defined"
    else:
        reason = (
            f"it rises by {changes[worst]:.4g}"
            if np.isfinite(changes[worst])
            else "its change is not defined"
        )
    at_centre, at_worst = (dict(zip(model.species, x.tolist(), strict=True)) for x in (centre, states[worst]))
    return LyapunovCheck(
        model, at_centre, at_worst if violations.any() else None, reason, used, states, changes, violations
    )
