"""An objective from a formula, for the command line.

It is a present value, with a constant rate of discount (Clark 1990).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.core.arrays import Quantity
from jaxeco.core.axes.species import Shapes, as_species
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.formulas.expressions import Expression
from jaxeco.core.formulas.given import as_formula
from jaxeco.core.formulas.of_a_model import readable
from jaxeco.core.model import Model
from jaxeco.core.names import NamedParams
from jaxeco.solve.trajectory import Trajectory

WAYS = ("total", "mean", "end")


@dataclass(frozen=True)
class FormulaObjective:
    """A total is an integral over time; for a map, a sum over the states from which its steps are taken."""

    formula: Expression
    over: str
    discount: float
    is_map: bool
    summed: tuple[str, ...] = ()  # the records that the run holds as sums since the time before
    shapes: Shapes = field(default_factory=dict, compare=False)

    @classmethod
    def of(
        cls, model: Model, text: str, over: str, discount: float, summed: Sequence[str] = ()
    ) -> "FormulaObjective":
        if over not in WAYS:
            raise ModelError(unknown("choice of --over", over, WAYS))
        formula = cast(Expression, as_formula(text, readable(model.spec), "The objective", model.species))
        return cls(
            formula,
            over,
            discount,
            model.step_length is not None,
            tuple(summed),
            readable(model.spec) | dict(model.species.arrays),
        )

    def _at_each_time(self, values: Mapping[str, Quantity]) -> Array:
        """A value with one axis more than its name has is one for each time."""
        is_timed = {name: np.ndim(value) > len(self.shapes.get(name, ())) for name, value in values.items()}
        if not any(is_timed.values()):
            return self.formula(values)
        return jax.vmap(self.formula, ({name: 0 if timed else None for name, timed in is_timed.items()},))(
            dict(values)
        )

    def __call__(self, run: Trajectory, p: NamedParams) -> Quantity:
        if self.summed:
            return self._by_intervals(run, p)
        times = np.asarray(run.times)
        read = [
            name for name in (*as_species(run.species).spans, *run.recorded) if name in self.formula.names
        ]
        known = {name: run[name] for name in read} | {"t": times}
        values = self._at_each_time(
            {name: known[name] if name in known else p[name] for name in self.formula.names}
        )
        values = values * np.exp(-self.discount * (times - times[0]))
        if self.over == "end":
            return values[-1]
        if self.is_map:
            total = values[:-1].sum()
            length = times.size - 1
        else:
            total = jnp.trapezoid(values, times)
            length = np.ptp(times)
        return total if self.over == "total" else total / length

    def _by_intervals(self, run: Trajectory, p: NamedParams) -> Quantity:
        """The midpoint rule, in which a sum stands for its mean rate over its interval."""
        times = np.asarray(run.times)
        lengths = np.ones(times.size - 1) if self.is_map else np.diff(times)

        def within(name: str) -> Quantity:
            if name in self.summed:
                return (run[name][1:].T / lengths).T
            if name not in ("t", *as_species(run.species).spans, *run.recorded):
                return jnp.broadcast_to(p[name], times.shape + self.shapes[name])[:-1]
            values = times if name == "t" else run[name]
            return values[:-1] if self.is_map else (values[:-1] + values[1:]) / 2

        values = self._at_each_time({name: within(name) for name in self.formula.names})
        values = values * jnp.exp(-self.discount * (within("t") - times[0]))
        if self.over == "end":
            return values[-1]
        return values @ lengths / (lengths.sum() if self.over == "mean" else 1)
