"""The numbers that a design adds to a study: their places, their unknowns and their typical sizes."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.arrays import Free
from jaxeco.core.errors import ModelError, listing
from jaxeco.core.layout import OF_EFFECTS, Block, Layout, Role
from jaxeco.core.model import Model
from jaxeco.core.varying.periods import Varying, by_period
from jaxeco.study.effects.applied import Action, Effects
from jaxeco.study.effects.design import Coefficient, Design, Target
from jaxeco.study.effects.groups import Grouping
from jaxeco.study.effects.table import Column, ordered
from jaxeco.study.parameters.slots import Number, Slots
from jaxeco.study.parameters.transform import Transform
from jaxeco.study.parameters.unknowns import Unknowns, check_count

Places = Int[np.ndarray, "series slots"]
_FIRST_SPREAD = 0.3  # of a moderate change
_NOTHING = 1e-9  # likewise: the standard deviation that stands in for 0
_NOT_FREE = Number(0.0, 0.0, 0.0)


def varied(model: Model, design: Design, row: int) -> Model:
    """A series' model, with a departure in each period for the parameters that change."""
    varying = [Varying(one.key, one.link) for one in design.varying if one.key.block.role is Role.PARAMETER]
    if not varying:
        return model
    return by_period(model, varying, design.table.times[design.table.series == row], design.periods)


def block_of(coefficient: Coefficient, design: Design) -> Block:
    if coefficient.term is None:
        return Block(Role.EFFECT, (coefficient.of, coefficient.column))
    shape = (design.periods,) if coefficient.name in design.passing else ()
    return Block(Role.GROUP, (coefficient.label, coefficient.term.group), shape)


def _departures(target: Target) -> str:
    return Varying(target.key, target.link).departures


def with_places(slots: Slots, design: Design) -> Slots:
    """Random effects and departures get places too, but not the unknowns that a free place would."""
    layout, numbers = slots.layout, dict[Block, Number]()
    for one in design.every_coefficient:
        numbers[block_of(one, design)] = _NOT_FREE if one.term else Number(0.0, -np.inf, np.inf)
    units = _units(design, layout, slots.values)
    for batch in design.batches:
        for one, block in zip(batch.coefficients, batch.spreads, strict=True):
            numbers[block] = Number(_FIRST_SPREAD * one.size * units[one.of], 0.0, np.inf)
        numbers |= dict.fromkeys(batch.correlations, Number(0.0, -1.0, 1.0))
    low, high = np.array(slots.low), np.array(slots.high)
    for target in design.varying:
        if (places := layout.positions(_departures(target))).size:
            low[places] = high[places] = 0
        else:
            numbers[Block(Role.DEPARTURE, (target.key.name,), (design.periods,))] = _NOT_FREE
    if clash := [block.name for block in numbers if block.name in layout.by_name]:
        raise ModelError(f"{listing(clash)} is the name of an effect's number. Rename the model's parameter.")
    return slots._replace(low=low, high=high).extended(numbers)


def _units(design: Design, layout: Layout, sizes: Float[np.ndarray, " slots"]) -> dict[str, float]:
    """A moderate change of each target, on its link's scale."""
    return {
        one.key.name: float(Transform(*np.array([*one.link, abs(sizes[slot_of(layout, one)]) or 1])).unit)
        for one in design.targets
    }


def slot_of(layout: Layout, target: Target) -> int:
    return int(layout.positions(target.key.name)[0])


def intercept_levels(design: Design, layout: Layout) -> dict[int, Column | None]:
    """For each target's place: None if its intercept is shared, and else each series' level."""
    table = design.table
    return {
        slot_of(layout, one): table.labels(one.cells)[table.firsts] if one.cells else None
        for one in design.targets
    }


def held_intercepts(design: Design) -> dict[str, float]:
    """A formula without one starts from 0 on the link's scale."""
    without = (one for one in design.targets if not one.has_intercept)
    return {one.key.name: float(Transform(*np.array([*one.link, 1])).values(np.zeros(()))) for one in without}


def with_random_effects(
    unknowns: Unknowns, design: Design, is_exempt: Bool[np.ndarray, "series slots"]
) -> Unknowns:
    """They come last. A series' number `is_exempt` from effects where it was fixed in that series alone."""
    layout, table, place = unknowns.layout, design.table, np.array(unknowns.place)
    _check_shared(unknowns)
    slots, owners, labels = list(unknowns.slot), list(unknowns.owner), list(unknowns.labels)
    for one in design.every_coefficient:
        if one.levels is None:
            continue
        levels, start = ordered(one.levels), layout.starts[block_of(one, design)]
        numbers = {level: len(slots) + i for i, level in enumerate(levels)}
        found = np.array([numbers[level] for level in one.levels])
        place[table.series, start + table.periods * (one.name in design.passing)] = found
        slots, labels = slots + [start] * len(levels), labels + levels
        owners += _sole_owners(found - found.min(), table.series).tolist()
    check_count(len(slots))

    def longer(array: np.ndarray, fill: float) -> np.ndarray:
        return np.pad(array, (0, len(slots) - len(array)), constant_values=fill)

    unknowns = dataclasses.replace(
        unknowns,
        place=place,
        slot=np.array(slots),
        owner=np.array(owners),
        labels=tuple(labels),
        given=longer(unknowns.given, 0),
        guess=longer(unknowns.guess, 0),
        is_counted=longer(unknowns.is_counted, False),
        transform=Transform(*map(longer, map(np.asarray, unknowns.transform), (-np.inf, np.inf, 1))),
    )
    return dataclasses.replace(unknowns, effects=_effects(unknowns, design, is_exempt))


def _sole_owners(
    codes: Int[np.ndarray, " uses"], users: Int[np.ndarray, " uses"]
) -> Int[np.ndarray, " codes"]:
    """For each code, its one user; -1 if it has several."""
    owners = np.full(codes.max() + 1, -1)
    owners[codes] = users
    owners[codes[owners[codes] != users]] = -1
    return owners


def _check_shared(unknowns: Unknowns) -> None:
    for slot in np.flatnonzero(unknowns.layout.has_role(*OF_EFFECTS)):
        is_uneven = np.ptp(unknowns.place[:, slot]) or np.ptp(unknowns.base[:, slot])
        if is_uneven or unknowns.is_tied[:, slot].any():
            name = unknowns.layout.names[slot]
            raise ModelError(
                f"{name} belongs to a formula of effects, so it can only be fixed at one number."
            )


def weights_of(
    target: Target, design: Design
) -> tuple[Float[np.ndarray, "series coefficients"], Float[np.ndarray, "series periods coefficients"] | None]:
    """The `lasting` and the `passing` weights of `Effects`."""
    table, coefficients = design.table, design.coefficients[target.key.name]
    rows, firsts = table.series, table.firsts
    matrix = np.reshape([one.weights for one in coefficients], (-1, rows.size)).T
    if not any(target is one for one in design.varying):
        return matrix[firsts], None
    means = np.add.reduceat(matrix, firsts) / np.bincount(rows)[:, None]
    lasting = means * [one.name not in design.passing for one in coefficients]
    passing = np.zeros((len(firsts), design.periods, len(coefficients)))
    passing[rows, table.periods] = matrix - lasting[rows]
    return lasting, passing


def _effects(unknowns: Unknowns, design: Design, is_exempt: Bool[np.ndarray, "series slots"]) -> Effects:
    layout, actions, lasting, passing = unknowns.layout, [], [], []
    is_active = (unknowns.place >= 0).any(0) & ~layout.has_role(*OF_EFFECTS)
    for target in design.targets:
        slot, coefficients = slot_of(layout, target), design.coefficients[target.key.name]
        steady, by_period = weights_of(target, design)
        departures, applies = layout.positions(_departures(target)), ~is_exempt[:, slot, None]
        lasting.append(steady * applies)
        passing.append(None if by_period is None else by_period * applies[..., None])
        is_tied, is_active[[slot, *departures]] = bool(unknowns.is_tied[:, slot].any()), True
        if is_tied or departures.size:
            _check_readers(unknowns, target, may_start=not is_tied)
        sources = tuple(layout.starts[block_of(one, design)] for one in coefficients)
        strides = tuple(int(one.name in design.passing) for one in coefficients)
        first = int(departures[0]) if departures.size else None
        actions.append(Action(slot, target.link, sources, strides, first, is_tied))
    active, random = (
        tuple(np.flatnonzero(mask).tolist()) for mask in (is_active, layout.has_role(Role.GROUP))
    )
    return Effects(tuple(lasting), tuple(passing), tuple(actions), active, random)


def _check_readers(unknowns: Unknowns, target: Target, may_start: bool) -> None:
    """A formula would miss the effects that come after it, or the departures. An initial value needs none."""
    names = {target.key.name, target.key.block.name}
    for name, formula in unknowns.formulas.items():
        is_start = unknowns.layout.has_role(Role.INITIAL, Role.INITIAL_SD)[
            unknowns.layout.positions(name.partition("[")[0])
        ]
        if not names.isdisjoint(formula.names) and not (may_start and is_start.all()):
            raise ModelError(
                f"The formula for {name} reads {target.key.name}, whose effects it cannot follow. Write that "
                "formula into the model."
            )


def typical_sizes(unknowns: Unknowns, design: Design, scale: Free) -> Free:
    """Those of the effects follow from those of their targets."""
    by_slot, scale = np.array(unknowns.slots.values), np.array(scale)
    by_slot[unknowns.slot] = scale
    layout, units = unknowns.layout, _units(design, unknowns.layout, by_slot)
    for one in design.every_coefficient:
        scale[unknowns.slot == layout.starts[block_of(one, design)]] = one.size * units[one.of]
    return scale


def leeways(unknowns: Unknowns, design: Design) -> Free:
    """How much less certain each intercept is, for standing at 0 and not amid its treatments."""
    factors = np.ones(unknowns.slot.size)
    for one in design.every_coefficient:
        if one.term is None and not np.isin(one.weights, (0, 1)).all():
            distance = abs(one.weights.mean()) * one.size
            others = (
                other.name for other in design.coefficients[one.of] if other.term is None and other is not one
            )
            for name in (one.of, *(name for name in others if name.removeprefix(f"{one.of}:") in one.column)):
                factors[np.isin(unknowns.slot, unknowns.layout.positions(name))] += distance
    return factors


def members_of(unknowns: Unknowns, design: Design, coefficient: Coefficient) -> Int[np.ndarray, " levels"]:
    return np.flatnonzero(unknowns.slot == unknowns.layout.starts[block_of(coefficient, design)])


def groupings(unknowns: Unknowns, design: Design) -> Iterator[Grouping]:
    for batch in design.batches:
        members = np.column_stack([members_of(unknowns, design, one) for one in batch.coefficients])
        slots = [unknowns.layout.starts[block] for block in (*batch.spreads, *batch.correlations)]
        positions = unknowns.place[0, slots]
        held = np.where(positions < 0, unknowns.base[0, slots], np.nan)
        least = _NOTHING * unknowns.slots.values[slots[: len(batch.spreads)]]
        yield Grouping(members, np.maximum(positions, 0), held, least)


def block_owners(unknowns: Unknowns, design: Design) -> Int[np.ndarray, " unknowns"]:
    """For a `Partition`: blocks by series, or by whichever group makes the curvature cheapest to factor."""
    table, (rows, slots) = design.table, np.nonzero(unknowns.place >= 0)
    lasting: Mapping[str, Column | None] = {
        batch.group: batch.coefficients[0].levels
        for batch in design.batches
        if batch.coefficients[0].name not in design.passing
    }
    blocks = [
        np.unique(np.asarray(levels)[table.firsts], return_inverse=True)[1] for levels in lasting.values()
    ]

    def cost(owners: Int[np.ndarray, " unknowns"]) -> float:
        shared, sizes = float(np.sum(owners < 0)), np.bincount(owners[owners >= 0], minlength=1)
        return shared**3 + sizes.size * float(sizes.max()) * (shared + sizes.max()) ** 2

    choices = (
        _sole_owners(unknowns.place[rows, slots], own[rows])
        for own in (*blocks, np.arange(len(table.firsts)))
    )
    return min(
        (np.where(unknowns.has_role(Role.SPREAD, Role.GROUP_CORRELATION), -1, own) for own in choices),
        key=cost,
    )


def named_singly(
    layout: Layout, series: Sequence[str], names: Collection[str]
) -> Bool[np.ndarray, "series slots"]:
    """Where a name stands for one series' own number, as K[B] does."""
    is_exempt = np.zeros((len(series), len(layout.keys)), bool)
    for name in names:
        for row, label in enumerate(series):
            if name.endswith(f"[{label}]") and name not in layout.names:
                is_exempt[row, layout.positions(name.removesuffix(f"[{label}]"))] = True
    return is_exempt
