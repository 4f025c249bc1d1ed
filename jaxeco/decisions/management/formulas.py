"""An objective from a formula, for the command line.

It is a present value, with a constant rate of discount (Clark 1990).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxeco.core.arrays import Quantity
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.formulas.expressions import Expression, compile_expression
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

    @classmethod
    def of(
        cls, model: Model, text: str, over: str, discount: float, summed: Sequence[str] = ()
    ) -> "FormulaObjective":
        if over not in WAYS:
            raise ModelError(unknown("choice of --over", over, WAYS))
        names = [*model.species, *model.layout.by_name, *model.spec.covariates, *model.spec.records, "t"]
        return cls(
            compile_expression(text, names), over, discount, model.step_length is not None, tuple(summed)
        )

    def __call__(self, run: Trajectory, p: NamedParams) -> Quantity:
        if self.summed:
            return self._by_intervals(run, p)
        times = np.asarray(run.times)
        read = [name for name in (*run.species, *run.recorded) if name in self.formula.names]
        known = {name: run[name] for name in read} | {"t": times}
        values = self.formula(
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
                return run[name][1:] / lengths
            if name not in ("t", *run.species, *run.recorded):
                return jnp.broadcast_to(p[name], times.shape)[:-1]
            values = times if name == "t" else run[name]
            return values[:-1] if self.is_map else (values[:-1] + values[1:]) / 2

        values = self.formula({name: within(name) for name in self.formula.names})
        values = values * jnp.exp(-self.discount * (within("t") - times[0]))
        if self.over == "end":
            return values[-1]
        return values @ lengths / (lengths.sum() if self.over == "mean" else 1)
