"""Additions and removals: at a given time, or when the state reaches a level."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import chain
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Numbers, Quantity, ScalarLike, State, Vector
from jaxeco.core.axes.axis import element_names
from jaxeco.core.axes.labelled import ArrayLike, by_element
from jaxeco.core.axes.species import Shapes, Species
from jaxeco.core.errors import ModelError, unknown, warn_of
from jaxeco.core.names import NamedParams, NamedState, is_traced

Amount = float | str  # a number, or a parameter's name, which may have a minus sign
Condition = Callable[[ScalarLike, NamedState, NamedParams], Quantity]


@checked
@dataclass(frozen=True)
class Event:
    """A sudden change: abundance becomes `abundance * multiply + add`.

    A removal is a negative `add`. A count made at the event's own time is taken before the event. The time
    and each amount may be a parameter's name, such as "opening" or "-quota", which a fit then estimates.

    Args:
        time: when it happens.
        add: the amount added to each species, by name. For an array: one number, an array or a dict.
        multiply: the factor on each species, by name. It acts before `add`.
        when: in place of a time, a function `when(t, n, p)`. The event happens whenever it rises through 0,
            or, if it is a comparison, becomes true.

    Examples:
        >>> cull = je.Event(1.5, multiply={"population": 0.5})
        >>> model = je.models.logistic().replace(population_0=100).with_events([cull])
        >>> je.simulate(model, [0, 1, 2])["population"].round().tolist()
        [100.0, 100.0, 56.0]
    """

    time: Amount | None = None
    add: Mapping[str, Amount | ArrayLike] = field(default_factory=dict)
    multiply: Mapping[str, Amount | ArrayLike] = field(default_factory=dict)
    _: KW_ONLY
    when: Condition | None = None


class Events(NamedTuple):
    """A table of events. A number with a source (a place in the model's vector, or -1) is only its sign."""

    times: Float[Numbers, " events"]
    add: Float[Numbers, "events species"]
    multiply: Float[Numbers, "events species"]
    sources: Int[Numbers, "events 1+2*species"] | None = None

    def resolved(self, vector: Vector) -> "Events":
        """The table with each parameter's value in it."""
        if self.sources is None:
            return self
        xp = jnp if is_traced(self, vector) else np
        numbers = xp.column_stack([self.times, self.add, self.multiply])
        numbers = numbers * xp.where(self.sources >= 0, xp.asarray(vector)[self.sources], 1)
        add, multiply = xp.split(numbers[:, 1:], 2, axis=1)
        return Events(numbers[:, 0], add, multiply)

    def combined(self, due: Bool[Numbers, " events"]) -> tuple[State, State]:
        """What the events that are due add and multiply by, one after another."""
        add = jnp.where(due[:, None], self.add, 0)
        multiply = jnp.where(due[:, None], self.multiply, 1)
        backwards = jnp.concatenate([jnp.ones_like(multiply[:1]), multiply[::-1]])
        later = jnp.cumprod(backwards, axis=0)[::-1]  # Row i is the product of the factors from event i on.
        return (add * later[1:]).sum(0), later[0]

    def listed(self, species: Sequence[str], names: Sequence[str]) -> list[Event]:
        """The events that make this table, where `names` are those of the model's vector."""
        numbers = np.column_stack([self.times, self.add, self.multiply])
        sources = np.full(numbers.shape, -1) if self.sources is None else self.sources

        def amount(number: float, source: int) -> Amount:
            if source < 0:
                return number
            return "-" + names[source] if number < 0 else names[source]

        events = []
        for row in zip(numbers.tolist(), sources.tolist(), strict=True):
            time, *amounts = (amount(number, source) for number, source in zip(*row, strict=True))
            add, multiply = amounts[: len(species)], amounts[len(species) :]
            events.append(
                Event(time, dict(zip(species, add, strict=True)), dict(zip(species, multiply, strict=True)))
            )
        return events


class Trigger(NamedTuple):
    """An event that waits on the state, in a form that can be hashed. There is an amount for each species."""

    when: Condition
    add: tuple[Amount, ...]
    multiply: tuple[Amount, ...]

    def event(self, species: Sequence[str]) -> Event:
        add, multiply = (dict(zip(species, amounts, strict=True)) for amounts in self[1:])
        return Event(None, add, multiply, when=self.when)


def checked_events(events: Iterable[Event]) -> list[Event]:
    listed: list[Event] = [events] if isinstance(events, Event) else list(events)
    if not all(isinstance(event, Event) for event in listed):
        raise ModelError('Give events as a list such as [je.Event(3, add={"prey": 10})].')
    if any((event.time is None) == (event.when is None) for event in listed):
        raise ModelError("An event needs either a time or when=, a function of (t, n, p), and not both.")
    return listed


def by_elements(event: Event, species: Species, parameters: Shapes) -> Event:
    """With an amount for each element of an array. An array parameter gives each its own."""

    def spread(amounts: Mapping[str, Amount | ArrayLike]) -> dict[str, Amount | ArrayLike]:
        own = dict[str, Amount | ArrayLike]()
        for name, amount in amounts.items():
            shape = species.arrays.get(name)
            if (
                shape
                and isinstance(amount, str)
                and parameters.get(amount.removeprefix("-").strip()) == shape
            ):
                own |= zip(species.elements(name), element_names(amount, shape), strict=True)
        return by_element(species, amounts, "an event") | own | {k: v for k, v in amounts.items() if k in own}

    return replace(event, add=spread(event.add), multiply=spread(event.multiply)) if species.arrays else event


def amounts_of(event: Event, species: Sequence[str]) -> tuple[tuple[Amount, ...], tuple[Amount, ...]]:
    """What an event adds to each species, and what it multiplies each by."""
    known = set(species)
    for name in (*event.add, *event.multiply):
        if name not in known:
            where = "an event" if event.time is None else f"the event at {event.time}"
            raise ModelError(f"In {where}: {unknown('species', name, species)}")
    return (
        tuple(_amount(event.add.get(name, 0)) for name in species),
        tuple(_amount(event.multiply.get(name, 1)) for name in species),
    )


def _amount(given: object) -> Amount:
    try:
        return given if isinstance(given, str) else float(cast(float, given))
    except (TypeError, ValueError):
        raise ModelError(
            f"An event's time or amount is a number or a parameter's name, not {given!r:.60}."
        ) from None


def event_table(
    events: Sequence[Event], species: Sequence[str], place_of: Callable[[str], int]
) -> Events | None:
    """The table form of events that have times. `place_of` finds a parameter in the model's vector."""
    if not events:
        return None
    rows = [[_amount(event.time), *chain(*amounts_of(event, species))] for event in events]

    def number_and_source(entry: Amount) -> tuple[float, int]:
        if not isinstance(entry, str):
            return entry, -1
        return -1 if entry.startswith("-") else 1, place_of(entry.removeprefix("-").strip())

    pairs = np.array([list(map(number_and_source, row)) for row in rows], float)
    numbers, sources = np.moveaxis(pairs, 2, 0)
    times = numbers[:, 0]
    add, multiply = np.split(numbers[:, 1:], 2, axis=1)
    if not np.isfinite(numbers).all() or (multiply < 0).any():
        raise ModelError("An event needs a finite time and amount, and a multiplier of 0 or more.")
    if (sources >= 0).any():
        return Events(times, add, multiply, sources.astype(int))
    order = np.argsort(times, stable=True)
    times, add, multiply = times[order], add[order], multiply[order]
    for row in np.flatnonzero(np.diff(times) == 0).tolist():  # Events at one time merge, in the order given.
        add[row + 1] += add[row] * multiply[row + 1]
        multiply[row + 1] *= multiply[row]
    last = np.append(np.diff(times) > 0, True)
    return Events(times[last], add[last], multiply[last])


def trigger_table(
    triggers: Sequence[Trigger], species: Sequence[str], place_of: Callable[[str], int]
) -> Events | None:
    """The amounts of events that wait on the state. Each is given its own time, so that none are merged."""
    events = [replace(trigger.event(species), time=i) for i, trigger in enumerate(triggers)]
    return event_table(events, species, place_of)


def is_one_season(events: Events | None, period: float) -> bool:
    """Whether a seasonal model's events are given for the first period alone, and so repeat."""
    if events is None:
        return False
    if is_traced(events.times):
        raise ModelError("Give a seasonal model its events outside jax.jit, jax.grad and jax.vmap.")
    first, last = events.times.min(), events.times.max()
    recurs = bool(first >= 0 and last <= period and np.ptp(events.times) < period)
    if recurs and last == period:
        at_end = (
            f"An event at {period:g} repeats in every period, and so also happens at 0. To "
            "spare the start, give a time just before."
        )
        warn_of([at_end])
    return recurs
