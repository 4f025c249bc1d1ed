"""A recorded quantity at each time of a run: its rate there, or in a map that of the step which starts there.

Most follow from the state. One that reads the past, or a map's draw, takes the same run again.
"""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.compiling.jit import Program
from jaxeco.core.arrays import Numbers, Scalar, State, Times
from jaxeco.core.axes.species import Species
from jaxeco.core.errors import ModelError
from jaxeco.core.formulas.expressions import compile_expression
from jaxeco.core.formulas.given import Formula
from jaxeco.core.model import LaggedStates, Model
from jaxeco.core.program.records import reads_of, run_recording
from jaxeco.core.spec import Spec
from jaxeco.core.timing import SLACK
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.chance.runs import integrate_noisy
from jaxeco.solve.chance.streams import RandomKey
from jaxeco.solve.integrate import integrate
from jaxeco.solve.recorded.tallies import Tally, record_formula, records_read, tallied
from jaxeco.solve.settings import Settings

States = Float[Numbers, "*runs times species"]
ByTime = Float[Numbers, "*runs times"]


def following_from_the_state(spec: Spec) -> list[str]:
    """The records that need nothing else. A flow's is its rate, and a skeleton's draws are their means."""
    is_random_map = bool(spec.draws) and spec.step_length is not None
    reads = reads_of(spec.function, spec.signature()) if spec.records else {}
    return [name for name, own in reads.items() if not (own.past or (own.draws and is_random_map))]


def needs_the_run(name: str) -> ModelError:
    return ModelError(
        f"{name} depends on a random draw or on the past, so here it has no value at one instant. Ask for "
        "its sum since the time before, with per_interval (--per-interval, or in a forecast --total)."
    )


def check_instant(spec: Spec, formula: Formula) -> None:
    """Refuse a formula that the state at one time does not determine."""
    for name in records_read(spec, formula):
        if name not in following_from_the_state(spec):
            raise needs_the_run(name)


def records_at(
    model: Model, t: Scalar, state: State, side: Scalar | None = None, lagged: LaggedStates | None = None
) -> dict[str, Array]:
    """`side` settles the covariates at a knot."""
    covariates = model.covariates_at(t, t + SLACK * (model.step_length or 0) if side is None else side)
    spec = model.spec
    return run_recording(spec.function, spec.signature(), model.arguments(t, state, lagged, covariates))[1]


@partial(Program, static=1)
def _from_states(name: str, model: Model, times: Times, states: States) -> ByTime:
    def at(vector: Array, t: Scalar, state: State) -> Array:
        return records_at(model.with_vector(vector), t, state)[name].ravel()

    values = jnp.vectorize(at, signature="(n),(),(s)->(r)")(model.vector[..., None, :], times, states)
    return values.reshape(values.shape[:-1] + model.spec.recorded.shapes[name])


@partial(Program, static=1)
def _with_the_past(name: str, model: Model, times: Times, states: States, settings: Settings) -> ByTime:
    earlier = (times[:, None] - model.delay_values).ravel()
    wanted = jnp.append(times[0], jnp.maximum(earlier, times[0]))
    order = jnp.argsort(wanted)
    solved = integrate(model, wanted[order], settings).values[jnp.argsort(order)][1:]
    history = jax.vmap(model.history_at)(jnp.minimum(earlier, times[0]))
    lagged = jnp.where((earlier < times[0])[:, None], history, solved).reshape(
        times.size, -1, states.shape[-1]
    )
    return jax.vmap(lambda t, state, past: records_at(model, t, state, lagged=past)[name])(
        times, states, lagged
    )


@partial(Program, static=1)
def _step_by_step(name: str, source: "Source", times: Times) -> ByTime:
    """A step's draws depend on its number alone, so this is the run that was made, and one step more."""
    model, settings = source.model, source.settings
    assert settings is not None and model.step_length is not None
    can_go_on = jnp.array([curve.covers(times[0], times[-1]) for curve in model.curves().values()]).all()
    ends = jnp.minimum(times + model.step_length, jnp.where(can_go_on, np.inf, times[-1]))
    elements = model.spec.recorded.elements(name)
    counting = tallied(model, [Tally(f"({one})", record_formula(model.spec, one)) for one in elements], times)
    wanted = jnp.append(times[0], ends)
    if source.key is None:
        run = integrate(counting, wanted, settings)
    else:
        run = integrate_noisy(counting, wanted, settings, source.environment, source.key)
    values = jnp.where((ends > times)[:, None], run.values[1:, -len(elements) :], jnp.nan)
    return values.reshape(times.shape + model.spec.recorded.shapes[name])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Source:
    """What a run was made from. A batch has a vector for each run, and cannot be made again."""

    model: Model
    settings: Settings | None = None
    environment: Environment | None = None
    key: RandomKey | None = None  # of a random run

    @property
    def names(self) -> tuple[str, ...]:
        return self.model.spec.records

    @property
    def layout(self) -> Species:
        return self.model.spec.recorded

    def values_of(self, name: str, times: Float[Numbers, "... times"], states: States) -> ByTime:
        if times.ndim > 1:  # The user's own vmap has given everything a leading axis.
            return jax.vmap(lambda own, *run: own.values_of(name, *run))(self, times, states)
        model = self.model
        if name in following_from_the_state(model.spec):
            return _from_states(name, model, times, states)
        records_read(model.spec, compile_expression(name, [name]))
        if (
            self.settings is None
            or model.spec.tallies
            or (model.step_length is None and self.key is not None)
        ):
            raise needs_the_run(name)
        if model.step_length is None:
            return _with_the_past(name, model, times, states, self.settings)
        return _step_by_step(name, self, times)


def source_of(model: Model) -> Source | None:
    """Of a batch. None if the model records nothing, so that its runs carry nothing more."""
    return Source(model) if model.spec.records else None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Known:
    """Records that have been worked out already; among all the `names`, those that follow from the state."""

    values: dict[str, ByTime]
    layout: Species = field(metadata={"static": True})

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.layout.shapes)

    def values_of(self, name: str, times: Times, states: States) -> ByTime:
        if name not in self.values:
            raise needs_the_run(name)
        return self.values[name]
