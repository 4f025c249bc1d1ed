"""`sensitivity`: derivatives and elasticities of a run or an equilibrium by every number in the model.

A run is differentiated in forward mode, and an equilibrium by the implicit function theorem. Elasticities are
as in Caswell (2001).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.analysis.equilibria.feasible import equilibria, principal
from jaxeco.analysis.equilibria.implicit import find
from jaxeco.analysis.equilibria.point import Equilibrium
from jaxeco.analysis.linear import TRACE
from jaxeco.analysis.periodic.cycle import PeriodicOrbit
from jaxeco.analysis.periodic.orbit import UnsolvedError
from jaxeco.analysis.preconditions import concrete
from jaxeco.analysis.sensitivity.annual import annual_slopes
from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.compiling.jit import Program
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Flag, Numbers, NumbersLike, Scalar, State, Times, Vector
from jaxeco.core.errors import ModelError, SolveError, warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table, cell
from jaxeco.solve.checked_inputs import checked_model, checked_times
from jaxeco.solve.diagnostics import lost_species
from jaxeco.solve.integrate import integrate
from jaxeco.solve.outcome import Solution, explain
from jaxeco.solve.recurrence import lasting
from jaxeco.solve.settings import Settings
from jaxeco.solve.solvers import Solver
from jaxeco.solve.stiffness import run_with_fallback

_MOST_NUMBERS = 2**26  # derivatives kept at once, which is 512 MiB


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Finding):
    """`derivatives[name]` and `elasticities[name]` have the shape of `values`: (time, species) for a run,
    and (species,) for an equilibrium, whose `times` is None.

    An elasticity is the relative change of an abundance for a relative change of the parameter; it is
    NaN for a species that is absent. For an equilibrium, `growth[name]` is the derivative of the growth
    rate of a disturbance: where it is positive, raising the parameter destabilises.

    For an annual cycle they are those of its state at the start of the year, and `mean_derivatives` are those
    of its mean over the year.
    """

    model: Model
    times: Times | None
    values: Float[np.ndarray, "*times species"]
    derivatives: dict[str, Float[np.ndarray, "*times species"]]
    elasticities: dict[str, Float[np.ndarray, "*times species"]]
    growth: dict[str, float] | None = None
    mean_derivatives: dict[str, Float[np.ndarray, " species"]] | None = None

    def _fields(self) -> dict[str, Any]:
        names = ("times", "values", "derivatives", "elasticities", "growth", "mean_derivatives")
        return {"species": self.model.species, **{name: getattr(self, name) for name in names}}

    def _parts(self) -> Iterator[Part]:
        species, last = self.model.species, () if self.times is None else -1
        state = ", ".join(f"{name} = {cell(x)}" for name, x in zip(species, self.values[last], strict=True))
        steady = "the annual cycle at the start of the year" if self.model.period else "the equilibrium"
        where = steady if self.times is None else f"the state at t = {self.times[-1]:g}"
        header = ["by", *(f"{what} {name}" for what in ("derivative", "elasticity") for name in species)]
        rows = [
            [name, *d[last] + 0.0, *self.elasticities[name][last] + 0.0]
            for name, d in self.derivatives.items()
        ]
        if self.mean_derivatives is not None:
            header += [f"derivative of mean {name}" for name in species]
            rows = [[*row, *d + 0.0] for row, d in zip(rows, self.mean_derivatives.values(), strict=True)]
        if self.growth is not None:
            header.append("derivative of growth")
            rows = [[*row, slope + 0.0] for row, slope in zip(rows, self.growth.values(), strict=True)]
        yield f"Sensitivity of {where} of {self.model.name} ({state})"
        yield Table(header, rows, 5)


@Program
def _run_slopes(
    model: Model, times: Times, settings: Settings
) -> tuple[tuple[Float[Array, "times species numbers"], Float[Array, "times species numbers"]], Solution]:
    is_formula = np.isin(model.names, [name for name, _ in model.spec.starts])

    def run(
        vector: Vector,
    ) -> tuple[tuple[Float[Numbers, "times species"], Float[Numbers, "times species"]], Solution]:
        # An initial value that is a formula follows the parameters, and can also be moved by itself.
        moved = model.started(vector) + is_formula * (vector - model.vector)
        solution = integrate(model.with_vector(moved), times, settings, control_tangents=True)
        return (solution.values, solution.log_values), solution

    return jax.jacfwd(run, has_aux=True)(model.vector)


@Program
def _equilibrium_slopes(
    model: Model, guess: State
) -> tuple[tuple[Float[Array, "species numbers"], Float[Array, " numbers"]], Flag]:
    def solve(vector: Vector) -> tuple[tuple[State, Scalar], Flag]:
        state, leading, ok = find(model.with_vector(vector), guess)
        return (state, leading.real if model.step_length is None else jnp.log(jnp.abs(leading))), ok

    return jax.jacfwd(solve, has_aux=True)(model.vector)


def _by_name(
    model: Model, slopes: Float[np.ndarray, "*times species numbers"], count: int
) -> dict[str, Float[np.ndarray, "*times species"]]:
    """A map's lag moves in whole steps, so it has no derivative, and is left out."""
    pairs = zip(model.names[:count], np.moveaxis(slopes, -1, 0), strict=False)
    return {name: own for name, own in pairs if not (model.has_lags and name in model.delays)}


@np.errstate(all="ignore")
def _of_equilibrium(point: Equilibrium) -> Sensitivity:
    model, values = concrete(point.model), np.asarray(point.values)
    (slopes, growth), ok = jax.tree.map(np.asarray, _equilibrium_slopes(model, values))
    count = model.layout.initial.start
    if point.continuum or not ok or not np.isfinite(slopes[:, :count]).all():
        raise SolveError(
            f"This equilibrium of {model.name} is not isolated, or sits on a bifurcation, so it has no "
            "derivative. Give times, for the sensitivity of a run."
        )
    elasticities = np.where(values[:, None] != 0, slopes * model.vector / values[:, None], np.nan)
    by_growth = {
        name: float(own) for name, own in _by_name(model, growth * (np.abs(growth) > TRACE), count).items()
    }
    return Sensitivity(
        model, None, values, _by_name(model, slopes, count), _by_name(model, elasticities, count), by_growth
    )


@np.errstate(all="ignore")
def _of_cycle(cycle: PeriodicOrbit) -> Sensitivity:
    model, values = cycle.model, cycle.values
    if model.period is None:
        raise ModelError(
            "A limit cycle has no fixed start in time. Give times, for the sensitivity of a run."
        )
    try:
        start, mean, growth = annual_slopes(cycle.solved)
    except UnsolvedError as error:
        raise SolveError(
            f"This annual cycle of {model.name} has no derivative, since {error}. Give times, for the "
            "sensitivity of a run."
        ) from None
    count = growth.size
    elasticities = np.where(values[:, None] != 0, start * model.vector[:count] / values[:, None], np.nan)
    slopes, relative, of_mean = (_by_name(model, part, count) for part in (start, elasticities, mean))
    return Sensitivity(
        model, None, values, slopes, relative, dict(zip(slopes, growth.tolist(), strict=True)), of_mean
    )


def _of_steady(point: Equilibrium | PeriodicOrbit) -> Sensitivity:
    return _of_equilibrium(point) if isinstance(point, Equilibrium) else _of_cycle(point)


@np.errstate(all="ignore")
def _of_run(model: Model, times: Times, settings: Settings) -> Sensitivity:
    model, count = lasting(model, times), len(model.names)
    if count * len(model.species) * len(times) > _MOST_NUMBERS:
        raise ModelError(
            f"The derivatives by {count:,} numbers at {len(times):,} times are too many to keep. Ask for "
            "fewer times, or apply jax.grad to a summary of je.simulate."
        )
    found = run_with_fallback(partial(_run_slopes, model, times), lambda one: one[1].status, model, settings)
    (slopes, log_slopes), solution = jax.tree.map(np.asarray, found)
    if solution.status:
        raise SolveError(explain(model, solution.status, solution.last_time, solution.last_state, times[0]))
    warn_of(lost_species(model, solution.values[-1]))
    # The logarithm's derivative stays right where the abundance itself underflows.
    relative = np.where(
        np.isfinite(solution.log_values)[..., None], log_slopes, slopes / solution.values[..., None]
    )
    elasticities = np.where(np.isfinite(relative), relative * model.vector, np.nan)
    return Sensitivity(
        model, times, solution.values, _by_name(model, slopes, count), _by_name(model, elasticities, count)
    )


@checked
@on_skeleton
def sensitivity(
    model: Model | Equilibrium | PeriodicOrbit,
    times: NumbersLike | None = None,
    *,
    rtol: float = 1e-9,
    solver: Solver = "explicit",
    max_steps: int = 1_000_000,
    history_size: int = 4096,
) -> Sensitivity:
    """Derivatives and elasticities by every parameter, delay and initial value.

    With `times`, they are those of the run. Without, they are those of the stable equilibrium with most
    species (of any, if none is stable). A seasonal model's annual cycles take the place of equilibria.

    Args:
        model: a model, or one of its equilibria or annual cycles to choose another than that.
        times: the times of the run.
        rtol, solver, max_steps, history_size: as in `simulate`. They apply only to a run.

    Examples:
        >>> found = je.sensitivity(je.models.logistic())
        >>> found.elasticities["K"].round(3).tolist()
        [1.0]
    """
    if isinstance(model, Equilibrium | PeriodicOrbit):
        if times is not None:
            raise ModelError("An equilibrium has no times. Leave them out, or pass the model.")
        return _of_steady(model)
    model = concrete(checked_model(model))
    if times is not None:
        return _of_run(
            model, checked_times(model, times), Settings.checked(rtol, solver, max_steps, history_size)
        )
    if (point := principal(equilibria(model))) is None:
        raise SolveError(
            f"{model.name} has no feasible equilibrium. Give times, for the sensitivity of a run."
        )
    return _of_steady(point)
