"""`simulate`: one run of any model."""

from collections.abc import Sequence
from functools import partial
from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.compiling.jit import Program
from jaxeco.compiling.kernels import in_one_kernel
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import NumbersLike, ScalarLike, Times
from jaxeco.core.errors import ModelError, SolveError, warn_of
from jaxeco.core.model import Model
from jaxeco.core.names import is_traced
from jaxeco.solve.chance.environment import Correlation, Environment, checked_environment
from jaxeco.solve.chance.runs import integrate_noisy
from jaxeco.solve.checked_inputs import BySpecies, checked_model, checked_times
from jaxeco.solve.derivatives import in_both_modes
from jaxeco.solve.diagnostics import VANISHED, disagreement, lost_species, negative_species
from jaxeco.solve.integrate import integrate
from jaxeco.solve.outcome import Solution, Status, explain
from jaxeco.solve.recorded.reading import Source
from jaxeco.solve.recorded.tallies import summing
from jaxeco.solve.recurrence import lasting
from jaxeco.solve.reverse.loops import can_reverse
from jaxeco.solve.settings import Settings
from jaxeco.solve.solvers import Solver
from jaxeco.solve.stiffness import run_carefully, run_with_fallback
from jaxeco.solve.trajectory import Trajectory

_integrate = partial(integrate, lean=False, spread=True)
_carefully = partial(integrate, control_tangents=True)


def _reversibly(model: Model, times: Times, settings: Settings) -> Solution:
    return _carefully(model, times, settings.reversed())


@Program
def _solve(model: Model, times: Times, settings: Settings) -> Solution:
    reversible = _reversibly if can_reverse(model, settings) else None
    return in_both_modes(_integrate, _carefully, reversible)(model, times, settings)


@Program
def _solve_noisy(
    model: Model, times: Times, settings: Settings, environment: Environment | None, key: jax.Array
) -> Solution:
    return in_both_modes(integrate_noisy)(model, times, settings, environment, key)


def _packed(solution: Solution) -> Float[Array, " packed"]:
    """A run as one vector. For a short run, fetching its parts would cost as much as solving."""
    head = jnp.stack([solution.status, solution.last_time]).astype(solution.values.dtype)
    return jnp.concatenate([head, solution.last_state, solution.values.ravel(), solution.log_values.ravel()])


def _unpacked(packed: Float[np.ndarray, " packed"], species: int) -> Solution:
    states = packed[2:].reshape(-1, species)
    count = len(states) // 2
    return Solution(
        values=states[1 : 1 + count],
        log_values=states[1 + count :],
        status=np.array(packed[0], np.int32),
        last_time=packed[1],
        last_state=states[0],
    )


@partial(Program, static=3)
def _solve_packed(
    solver: Solver, max_steps: int, history_size: int, model: Model, times: Times, rtol: ScalarLike
) -> Float[Array, " packed"]:
    def solve(model: Model, times: Times, rtol: ScalarLike) -> Float[Array, " packed"]:
        settings = Settings(rtol, solver=solver, max_steps=max_steps, history_size=history_size)
        return _packed(_integrate(model, times, settings))

    return in_one_kernel(solve, (model, times, rtol), rtol > 0) if model.delays else solve(model, times, rtol)


@checked
def simulate(
    model: Model,
    times: NumbersLike,
    *,
    rtol: float = 1e-6,
    solver: Solver = "explicit",
    max_steps: int = 100_000,
    history_size: int = 1024,
    process_noise: BySpecies | None = None,
    correlation: Correlation | None = None,
    seed: int = 0,
    check: bool = False,
    per_interval: Sequence[str] | None = None,
) -> Trajectory:
    """Run a model from its initial state at `times[0]`, and return the state at each of `times`.

    A failed run raises `SolveError`. Inside `jax.jit`, `jax.grad` or `jax.vmap` it cannot, and sets
    `.ok` and `.status` instead.

    Args:
        model: a model, from `je.models` or made by `ODE`, `DDE` or `Map`.
        times: the output times, ascending, with the start first. Those of a map must fall on its steps.
        rtol: the relative error allowed in each step.
        solver: "explicit", which turns to "stiff" if it runs out of steps; "stiff"; or a diffrax solver (or
            its name) that estimates its error, such as `diffrax.Dopri8()`.
        max_steps: the steps after which the solver gives up.
        history_size: how many past steps a delay equation keeps; the longest delay must fit in them.
        process_noise: the standard deviation of environmental noise on the log scale, per step of a
            map or per square root of time; one number, or a dict by species.
        correlation: of that noise between species: one number, a dict by pairs of species, or a matrix.
        seed: the seed of that noise, and of the model's own draws.
        check: solve again with diffrax, more tightly and in shorter steps, and warn if the run moves.
        per_interval: recorded quantities to sum since the time before. They join the run's species.

    Examples:
        >>> run = je.simulate(je.models.logistic(), [0, 5, 10])
        >>> run["population"].round(1).tolist()
        [10.0, 57.5, 94.3]
    """
    times = checked_times(checked_model(model), times)
    settings = Settings.checked(rtol, solver, max_steps, history_size)
    model = lasting(model, times)
    environment = checked_environment(model, process_noise, correlation)
    is_random = environment is not None or bool(model.spec.draws)
    model = summing(model, per_interval, times)
    solution = _solution(model, times, settings, environment, seed)
    records = None
    if model.spec.records:
        records = Source(model, settings, environment, jax.random.PRNGKey(seed) if is_random else None)
    is_transformed = is_traced(solution.status, solution.values)
    if check and (is_transformed or is_random):
        raise ModelError(
            "check=True needs a run without process noise or draws, outside jax.jit, grad and vmap."
        )
    if is_transformed:
        if status := _known_status(solution):
            warn_of(
                [f"The run of {model.name} failed ({Status(status).name}), so its derivatives mean nothing."]
            )
        return Trajectory(
            times, solution.values, solution.log_values, solution.status, model.species, _records=records
        )
    if solution.status:
        error = SolveError(explain(model, solution.status, solution.last_time, solution.last_state, times[0]))
        error.partial = Trajectory(
            times, solution.values, solution.log_values, solution.status, model.species
        )
        raise error
    values = np.asarray(solution.values)
    if not all(model.spec.log_scale) and values.min() < VANISHED:
        warn_of([*negative_species(model, times, values), *lost_species(model, values[-1])])
    if check and model.step_length is None:
        warn_of(disagreement(model, times, solution, _second_opinion(model, times, settings)))
    return Trajectory(times, values, solution.log_values, Status.OK, model.species, _records=records)


def _solution(
    model: Model, times: Times, settings: Settings, environment: Environment | None, seed: int
) -> Solution:
    """The run: in NumPy's arrays, unless it is inside a JAX transform."""

    def run(settings: Settings) -> Solution:
        if environment is not None or model.spec.draws:
            solution = _solve_noisy(model, times, settings, environment, jax.random.PRNGKey(seed))
        elif is_traced(model.vector, times, settings.rtol, *filter(None, model.drivers)):
            solution = _solve(model, times, settings)
        else:
            fixed = (settings.solver, settings.max_steps, settings.history_size)
            packed = _solve_packed(*fixed, model, times, settings.rtol)
            if not isinstance(packed, jax.core.Tracer):  # as even a constant is inside jax.jit
                return _unpacked(np.asarray(packed), len(model.species))
            solution = _solve(model, times, settings)
        return solution if is_traced(solution) else jax.tree.map(np.asarray, solution)

    return run_with_fallback(run, _known_status, model, settings)


def _second_opinion(model: Model, times: Times, settings: Settings) -> Solution:
    solution = run_carefully(partial(_solve, model, times), attrgetter("status"), model, settings)
    return jax.tree.map(np.asarray, solution)


def _known_status(solution: Solution) -> int:
    """The status, which a plain `jax.grad` knows. Under `jit` and `vmap` it is not known yet, and reads 0."""
    try:
        return int(solution.status)
    except jax.errors.ConcretizationTypeError:
        return 0
