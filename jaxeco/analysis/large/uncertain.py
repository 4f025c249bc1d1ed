"""A finding at a fit's estimates, with the same numbers for each of its draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco.analysis.skeleton import Finding
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Numbers
from jaxeco.core.axes.labelled import labelled
from jaxeco.core.errors import ModelError, unknown

ByDraw = Mapping[str, Float[np.ndarray, "draws ..."]]
LEVEL = 0.9  # of the intervals that are printed


class Uncertain(Finding):
    """`draws` has each number for every draw, with NaN where it has none. A model alone has none at all."""

    draws: ByDraw

    def _estimate(self, name: str) -> object:
        return getattr(self, name)

    @checked
    def interval(self, name: str, level: float = LEVEL) -> tuple[Numbers, Numbers]:
        """The lower and upper ends over a fit's draws, each in the shape of the number itself.

        Args:
            name: of the attribute, such as "rate" or "return_time"; for an elasticity, of the parameter.
            level: the share of the draws between the ends.
        """
        if not self.draws:
            raise ModelError("A model alone has no uncertainty. Ask this of a fit or a posterior.")
        if name not in self.draws:
            raise ModelError(unknown("quantity", name, self.draws))
        if not 0 < level < 1:
            raise ModelError(f"level must lie between 0 and 1, as 0.95 does, not {level}.")
        draws = np.asarray(self.draws[name])
        known = np.where(np.isnan(draws).all(0), np.inf, draws)
        ends = np.nanquantile(known, [(1 - level) / 2, (1 + level) / 2], axis=0, method="nearest")
        low, high = np.where(np.isnan(draws).all(0), np.nan, ends)
        axes = getattr(self._estimate(name), "axes", ())
        return labelled(low, axes), labelled(high, axes)

    def _with_interval(self, name: str) -> str:
        """For one number."""
        text = f"{self._estimate(name):.4g}"
        return text + " ({:.4g} to {:.4g})".format(*self.interval(name)) if self.draws else text

    def _columns(self, title: str, name: str) -> dict[str, np.ndarray]:
        """For a table with a row for each element."""
        ends = zip(("5%", "95%"), self.interval(name), strict=True) if self.draws else ()
        return {title: np.ravel(np.asarray(self._estimate(name)))} | {
            f"{title} {end}": np.ravel(own) for end, own in ends
        }

    def _fields(self) -> dict[str, Any]:
        fields = {name: value for name, value in super()._fields().items() if name not in ("draws", "model")}
        return fields | (
            {"intervals": {name: self.interval(name) for name in self.draws}} if self.draws else {}
        )
