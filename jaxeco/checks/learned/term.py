"""`fit.term()`: a learned curve, with its band over the range that the data visited.

The band is the Bayesian one of a penalised spline (Wahba 1983), mixed over the plausible penalties.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxeco.checks.learned.forms import Band, Form, Points, usual_forms
from jaxeco.checks.learned.visits import Visits, visits
from jaxeco.checks.prediction import quantile_band
from jaxeco.compiling.jit import Program
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Estimates, Free, Numbers, NumbersLike, ParameterSets
from jaxeco.core.errors import ModelError, listing, unknown
from jaxeco.core.names import as_numbers
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.core.results.presentation import Part, Table
from jaxeco.core.results.result import Diagnosed
from jaxeco.core.terms.curves import value_of
from jaxeco.core.terms.unknown import Unknown, size_name
from jaxeco.counts.table import Label
from jaxeco.study.parameters.transform import Transform
from jaxeco.study.study import Study

Curves = Callable[
    [ParameterSets], Float[np.ndarray, "draws points"]
]  # the function, for draws of the parameters
# Draws of the curve. The flag says that it keeps its sign, so that its logarithm may be taken.
CurveDraws = Callable[[Curves, bool], Float[np.ndarray, "draws points"]]

_NUDGE = 1e-5  # of a free coordinate, for a difference
_POINTS, _ROWS = 101, 7  # that draw a smooth curve, and that are printed
_BEYOND, _SLIVER = 0.15, 0.3  # of a span: how far visits may pass it, and how much of it they must reach


@dataclass(frozen=True, repr=False, eq=False)
class LearnedTerm(Diagnosed):
    """Call it for the curve at any inputs; `band(x)` gives its lower end, middle and upper end there.

    Attributes:
        x: inputs over the range that the fitted path visited; `lower`, `estimate` and `upper` go with them.
        visited: the inputs at the censuses.
        forms: the usual formulas by name, the nearest first, each with `within`, `miss` and `values`.
        held: of several inputs, the values of the others, by their position.
    """

    name: str
    x: Points
    lower: Points
    estimate: Points
    upper: Points
    level: float
    visited: Points
    forms: dict[str, Form]
    effective_parameters: float
    held: dict[int, float]
    _diagnostics: Sequence[Diagnostic]
    _band: Callable[[Points], Band]

    @checked
    def band(self, x: NumbersLike) -> Float[np.ndarray, "3 ..."]:
        """The lower end, middle and upper end of the curve.

        Args:
            x: the inputs, of any shape.
        """
        points = np.asarray(as_numbers("x", x))
        return self._band(points.ravel()).reshape(3, *points.shape)

    def __call__(self, x: NumbersLike) -> Float[np.ndarray, "..."]:
        return self.band(x)[1]

    @property
    def within(self) -> list[str]:
        """The usual forms that lie wholly within the band."""
        return [name for name, form in self.forms.items() if form.within]

    def _diagnose(self) -> Sequence[Diagnostic]:
        return self._diagnostics

    def _fields(self) -> dict[str, Any]:
        forms = {name: form._asdict() | {"within": form.within} for name, form in self.forms.items()}
        return super()._fields() | {"forms": forms}

    def _parts(self) -> Iterator[Part]:
        shown = np.linspace(0, self.x.size - 1, _ROWS).round().astype(int)
        curve = np.column_stack([self.x, self.lower, self.estimate, self.upper])[shown].tolist()
        forms = [
            [
                name,
                form.formula,
                form.within,
                form.miss,
                ", ".join(f"{k} = {v:.4g}" for k, v in form.values.items()),
            ]
            for name, form in self.forms.items()
        ]
        held = "".join(f"; input {place} is held at {value:.4g}" for place, value in self.held.items())
        yield (
            f"{self.name}(x) with its {self.level:.0%} band, over the range that the data visited "
            f"({self.effective_parameters:.1f} effective parameters{held})"
        )
        yield Table(["x", "lower", "estimate", "upper"], curve, 4)
        yield f"Usual forms within the band: {listing(self.within)}. A miss of 1 touches its edge."
        yield Table(["form", "formula", "within", "miss", "values"], forms, 3)


def effective_parameters(study: Study, name: str) -> float:
    own = [one for one in (name, size_name(name)) if one in study.model.layout.by_name]
    return sum(study.unknowns.find("terms", one).size for one in own) - study.shrinkage.get(name, 0.0)


@partial(Program, static=1)
def _curves(
    term: Unknown, inputs: Visits, coefficients: Float[Array, "draws _"], sizes: Float[Array, " draws"]
) -> Float[Numbers, "draws points"]:
    return jax.vmap(partial(value_of, term, inputs))(coefficients, sizes)


def by_delta_method(
    transform: Transform, mixture: Sequence[tuple[Free, ParameterSets]], curves_of: Curves, keeps_sign: bool
) -> Float[np.ndarray, "draws points"]:
    """From optima, each with normal deviations. Coefficients that far off would leave their bent ridges."""
    parts = []
    for free, deviations in mixture:
        steps = _NUDGE * np.eye(free.size)
        curves = curves_of(transform.values(free + np.vstack([0 * free, steps, -steps])))
        best, (ahead, behind) = curves[0], np.split(curves[1:], 2)
        changes = np.vstack([deviations, -deviations]) @ (ahead - behind) / (2 * _NUDGE)
        with np.errstate(all="ignore"):
            parts.append(best * np.exp(np.nan_to_num(changes / best)) if keeps_sign else best + changes)
    return np.concatenate(parts)


def _chosen(study: Study, name: str | None) -> tuple[str, Unknown]:
    if not (terms := dict(study.model.spec.terms)):
        raise ModelError(f"{study.model.name} has no unknown function. Declare one with je.Unknown.")
    if name is None and len(terms) > 1:
        raise ModelError(f"Name one of the unknown functions: {listing(terms)}.")
    if (name := name or next(iter(terms))) not in terms:
        raise ModelError(unknown("unknown function", name, terms))
    return name, terms[name]


def _span_diagnostics(name: str, term: Unknown, path: Visits) -> Iterator[Diagnostic]:
    for (low, high), inputs in zip(term.spans, path.T, strict=True):
        first, last = (np.array([inputs.min(), inputs.max()]) - low) / (high - low)
        is_beyond = first < -_BEYOND or last > 1 + _BEYOND
        if is_beyond or last - (0 if term.zero_at_zero else first) < _SLIVER:
            yield Diagnostic(
                Code.TERM_SPAN,
                f"The data visit {name} from {inputs.min():.3g} to {inputs.max():.3g}, but its span is "
                f"{low:g} to {high:g}, so it "
                f"{'cannot bend outside that' if is_beyond else 'can hardly bend among them'}, and its band "
                "is too narrow. Give it a span like theirs, and fit again.",
            )


def learned_term(
    study: Study,
    values: Estimates,
    name: str | None,
    series: Label | None,
    along: int,
    level: float,
    draws_for: Callable[[str], CurveDraws],
    diagnostics: Sequence[Diagnostic],
) -> LearnedTerm:
    (name, term), model = _chosen(study, name), study.model
    if along not in range(len(term.spans)):
        raise ModelError(
            f"along is the position of an input of {name}, from 0 to {len(term.spans) - 1}, not {along!r}."
        )
    slots = model.positions(name)
    size = None if term.is_linear else model.index(size_name(name))
    is_shared = not np.ptp(study.unknowns.place[:, [*slots, size or slots[0]]], axis=0).any()
    is_shared &= not any(study.unknowns.has_effects(one) for one in (name, size_name(name)))
    rows = range(len(study.series)) if series is None and is_shared else [study.row(series)]
    path, censuses = map(
        np.concatenate, zip(*(visits(study, values, row, name) for row in rows), strict=True)
    )
    centre, draws_of = np.median(path, axis=0), draws_for(name)

    def band(x: Points) -> Band:
        inputs = np.where(np.arange(centre.size) == along, x[:, None], centre)

        def curves_of(draws: ParameterSets) -> Float[np.ndarray, "draws points"]:
            local = study.unknowns.local(draws, rows[0])
            sizes = np.ones(len(local)) if size is None else local[:, size]
            return np.asarray(_curves(term, inputs, local[:, slots], sizes))

        keeps_sign = term.positive or (term.is_monotone and term.zero_at_zero)
        return quantile_band(draws_of(curves_of, keeps_sign), level)

    x = np.linspace(path[:, along].min(), path[:, along].max(), _POINTS)
    # Where the path lingers, as near 0, the curve is known in more detail than an even grid shows.
    judged = np.union1d(x, np.quantile(path[:, along], np.linspace(0, 1, 51)))
    forms = usual_forms(judged, band(judged), term.zero_at_zero and along == 0) if np.ptp(x) else {}
    lower, estimate, upper = band(x)
    held = {place: float(value) for place, value in enumerate(centre) if place != along}
    diagnostics = [*diagnostics, *_span_diagnostics(name, term, path)]
    count = effective_parameters(study, name)
    return LearnedTerm(
        name, x, lower, estimate, upper, level, censuses[:, along], forms, count, held, diagnostics, band
    )
