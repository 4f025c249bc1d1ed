"""Which numbers a fit estimates: their keys, limits and first guesses, and where each goes in each series.

The estimated parameters are one vector for the whole fit, in which a shared parameter appears once.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.arrays import Numbers
from jaxeco.core.axes.labelled import ArrayLike, aligned
from jaxeco.core.errors import ModelError
from jaxeco.core.formulas.given import Formula, FormulaLike
from jaxeco.core.layout import ADDED, NOISE, Key, Layout, Role
from jaxeco.core.model import Model
from jaxeco.core.names import Names, as_names, as_numbers
from jaxeco.counts.table import Counts
from jaxeco.study import priors
from jaxeco.study.effects.applied import Effects
from jaxeco.study.observation.channels import Channel
from jaxeco.study.parameters.slots import Slots
from jaxeco.study.parameters.ties import Ties, completed, tie_up
from jaxeco.study.parameters.transform import Transform
from jaxeco.study.priors import Prior, PriorLike
from jaxeco.study.series import Series

Fixed = Sequence[str] | Mapping[str, ArrayLike | FormulaLike | None]  # None holds the model's own value
BySlot = Float[np.ndarray, "series slots"]
Mask = Bool[np.ndarray, " unknowns"]
Levels = Mapping[
    int, Sequence[str] | np.ndarray | None
]  # by slot: each series' level, or None if it is shared

MOST_UNKNOWNS = 50_000  # A fit of so many takes minutes, and its table cannot be read.


class NamedPrior(NamedTuple):
    """A prior under the name for which the user gave it, and the unknowns that it is for."""

    name: str
    where: Int[np.ndarray, " places"]
    prior: Prior


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The estimated parameters. Its arrays cannot be written to."""

    slots: Slots
    series_names: tuple[str, ...]
    base: BySlot  # the local vectors before any estimate is filled in
    place: Int[np.ndarray, "series slots"]  # the unknown that fills each place, or -1
    slot: Int[np.ndarray, " unknowns"]  # each one's place in a local vector
    owner: Int[np.ndarray, " unknowns"]  # and its series, or -1 if it is shared
    labels: tuple[str | None, ...]  # the name of that series, or of its level of a factor
    given: Float[np.ndarray, " unknowns"]  # its value in the model
    guess: Float[np.ndarray, " unknowns"]  # the same, but with initial values from the counts
    is_counted: Mask  # whether that guess is from a count at the very start
    transform: Transform
    ties: Ties | None
    priors: tuple[NamedPrior, ...] = ()
    effects: Effects | None = None

    def __post_init__(self) -> None:
        for array in (*vars(self).values(), *self.transform, *self.slots):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    @property
    def layout(self) -> Layout:
        return self.slots.layout

    @cached_property
    def keys(self) -> tuple[Key, ...]:
        keys = (self.layout.keys[slot] for slot in self.slot)
        return tuple(
            Key(key.block, () if key.block.role is Role.GROUP else key.element, label)
            for key, label in zip(keys, self.labels, strict=True)
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(key.name for key in self.keys)

    def has_role(self, *roles: Role) -> Mask:
        return self.layout.has_role(*roles)[self.slot]

    @property
    def is_noise(self) -> Mask:
        return self.has_role(*NOISE)

    @property
    def is_added(self) -> Mask:
        return self.has_role(*ADDED)

    @property
    def is_initial(self) -> Mask:
        return self.has_role(Role.INITIAL)

    @property
    def is_random(self) -> Mask:
        """Those come after all the others."""
        return self.has_role(Role.GROUP)

    @property
    def has_prior(self) -> Mask:
        return np.isin(np.arange(self.slot.size), [place for one in self.priors for place in one.where])

    def largest_in_any_series(self, sizes: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, " unknowns"]:
        """One size for each parameter, so that its coordinate means the same in every series."""
        return _largest_by_slot(self.slot, sizes)

    def find(self, option: str, name: str) -> Int[np.ndarray, " places"]:
        """The estimated parameters that a name stands for; none if it is fixed."""
        if name.endswith("]") and name in self.names and not self.is_random[self.names.index(name)]:
            return np.array([self.names.index(name)])
        rows, slots = _locate(self.slots, self.series_names, option, name)
        places = self.place[np.ix_(rows, slots)]
        if rows.size < len(self.series_names) and self.has_effects(self.layout.names[slots[0]]):
            raise ModelError(f"In {option}: {name} follows from its effects. Name one of those instead.")
        return np.unique(places[places >= 0])

    def local(self, values: Float[Numbers, "*draws unknowns"], row: int) -> Float[np.ndarray, "*draws slots"]:
        """A series' local vectors, from estimated parameters on the last axis."""
        local = np.where(self.place[row] >= 0, values[..., self.place[row]], self.base[row])
        ties, effects = self.ties and self.ties.take(row), self.effects and self.effects.take(row)
        return np.asarray(completed(local, ties, effects))

    @property
    def is_tied(self) -> Bool[np.ndarray, "series slots"]:
        return np.zeros(self.place.shape, bool) if self.ties is None else np.asarray(self.ties.chosen) >= 0

    @property
    def formulas(self) -> dict[str, Formula]:
        """Of the numbers that follow from others."""
        return {tie.name: tie.formula for tie in self.ties.ties} if self.ties else {}

    def behind(self, row: int, name: str, with_effects: bool = True) -> Int[np.ndarray, " places"]:
        """The estimated parameters on which one number of a series depends."""
        places = self.place[row, self._slots_behind(row, name, with_effects)]
        return places[places >= 0]

    def _slots_behind(self, row: int, name: str, with_effects: bool) -> list[int]:
        slots = self.layout.positions(name).tolist()
        slots = self.ties.behind(row, slots) if self.ties else slots
        actions = self.effects.actions if self.effects and with_effects else ()
        return [*slots, *(source for one in actions if one.slot in slots for source in one.sources)]

    def has_effects(self, name: str) -> bool:
        """Whether any act on a number, or on one that its formula reads."""
        return self._slots_behind(0, name, True) != self._slots_behind(0, name, False)

    def varies(self, name: str) -> bool:
        """Whether a number may differ between series, even without its effects."""
        slots = self._slots_behind(0, name, False)
        parts = (self.place, self.base, *([self.ties.chosen] if self.ties else []))
        return any(np.ptp(part[:, slots], axis=0).any() for part in parts)

    def held(self) -> dict[str, float]:
        """The numbers that are not estimated, and are no formulas."""
        held, is_held = {}, (self.place < 0) & ~self.is_tied
        for slot in np.flatnonzero(is_held.any(0)):
            key, values = self.layout.keys[slot], self.base[:, slot]
            if key.block.is_inner:
                continue
            if is_held[:, slot].all() and (values == values[0]).all():
                held[key.name] = float(values[0])
                continue
            for row in np.flatnonzero(is_held[:, slot]):
                held[key._replace(series=self.series_names[row]).name] = float(values[row])
        return held


def choose_unknowns(
    model: Model,
    slots: Slots,
    series: Sequence[Series],
    channels: Sequence[Channel],
    data: Counts,
    *,
    fixed: Fixed | None,
    separate: Names,
    shared: Names,
    given_priors: Mapping[str, PriorLike],
    levels: Levels,
) -> Unknowns:
    """The options are those of `fit`. `levels` overrules them at the places that have effects."""
    is_initial = slots.layout.has_role(Role.INITIAL)
    counted = _initial_from_counts(model, slots, series, channels)
    base, is_free, ties = _held_values(model, slots, series, counted, fixed, data)
    is_separate = slots.mask("separate", separate) | (is_initial & ~slots.mask("shared", shared))
    names = tuple(one.name for one in series)
    by_series = dict.fromkeys(np.flatnonzero(is_separate & (len(series) > 1)).tolist(), names)
    place, slot, owner, labels = _number(is_free, {**by_series, **levels})

    given = slots.values[slot]
    guess = given.copy()
    for i in np.flatnonzero(is_initial[slot]):
        values = counted[place[:, slot[i]] == i, slot[i]]
        guess[i] = given[i] if np.isnan(values).all() else np.nanmean(values)
    sizes = _largest_by_slot(slot, np.abs(guess))
    transform = Transform(slots.low[slot], slots.high[slot], np.where(sizes == 0, 1, sizes))

    unknowns = Unknowns(
        slots, names, base, place, slot, owner, labels, given, guess, is_initial[slot], transform, ties
    )
    attached, transform = _attach(unknowns, given_priors)
    given, guess = np.asarray(transform.inside(given)), np.asarray(transform.inside(guess))
    starts_early = np.array([one.starts_early for one in series])
    is_early = np.where(owner < 0, starts_early.any(), starts_early[owner])
    is_counted = is_initial[slot] & (guess != given) & ~is_early
    return dataclasses.replace(
        unknowns, given=given, guess=guess, is_counted=is_counted, transform=transform, priors=attached
    )


def _largest_by_slot(
    slot: Int[np.ndarray, " unknowns"], sizes: Float[np.ndarray, " unknowns"]
) -> Float[np.ndarray, " unknowns"]:
    largest = np.zeros(slot.max() + 1)
    np.maximum.at(largest, slot, sizes)
    return largest[slot]


def _locate(
    slots: Slots, series_names: Sequence[str], option: str, name: str
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " places"]]:
    """The series (all, unless the name ends in one) and the slots that a user's name stands for."""
    for row, series in enumerate(series_names):
        if name.endswith(f"[{series}]") and name not in slots.layout.names:
            return np.array([row]), slots.find(option, name.removesuffix(f"[{series}]"))
    return np.arange(len(series_names)), slots.find(option, name)


def _number(
    is_free: Bool[np.ndarray, "series slots"], levels: Levels
) -> tuple[
    Int[np.ndarray, "series slots"], Int[np.ndarray, " _"], Int[np.ndarray, " _"], tuple[str | None, ...]
]:
    """The `place`, `slot`, `owner` and `labels` of `Unknowns`."""
    place, numbers = np.full(is_free.shape, -1), dict[tuple[int, str | None], int]()
    owners: list[int] = []
    for slot in np.flatnonzero(is_free.any(0)).tolist():
        own = levels.get(slot)
        for row in np.flatnonzero(is_free[:, slot]).tolist():
            place[row, slot] = number = numbers.setdefault(
                (slot, None if own is None else own[row]), len(numbers)
            )
            if number == len(owners):
                owners.append(-1 if own is None else row)
            else:
                owners[number] = -1
    check_count(len(numbers))
    slots, labels = zip(*numbers, strict=True)
    return place, np.array(slots), np.array(owners), labels


def check_count(count: int) -> None:
    if not 0 < count <= MOST_UNKNOWNS:
        advice = "Share or fix more of them, or fit fewer series at once." if count else "Free at least one."
        raise ModelError(f"A fit estimates from 1 to {MOST_UNKNOWNS:,} numbers, not {count:,}. {advice}")


def _initial_from_counts(
    model: Model, slots: Slots, series: Sequence[Series], channels: Sequence[Channel]
) -> BySlot:
    """NaN for every number but an initial value of which a series has counts."""
    counted = np.full((len(series), slots.values.size), np.nan)
    for i, (species, signed) in enumerate(zip(model.species, model.spec.signed, strict=True)):
        for row, one in enumerate(series):
            # A later count allows a start at 0, if the model can make this state from nothing.
            if one.starts_early and model.initial_state[i] == 0 and not model.spec.vanishing[i]:
                continue
            values = one.abundance(channels, species)
            values = values[~np.isnan(values)]
            if values.size and (signed or (values > 0).any()):
                first = values[0] if signed or values[0] > 0 else values[values > 0].min() / 2
                counted[row, slots.layout.initial.start + i] = first
    return counted


def _held_values(
    model: Model, slots: Slots, series: Sequence[Series], counted: BySlot, fixed: Fixed | None, data: Counts
) -> tuple[BySlot, Bool[np.ndarray, "series slots"], Ties | None]:
    """The `base` of `Unknowns`, which of its numbers are free, and the formulas of others."""
    base, initial = np.tile(slots.values, (len(series), 1)), slots.layout.initial
    # A species that starts at 0 in the model, and has no count to say otherwise, stays so.
    stays_absent = slots.layout.has_role(Role.INITIAL) & (base == 0) & (slots.low == 0) & np.isnan(counted)
    is_free = ~stays_absent & (slots.low < slots.high)
    if model.has_lags:  # A lag is a whole number of steps, so only a profile moves it.
        is_free[:, list(map(model.index, model.delays))] = False
    formulas: dict[str, FormulaLike] = dict(model.spec.starts)
    owners = np.full(base.shape, "", object)  # the formula that fills each place
    for name in formulas:
        owners[:, model.positions(name)] = name
    for row, one in enumerate(series):
        if one.has_known_start:
            base[row, initial] = one.model.initial_state
            is_free[row, initial], owners[row, initial] = False, ""
    values = by_name(fixed)
    # The more specific name comes later, and so wins: K[B] over K.
    for name in sorted(values, key=len):
        rows, where = _locate(slots, [one.name for one in series], "fixed", name)
        is_free[np.ix_(rows, where)] = False
        if isinstance(given := values[name], str) or callable(given):
            formulas[name], owners[np.ix_(rows, where)] = given, name
        elif (value := _checked_value(model, slots, name, where, given)) is not None:
            base[np.ix_(rows, where)], owners[np.ix_(rows, where)] = value, ""
    for row, one in enumerate(series):
        where = initial.start + np.flatnonzero(np.isin(model.species, one.absent))
        base[row, where], is_free[row, where], owners[row, where] = 0, False, ""
    ties = tie_up(slots.layout, formulas, owners, series, data)
    if ties is not None and not ties.are_missing:
        base = np.array(ties.applied(base))
    return base, is_free & (owners == ""), ties


def by_name(fixed: Fixed | None) -> Mapping[str, ArrayLike | FormulaLike | None]:
    return fixed if isinstance(fixed, Mapping) else dict.fromkeys(as_names(fixed))


def _checked_value(
    model: Model, slots: Slots, name: str, where: Int[np.ndarray, " places"], given: ArrayLike | None
) -> Float[Numbers, " places"] | None:
    """What a number is fixed at; None for the model's own value."""
    role = slots.layout.keys[where[0]].block.role
    if given is None:
        if role in ADDED:
            raise ModelError(
                f"Give {name} a value to fix it at: fixed={{{name!r}: 0.2}} or --fix {name}=0.2."
            )
        return None
    shape = slots.layout.keys[where[0]].block.shape if where.size > 1 else ()
    value = as_numbers(name, aligned(name, given, shape)).ravel()
    if value.size not in (1, where.size):
        raise ModelError(f"{name} has {where.size} values, not {value.size}.")
    if role is Role.EFFECT and np.isfinite(value).all():
        return value
    if role not in (*ADDED, Role.EFFECT):
        model.check_limits(where, value)
        return value
    may_be_lowest = role not in (Role.SIGMA, Role.DETECTION)
    is_high_enough = value >= slots.low[where[0]] if may_be_lowest else value > 0
    for number in value[~(is_high_enough & np.isfinite(value) & (value <= slots.high[where[0]]))]:
        raise ModelError(f"{name} cannot be fixed at {number:g}. Give a positive value within its range.")
    return value


def _attach(unknowns: Unknowns, given: Mapping[str, PriorLike]) -> tuple[tuple[NamedPrior, ...], Transform]:
    """Pair priors with parameters, and narrow the limits to what each prior allows."""
    attached, is_taken = [], np.zeros(unknowns.slot.size, dtype=bool)
    low, high, scale = map(np.array, unknowns.transform)
    # The more specific name wins: K[B] over K.
    for name in sorted(given, key=len, reverse=True):
        where, prior = unknowns.find("priors", name), priors.as_prior(name, given[name])
        if not (where := where[~is_taken[where]]).size:
            continue
        shape = prior.batch_shape + prior.event_shape
        if int(np.prod(shape)) not in (1, where.size):
            raise ModelError(
                f"The prior of {name} has shape {shape}, but {name} has {where.size} free values."
            )
        lowest, highest = (np.broadcast_to(limit, shape).ravel() for limit in priors.support(prior))
        low[where], high[where] = np.maximum(low[where], lowest), np.minimum(high[where], highest)
        if (low[where] >= high[where]).any():
            raise ModelError(
                f"The prior of {name} lies wholly outside the values that {name} may take. "
                "A parameter given a positive value stays positive, unless the model has other bounds."
            )
        is_taken[where] = True
        attached.append(NamedPrior(name, where, prior))
    return tuple(attached), Transform(low, high, scale)
