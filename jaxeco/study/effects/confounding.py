"""Designs that cannot answer what is asked of them, each with a message that names the cause."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from jaxeco.core.errors import DataError, ModelError, listing
from jaxeco.core.layout import Role
from jaxeco.core.model import Model
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.study.effects.design import Coefficient, Design, Matrix, Target
from jaxeco.study.effects.formula import SERIES
from jaxeco.study.effects.table import Column, Table

_DEPENDENT = 1e-9  # the share of a column that the others may leave of it, and still be said to give it
_MOST_COMPARED = 400  # levels of a group, beyond which no fixed effects could give them all
_MAY_VARY = (Role.PARAMETER, Role.SIGMA, Role.DETECTION)


def check_design(design: Design, models: Sequence[Model], informed: Collection[str]) -> None:
    """The `informed` numbers are fixed or have priors, so the counts need not determine them."""
    for name, count in Counter(one.name for one in design.every_coefficient).items():
        if count > 1:
            raise ModelError(f"The effect {name} stands twice. Write a further slope as in (0 + x | group).")
    for target in design.targets:
        name, coefficients = target.key.name, design.coefficients[target.key.name]
        if target.link.low == target.link.high or (models[0].has_lags and name in models[0].delays):
            raise ModelError(f"{name} cannot be estimated, so it takes no effects.")
        if target.cells and design.table.changes(design.table.labels(target.cells)).any():
            raise ModelError(
                f"{listing(target.cells)} changes within a series. Leave the 0 out of {name}'s formula."
            )
        _check_levels(target, coefficients, informed)
        _check_rank(target, [one for one in coefficients if one.term is None and one.name not in informed])
        if not any(known.startswith(f"{name}_sd") for known in informed):
            _check_groups(target, coefficients, design.table)
    for target in design.varying:
        _check_varying(target, design, models)


def _check_levels(target: Target, coefficients: Sequence[Coefficient], informed: Collection[str]) -> None:
    name = target.key.name
    for factor, levels in target.coding.levels.items():
        if len(levels) == 1 and not target.cells:
            raise DataError(
                f"{factor} is {levels[0]} throughout, so it can have no effect on {name}. Leave it out."
            )
    for one in coefficients:
        if one.term and one.levels is not None and len(np.unique(one.levels)) == 1:
            if target.is_hierarchical:
                raise ModelError(f"{name} can be hierarchical only if it is free in at least two series.")
            raise DataError(
                f"{one.term.group} has the one level {one.levels[0]}, so {name} cannot vary between its "
                "groups. Leave that term out."
            )
        if not one.weights.any() and one.name not in informed:
            raise DataError(
                f"No unit has {one.column}, so the effect {one.name} cannot be estimated. Leave the "
                f"interaction out, or hold it with fixed={{{one.name!r}: 0}}."
            )


def _intercepts(target: Target, table: Table) -> Matrix:
    if target.cells:
        return _indicators(table.labels(target.cells))
    return np.ones((table.series.size, int(target.has_intercept)))


def _indicators(levels: Column) -> Matrix:
    distinct, codes = np.unique(levels, return_inverse=True)
    return np.eye(distinct.size)[codes]


def _check_rank(target: Target, fixed: Sequence[Coefficient]) -> None:
    """The first column that those before it give is named with them."""
    if not fixed:
        return
    columns = np.column_stack([one.weights - one.weights.mean() * target.has_intercept for one in fixed])
    for i, one in enumerate(fixed):
        if not np.ptp(one.weights) and target.has_intercept:
            raise DataError(
                f"{one.column} is {one.weights[0]:g} throughout, so it can have no effect on {one.of}. "
                "Leave it out."
            )
        columns[:, i] /= np.linalg.norm(columns[:, i])
        shares = np.linalg.lstsq(columns[:, :i], columns[:, i])[0]
        if np.linalg.norm(columns[:, i] - columns[:, :i] @ shares) < _DEPENDENT:
            others = (other.column for other, share in zip(fixed, shares, strict=False) if abs(share) > 1e-6)
            raise DataError(
                f"{one.column} is confounded with {listing(others)}: in these data one follows from the "
                f"other, so their effects on {one.of} cannot be told apart. Leave one out."
            )


def _distinct(*columns: Column) -> int:
    return len(set(zip(*columns, strict=True)))


def _check_groups(target: Target, coefficients: Sequence[Coefficient], table: Table) -> None:
    name, fixed = target.key.name, [one for one in coefficients if one.term is None]
    groups = [
        (one.term.group, one.levels)
        for one in coefficients
        if one.term and one.levels is not None and not one.column
    ]
    for i, (group, levels) in enumerate(groups):
        for other, its in groups[:i]:
            if _distinct(levels) == _distinct(its) == _distinct(levels, its):
                raise DataError(
                    f"{group} is confounded with {other}: they make the same groups, so their effects on "
                    f"{name} cannot be told apart. Leave one out."
                )
        if not (fixed or target.cells) or _distinct(levels) > _MOST_COMPARED:
            continue
        given, wanted = (
            np.column_stack([_intercepts(target, table), *(one.weights for one in fixed)]),
            _indicators(levels),
        )
        if np.abs(wanted - given @ np.linalg.lstsq(given, wanted)[0]).max() < _DEPENDENT:
            treatments = listing(one.name for one in target.predictor.fixed.variables)
            raise DataError(
                f"{treatments} is confounded with {group}: each {group} has a treatment of its own, so their "
                f"effects on {name} cannot be told apart. That needs replicates of each treatment."
            )


def _check_varying(target: Target, design: Design, models: Sequence[Model]) -> None:
    name, table, model = target.key.name, design.table, models[0]
    changing = {column: table.changes(table.columns[column]) for column in target.predictor.columns}
    cause = listing(column for column, changes in changing.items() if changes.any())
    tables = filter(None, (one.drivers.events for one in models))
    sources = [source for one in tables if one.sources is not None for source in np.ravel(one.sources)]
    amounts = [amount for one in model.spec.triggers for amount in (*one.add, *one.multiply)]
    is_parameter = target.key.block.role is Role.PARAMETER
    is_in_event = name in amounts or (is_parameter and model.index(name) in sources)
    if target.key.block.role not in _MAY_VARY or name in model.delays or is_in_event:
        raise ModelError(
            f"{cause} changes within a series, but {name} cannot. Only a sigma, a detection, and a parameter "
            "that is no delay and is in no event can."
        )
    is_repeat = np.diff(table.times, prepend=np.nan) == 0
    for row in np.flatnonzero(is_repeat & np.any(list(changing.values()), axis=0) & is_parameter):
        raise DataError(
            f"{cause} differs between two counts at {table.times[row]:g} in one series, but {name} has one "
            "value at a time. Make those rows separate series, or put the effect on a detection or a sigma."
        )


def _plain(level: str) -> str:
    return "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")


def diagnose_design(design: Design) -> Iterator[Diagnostic]:
    """Treatments given to one unit alone (pseudoreplication; Hurlbert 1984), and slips of typing."""
    table, messages = design.table, dict[str, Code]()
    for target in design.targets:
        groups = {term.group: table.labels(term.factors) for term in target.predictor.random}
        factors = {name: table.labels([name]) for name in target.coding.levels if name != SERIES}
        for factor, levels in factors.items():
            units = {name: own for name, own in groups.items() if _distinct(own) == _distinct(own, levels)}
            if not units and not table.changes(levels).any():
                units = {SERIES: table.labels([SERIES])}
            for unit, own in sorted(units.items(), key=lambda pair: _distinct(pair[1]))[:1]:
                sizes = Counter(level for level, _ in set(zip(levels, own, strict=True)))
                if alone := sorted(level for level, size in sizes.items() if size == 1):
                    message = (
                        f"Only one {unit} has each of these levels of {factor}: {listing(alone)}. Its effect "
                        f"cannot be told from whatever else is peculiar to that {unit}. Merge the level with "
                        "another, or replicate it."
                    )
                    messages[message] = Code.UNREPLICATED
        for name, levels in (factors | groups).items():
            spellings = Counter(map(_plain, set(levels)))
            if alike := sorted(level for level in set(levels) if spellings[_plain(level)] > 1):
                message = (
                    f"{listing(alike)} are taken as different levels of {name}. If any differ only by a slip "
                    "of typing, correct them."
                )
                messages[message] = Code.LEVELS_ALIKE
    return (Diagnostic(code, message) for message, code in messages.items())
