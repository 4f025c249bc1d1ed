"""What the data can tell: the information matrix, read for parameters that it does not determine.

Parameters are locally identifiable where that matrix has full rank (Rothenberg 1971). Its null directions
name those that trade off.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.arrays import TINY, Curvature, Free
from jaxeco.core.errors import listing
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.core.results.presentation import Part, Table
from jaxeco.core.results.result import Diagnosed
from jaxeco.study.study import Study

_NULL = 1e-11  # an eigenvalue of the information in correlation form; exact trade-offs sit at rounding level
_NEARLY_NULL = 1e-4  # one that makes a combination 100 times as uncertain as its members would be alone
_FAR = 30.0  # in free coordinates: as far along a ridge as any fit goes
_VAGUE = 2.0  # a standard error in free coordinates: for a positive parameter, a factor of 50 either way
_VAGUE_SIGNED = 10 * _VAGUE  # in typical sizes: a wide interval around 0 can still describe such a parameter
# How much of a direction a parameter must hold to be named in it: more than rounding, or a clear part.
_IN_NULL, _IN_RIDGE = 1e-4, 0.2
_LINKED = 0.02  # the cosine, within those directions, above which two parameters are in one group


def _correlation_form(
    matrix: Curvature,
) -> tuple[Float[np.ndarray, "unknowns unknowns"], Float[np.ndarray, " unknowns"]]:
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    sizes = np.where(sizes > 0, sizes, 1)
    return np.asarray(matrix) / sizes / sizes[:, None], sizes


def _groups(
    directions: Float[np.ndarray, "unknowns directions"], least: float
) -> list[Int[np.ndarray, " _"]]:
    """The sets of parameters that these directions (columns) tie together."""
    if not directions.size:
        return []
    from scipy.sparse.csgraph import connected_components

    projector = np.abs(directions @ directions.T)
    involved = np.diag(projector) > least**2
    norms = np.sqrt(np.maximum(np.diag(projector), TINY))
    linked = (projector / norms / norms[:, None] > _LINKED) & involved & involved[:, None]
    labels = connected_components(linked, directed=False)[1]
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels[involved])]


def covariance(curvature: Curvature, information: Curvature) -> Float[np.ndarray, "unknowns unknowns"] | None:
    """The inverse of `curvature` in the directions that `information` determines; None if it is no peak."""
    scaled, sizes = _correlation_form(information)
    values, vectors = np.linalg.eigh(scaled)
    basis = vectors[:, values > _NULL] / sizes[:, None]
    try:
        root = np.linalg.solve(np.linalg.cholesky(basis.T @ curvature @ basis), basis.T)
    except np.linalg.LinAlgError:
        return None
    return root.T @ root if np.isfinite(root).all() else None


def is_determined(gradient: Free, information: Curvature, covariance: Curvature) -> bool:
    """Whether a function stays level along every ridge, and reads nothing that is held at a limit."""
    is_held = np.diag(covariance) == 0
    if np.abs(gradient[is_held]).sum() > _IN_NULL * np.abs(gradient).sum():
        return False
    scaled, sizes = _correlation_form(information[np.ix_(~is_held, ~is_held)])
    values, vectors = np.linalg.eigh(scaled)
    own = gradient[~is_held] / sizes
    return bool(np.linalg.norm(own @ vectors[:, values <= _NULL]) <= _IN_NULL * np.linalg.norm(own))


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


def assess(study: Study, information: Curvature) -> Identifiability:
    """Read the Fisher information, given in free coordinates."""
    names, is_real = study.names, study.packed.transform.is_real
    scaled, sizes = _correlation_form(information)
    values, vectors = np.linalg.eigh(scaled)
    errors = np.sqrt((vectors[:, values > _NULL] ** 2 / values[values > _NULL]).sum(1)) / sizes
    null = vectors[:, values <= _NULL]
    # A parameter that stays within its error however far the others go along a ridge is off that ridge.
    moves = np.linalg.norm(np.linalg.qr(null / sizes[:, None])[0], axis=1)
    groups = _groups(null * (_FAR * moves > np.minimum(errors, 1))[:, None], _IN_NULL)
    for group in groups:
        errors[group] = np.inf
    vague = np.isfinite(errors) & (errors > np.where(is_real, _VAGUE_SIGNED, _VAGUE))
    ridges = _groups(vectors[:, (values > _NULL) & (values < _NEARLY_NULL)], _IN_RIDGE)
    ridges = [group[vague[group]] for group in ridges if vague[group].sum() > 1]
    alone = np.setdiff1d(np.flatnonzero(vague), np.concatenate([[], *ridges]))

    def named(group: Iterable[int]) -> tuple[str, ...]:
        return tuple(names[i] for i in group)

    return Identifiability(
        tuple(named(group) for group in groups if group.size > 1),
        named(group[0] for group in groups if group.size == 1),
        (*map(named, ridges), *(named([i]) for i in alone)),
        dict(zip(names, errors.tolist(), strict=True)),
        _noise=named(np.flatnonzero(study.unknowns.is_noise)),
    )
