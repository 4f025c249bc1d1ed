"""How far a fitted system lies from a change of stability."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.checks.prediction import tails
from jaxeco.core.errors import ModelError, warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table


@dataclass(frozen=True, repr=False, eq=False)
class TippingPoint(Finding):
    """For each draw, the nearest value of a parameter at which coexistence gains or loses stability.

    `values` is NaN where there is none within `span`, and `distances` is `values` minus the draw's own.
    """

    parameter: str
    span: tuple[float, float]
    level: float
    values: Float[np.ndarray, " draws"]
    distances: Float[np.ndarray, " draws"]
    kinds: Shaped[np.ndarray, " draws"]
    notes: tuple[str, ...] = ()

    @property
    def found(self) -> float:
        """The share of draws that have such a point within the span."""
        return float(np.isfinite(self.values).mean())

    def _band(self, draws: Float[np.ndarray, " draws"]) -> list[float]:
        low, high = tails(self.level)
        return np.nanquantile(draws, [low, 0.5, high]).tolist() if self.found else [np.nan] * 3

    def _fields(self) -> dict[str, Any]:
        kinds, counts = np.unique(self.kinds[self.kinds != ""], return_counts=True)
        shares = dict(zip(kinds.tolist(), (counts / len(self.kinds)).tolist(), strict=True))
        bands = {"value": self._band(self.values), "distance": self._band(self.distances)}
        return {
            "parameter": self.parameter,
            "level": self.level,
            "found": self.found,
            "kinds": shares,
            **bands,
            "notes": self.notes,
        }

    def _parts(self) -> Iterator[Part]:
        summary = self.to_dict()
        kinds = ", ".join(f"{kind} {share:.0%}" for kind, share in summary["kinds"].items())
        title = (
            f"Stability changes for {self.parameter} between {self.span[0]:g} and {self.span[1]:g} in "
            f"{self.found:.0%} of {len(self.values)} draws"
        )
        rows = [
            [f"critical {self.parameter}", *summary["value"]],
            ["distance from the estimate", *summary["distance"]],
        ]
        low, high = (f"{100 * tail:g}%" for tail in tails(self.level))
        if self.found:
            yield from (f"{title} ({kinds}).", Table(["", low, "median", high], rows, 5))
        else:
            yield f"{title}."
        yield from self.notes


@on_skeleton
def tipping_point(
    model: Model,
    vectors: Float[np.ndarray, "draws numbers"],
    parameter: str,
    span: tuple[float, float],
    level: float,
    cycles: bool,
    caveats: Sequence[str] = (),
) -> TippingPoint:
    notes: list[str] = []
    if cycles and model.has_lags:
        raise ModelError("The cycles of a map with lags are not followed. Leave out cycles=True.")
    if cycles or model.period is not None:
        from jaxeco.analysis.bifurcations.cycle_boundary import cycle_boundary

        values, kinds, notes = cycle_boundary(model, vectors, parameter, span, cycles)
        warn_of(notes)
    else:
        from jaxeco.analysis.bifurcations.boundary import stability_boundary

        values, kinds = stability_boundary(model, vectors, parameter, span)
    distances = values - vectors[:, model.index(parameter)]
    return TippingPoint(parameter, span, level, values, distances, np.asarray(kinds), (*caveats, *notes))
