"""Numbers of a study that are formulas of its other numbers, or of a series' own columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxeco.compiling.jit import Program
from jaxeco.core.arrays import Numbers
from jaxeco.core.axes.axis import element_names
from jaxeco.core.errors import DataError
from jaxeco.core.formulas.given import Formula, FormulaLike, as_formula, in_order, is_missing
from jaxeco.core.layout import Layout, Role
from jaxeco.core.names import is_traced
from jaxeco.counts.table import Counts
from jaxeco.study.effects.applied import Effects
from jaxeco.study.observation.model import Local
from jaxeco.study.series import Series, split_rows


class Tie(NamedTuple):
    name: str  # as the user gave it
    formula: Formula
    start: int = 0  # the place of the array that it gives, if it gives one


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ties:
    """Of one series, or of all on a leading axis. Each tie comes after those that it reads."""

    chosen: Int[Numbers, "*series slots"]  # the tie that fills each place, or -1
    columns: Float[Numbers, "*series columns"]
    ties: tuple[Tie, ...] = field(metadata={"static": True})
    column_names: tuple[str, ...] = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})

    @property
    def are_missing(self) -> bool:
        return any(is_missing(tie.formula) for tie in self.ties)

    def take(self, row: int) -> "Ties":
        return jax.tree.map(itemgetter(row), self)

    def applied(self, local: Local) -> Local:
        return _applied(self, local) if is_traced(self, local) else np.array(_compiled(self, local))

    def behind(self, row: int, slots: Sequence[int]) -> list[int]:
        """These places, and all those that their formulas read in that series."""
        found = set(slots)
        for number, tie in reversed(list(enumerate(self.ties))):
            if number in self.chosen[row, sorted(found)]:
                found.update(
                    slot for name in tie.formula.names for slot in self.layout.positions(name).tolist()
                )
        return sorted(found)


def completed(local: Local, ties: Ties | None, effects: Effects | None) -> Local:
    """A local vector with its effects and its formulas, each after whatever it reads."""
    if effects is not None:
        local = effects.applied(local, to_tied=False)
    if ties is not None:
        local = ties.applied(local)
    return local if effects is None else effects.applied(local, to_tied=True)


def _applied(ties: Ties, local: Local) -> Float[Array, "*rows slots"]:
    def one(local: Array, chosen: Array, *columns: Array) -> Array:
        known = dict(zip(ties.column_names, columns, strict=True))
        for number, (_, formula, start) in enumerate(ties.ties):
            value = formula(known | ties.layout.read(local, formula.names))
            if value.ndim:
                value = jnp.pad(value.ravel(), (start, local.size - start - value.size))
            local = jnp.where(chosen == number, value, local)
        return local

    # An easier version of a study may have further numbers, which no formula fills.
    extra = [(0, 0)] * (ties.chosen.ndim - 1) + [(0, local.shape[-1] - ties.chosen.shape[-1])]
    columns = (ties.columns[..., i] for i in range(len(ties.column_names)))
    signature = "(n),(n)" + ",()" * len(ties.column_names) + "->(n)"
    return jnp.vectorize(one, signature=signature)(
        local, jnp.pad(ties.chosen, extra, constant_values=-1), *columns
    )


_compiled = Program(_applied)


def tie_up(
    layout: Layout,
    given: Mapping[str, FormulaLike],
    owners: Shaped[np.ndarray, "series slots"],
    series: Sequence[Series],
    data: Counts,
) -> Ties | None:
    """`owners` has the name of the formula that fills each place, or ""."""
    columns = [name for name in data.columns if name not in layout.by_name]
    formulas, starts = {}, {}
    for name in (name for name in given if name in owners):
        block = layout.keys[np.argwhere(owners == name)[0, 1]].block
        is_whole = not any(map(name.startswith, element_names(block.name, block.shape)))
        elements = () if callable(given[name]) else layout.names
        shapes = dict.fromkeys([*elements, *columns], ()) | layout.shapes
        formulas[name] = as_formula(
            given[name], shapes, f"The formula for {name}", fills=block.shape if is_whole else ()
        )
        starts[name] = layout.starts[block]
    if not formulas:
        return None

    def ties_read(name: str) -> list[str]:
        slots = [slot for one in formulas[name].names for slot in layout.positions(one)]
        return sorted(set(owners[(owners == name).any(1)][:, slots].ravel()))

    order = in_order({name: ties_read(name) for name in formulas})
    read = [column for column in columns if any(column in formula.names for formula in formulas.values())]
    chosen, values = np.full(owners.shape, -1), np.ones((len(series), len(read)))
    parts = split_rows(data)
    for number, name in enumerate(order):
        chosen[owners == name] = number
        is_initial = (owners == name)[:, ~layout.has_role(Role.INITIAL)].sum() == 0
        for row in np.flatnonzero((owners == name).any(1)).tolist():
            own = series[row]
            for column in filter(read.__contains__, formulas[name].names):
                values[row, read.index(column)] = _value_in(own, parts[own.name], column, name, is_initial)
    return Ties(
        chosen, values, tuple(Tie(name, formulas[name], starts[name]) for name in order), tuple(read), layout
    )


def _value_in(series: Series, part: Counts, column: str, name: str, is_initial: bool) -> float:
    """The column's one value in this series. An initial value may instead take its entry at the start."""
    is_known, since_start = np.isfinite(part[column]), part.times - series.times[0]
    known, made = part[column][is_known], f"{name} is made from {column}, which"
    if not known.size:
        raise DataError(f"{made} is blank in series {series.name}. Fill it in.")
    if is_initial and since_start[is_known].min() < -series.slack and not series.starts_early:
        first = part.times[is_known].min()
        raise DataError(
            f"{made} is given at {first:g}, before the first count of series {series.name}. Start the run "
            f"there, with start={first:g} (--start {first:g}), or leave that row out."
        )
    if is_initial and np.ptp(known):
        known = part[column][is_known & (np.abs(since_start) <= series.slack)]
    if known.size and not np.ptp(known):
        return float(known[0])
    cure = "Give it in a row at that time" if is_initial else "Make it a covariate of the model"
    raise DataError(
        f"{made} has no one value {'at the start of' if is_initial else 'throughout'} series {series.name}. "
        f"{cure}; or, if the rows are separate trials, name the column that tells them apart, with "
        "je.read_counts(series=...) or --series."
    )
