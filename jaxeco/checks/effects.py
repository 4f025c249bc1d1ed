"""What effects tell: each group's own value, and a number against its treatment."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.checks.prediction import quantile_band, tails, with_unit
from jaxeco.core.arrays import ParameterSets
from jaxeco.core.errors import ModelError, listing, unknown
from jaxeco.core.results.presentation import Cells, Part, Table
from jaxeco.core.results.result import Result
from jaxeco.study.effects import table as tables
from jaxeco.study.effects.design import Design, Target
from jaxeco.study.effects.numbers import block_of, slot_of
from jaxeco.study.effects.own_values import OwnValues
from jaxeco.study.study import Study
from jaxeco.study.unobserved.levels import new_levels

if TYPE_CHECKING:
    import pandas as pd

Band = Float[np.ndarray, "3 points"]
_MOST_PRINTED = 60  # levels of one group; of more, the lowest and the highest are printed
_GRID, _PRINTED = 61, 7  # values of a treatment that draw a smooth curve; and that are printed
_MOST_CURVES = 7  # that can be told apart


class GroupValues(NamedTuple):
    """Of one parameter in the levels of one group."""

    parameter: str
    group: str
    levels: list[str]
    numbers: Float[np.ndarray, "levels 4"]  # the estimate, its standard error, and the interval
    is_log: bool


@dataclass(frozen=True, repr=False, eq=False)
class Groups(Result):
    """Each group's own value. One with few counts is drawn towards the others."""

    values: Sequence[GroupValues]
    level: float

    def summary_rows(self) -> Cells:
        header = [
            "parameter",
            "group",
            "level",
            "estimate",
            "std error",
            *(f"{100 * tail:g}%" for tail in tails(self.level)),
        ]
        return header, [
            [one.parameter, one.group, level, *numbers]
            for one in self.values
            for level, numbers in zip(one.levels, one.numbers.tolist(), strict=True)
        ]

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each parameter and level."""
        import pandas as pd

        columns = ["parameter", "group", "level", "estimate", "std_error", "lower", "upper"]
        return pd.DataFrame(self.summary_rows()[1], columns=columns)

    def _fields(self) -> dict[str, Any]:
        return {"level": self.level, "groups": self.to_frame().to_dict("list")}

    def _parts(self) -> Iterator[Part]:
        for one in self.values:
            shown = np.arange(count := len(one.levels))
            if count > _MOST_PRINTED:
                shown = np.argsort(one.numbers[:, 0])[np.r_[:5, -5:0]]
                yield f"The 5 lowest and the 5 highest of {count:,}; to_frame() has them all"
            own = one._replace(levels=[one.levels[i] for i in shown], numbers=one.numbers[shown])
            yield Table(*Groups([own], self.level).summary_rows(), digits=4)
            yield ""


class Points(NamedTuple):
    """Groups that each had one value of the treatment, and their own values."""

    group: str
    x: tables.Column
    curves: list[str]
    band: Band


@dataclass(frozen=True, repr=False, eq=False)
class Response(Result):
    """A number against a treatment, as bands of (lower end, median, upper end).

    Attributes:
        x: the values of the treatment, or its levels.
        typical: a unit with no random effects. It has a band for each level of `by`, or else the one "".
        new: a unit that was not observed; empty if there are no random effects.
        held: the values of the other treatments.
    """

    parameter: str
    treatment: str
    x: tables.Column
    by: str
    typical: dict[str, Band]
    new: dict[str, Band]
    held: dict[str, str]
    level: float
    points: Points | None
    label: str  # of the treatment, with its unit

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each value of the treatment."""
        import pandas as pd

        parts = []
        for curve, band in self.typical.items():
            columns = {self.treatment: self.x} | ({self.by: curve} if self.by else {})
            columns |= dict(zip(("lower", "median", "upper"), band, strict=True))
            if self.new:
                columns["new_lower"], _, columns["new_upper"] = self.new[curve]
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)

    def _fields(self) -> dict[str, Any]:
        return {
            "parameter": self.parameter,
            "level": self.level,
            "held": self.held,
            "bands": self.to_frame().to_dict("list"),
        }

    def _parts(self) -> Iterator[Part]:
        frame = self.to_frame()
        if self.x.dtype != object and self.x.size > 2 * _PRINTED:
            frame = frame[
                frame[self.treatment].isin(
                    self.x[np.linspace(0, self.x.size - 1, _PRINTED).round().astype(int)]
                )
            ]
        held = (
            f", at {listing(f'{name} = {value}' for name, value in self.held.items())}" if self.held else ""
        )
        yield f"{self.parameter} against {self.treatment}{held}: medians and {self.level:.0%} bands"
        yield Table(list(frame.columns), frame.to_numpy().tolist(), 4)
        if self.new:
            yield "lower and upper bound a typical unit's value; new_lower and new_upper, a new unit's."


def treatments_of(target: Target) -> list[str]:
    return list(dict.fromkeys(name for one in target.predictor.variables for name in one.columns))


def _chosen(
    design: Design | None, parameter: str | None, treatment: str | None
) -> tuple[Design, Target, str]:
    treated = {one.key.name: one for one in (design.targets if design else ()) if treatments_of(one)}
    if design is None or not treated:
        raise ModelError('This fit has no treatments. Give it some, as in effects={"r": "temperature"}.')
    parameter = parameter or next(
        (name for name, one in treated.items() if treatment in treatments_of(one)), next(iter(treated))
    )
    if parameter not in treated:
        raise ModelError(unknown("parameter with treatments", parameter, treated))
    own = treatments_of(target := treated[parameter])
    treatment = treatment or next((name for name in own if name not in target.coding.levels), own[0])
    if treatment not in own:
        raise ModelError(unknown(f"treatment of {parameter}", treatment, own))
    return design, target, treatment


def _values(
    study: Study, design: Design, target: Target, draws: ParameterSets, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "draws rows"], Float[np.ndarray, "draws rows"]]:
    """In the rows of the design's table: for a typical unit, and for a new one."""
    unknowns, slot, size = study.unknowns, slot_of(study.unknowns.layout, target), design.table.times.size
    if unknowns.is_tied[:, slot].any():
        raise ModelError(f"{target.key.name} is a formula, so it has no one value for a treatment.")

    def number(places: np.ndarray, held: float) -> Float[np.ndarray, "draws rows"]:
        return np.where(places >= 0, draws[:, places], held)

    places = np.full(size, unknowns.place[:, slot].max())
    if target.cells:
        known = {unknowns.labels[i]: i for i in np.flatnonzero(unknowns.slot == slot)}
        places = np.array([known.get(level, -1) for level in design.table.labels(target.cells)])
    intercepts = number(places, np.nan if target.cells else unknowns.base[0, slot])
    fixed, random = np.zeros((2, len(draws), size))
    for one in (one for one in design.coefficients[target.key.name] if one.term is None):
        own = unknowns.layout.starts[block_of(one, design)]
        fixed += one.weights * number(unknowns.place[:1, own], unknowns.base[0, own])
    for batch, group in zip(design.batches, study.packed.groups, strict=True):
        for one, effects in zip(batch.coefficients, new_levels(group, draws, 1, rng).T, strict=True):
            random += (one.of == target.key.name) * one.weights * effects.T
    return np.asarray(target.link.shifted(intercepts, fixed)), np.asarray(
        target.link.shifted(intercepts, fixed + random)
    )


def _points(
    study: Study, target: Target, treatment: str, by: str, draws: ParameterSets, level: float
) -> Points | None:
    assert study.design is not None
    table = study.design.table

    def firsts(own: OwnValues) -> np.ndarray:
        return np.asarray(own.averaging.argmax(axis=1))

    def is_even(own: OwnValues) -> bool:
        levels, periods = own.averaging.nonzero()
        labels = table.labels([treatment, *([by] if by else [])])
        return bool((labels[periods] == labels[firsts(own)][levels]).all())

    fitting = (own for own in study.own_values if own.coefficient.label == target.key.name and is_even(own))
    if (own := max(fitting, key=lambda own: len(own.levels), default=None)) is None:
        return None
    column = table.columns[treatment][rows := firsts(own)]
    x = tables.as_text(column) if treatment in target.coding.levels else np.asarray(tables.as_numbers(column))
    curves = table.labels([by])[rows].tolist() if by else [""] * rows.size
    return Points(own.group, x, curves, quantile_band(own.at(np.asarray(draws)), level))


def response(
    study: Study,
    draws: ParameterSets,
    parameter: str | None,
    treatment: str | None,
    at: Float[np.ndarray, " points"] | None,
    level: float,
    rng: np.random.Generator,
) -> Response:
    """The first other factor gets a curve for each level. Other numbers are at their mean."""
    design, target, treatment = _chosen(study.design, parameter, treatment)
    whole, levels = design.table, target.coding.levels
    if treatment in levels:
        x = np.array(levels[treatment], object)
    else:
        numbers = np.asarray(tables.as_numbers(whole.columns[treatment]))
        x = np.linspace(numbers.min(), numbers.max(), _GRID) if at is None else at
    others = [name for name in treatments_of(target) if name != treatment]
    by = next((name for name in others if 0 < len(levels.get(name, ())) <= _MOST_CURVES), "")
    curves, held = list(levels[by]) if by else [""], dict[str, str]()
    columns = {name: column[:1].repeat(x.size * len(curves)) for name, column in whole.columns.items()}
    for name in others:
        usual = (
            np.array([levels[name][0]], object)
            if name in levels
            else np.mean(np.asarray(tables.as_numbers(whole.columns[name])), keepdims=True)
        )
        columns[name] = (
            np.repeat(np.array(curves, object), x.size) if name == by else usual.repeat(x.size * len(curves))
        )
        held |= {} if name == by else {name: usual[0] if name in levels else f"{usual[0]:.4g}"}
    columns[treatment], none = np.tile(x, len(curves)), np.zeros(x.size * len(curves), int)
    rows = design.of_rows(tables.Table(none, 1.0 * none, columns))
    typical, new = (
        dict(zip(curves, np.split(quantile_band(values, level), len(curves), axis=1), strict=True))
        for values in _values(study, rows, target, draws, rng)
    )
    points, label = _points(study, target, treatment, by, draws, level), with_unit(study, treatment)
    return Response(
        target.key.name,
        treatment,
        x,
        by,
        typical,
        new if target.predictor.random else {},
        held,
        level,
        points,
        label,
    )
