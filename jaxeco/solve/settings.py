"""What the integrators are told."""

from dataclasses import dataclass, field, replace
from typing import Self, TypedDict

import jax

from jaxeco.core.arrays import IntegerLike, ScalarLike
from jaxeco.core.errors import ModelError
from jaxeco.core.names import is_traced
from jaxeco.solve.solvers import EXPLICIT, SECOND_OPINION, Solver, checked_solver

_LEAST_RTOL = 1e-14  # under this, rounding in float64 outweighs a step's error
_LEAST_HISTORY = 4  # steps, since the ring also holds the start and the step that is being tried
# A second opinion divides `rtol` by the first, but stays clear of rounding by not going under the second.
_TIGHTENING, _TIGHTEST = 100, 1e-12
# Its fewest steps trade time against the briefest pulse that is seen, which only a function of time can have.
_FEWEST_STEPS, _FEWEST_STEPS_WITH_TIME = 100.0, 2000.0
# Those tighter and shorter steps need higher limits: a factor and an addition on steps, a factor on history.
_STEPS_FACTOR, _EXTRA_STEPS, _HISTORY_FACTOR = 10, 10_000, 8


class SolverOptions(TypedDict, total=False):
    """The options of `simulate` that say how to solve, for the functions that pass them on."""

    rtol: float
    solver: Solver
    max_steps: int
    history_size: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """How to solve. The tolerance and the budget can change without recompiling."""

    rtol: ScalarLike = 1e-6
    budget: IntegerLike = 2**30  # a further limit on steps, with which a search drops hopeless values early
    fewest_steps: ScalarLike = 1.0  # over the whole run; a second opinion takes shorter steps
    solver: Solver = field(default=EXPLICIT, metadata={"static": True})
    max_steps: int = field(default=100_000, metadata={"static": True})
    history_size: int = field(default=1024, metadata={"static": True})
    control_tangents: bool = field(default=False, metadata={"static": True})  # as derivatives of the run need
    reverse: bool = field(default=False, metadata={"static": True})  # whether it is for that mode alone

    @classmethod
    def checked(
        cls, rtol: ScalarLike, solver: Solver = EXPLICIT, max_steps: int = 100_000, history_size: int = 1024
    ) -> Self:
        check_limits(rtol, max_steps, history_size)
        return cls(
            rtol, solver=checked_solver(solver), max_steps=int(max_steps), history_size=int(history_size)
        )

    @property
    def by_diffrax(self) -> bool:
        """Whether the steps must be diffrax's. The default solver may also run in our own loops."""
        return self.solver != EXPLICIT

    def reversed(self) -> Self:
        return replace(self, reverse=True)

    def for_second_opinion(self, uses_time: bool) -> Self:
        """diffrax's steps, tighter and shorter. Only a function of time can hide a pulse between them."""
        return replace(
            self,
            rtol=max(float(self.rtol) / _TIGHTENING, min(float(self.rtol), _TIGHTEST)),
            fewest_steps=_FEWEST_STEPS_WITH_TIME if uses_time else _FEWEST_STEPS,
            solver=self.solver if self.by_diffrax else SECOND_OPINION,
            max_steps=min(_STEPS_FACTOR * self.max_steps + _EXTRA_STEPS, 2**31 - 1),
            history_size=_HISTORY_FACTOR * self.history_size,
        )


def check_limits(rtol: ScalarLike, max_steps: int, history_size: int) -> None:
    if not is_traced(rtol) and not _LEAST_RTOL <= rtol < 1:
        raise ModelError(f"rtol must be at least 1e-14 and below 1, not {rtol}.")
    if not (1 <= max_steps < 2**31 and history_size >= _LEAST_HISTORY):
        raise ModelError("max_steps must be from 1 to 2 billion, and history_size at least 4.")
