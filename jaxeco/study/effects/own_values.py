"""Each group's own value of a number, as a function of the estimates.

It is the mean, on the link's scale, over the group's periods. That takes in its treatments, and any larger
group that it is nested in. Other random effects are left at 0.
"""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.arrays import Estimates
from jaxeco.core.varying.link import IDENTITY, Link
from jaxeco.study.effects.design import Coefficient, Design, Target
from jaxeco.study.effects.numbers import block_of, members_of, slot_of
from jaxeco.study.parameters.unknowns import Unknowns

if TYPE_CHECKING:
    from scipy import sparse

ByLevel = Float[np.ndarray, "*draws levels"]


class OwnValues(NamedTuple):
    """Of one random coefficient: an intercept, or a slope."""

    coefficient: Coefficient
    group: str
    spread: str  # the name of its standard deviation
    levels: list[str]
    names: list[str]
    members: Int[np.ndarray, " levels"]  # the random effects themselves, among the unknowns
    link: Link
    intercepts: Int[np.ndarray, " levels"]  # among the unknowns; -1 for one that is held
    held: ByLevel
    weights: "sparse.csr_array"  # (levels, unknowns), of the shift from the intercept
    offsets: ByLevel  # from effects that are held
    averaging: "sparse.csr_array"  # (levels, periods)

    def _intercepts(self, values: Float[np.ndarray, "*draws unknowns"]) -> ByLevel:
        return np.where(self.intercepts >= 0, values[..., self.intercepts], self.held)

    def at(self, values: Float[np.ndarray, "*draws unknowns"]) -> ByLevel:
        shifts = (self.weights @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], -1)
        return np.asarray(self.link.shifted(self._intercepts(values), shifts + self.offsets))

    def gradients(self, values: Estimates) -> "sparse.csr_array":
        """On the link's scale."""
        rows = np.flatnonzero(self.intercepts >= 0)
        slopes = np.broadcast_to(self.link.slope(self._intercepts(np.asarray(values))), self.held.shape)
        return self.weights + _matrix(1 / slopes[rows], rows, self.intercepts[rows], self.weights.shape)


def _matrix(
    entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> "sparse.csr_array":
    from scipy import sparse

    return sparse.csr_array((entries, (rows, columns)), shape)


def own_values(unknowns: Unknowns, design: Design) -> Iterator[OwnValues]:
    """A number that is a formula has none, since its intercept differs within a group."""
    taken = Counter(unknowns.names)
    found = [
        _of(unknowns, design, target, one)
        for target in design.targets
        for one in design.coefficients[target.key.name]
        if one.term and (one.column or not unknowns.is_tied[:, slot_of(unknowns.layout, target)].any())
    ]
    taken.update(name for own in found for name in own.names)
    clashing = {own.coefficient.label for own in found if any(taken[name] > 1 for name in own.names)}
    for own in found:
        if (label := own.coefficient.label) in clashing:
            own = own._replace(names=[f"{label}[{own.group}={level}]" for level in own.levels])
        yield own


def _of(unknowns: Unknowns, design: Design, target: Target, own: Coefficient) -> OwnValues:
    assert own.term is not None
    table, layout, members = design.table, unknowns.layout, members_of(unknowns, design, own)
    periods = np.arange(table.series.size)

    def places(one: Coefficient) -> tuple[Int[np.ndarray, " periods"], Float[np.ndarray, " periods"]]:
        slots = layout.starts[block_of(one, design)] + table.periods * (one.name in design.passing)
        return unknowns.place[table.series, slots], unknowns.base[table.series, slots]

    codes = places(own)[0] - members[0]
    firsts, shape = np.unique(codes, return_index=True)[1], (members.size, unknowns.slot.size)
    shares = 1 / np.bincount(codes)[codes]
    weights, offsets = _matrix(np.zeros(0), codes[:0], codes[:0], shape), np.zeros(members.size)
    for one in design.coefficients[target.key.name]:
        place, held = places(one)
        if (place == place[firsts][codes]).all() and (one.column == own.column or not own.column):
            entries = shares * (1 if own.column else one.weights)
            weights += _matrix(entries * (place >= 0), codes, np.maximum(place, 0), shape)
            offsets += np.bincount(codes, entries * np.where(place < 0, held, 0))
    link, slot, rows = target.link, slot_of(layout, target), table.series[firsts]
    intercepts, held = unknowns.place[rows, slot], unknowns.base[rows, slot]
    if own.column:
        link, intercepts, held = IDENTITY, np.full(rows.size, -1), np.zeros(rows.size)
    elif unknowns.effects is not None:  # A series in which the number was fixed has no effects.
        lasting = unknowns.effects.lasting[[one.slot for one in unknowns.effects.actions].index(slot)]
        applies = (
            np.asarray(lasting)[rows].any(1) | (intercepts >= 0) | (own.name in design.passing)
        ).astype(float)
        weights, offsets = weights.multiply(applies[:, None]).tocsr(), offsets * applies
    levels = [str(unknowns.labels[i]) for i in members]
    names = [f"{own.label}[{level}]" for level in levels]
    averaging = _matrix(shares, codes, periods, (members.size, periods.size))
    spreads = {
        one.name: block.name
        for batch in design.batches
        for one, block in zip(batch.coefficients, batch.spreads, strict=True)
    }
    return OwnValues(
        own,
        own.term.group,
        spreads[own.name],
        levels,
        names,
        members,
        link,
        intercepts,
        held,
        weights,
        offsets,
        averaging,
    )
