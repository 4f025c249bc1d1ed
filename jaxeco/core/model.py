"""The interface that ODEs, delay equations and maps share."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import starmap
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeco.core.arrays import Numbers, Quantity, Scalar, ScalarLike, State, Vector
from jaxeco.core.axes.axis import described, listed_elements
from jaxeco.core.axes.labelled import ByLabel, in_shape, labelled
from jaxeco.core.axes.species import Species
from jaxeco.core.drivers import Curve, CurveLike, Drivers, make_curve, one_season
from jaxeco.core.errors import ModelError, listing, unknown
from jaxeco.core.events import (
    Event,
    Events,
    by_elements,
    checked_events,
    event_table,
    is_one_season,
    trigger_table,
)
from jaxeco.core.formulas.given import is_missing
from jaxeco.core.layout import Block, Layout, Role
from jaxeco.core.names import Named, NamedParams, as_numbers, is_traced, named_state, species_vector
from jaxeco.core.program.frozen import Argument
from jaxeco.core.program.switches import Held, Modes, Part, Reading, Switches
from jaxeco.core.results.presentation import Table
from jaxeco.core.results.result import from_above
from jaxeco.core.runtime import configure_dispatch
from jaxeco.core.spec import EVENTS, Spec
from jaxeco.core.switching import switches_of, trigger_of
from jaxeco.core.timing import checked_period, checked_step_length, lag_steps

configure_dispatch()

LaggedStates = Float[Numbers, "delays species"] | Sequence[State]


class Model:
    """An immutable pytree: one vector of numbers (parameters, then initial values) and a function.

    Build one with `ODE`, `DDE` or `Map`.
    """

    __slots__ = ("drivers", "spec", "vector")
    spec: Spec
    vector: Vector
    drivers: Drivers

    def __setattr__(self, name: str, value: object) -> None:
        raise ModelError(f"A model cannot be changed. Make a new one with model.replace({name}=...).")

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[Spec, tuple[Vector, Drivers]]]:
        return self.tree_unflatten, (self.spec, (self.vector, self.drivers))

    def tree_flatten(self) -> tuple[tuple[Vector, Drivers], Spec]:
        return (self.vector, self.drivers), self.spec

    @classmethod
    def tree_unflatten(cls, spec: Spec, children: tuple[Vector, Drivers]) -> Self:
        model = object.__new__(cls)
        model._fill(spec, *children)
        return model

    def _fill(self, spec: Spec, vector: Vector, drivers: Drivers) -> None:
        object.__setattr__(self, "spec", spec)
        object.__setattr__(self, "vector", vector)
        object.__setattr__(self, "drivers", drivers)

    @property
    def name(self) -> str:
        """The catalogue name, the model file's name, or the name of the function."""
        return self.spec.origin.name

    @property
    def species(self) -> Species:
        """The name of each number of the state. An array's are named as in `vole[north]`."""
        return self.spec.species

    @property
    def own_species(self) -> Species:
        """Without any tallies."""
        return self.species.without_last(self.spec.tallies)

    @property
    def layout(self) -> Layout:
        """Where each parameter and initial value lies in `vector`."""
        return self.spec.layout

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each number in `vector`."""
        return self.spec.names

    @property
    def params(self) -> dict[str, Numbers]:
        return {name: self._value(name) for name, _ in self.spec.shapes}

    @property
    def initial(self) -> dict[str, Numbers]:
        return {name: self._value(f"{name}_0") for name in self.species.shapes}

    def _value(self, name: str) -> Numbers:
        return labelled(self.layout.value(self.vector, name), getattr(self.layout.shape_of(name), "axes", ()))

    @property
    def initial_names(self) -> tuple[str, ...]:
        """Of each species' initial value, as in `hare_0` or `vole_0[north]`."""
        return self.names[self.layout.initial]

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return dict(self.spec.bounds)

    @property
    def delays(self) -> tuple[str, ...]:
        """The names of the parameters that are delays."""
        return self.spec.delays

    @property
    def has_lags(self) -> bool:
        """Whether this is a map that reads its past."""
        return bool(self.delays) and self.step_length is not None

    @property
    def step_length(self) -> float | None:
        """The time that one step of a map takes; None in continuous time."""
        return self.spec.step_length

    @property
    def period(self) -> float | None:
        """The length of a seasonal model's year; None for any other model."""
        return self.spec.period

    @property
    def initial_state(self) -> State:
        return self.vector[self.layout.initial]

    @property
    def delay_values(self) -> Float[Numbers, " delays"]:
        return self.vector[np.array([self.index(name) for name in self.delays], dtype=int)]

    def positions(self, name: str) -> Int[np.ndarray, " places"]:
        """The places in `vector` of a parameter, an initial value or an element such as `A[0,1]`."""
        where = self.spec.layout.positions(name)
        if not where.size:
            whole, bracket, rest = str(name).partition("[")
            hint = f" The initial value of {name} is {whole}_0{bracket}{rest}." * (name in self.species.spans)
            known = [self.names[i] for i in self.layout.positions(whole)] or self.layout.by_name
            raise ModelError(unknown("parameter", name, known) + hint)
        return where

    def index(self, name: str) -> int:
        """The place in `vector` of a single number."""
        where = self.positions(name)
        if where.size > 1:
            raise ModelError(f"{name} is an array. Name one element, such as {self.names[where[0]]}.")
        return int(where[0])

    def replace(self, /, **values: CurveLike | ByLabel) -> Self:
        """A copy with other parameters, initial values (`hare_0`), covariates or `step_length`.

        Args:
            values: the new values by name. A covariate takes a number or a pair (times, values), and an array
                one number, an array or a dict by label. An initial value that is a formula follows the
                others, unless it is given a number itself.
        """
        model = self
        if self.step_length is not None and "step_length" in values:
            model = model.with_spec(step_length=checked_step_length(values.pop("step_length")))
            checked_period(model.period, model.step_length)
        if curves := {name: values.pop(name) for name in self.spec.covariates if name in values}:
            given = zip(self.spec.covariates, self.drivers.covariates, strict=True)
            merged = tuple(
                make_curve(name, cast(CurveLike, curves[name])) if name in curves else old
                for name, old in given
            )
            model = model.with_drivers(covariates=merged).with_seasons(curves)
        traced = is_traced(self.vector, values)
        vector: Any = jnp.asarray(self.vector) if traced else np.array(self.vector)
        for name, given_value in values.items():
            where, shape = self.positions(name), self.layout.shape_of(name)
            value = in_shape(name, given_value, shape) if shape else as_numbers(name, given_value)
            if value.shape not in ((), shape):
                raise ModelError(
                    f"{name} has shape {shape}, not {value.shape}. To run many values, use je.simulate_batch."
                )
            if not is_traced(value):
                self.check_limits(where, value.ravel())
            if traced:
                vector = vector.at[where[0] : where[-1] + 1].set(value.ravel())
            else:
                vector[where] = value.ravel()
        model = model.without_formulas(values)
        vector = model.started(vector)
        if not traced:
            for name, _ in model.spec.starts:
                self.check_limits(self.positions(name), vector[self.positions(name)])
            vector.flags.writeable = False
        return model.with_vector(vector).with_memory()

    def without_formulas(self, names: Collection[str]) -> Self:
        """A copy in which these initial values are plain numbers."""
        blocks = {name.partition("[")[0] for name in names}.union(names)
        kept = tuple((name, formula) for name, formula in self.spec.starts if name not in blocks)
        return self if kept == self.spec.starts else self.with_spec(starts=kept)

    def started(self, vectors: Float[Numbers, "*runs numbers"]) -> Float[Numbers, "*runs numbers"]:
        """The vectors, with each initial value that is a formula worked out from their other numbers."""
        if not self.spec.starts or any(is_missing(formula) for _, formula in self.spec.starts):
            return vectors

        def one(vector: Array) -> Array:
            for name, formula in self.spec.starts:
                value = formula(self.layout.unpack(vector)).astype(vector.dtype)
                where = self.positions(name)
                vector = vector.at[where[0] : where[-1] + 1].set(value.ravel())
            return vector

        if is_traced(vectors):
            return jnp.vectorize(one, signature="(n)->(n)")(vectors)
        with jax.ensure_compile_time_eval():
            return np.array(jnp.vectorize(one, signature="(n)->(n)")(vectors))

    def with_memory(self, others: Mapping[str, Numbers] | None = None) -> Self:
        """A copy that keeps enough past steps for its lags, and for `others` values of them by name."""
        if not self.has_lags or is_traced(self.vector):
            return self
        lags = [*zip(self.delays, self.delay_values, strict=True), *(others or {}).items()]
        known = ((name, values) for name, values in lags if name in self.delays and not is_traced(values))
        return self.with_spec(memory=max(lag_steps(*lag, self.step_length or 1) for lag in known))

    def skeleton(self) -> Self:
        """The deterministic model in which each random draw and flow is replaced by its mean."""
        return self.with_spec(draws=()) if self.spec.draws else self

    def with_seasons(self, covariates: Iterable[str]) -> Self:
        """A copy in which each of these covariates repeats if it is given for one period alone."""
        if self.period is None:
            return self
        model, curves = self, list(self.drivers.covariates)
        for name in covariates:
            i = self.spec.covariates.index(name)
            curve = curves[i]
            season = curve and one_season(name, curve, self.period, self.spec.stepwise[i])
            model = model.with_recurring(name, season is not None)
            curves[i] = season or curve
        return model.with_drivers(covariates=tuple(curves))

    def with_recurring(self, driver: str, recurs: bool) -> Self:
        others = set(self.spec.recurring) - {driver}
        return self.with_spec(recurring=tuple(sorted(others | {driver} if recurs else others)))

    def check_limits(self, where: Int[np.ndarray, " places"], values: Quantity) -> None:
        """Refuse values that the places `where` of the vector may not take."""
        low, high = (limit[where] for limit in self.spec.limits)
        values = np.broadcast_to(values, where.shape)
        for i in np.flatnonzero(~(np.isfinite(values) & (values >= low) & (values <= high))):
            name = self.names[where[i]]
            is_initial = self.layout.keys[where[i]].block.role is Role.INITIAL
            needs_sign = is_initial and values[i] < 0
            hint = ' A state that can be negative needs scale={...: "signed"}.' if needs_sign else ""
            raise ModelError(
                f"{name} must be a finite number from {low[i]:g} to {high[i]:g}, not {values[i]:g}.{hint}"
            )

    def with_events(self, events: Iterable[Event]) -> Self:
        """A copy with these additions and removals in place of any it had.

        Args:
            events: a list of `Event`s, which is empty for none.
        """
        listed = [by_elements(event, self.species, self.layout.shapes) for event in checked_events(events)]
        timed = [event for event in listed if event.when is None]
        table = event_table(timed, self.species, self._event_source)
        if self.step_length is not None and any(isinstance(event.time, str) for event in listed):
            raise ModelError(
                "A map moves in whole steps, so the time of its event cannot be a parameter. Give a number."
            )
        waiting = [event for event in listed if event.when is not None]
        triggers = tuple(trigger_of(event, self.spec, self._event_source) for event in waiting)
        changed = self if triggers == self.spec.triggers else self.with_spec(triggers=triggers)
        changed = changed.with_drivers(events=table)
        if self.period is None:
            return changed
        return changed.with_recurring(EVENTS, is_one_season(changed.timed_events, self.period))

    def _event_source(self, name: str) -> int:
        where = self.layout.positions(name)
        if not where.size or self.layout.keys[where[0]].block.role is not Role.PARAMETER:
            raise ModelError(f"In an event: {unknown('parameter', name, dict(self.spec.shapes))}")
        return self.index(name)

    @property
    def timed_events(self) -> Events | None:
        """The events that have times, with the values of any parameters in them."""
        return self.drivers.events and self.drivers.events.resolved(self.vector)

    @property
    def has_moving_events(self) -> bool:
        """Whether a parameter may set the time of an event."""
        return self.drivers.events is not None and self.drivers.events.sources is not None

    @property
    def triggered_events(self) -> Events | None:
        """The amounts of the events that wait on the state."""
        table = trigger_table(self.spec.triggers, self.species, self._event_source)
        return table and table.resolved(self.vector)

    @property
    def switches(self) -> Switches | None:
        """Where the rates of a continuous model switch, or its events fire; None if nowhere."""
        return (switches_of(self.spec) or None) if self.step_length is None else None

    def with_vector(self, vector: Vector) -> Self:
        """A copy with all its numbers replaced, unchecked."""
        return self.tree_unflatten(self.spec, (vector, self.drivers))

    def with_spec(self, **changes: Any) -> Self:
        return self.tree_unflatten(dataclasses.replace(self.spec, **changes), (self.vector, self.drivers))

    def with_drivers(self, **changes: Any) -> Self:
        return self.tree_unflatten(self.spec, (self.vector, self.drivers._replace(**changes)))

    def with_history(self, history: Mapping[str, CurveLike]) -> Self:
        """A copy whose history is tabulated: for each species, a number or a pair (times, values)."""
        if not self.delays:
            raise ModelError(f"{self.name} has no delays, so it takes no history.")
        whole = {
            one: history[name]
            for name in self.species.arrays
            if name in history
            for one in self.species.elements(name)
        }
        history = whole | {name: curve for name, curve in history.items() if name not in self.species.arrays}
        if set(history) != set(self.species):
            raise ModelError(f"A history needs values for {listing(self.species)}, not {listing(history)}.")
        curves = tuple(make_curve(f"The history of {name}", history[name]) for name in self.species)
        return self.with_spec(history=None).with_drivers(history=curves)

    def history_at(self, t: ScalarLike) -> State:
        """The state at a time before the start."""
        if self.spec.history is not None:
            return species_vector(self.species, self.spec.history(t, self.named_params({})), "The history")
        if self.drivers.history is not None:
            return jnp.stack([curve.at(t) for curve in self.drivers.history])
        return self.initial_state

    def without_history(self) -> Self:
        """A copy whose past is its initial state, so that a species that starts at 0 is absent."""
        return self.with_spec(history=None).with_drivers(history=None)

    def curves(self) -> dict[str, Curve]:
        """The covariates by name, all of which must have been given values."""
        curves = {}
        for name, curve in zip(self.spec.covariates, self.drivers.covariates, strict=True):
            if curve is None:
                raise ModelError(
                    f"The covariate {name} has no values. "
                    f"Give them with model.replace({name}=(times, values)), or hold it constant with "
                    f"model.replace({name}=value) or --set {name}=VALUE."
                )
            curves[name] = curve
        return curves

    def covariates_at(self, t: ScalarLike, side: ScalarLike | None = None) -> dict[str, Scalar]:
        curves = self.curves()
        for name in (name for name in self.spec.recurring if name != EVENTS):
            curves[name] = curves[name].repeated(self.period_starts(t, 1))
        pairs = zip(curves.items(), self.spec.stepwise, strict=True)
        return {name: curve.at(t, side=side, stepwise=stepwise) for (name, curve), stepwise in pairs}

    def period_starts(self, start: ScalarLike, periods: int) -> Float[Numbers, " copies"]:
        """The shifts at which copies of the first period cover so many periods from `start`."""
        assert self.period is not None
        return self.period * (jnp.floor(start / self.period) + np.arange(-2, periods + 2))

    def named_params(self, extra: Mapping[str, Numbers]) -> NamedParams:
        """The `p` of a user's function."""
        return Named("parameter", self.layout.unpack(self.vector) | dict(extra))

    def evaluate(
        self,
        t: ScalarLike,
        state: State,
        lagged: LaggedStates | None = None,
        covariates: Mapping[str, Numbers] | None = None,
    ) -> State:
        """The model's function on vectors: the rates, or a map's next state. Each draw gives its mean.

        Args:
            t: the time.
            state: the abundances, in the order of `species`.
            lagged: a past state for each delay. By default each is `state`, as at an equilibrium.
            covariates: the value of each by name. By default, the model's own at `t`.
        """
        arguments = self.arguments(t, state, lagged, covariates)
        returned = species_vector(self.species, self.spec.function(*arguments), f"The function {self.name}")
        return returned.astype(state.dtype if jnp.issubdtype(state.dtype, jnp.inexact) else float)

    def read_switches(
        self,
        t: ScalarLike,
        state: State,
        lagged: LaggedStates | None,
        covariates: Mapping[str, Numbers],
        modes: Modes,
        held: Held,
        part: Part = "outputs",
    ) -> Reading:
        """`evaluate` with some or all switches held in the given modes."""
        switches = switches_of(self.spec)
        return switches.read(self.program_inputs(t, state, lagged, covariates), modes, held, part)

    def program_inputs(
        self, t: ScalarLike, state: State, lagged: LaggedStates | None, covariates: Mapping[str, Numbers]
    ) -> list[Numbers]:
        return self.spec.signature().inputs(self.arguments(t, state, lagged, covariates))

    def arguments(
        self,
        t: ScalarLike,
        state: State,
        lagged: LaggedStates | None,
        covariates: Mapping[str, Numbers] | None,
    ) -> list[Argument]:
        """What the model's function takes."""
        arguments: list[Argument] = [t, named_state(self.species, state)]
        if self.delays:
            rows = [state] * len(self.delays) if lagged is None else lagged
            past = {name: named_state(self.species, rows[i]) for i, name in enumerate(self.delays)}
            arguments.append(Named("delay", past))
        return [*arguments, self.named_params(self.covariates_at(t) if covariates is None else covariates)]

    def _repr_html_(self) -> str | None:
        return from_above("notebook").model_html(self)

    def __repr__(self) -> str:
        title = (
            f"{type(self).__name__} {self.name}: {', '.join(starmap(described, self.species.shapes.items()))}"
        )
        if self.period is not None:
            repeating = ", ".join(name.strip("()") for name in self.spec.recurring)
            title += f"; period {self.period:g}"
            if repeating:
                title += f", in which {repeating} repeat"
        if self.spec.draws:
            title += f"; random, through {', '.join(self.spec.draws)}"
        if self.spec.records:
            title += f"; records {listing(self.spec.records)}"
        for name, formula in self.spec.starts:
            title += f"; {name} = {formula.text}"
        if is_traced(self.vector) or np.shape(self.vector) != (self.layout.size,):
            return title
        rows = ([name, value] for _, name, value in self.listed_values())
        return f"{title}\n{Table(['name', 'value'], rows)}"

    def listed_values(self) -> Iterator[tuple[Block, str, object]]:
        """The block, name and value of each number. A long array gets one row, with its range."""
        for block in self.layout.blocks:
            values = np.ravel(self.layout.value(np.asarray(self.vector), block.name))
            yield from ((block, *pair) for pair in listed_elements(block.name, block.shape, values))
