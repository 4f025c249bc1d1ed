"""Effects after a series' last census, as further stages of its scenario.

A group that changed within the series, such as the year, goes on changing as often, and each new level is
drawn afresh. A trend in time goes on, and any other treatment is held unless it is given a new value.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxeco.batch.scenario import Stage, Values
from jaxeco.core.arrays import ParameterSets
from jaxeco.core.errors import ModelError, listing
from jaxeco.core.layout import Role
from jaxeco.counts.table import Label
from jaxeco.study.effects.design import Design, Target
from jaxeco.study.effects.numbers import block_of
from jaxeco.study.effects.table import Column, Table, as_text
from jaxeco.study.study import Study
from jaxeco.study.unobserved.levels import at_levels
from jaxeco.study.unobserved.units import beyond_the_data, column_of

_MOST_PERIODS = 2000  # ahead; each is a piece of the scenario
_ROUNDING = 1e-9  # of a period


def _changing(study: Study, design: Design) -> list[str]:
    """The columns that go on changing: the time, and the groups that did so before."""
    table = (design.fitted or design).table
    return [
        name
        for name, column in table.columns.items()
        if table.changes(column).any() and (name == study.data.time_name or name not in design.treatments)
    ]


def notes_on_futures(study: Study, given: Mapping[str, Label]) -> list[str]:
    if (design := study.design) is None:
        return []
    table, changing = design.table, _changing(study, design)
    notes = beyond_the_data(
        design, {name: column_of(design, name, value, 1) for name, value in given.items()}
    )
    if drawn := [name for name in changing if name not in design.treatments and name not in given]:
        notes.append(f"After the last census, each new {listing(drawn)} has an effect that is drawn afresh.")
    varied = (name for name in design.treatments if table.changes(table.columns[name]).any())
    if held := [name for name in varied if name not in changing and name not in given]:
        notes.append(f"After the last census, {listing(held)} is held at its last value.")
    return notes


def _usual_length(table: Table, name: str) -> float:
    """Of a stretch with one value of the column."""
    runs = table.take(table.changes(table.columns[name]) | (table.periods == 0))
    lengths = np.diff(runs.times)[np.diff(runs.series) == 0]
    return float(np.median(lengths[lengths > 0])) if (lengths > 0).any() else np.inf


def _table_ahead(
    study: Study, design: Design, own: Table, end: float, until: float, given: Mapping[str, Label]
) -> Table:
    """The series' last period, the same from its `end` on, and those that begin up to `until`."""
    starts = {}
    for name in (name for name in _changing(study, design) if name not in given):
        length = _usual_length((design.fitted or design).table, name)
        last = own.times[own.changes(own.columns[name]) | (own.periods == 0)][-1]
        if (count := (until - last) / length + _ROUNDING) > _MOST_PERIODS:
            raise ModelError(
                f"A forecast has up to {_MOST_PERIODS:,} new levels of {name}, not {count:,.0f}. Shorten it."
            )
        starts[name] = np.maximum(last + length * np.arange(1, int(count) + 1), end)
    times = np.append(own.times[-1], np.unique(np.concatenate([[end], *starts.values()])))
    columns: dict[str, Column] = {
        name: column[-1:].repeat(times.size) for name, column in own.columns.items()
    }
    for name, begins in starts.items():
        made = np.append(0, np.searchsorted(begins, times[1:], "right"))
        if name == study.data.time_name:
            columns[name] = np.append(columns[name][0], begins)[made]
        else:
            columns[name] = np.where(made > 0, [f"(new {k})" for k in made], as_text(columns[name]))
    for name, value in given.items():
        later = column_of(design, name, value, times.size - 1)
        columns[name] = np.append(
            (as_text if later.dtype == object else np.asarray)(columns[name][:1]), later
        )
    return Table(np.zeros(times.size, int), times, columns)


def _shifted(target: Target, shift: Float[np.ndarray, " draws"], old: Values) -> Values:
    place = np.ravel_multi_index(target.key.element, target.key.block.shape) if target.key.element else 0
    old[:, place] = target.link.shifted(old[:, place], shift)
    return old


def later_stages(
    study: Study,
    row: int,
    draws: ParameterSets,
    until: float,
    given: Mapping[str, Label],
    rng: np.random.Generator,
) -> list[Stage]:
    """Each shifts a parameter from its value in the period before. `given` are new treatments or groups."""
    end = float(study.series[row].times[-1])
    if study.design is None or until <= end or not (given or study.design.varying):
        return []
    own = study.design.table.take(study.design.table.series == row)
    ahead = study.design.of_rows(_table_ahead(study, study.design, own, end, until, given))
    local, layout, values = study.unknowns.local(draws, row), study.unknowns.layout, {}
    for one in ahead.every_coefficient:
        values[one.name] = local[
            :, [layout.starts[block_of(one, ahead)] + own.periods[-1] * (one.name in ahead.passing)]
        ]
    for batch, group in zip(ahead.batches, study.packed.groups, strict=True):
        levels = np.asarray(batch.coefficients[0].levels)
        drawn = at_levels(study, group, draws, levels.tolist(), rng.spawn(1)[0])
        for i, one in enumerate(batch.coefficients):
            values[one.name] = np.where(levels == levels[0], values[one.name], drawn[..., i])
    stages: list[Stage] = []
    for target in ahead.targets:
        is_parameter = target.key.block.role is Role.PARAMETER
        for name in given.keys() & (target.cells if is_parameter else target.predictor.columns):
            if target.key.block.role not in (Role.INITIAL, Role.INITIAL_SD):
                raise ModelError(
                    f"{target.key.name} cannot follow a change of {name} in mid-run. Give it as unit=."
                )
        parts = (one.weights * values[one.name] for one in ahead.coefficients[target.key.name])
        steps = np.diff(sum(parts, np.zeros((1, ahead.table.times.size))), axis=1)
        for time, step in zip(ahead.table.times[1:].tolist(), steps.T, strict=True):
            if is_parameter and step.any():
                stages.append((time, {target.key.block.name: partial(_shifted, target, step)}))
    return stages
