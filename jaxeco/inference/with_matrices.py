"""The part of a result that tells of its arrays, and of what is asked of many species or stages."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxeco.analysis.large.growth import Growth, growth_over
from jaxeco.analysis.large.resilience import Resilience, resilience_over
from jaxeco.batch.scenario import Change
from jaxeco.checks.calls import repeatable
from jaxeco.checks.matrices import Matrix
from jaxeco.checks.prediction import tails
from jaxeco.core.arguments.checking import checked
from jaxeco.core.axes.axis import MOST_LISTED, Shape, axes_of
from jaxeco.core.axes.labelled import labelled
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.layout import Role
from jaxeco.counts.table import Label
from jaxeco.inference.with_effects import WithEffects
from jaxeco.study.unobserved.units import Unit


class WithMatrices(WithEffects):
    if TYPE_CHECKING:  # A fit and a posterior each have their own.

        def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]: ...

    @property
    def matrices(self) -> list[str]:
        """The parameters with one or two axes of which anything was estimated, the matrices first."""
        study = self._study
        blocks = dict.fromkeys(key.block for key in study.unknowns.keys if key.block.role is Role.PARAMETER)
        shown = [
            one for one in blocks if len(one.shape) in (1, 2) and one.name not in dict(study.model.spec.terms)
        ]
        return [one.name for one in sorted(shown, key=lambda one: -len(one.shape))]

    def _shrinkage_scale(self, name: str) -> float | None:
        study = self._study
        if name not in study.penalty.shrunk:
            return None
        return float(study.roughness[name] * study.packed.transform.unit[study.penalty.places[name][0]])

    def _shrinkage_lines(self) -> Iterator[str]:
        study = self._study
        for name in study.penalty.shrunk:
            count = study.penalty.places[name].size
            left = count - study.shrinkage[name]
            yield (
                f"{count} elements of {name} are shrunk by a normal prior with an estimated sd of "
                f"{self._shrinkage_scale(name):.3g}, which leaves {left:.1f} effective parameters. "
                "Their intervals hold on average; a large element among many zeros is drawn too near 0."
            )

    @cached_property
    def _many(self) -> dict[str, list[str]]:
        """With the elements of each long labelled array."""
        arrays = dict[str, list[str]]()
        for key in self._study.unknowns.keys:
            whole = key.block.name if isinstance(key.block.shape, Shape) else key.block.name.partition("[")[0]
            if self._study.model.species.arrays and whole != key._replace(series=None).name:
                arrays.setdefault(whole, []).append(key.name)
        long = {title: names for title, names in arrays.items() if len(names) > MOST_LISTED}
        hidden = {name for names in long.values() for name in names}
        return long | {title: names for title, names in super()._many.items() if hidden.isdisjoint(names)}

    @checked
    @repeatable
    def matrix(self, name: str | None = None, *, series: Label | None = None, level: float = 0.95) -> Matrix:
        """An array parameter in its own shape, with its intervals. Its plot is a heat map.

        Args:
            name: of the parameter; by default, the first matrix.
            series: the name of one, if the array is separate in each.
            level: of the intervals.
        """
        tails(level)
        study, known = self._study, self.matrices
        if not known:
            raise ModelError("No array parameter was estimated. The table of estimates has every number.")
        if (name := name or known[0]) not in known:
            raise ModelError(unknown("estimated array", name, known))
        unknowns, slots = study.unknowns, study.unknowns.layout.positions(name)
        row = study.row(series) if series is not None or unknowns.varies(name) else 0
        places, intervals = unknowns.place[row, slots], self.intervals(level)
        values = np.where(places >= 0, self._values[places], unknowns.local(self._values, row)[slots])
        ends = [
            intervals[study.names[place]] if place >= 0 else (own, own)
            for place, own in zip(places, values, strict=True)
        ]
        shape = unknowns.layout.shape_of(name)
        estimates, lower, upper, is_estimated = (
            labelled(own.reshape(shape), axes_of(shape)) for own in (values, *np.transpose(ends), places >= 0)
        )
        return Matrix(
            name, axes_of(shape), estimates, lower, upper, is_estimated, level, self._shrinkage_scale(name)
        )

    @checked
    @repeatable
    def resilience(
        self,
        *,
        series: Label | None = None,
        unit: Unit | None = None,
        change: Mapping[str, Change] | None = None,
        draws: int = 400,
        seed: int = 0,
    ) -> Resilience:
        """`je.resilience` at the estimates, with `.interval(name)` for each of its numbers.

        Args:
            series, unit, change: as in `stability`.
            draws: how many of the parameters to take.
            seed: of the random numbers.
        """
        return resilience_over(*self._ensemble(series, unit, change, draws, seed))

    @checked
    @repeatable
    def asymptotic_growth(
        self,
        *,
        series: Label | None = None,
        unit: Unit | None = None,
        change: Mapping[str, Change] | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> Growth:
        """`je.asymptotic_growth` at the estimates, with `.interval(name)` for each of its numbers.

        Args:
            series, unit, change: as in `stability`.
            draws: how many of the parameters to take.
            seed: of the random numbers.
        """
        return growth_over(*self._ensemble(series, unit, change, draws, seed))
