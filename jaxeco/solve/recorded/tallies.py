"""Sums over intervals, such as the cases of each week, as further species of a model.

A *tally* gains a quantity at its rate, or in each step of a map, and is emptied where an interval ends. It is
what pomp calls an accumulator variable (King, Nguyen and Ionides 2016). So every solver, walk and filter
carries it as it does any state, and a draw or a flow adds what really occurred.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.arrays import Numbers, NumbersLike, Quantity, ScalarLike, Times
from jaxeco.core.axes.species import Species, as_species
from jaxeco.core.chance import check_draws
from jaxeco.core.drivers import Curve
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.events import Condition, Events
from jaxeco.core.formulas.expressions import Expression, compile_expression
from jaxeco.core.formulas.given import TIME, Formula
from jaxeco.core.formulas.syntax import Node
from jaxeco.core.model import Model
from jaxeco.core.names import (
    Named,
    NamedParams,
    NamedState,
    Names,
    Returned,
    as_names,
    is_traced,
    named_state,
    species_vector,
)
from jaxeco.core.program.frozen import Missing, Signature
from jaxeco.core.program.records import Reads, reads_of, run_recording
from jaxeco.core.spec import Spec
from jaxeco.core.varying.periods import in_force, varying_in


class Tally(NamedTuple):
    name: str
    formula: Formula  # of the species, parameters, covariates, records and time


def widened(
    array: Float[Numbers, "..."], extra: int, fill: float = 0, axis: int = -1
) -> Float[Numbers, "..."]:
    """With further places for tallies."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, extra)
    return (jnp if is_traced(array) else np).pad(array, widths, constant_values=fill) if extra else array


def _narrowed(species: tuple[str, ...], n: NamedState) -> NamedState:
    return named_state(species, n[: len(species)])


@dataclass(frozen=True)
class _Tallying:
    function: Callable[..., Returned]
    signature: Signature  # of that function
    tallies: tuple[Tally, ...]
    is_map: bool

    @property
    def __wrapped__(self) -> Callable[..., Returned]:
        return self.function

    def __call__(self, t: ScalarLike, n: NamedState, *past_and_p: Named[Any]) -> Array:
        signature, p = self.signature, past_and_p[-1]
        past = {name: _narrowed(signature.species, past_and_p[0][name]) for name in signature.delays}
        arguments = [t, _narrowed(signature.species, n), *([Named("delay", past)] if past else []), p]
        result, recorded = run_recording(self.function, signature, arguments)
        values: dict[str, NumbersLike] = {TIME: t, **recorded}
        read = (name for tally in self.tallies for name in tally.formula.names)
        values |= {name: p[name] for name, _ in signature.params}
        values |= as_species(signature.species).among(n[:], read)
        values |= in_force(varying_in(self.function), p)
        gains = jnp.stack([tally.formula(values) for tally in self.tallies])
        if self.is_map:
            gains = gains + n[len(signature.species) :]
        return jnp.concatenate([result, gains.astype(result.dtype)])


@dataclass(frozen=True)
class _Condition:
    when: Condition
    species: tuple[str, ...]

    @property
    def __wrapped__(self) -> Condition:
        return self.when

    def __call__(self, t: ScalarLike, n: NamedState, p: NamedParams) -> Quantity:
        return self.when(t, _narrowed(self.species, n), p)


@dataclass(frozen=True)
class _History:
    function: Callable[..., Returned]
    species: tuple[str, ...]
    extra: int

    @property
    def __wrapped__(self) -> Callable[..., Returned]:
        return self.function

    def __call__(self, t: ScalarLike, p: NamedParams) -> Numbers:
        return widened(species_vector(self.species, self.function(t, p), "The history"), self.extra)


def record_formula(spec: Spec, name: str) -> Expression:
    """Of a record, or of one element of it."""
    for whole, shape in spec.recorded.arrays.items():
        if name in (elements := spec.recorded.elements(whole)):
            key = tuple(map(int, np.unravel_index(elements.index(name), shape)))
            return Expression.of(name, Node("pick", key, (Node("name", whole),)))
    return compile_expression(name, [name])


def records_read(spec: Spec, formula: Formula) -> dict[str, Reads]:
    """What each record in a formula depends on. A result that was loaded without its model cannot tell."""
    names = [name for name in formula.names if name in spec.records]
    if not names or isinstance(inspect.unwrap(spec.function), Missing):
        return {}
    reads = reads_of(spec.function, spec.signature())
    for name in (name for name in names if reads[name].idle_draws):
        raise ModelError(
            f"{name} holds a draw that changes no species, and so is never made. If it is the chance of "
            'being seen, record the mean, and observe it with noise="poisson" or "binomial".'
        )
    return {name: reads[name] for name in names}


@lru_cache(maxsize=256)
def _tallying(spec: Spec, tallies: tuple[Tally, ...]) -> dict[str, object]:
    """The fields of a spec that change."""
    extra = len(tallies)
    reads_time = any(
        TIME in tally.formula.names or any(reads.time for reads in records_read(spec, tally.formula).values())
        for tally in tallies
    )
    return {
        "function": _Tallying(spec.function, spec.signature(), tallies, spec.step_length is not None),
        "species": spec.species.extended(tally.name for tally in tallies),
        "history": spec.history and _History(spec.history, spec.species, extra),
        "triggers": tuple(
            one._replace(
                when=_Condition(one.when, spec.species),
                add=one.add + (0.0,) * extra,
                multiply=one.multiply + (1.0,) * extra,
            )
            for one in spec.triggers
        ),
        "uses_time": spec.uses_time or reads_time,
        "vanishing": spec.vanishing + (False,) * extra,
        "log_scale": spec.log_scale + (False,) * extra,
        "signed": spec.signed + (True,) * extra,
        "tallies": extra,
    }


def _widened_events(events: Events, extra: int) -> Events:
    sources = events.sources
    if sources is not None:
        species = events.add.shape[1]
        halves = (sources[:, : 1 + species], sources[:, 1 + species :])
        sources = (jnp if is_traced(sources) else np).hstack([widened(half, extra, -1) for half in halves])
    return Events(events.times, widened(events.add, extra), widened(events.multiply, extra, 1), sources)


def tallied(model: Model, tallies: Sequence[Tally], ends: Times) -> Model:
    """The model with these tallies as its last species, each a sum since the last of `ends`."""
    if not (extra := len(tallies)):
        return model
    drivers, species = model.drivers, len(model.species)
    kept = np.tile(widened(np.ones(species), extra), (len(ends), 1))
    history = drivers.history and (*drivers.history, *[Curve(np.zeros(1), np.zeros(1))] * extra)
    return (
        model.with_spec(**_tallying(model.spec, tuple(tallies)))
        .with_vector(widened(model.vector, extra))
        .with_drivers(
            events=drivers.events and _widened_events(drivers.events, extra),
            history=history,
            resets=Events(ends, 0 * kept, kept),
        )
    )


def check_tallies(model: Model, tallies: Sequence[Tally]) -> None:
    """Refuse what cannot be summed, such as the square of a flow."""
    if tallies and not isinstance(model.spec.function, Missing) and not is_traced(model.vector):
        check_draws(tallied(model, tallies, np.zeros(1)))


def tallies_of(model: Model, names: Names, pattern: str = "{}") -> list[Tally]:
    """Those of the records that a user's `per_interval` lists."""
    tallies = []
    for name in dict.fromkeys(model.spec.recorded.each(as_names(names))):
        if name not in model.spec.recorded:
            raise ModelError(
                f"In per_interval: {unknown('recorded quantity', name, model.spec.records)} Name it in the "
                "model's function with je.record, or as a helper of a model file."
            )
        tallies.append(Tally(pattern.format(name), record_formula(model.spec, name)))
    check_tallies(model, tallies)
    return tallies


def summing(model: Model, names: Names, times: Times) -> Model:
    """The model in which these records are summed from each of the times to the next."""
    summed, recorded = tallied(model, tallies_of(model, names), times), model.spec.recorded
    if recorded.arrays.keys().isdisjoint(as_names(names)):
        return summed
    shapes = {name: recorded.arrays.get(name, ()) for name in as_names(names)}
    return summed.with_spec(species=Species.of({**model.species.shapes, **shapes}))
