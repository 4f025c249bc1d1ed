"""`simulate`: one run of any model."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxeco.core.errors import JaxecoWarning, SolveError
from jaxeco.core.model import Model
from jaxeco.core.names import is_traced
from jaxeco.solve.derivatives import by_forward_jacobian
from jaxeco.solve.integrate import integrate
from jaxeco.solve.outcome import Path, Settings, Status, explain
from jaxeco.solve.requests import checked_model, checked_process_noise, checked_times
from jaxeco.solve.stochastic import integrate_noisy
from jaxeco.solve.trajectory import Trajectory

_solve = jax.jit(
    by_forward_jacobian(partial(integrate, lean=False, spread=True), partial(integrate, watched=True))
)
_solve_noisy = jax.jit(by_forward_jacobian(integrate_noisy))


def simulate(
    model: Model,
    times: Any,
    *,
    rtol: float = 1e-6,
    solver: str = "explicit",
    max_steps: int = 100_000,
    history_size: int = 1024,
    process_noise: float | Mapping[str, float] | None = None,
    seed: int = 0,
) -> Trajectory:
    """Run a model from its initial state at `times[0]`, and return the state at each of `times`.

    A failed run raises `SolveError`. Inside `jax.jit`, `jax.grad` or `jax.vmap` it cannot, and sets
    `.ok` and `.status` instead.

    Args:
        rtol: the relative error allowed in each step.
        solver: "explicit", or "stiff" for an ODE whose time scales differ widely.
        max_steps: the steps after which the solver gives up.
        history_size: how many past steps a delay equation keeps; the longest delay must fit in them.
        process_noise: the standard deviation of environmental noise on the log scale, per step of a
            map or per square root of time; one number, or a dict by species.
        seed: the seed of that noise.
    """
    times = checked_times(checked_model(model), times)
    settings = Settings.checked(model, rtol, solver, max_steps, history_size)
    if process_noise is None:
        path = _solve(model, times, settings)
    else:
        sizes = checked_process_noise(model, process_noise)
        path = _solve_noisy(model, times, settings, sizes, jax.random.PRNGKey(seed))
    if is_traced(path.status, path.values):
        return Trajectory(times, path.values, path.log_values, path.status, model.species)
    values = np.asarray(path.values)
    _report(model, times, path, values)
    return Trajectory(times, values, np.asarray(path.log_values), Status.OK, model.species)


def _report(model: Model, times: np.ndarray, path: Path, values: np.ndarray) -> None:
    if np.asarray(path.status):
        raise SolveError(explain(model, path.status, path.last_time, path.last_state, times[0]))
    if values.min() >= 0:
        return
    negative = (values < -1e-9 * np.abs(values).max(0)) & ~np.array(model.spec.signed)
    for row, column in np.argwhere(negative)[:1]:
        name = model.species[column]
        message = (
            f"{name} is negative at t = {times[row]:g}. If it may be, build the model with "
            f"scale={{{name!r}: 'signed'}}."
        )
        warnings.warn(message, JaxecoWarning, stacklevel=3)
