"""What the data can tell: the information matrix, read for parameters that it does not determine.

Parameters are locally identifiable where that matrix has full rank (Rothenberg 1971). Its null directions
name those that trade off.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxeco.core.arrays import Free
from jaxeco.core.errors import listing
from jaxeco.core.layout import OF_GROUPS
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.core.results.presentation import Part, Table
from jaxeco.core.results.result import Diagnosed
from jaxeco.study.matrices.algebra import Matrix, correlation_form, scaled
from jaxeco.study.matrices.axes import Axes, principal_axes
from jaxeco.study.matrices.covariance import NULL, Covariance
from jaxeco.study.study import Study

_NEARLY_NULL = 1e-4  # one that makes a combination 100 times as uncertain as its members would be alone
_FAR = 30.0  # in free coordinates: as far along a ridge as any fit goes
_VAGUE = 2.0  # a standard error in free coordinates: for a positive parameter, a factor of 50 either way
_VAGUE_SIGNED = 10 * _VAGUE  # in typical sizes: a wide interval around 0 can still describe such a parameter
# How much of a direction a parameter must hold to be named in it: more than rounding, or a clear part.
_IN_NULL, _IN_RIDGE = 1e-4, 0.2
_LINKED = 0.02  # the cosine, within those directions, above which two parameters are in one group


def _groups(directions: Axes, least: float) -> list[Int[np.ndarray, " _"]]:
    """The sets of parameters that these directions tie together."""
    norms = np.sqrt(directions.squares_by_unknown)
    is_left, groups = norms > least, []
    while is_left.any():
        group = [int(is_left.argmax())]
        is_left[group] = False
        for i in takewhile(lambda _: is_left.any(), group):  # It grows meanwhile.
            overlaps = directions.combined(directions.projections(1.0 * (np.arange(norms.size) == i)))
            linked = np.flatnonzero(is_left & (np.abs(overlaps) > _LINKED * norms[i] * norms))
            is_left[linked] = False
            group += linked.tolist()
        groups.append(np.sort(group))
    return groups


def is_determined(gradient: Free, information: Matrix, covariance: Covariance) -> bool:
    """Whether a function stays level along every ridge, and reads nothing that is held at a limit."""
    is_held = covariance.variances == 0
    if np.abs(gradient[is_held]).sum() > _IN_NULL * np.abs(gradient).sum():
        return False
    correlations, sizes = correlation_form(scaled(information, ~is_held))
    values, axes = principal_axes(correlations)
    own = gradient * ~is_held / sizes
    return bool(np.linalg.norm(axes.projections(own)[values <= NULL]) <= _IN_NULL * np.linalg.norm(own))


@dataclass(frozen=True, repr=False, eq=False)
class Identifiability(Diagnosed):
    """Which parameters the data determine.

    Attributes:
        inseparable: groups of parameters of which only combinations affect the counts.
        no_effect: parameters that do not affect the counts at all.
        vague: groups (often of one) that do affect them, too little to be estimated.
        precision: each parameter's standard error as a fraction of its value (of its typical size, if it
            may change sign; in log odds, if bounded on both sides); infinite if inseparable.
        open: for any other whose interval has an open end, which end that is.
    """

    inseparable: tuple[tuple[str, ...], ...]
    no_effect: tuple[str, ...]
    vague: tuple[tuple[str, ...], ...]
    precision: dict[str, float]
    open: dict[str, str] = field(default_factory=dict)
    _noise: tuple[str, ...] = ()  # One kind of noise often explains all, which is no defect.

    @property
    def undetermined(self) -> tuple[str, ...]:
        grouped = (name for group in (*self.inseparable, *self.vague) for name in group)
        return (*self.no_effect, *grouped, *self.open)

    @property
    def ok(self) -> bool:
        return not self.undetermined

    @property
    def notes(self) -> list[str]:
        """Of noise that the counts do not need."""
        faint = [group[0] for group in self.vague if len(group) == 1 and group[0] in self._noise]
        return (
            [f"The counts say little about {listing(faint)}, which may be at the limit of its range."]
            if faint
            else []
        )

    def _diagnose(self) -> Iterator[Diagnostic]:
        for group in self.inseparable:
            yield Diagnostic(
                Code.INSEPARABLE,
                f"{' and '.join(group) if len(group) < 3 else listing(group)} are inseparable: "
                "the data determine only a combination of them. Fix one, or give it a prior.",
            )
        if self.no_effect:
            yield Diagnostic(
                Code.NO_EFFECT,
                f"The counts do not depend on {listing(self.no_effect)}, which cannot be estimated. Fix it.",
            )
        for group in (group for group in self.vague if len(group) > 1):
            yield Diagnostic(
                Code.POORLY_DETERMINED,
                f"{listing(group)} trade off against each other, and are poorly determined. Fix one, or "
                "see their profiles.",
            )
        if alone := [group[0] for group in self.vague if len(group) == 1 and group[0] not in self._noise]:
            yield Diagnostic(
                Code.POORLY_DETERMINED,
                f"Poorly determined, or at a limit of the range: {listing(alone)}. Quote the interval, "
                "and not the estimate.",
            )
        if self.open:
            yield Diagnostic(
                Code.POORLY_DETERMINED,
                f"The likelihood levels off, so the data set no limit on one side: "
                f"{listing(f'{name} is {end}' for name, end in self.open.items())}. Quote the interval, and "
                "not the estimate or its standard error.",
            )

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"ok": self.ok}

    def _parts(self) -> Iterator[Part]:
        verdicts = dict.fromkeys(self.no_effect, "no effect")
        verdicts |= {name: "inseparable" for group in self.inseparable for name in group}
        verdicts |= {name: "poorly determined" for group in self.vague for name in group}
        verdicts |= self.open
        rows = [
            [name, error if np.isfinite(error) else None, verdicts.get(name, "determined")]
            for name, error in self.precision.items()
        ]
        yield Table(["parameter", "relative error", "verdict"], rows, 3)
        yield from self.notes


def assess(study: Study, information: Matrix) -> Identifiability:
    """Read the Fisher information, given in free coordinates."""
    names, is_real = study.names, study.packed.transform.is_real
    correlations, sizes = correlation_form(information)
    values, axes = principal_axes(correlations)
    errors = (
        np.sqrt(axes.stretched(np.where(values > NULL, values, np.inf) ** -0.5).squares_by_unknown) / sizes
    )
    null = axes.stretched(values <= NULL)
    # A parameter that stays within its error however far the others go along a ridge is off that ridge.
    moves = np.sqrt(null.in_units(1 / sizes).orthonormal().squares_by_unknown)
    groups = _groups(null.in_units(_FAR * moves > np.minimum(errors, 1)), _IN_NULL)
    for group in groups:
        errors[group] = np.inf
    is_named = ~study.unknowns.is_random  # A random effect is always held by its spread.
    groups = [group[is_named[group]] for group in groups]
    vague = np.isfinite(errors) & (errors > study.leeways * np.where(is_real, _VAGUE_SIGNED, _VAGUE))
    # What describes groups that do not differ has no effect, but that is a finding and no defect.
    is_idle = study.unknowns.has_role(*OF_GROUPS)
    idle = [group for group in groups if group.size == 1 and is_idle[group[0]]]
    vague &= is_named
    ridges = _groups(axes.stretched((values > NULL) & (values < _NEARLY_NULL)), _IN_RIDGE)
    ridges = [group[vague[group]] for group in ridges if vague[group].sum() > 1]
    alone = np.setdiff1d(np.flatnonzero(vague), np.concatenate([[], *ridges]))

    def named(group: Iterable[int]) -> tuple[str, ...]:
        return tuple(names[i] for i in group)

    return Identifiability(
        tuple(named(group) for group in groups if group.size > 1),
        named(group[0] for group in groups if group.size == 1 and not is_idle[group[0]]),
        (*map(named, ridges), *(named([i]) for i in alone), *map(named, idle)),
        dict(zip(names, errors[is_named].tolist(), strict=False)),
        _noise=named(np.flatnonzero(study.unknowns.is_noise)),
    )
