"""A unit that was not counted, as a study of one series whose draws follow from the fit's."""

import dataclasses
from collections.abc import Mapping
from operator import itemgetter
from typing import Literal

import jax
import numpy as np
from jaxtyping import Int

from jaxeco.core.arrays import ParameterSets
from jaxeco.core.errors import DataError, ModelError, listing, unknown
from jaxeco.counts.table import Label
from jaxeco.study.draws import Draws
from jaxeco.study.effects.design import Design
from jaxeco.study.effects.numbers import block_of, intercept_levels, slot_of, weights_of
from jaxeco.study.effects.table import Column, Table, as_numbers, as_text, ordered
from jaxeco.study.rows import stack_rows
from jaxeco.study.study import Study
from jaxeco.study.unobserved.levels import level_numbers, new_levels

Unit = Mapping[str, Label] | Literal["new"]  # its treatments and groups, and any initial values
NEW = "new"
_UNSEEN = "(new)"  # the label of a level that is


def column_of(design: Design, name: str, given: Label, size: int) -> Column:
    """A user's value for a column, checked against those of the study."""
    known = (design.fitted or design).table.columns[name]
    is_factor = any(name in target.coding.levels for target in design.targets)
    text = f"{given:.12g}" if isinstance(given, float) else str(given)
    if name in design.treatments and not is_factor:
        if (numbers := as_numbers(np.array([text], object))) is None:
            raise DataError(f"Give {name} a number, not {given!r}.")
        return np.full(size, numbers[0])
    if text in (levels := ordered(known)):
        return np.full(size, text, object)
    if text == NEW and not is_factor:
        return np.full(size, _UNSEEN, object)
    cure = "" if is_factor else f' For one that was not observed, give "{NEW}".'
    raise DataError(unknown(f"level of {name}", text, levels) + cure)


def beyond_the_data(design: Design, columns: Mapping[str, Column]) -> list[str]:
    notes = []
    for name, column in columns.items():
        known = as_numbers((design.fitted or design).table.columns[name])
        if column.dtype != object and known is not None and not known.min() <= column[0] <= known.max():
            notes.append(
                f"{name} = {column[0]:g} lies outside those studied ({known.min():g} to {known.max():g}), "
                "so this rests on the form of its effect alone."
            )
    return notes


def _like(design: Design, given: Mapping[str, Column]) -> Int[np.ndarray, " series"]:
    """The series in all the known groups that are given."""
    table = design.table.take(design.table.firsts)
    is_alike = np.ones(table.series.size, bool)
    for name, column in given.items():
        if (
            name not in design.treatments
            and column[0] != _UNSEEN
            and not design.table.changes(design.table.columns[name]).any()
        ):
            is_alike &= as_text(table.columns[name]) == column[0]
    if not is_alike.any():
        raise DataError(f"No series has all of {listing(f'{k} = {v[0]}' for k, v in given.items())}.")
    return np.flatnonzero(is_alike)


def _described(design: Design, row: int | None, unit: Mapping[str, Label]) -> tuple[int, Table, list[str]]:
    """The series that the unit is modelled on, its table, and notes."""
    whole = design.table
    given = {name: column_of(design, name, value, 1) for name, value in unit.items() if name in whole.columns}
    alike = _like(design, given) if row is None else np.array([row])
    is_named = row is not None or alike.size < whole.firsts.size
    for name, column in whole.columns.items():
        is_settled = len(set(column[whole.firsts[alike]])) == 1
        if name in given or whole.changes(column).any():
            continue
        if name in design.treatments and not is_settled:
            example = ordered(column)[0]
            raise ModelError(
                f"Say which {name} the unit has, as in unit={{{name!r}: {example!r}}} "
                f"(in a forecast, --unit {name}={example})."
            )
        if name not in design.treatments and not (is_settled and is_named):
            given[name] = np.array([_UNSEEN], object)
    own = whole.take(whole.series == alike[0])
    columns = own.columns | {name: column.repeat(own.times.size) for name, column in given.items()}
    return int(alike[0]), Table(0 * own.series, own.times, columns), beyond_the_data(design, given)


def draws_of_unit(draws: Draws, row: int | None, unit: Unit) -> tuple[Draws, list[str]]:
    """Whatever `unit` leaves open is as in the series `row`. Without one, its groups are new. Also notes."""
    study, given = draws.study, {} if isinstance(unit, str) else unit
    if study.design is None:
        raise ModelError(
            "unit describes treatments and groups, and this fit has no effects. Choose with series=."
        )
    row, table, notes = _described(study.design, row, given)
    design, unknowns, layout = study.design.of_rows(table), study.unknowns, study.unknowns.layout
    place, base, counts = np.array(unknowns.place[row]), np.array(unknowns.base[row]), list[int]()
    for slot, levels in intercept_levels(design, layout).items():
        if levels is not None:
            place[slot] = _intercept_of(study, slot, levels[0])
    for batch, group in zip(design.batches, study.packed.groups, strict=True):
        labels, known, width = (
            np.asarray(batch.coefficients[0].levels),
            level_numbers(study, group),
            len(batch.coefficients),
        )
        new = list(dict.fromkeys(label for label in labels if label not in known))
        first = unknowns.slot.size + sum(
            count * one.members.shape[1] for count, one in zip(counts, study.packed.groups, strict=False)
        )
        members = np.vstack([group.members, first + np.arange(len(new) * width).reshape(-1, width)])
        numbers = [known[label] if label in known else len(known) + new.index(label) for label in labels]
        for one, own in zip(batch.coefficients, members[numbers].T, strict=True):
            place[layout.starts[block_of(one, design)] + table.periods * (one.name in design.passing)] = own
        counts.append(len(new))
    alone = _alone(
        study, row, design, place, base, {k: v for k, v in given.items() if k not in table.columns}
    )
    own = [
        unknowns.keys[i]._replace(series=None).name
        for i in alone.unknowns.place[0]
        if 0 <= i < unknowns.slot.size and unknowns.owner[i] == row and not unknowns.is_random[i]
    ]
    if own:
        notes.append(
            f"The unit has the {listing(own)} of series {study.series[row].name}. Give others in unit."
        )

    def source(count: int, rng: np.random.Generator) -> ParameterSets:
        values = draws.source(count, rng)
        parts = (
            new_levels(group, values, size, rng)
            for group, size in zip(study.packed.groups, counts, strict=True)
        )
        return np.hstack([values, *(part.reshape(count, -1) for part in parts)])

    added = sum(
        count * group.members.shape[1] for count, group in zip(counts, study.packed.groups, strict=True)
    )
    return dataclasses.replace(
        draws, study=alone, estimates=np.pad(draws.estimates, (0, added)), source=source
    ), notes


def _intercept_of(study: Study, slot: int, level: str) -> int:
    unknowns = study.unknowns
    known = {str(unknowns.labels[i]): i for i in np.flatnonzero(unknowns.slot == slot).tolist()}
    if level not in known:
        raise DataError(unknown(f"level for {unknowns.layout.names[slot]}", level, known))
    return known[level]


def _alone(
    study: Study,
    row: int,
    design: Design,
    place: Int[np.ndarray, " slots"],
    base: np.ndarray,
    others: Mapping[str, Label],
) -> Study:
    """`others` are numbers of the study, and columns that its formulas read."""
    unknowns, layout, series = study.unknowns, study.unknowns.layout, study.series[row]
    ties, effects = jax.tree.map(
        lambda part: np.array(itemgetter([row])(part)), (unknowns.ties, unknowns.effects)
    )
    weights = [weights_of(target, design) for target in design.targets]
    columns, read = np.array(series.columns), study.observation.columns
    for name, given in others.items():
        tied = ties.column_names if ties else ()
        if name not in (valid := [*design.table.columns, *read, *tied, *study.model.names]):
            raise ModelError(f"In unit: {unknown('column or number', name, valid)}")
        if (value := as_numbers(np.array([str(given)], object))) is None:
            raise DataError(f"Give {name} a number, not {given!r}.")
        if name in read:
            columns[:, read.index(name)] = value
        if name in tied:
            ties.columns[0, tied.index(name)] = value[0]
        if name in study.model.names:
            study.model.check_limits(study.model.positions(name), value)
            (slot,) = layout.positions(name)
            place[slot], base[slot] = -1, value[0]
            if ties:
                ties.chosen[0, slot] = -1
            weights = [
                jax.tree.map(np.zeros_like, own) if slot_of(layout, target) == slot else own
                for target, own in zip(design.targets, weights, strict=True)
            ]
    lasting, passing = zip(*weights, strict=True)
    effects = dataclasses.replace(effects, lasting=lasting, passing=passing)
    series = dataclasses.replace(
        series, name="new unit", counts=np.full(series.counts.shape, np.nan), columns=columns
    )
    unknowns = dataclasses.replace(
        unknowns, series_names=(series.name,), base=base[None], place=place[None], ties=ties, effects=effects
    )
    packed = study.packed.replace(
        rows=stack_rows([study.engine.with_pauses(series)], unknowns, study.interval)
    )
    return dataclasses.replace(study, series=(series,), unknowns=unknowns, packed=packed, design=design)
