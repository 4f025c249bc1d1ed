"""`lyapunov_exponents`: how fast nearby runs part, averaged along the attractor.

A frame of disturbances is carried along the run and made orthonormal by QR at intervals (Benettin and others
1980). For a delay equation a disturbance is a sampled stretch of history (Farmer 1982).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco.analysis.linear import FLOOR, Jacobians, companions, delays_of, linearise
from jaxeco.analysis.long_run import tangents, windows
from jaxeco.analysis.preconditions import concrete, length_of_time, undriven, whole_number
from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.compiling.jit import Program
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import TINY, Numbers, States
from jaxeco.core.errors import ModelError, SolveError, warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table
from jaxeco.solve.integrate import integrate
from jaxeco.solve.outcome import explain
from jaxeco.solve.settings import Settings
from jaxeco.solve.solvers import Solver
from jaxeco.solve.stiffness import run_with_fallback

_STRIDE = 8  # steps between QR factorisations; more are quicker, but lose the weakest directions in rounding
_PARTS = 16  # of the run, whose scatter gives the standard errors
_MOST_NUMBERS = 2**26  # Jacobian entries kept at once, which is 512 MiB

_SIGNIFICANT = 3  # standard errors above 0
_BOUNDED_GROWTH = 10  # e-foldings over the whole run that a regular orbit's disturbance may show
_LOST = 1e-9  # of its initial value; a species that stays below this is measured by that value
_STEP = 0.25  # of the fastest time scale, for the fourth-order steps of an ODE
_DELAY_STEP = 0.08  # shorter, since the trapezoid rule is of second order
_FEWEST_SAMPLES = 64  # in a typical period
_FAST = 0.95  # the quantile of the rates that sets the step, so that one spike does not
_FEWEST_IN_DELAY = 4  # samples, for the history to have exponents of its own
_run = Program(integrate)


@dataclass(frozen=True, repr=False, eq=False)
class Exponents(Finding):
    """Lyapunov exponents, largest first, in a unit of time or a map's step.

    `errors` are standard errors from the scatter between parts of the run. `running` (times, exponents)
    is the estimate as it stood at each of `times`.
    """

    name: str
    exponents: Float[np.ndarray, " exponents"]
    errors: Float[np.ndarray, " exponents"]
    times: Float[np.ndarray, " times"]
    running: Float[np.ndarray, "times exponents"]
    unit: str

    @property
    def largest(self) -> float:
        return float(self.exponents[0])

    @property
    def chaotic(self) -> bool:
        """Whether the largest exponent is above 0 by more than chance or a short run could explain."""
        return bool(self.exponents[0] > _SIGNIFICANT * self.errors[0] + _BOUNDED_GROWTH / self.times[-1])

    def _fields(self) -> dict[str, Any]:
        return {
            "exponents": self.exponents,
            "errors": self.errors,
            "unit": self.unit,
            "chaotic": self.chaotic,
        }

    def _parts(self) -> Iterator[Part]:
        verdict = "Nearby runs part exponentially." if self.chaotic else "No exponent is clearly positive."
        rows = Table(["exponent", "standard error"], zip(self.exponents, self.errors, strict=True), 4)
        title = f"Lyapunov exponents of {self.name}, for each {self.unit}, averaged over {self.times[-1]:.6g}"
        yield from (title, rows, verdict)


def _states(model: Model, times: Float[np.ndarray, " times"], settings: Settings) -> States:
    solution = run_with_fallback(
        partial(_run, model, np.append(0.0, times)), attrgetter("status"), model, settings
    )
    if solution.status:
        raise SolveError(explain(model, solution.status, solution.last_time, solution.last_state, 0.0))
    return tangents.lifted(model, np.asarray(solution.values)[1:])


def _free_of_units(
    model: Model, states: States, matrices: Float[np.ndarray, "*rows species species"]
) -> Float[np.ndarray, "*rows species species"]:
    sizes = np.abs(states).max(0)
    sizes = np.where(sizes > _LOST * np.abs(model.initial_state) + FLOOR, sizes, np.abs(model.initial_state))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    return matrices * sizes / sizes[:, None]


def _along(model: Model, times: Float[np.ndarray, " times"], lead: int, settings: Settings) -> Jacobians:
    """The Jacobians, free of units, at all but the first `lead` times, which only supply the past."""
    states = _states(model, times, settings)
    past = [
        [np.interp(times[lead:] - tau, times, column) for column in states.T] for tau in model.delay_values
    ]
    points = np.stack([states[lead:], *(np.transpose(columns) for columns in past)], axis=1)
    jacobians = linearise(model, model.vector, points, times=times[lead:]).jacobians
    if not np.isfinite(jacobians).all():
        raise SolveError(
            f"{model.name} has no finite derivative somewhere on this run, so it has no exponents."
        )
    return _free_of_units(model, states, jacobians)


def _start_frame(rows: int, count: int) -> Float[np.ndarray, "rows exponents"]:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(rows, count)))[0]


def _stretches(
    matrices: Float[np.ndarray, "steps species species"], count: int
) -> Float[np.ndarray, "steps exponents"]:
    """The log growth of each orthogonal direction under each matrix in turn."""
    if matrices.shape[-1] == 1:
        return np.log(np.maximum(np.abs(matrices[:, 0]), TINY))
    frame = _start_frame(matrices.shape[-1], count)
    growth = np.empty((len(matrices), count))
    for step, matrix in enumerate(matrices):
        frame, upper = np.linalg.qr(matrix @ frame)
        growth[step] = upper.diagonal()
    return np.log(np.maximum(np.abs(growth), TINY))


def _delayed_stretches(
    jacobians: Jacobians, delays: Float[Numbers, " delays"], spacing: float, count: int
) -> Float[np.ndarray, "steps exponents"]:
    """The same for a delay equation, whose disturbance is a stretch of history, by the trapezoid rule."""
    size = jacobians.shape[-1]
    lags = np.append(0, delays) / spacing
    whole, part = np.floor(lags).astype(int), lags % 1
    # Each term reads the disturbance at two samples, first for the step's end and then for its start.
    backs = np.concatenate([whole, whole + 1, whole + 1, whole + 2])
    shares = spacing / 2 * np.concatenate([1 - part, part] * 2)[:, None, None]
    terms = shares * np.concatenate([jacobians[1:]] * 2 + [jacobians[:-1]] * 2, axis=1)
    terms[:, len(lags)] += np.eye(size)
    implicit = np.eye(size) - terms[:, backs == 0].sum(1)
    backs, terms = backs[backs > 0], terms[:, backs > 0]
    weights = np.linalg.solve(implicit, terms.transpose(0, 2, 1, 3).reshape(len(terms), size, -1))
    depth, stride = int(backs.max()), 4 * _STRIDE
    history = np.zeros((depth + stride, size, count))
    history[:depth] = _start_frame(depth * size, count).reshape(depth, size, count)
    growth = np.empty((len(weights) // stride, count))
    for index, block in enumerate(weights.reshape(-1, stride, *weights.shape[1:])):
        for step, matrix in enumerate(block, depth):
            history[step] = matrix @ history[step - backs].reshape(-1, count)
        frame, upper = np.linalg.qr(history[stride:].reshape(-1, count))
        history[:depth] = frame.reshape(depth, size, count)
        growth[index] = upper.diagonal()
    return np.log(np.maximum(np.abs(growth), TINY))


def _spacing(model: Model, transient: float, period: float, settings: Settings) -> float:
    """A spacing that resolves the fastest change of a disturbance, from a trial window."""
    solution = windows.watch(model, model.vector[None], transient, 20 * period / windows.SAMPLES, settings)
    if solution.status[0]:
        raise SolveError(
            explain(model, solution.status[0], solution.last_time[0], solution.last_state[0], 0.0)
        )
    jacobians = np.nan_to_num(
        linearise(model, model.vector, tangents.lifted(model, solution.values[0])).jacobians
    )
    pace = np.quantile(np.abs(np.linalg.eigvals(np.abs(jacobians).sum(1))).max(1), _FAST)
    return float(min((_DELAY_STEP if model.delays else _STEP) / max(pace, TINY), period / _FEWEST_SAMPLES))


@checked
@on_skeleton
def lyapunov_exponents(
    model: Model,
    *,
    count: int | None = None,
    transient: float | None = None,
    duration: float | None = None,
    solver: Solver = "explicit",
) -> Exponents:
    """The Lyapunov exponents of the run from the initial state. The rates may depend on the time.

    Args:
        model: an ODE, a delay equation or a map, without events or changing covariates.
        count: how many of the largest to find; by default one for each species, or 3 with delays.
        transient: the time left out at the start, by default about 200 of the model's own periods.
        duration: the time to average over. A longer one gives smaller errors.
        solver: as in `simulate`.

    Examples:
        >>> found = je.lyapunov_exponents(je.models.ricker().replace(r=1.5))
        >>> round(found.largest, 3), found.chaotic
        (-0.693, False)
    """
    model = concrete(undriven(model, "long-run behaviour of its own"))
    size, is_map = len(model.species), model.step_length is not None
    is_delayed = bool(model.delays) and not is_map
    whole = size * (1 + model.spec.memory)
    usual = 3 if is_delayed else min(whole, max(size, 3))
    count = whole_number("count", usual if count is None else count, 1, 12 if is_delayed else whole)
    settings = windows.long_settings(1e-8, solver)
    period = windows.scales_of(model).time
    transient = length_of_time("transient", transient, (2000 if is_map else 200) * period)
    spacing = period if is_map else _spacing(model, transient, period, settings)
    if is_delayed and model.delay_values.max() > 0:
        spacing = min(spacing, max(float(model.delay_values.max()) / 16, spacing / 4))
    block = (_PARTS + 1) * 4 * _STRIDE
    default = block * (32 if is_map else 128 if model.delays else 256)
    numbers = whole**2 * (1 + 4 * len(model.delays))
    affordable = min(default, _MOST_NUMBERS // numbers // 2)
    # One part more than those that are averaged lets the directions settle first.
    wanted = length_of_time("duration", duration, affordable * spacing * _PARTS / (_PARTS + 1))
    blocks = wanted / spacing * (_PARTS + 1) / _PARTS / block
    steps = block * max(1, int(np.ceil(blocks - 1e-9)))
    if steps * numbers > _MOST_NUMBERS:
        raise ModelError(
            f"duration can be at most about {0.9 * _MOST_NUMBERS / numbers * spacing:.2g} for this model."
        )
    lead = int(np.ceil(model.delay_values.max(initial=0) / spacing / 256) * 256)
    times = (round(transient / spacing) + np.arange(lead + steps + 1)) * spacing
    if is_delayed:
        _warn_of_switches(model)
        jacobians = _along(model, times, lead, settings)
        # Further exponents belong to the history, and mean nothing unless it spans several samples.
        count = count if model.delay_values.max() > _FEWEST_IN_DELAY * spacing else min(count, size)
        growth = _delayed_stretches(jacobians, model.delay_values, spacing, count)
    elif is_map:
        jacobians = _along(model, times, lead, settings)[:-1]
        growth = _stretches(companions(jacobians, delays_of(model, model.vector)), count)
    elif model.switches:
        ends = times[:: 2 * _STRIDE]
        states = _states(model, ends, settings)
        carried = tangents.across_switches(model, states, ends, settings)
        growth = _stretches(_free_of_units(model, states, carried), count)
    else:
        carried = tangents.propagators(_along(model, times, lead, settings)[:, 0], spacing)
        growth = _stretches(tangents.product(carried.reshape(-1, _STRIDE, size, size)), count)
    each = steps / len(growth) * (1 if is_map else spacing)
    return _summary(model, growth[len(growth) // (_PARTS + 1) :], each)


def _warn_of_switches(model: Model) -> None:
    if model.switches and (model.switches.jumps.any() or model.spec.uses_time):
        message = (
            f"{model.name} has both delays and switches. Its exponents come from samples of the run, which "
            "miss a brief season and the effect of a jump at a threshold, so they may be wrong. Smooth the "
            "switches."
        )
        warn_of([message])


def _summary(model: Model, growth: Float[np.ndarray, "steps exponents"], each: float) -> Exponents:
    """The first part of the run, in which the directions were still turning, is already left out."""
    growth = growth[:, np.argsort(-growth.mean(0))]
    parts = growth.reshape(_PARTS, -1, growth.shape[1]).mean(1) / each
    times = each * np.arange(1, len(growth) + 1)
    shown = np.unique(np.linspace(0, len(times) - 1, 400).astype(int))
    running = (growth.cumsum(0) / times[:, None])[shown]
    unit = "step" if model.step_length else "unit of time"
    return Exponents(
        model.name, parts.mean(0), parts.std(0, ddof=1) / _PARTS**0.5, times[shown], running, unit
    )
