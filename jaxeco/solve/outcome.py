"""What the integrators are told, and what they answer."""

import enum
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.model import Model
from jaxeco.core.names import is_traced


class Status(enum.IntEnum):
    """How a run ended."""

    OK = 0
    TOO_MANY_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3
    NEGATIVE = 4
    HISTORY_FULL = 5
    BAD_VALUES = 6
    BAD_TIMES = 7
    NOT_COVERED = 8


_STIFF = 'use solver="stiff" (--solver stiff)'
_ADVICE = {
    Status.TOO_MANY_STEPS: (
        "the solver ran out of steps. If some processes are much faster than others, the model is stiff: "
        f"{_STIFF}. Otherwise shorten the run, or raise max_steps where it is an option"
    ),
    Status.STALLED: (
        "the steps became too small to go on. A population may be growing without bound, or being driven "
        f"through zero (see `scale`); if the model is stiff, {_STIFF}"
    ),
    Status.NOT_FINITE: (
        "the model's function overflowed or gave NaN. Look for growth without bound, a division by zero, or "
        'an absent species that is given a rate (it needs scale="natural")'
    ),
    Status.NEGATIVE: (
        "an abundance became negative. Check the parameters and any removals; if this state may be negative, "
        'build the model with scale={name: "signed"}'
    ),
    Status.HISTORY_FULL: "more past steps are needed than the history buffer holds. Raise history_size",
    Status.BAD_VALUES: "a parameter or initial value is not finite or lies outside its bounds",
    Status.BAD_TIMES: "the times must be finite and ascending, and for a map must fall on its steps",
    Status.NOT_COVERED: "a covariate or a tabulated history does not cover the run. Extend it",
}


class Path(NamedTuple):
    """A solution at the requested times, and where the solver stopped. Unreached rows hold NaN."""

    values: Any
    log_values: Any
    status: Any
    last_time: Any
    last_state: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """How to solve. The tolerance and the budget can change without recompiling."""

    rtol: Any = 1e-6
    budget: Any = 2**30  # a further limit on steps, with which a search gives up on hopeless values early
    solver: str = field(default="explicit", metadata={"static": True})
    max_steps: int = field(default=100_000, metadata={"static": True})
    history_size: int = field(default=1024, metadata={"static": True})

    @classmethod
    def checked(
        cls,
        model: Model,
        rtol: Any,
        solver: str = "explicit",
        max_steps: int = 100_000,
        history_size: int = 1024,
    ) -> "Settings":
        check_settings(model, rtol, solver, max_steps, history_size)
        return cls(rtol, solver=solver, max_steps=int(max_steps), history_size=int(history_size))


def check_settings(model: Model, rtol: Any, solver: str, max_steps: int, history_size: int) -> None:
    if solver not in ("explicit", "stiff"):
        raise ModelError(unknown("solver", solver, ("explicit", "stiff")))
    if solver == "stiff" and model.delays:
        raise ModelError(
            "There is no stiff solver for delay equations. Raise max_steps and history_size instead."
        )
    if not is_traced(rtol) and not 1e-14 <= rtol < 1:
        raise ModelError(f"rtol must be at least 1e-14 and below 1, not {rtol}.")
    if not (1 <= max_steps < 2**31 and history_size >= 4):
        raise ModelError("max_steps must be from 1 to 2 billion, and history_size at least 4.")


def explain(model: Model, status: Any, time: Any, state: Any, start: Any) -> str:
    """A failure in words, with the time, the state and the parameters."""
    where = f"t = {float(time):.8g}"
    if model.step_length is not None:
        where = f"step {round(float(time - start) / model.step_length)} ({where})"
    advice = _ADVICE[Status(int(status))]
    if model.delays:
        advice = advice.replace(_STIFF, "slow its fastest process")
    count = min(len(model.names) - len(model.species), 30)
    return (
        f"The run of {model.name} failed at {where}: {advice}.\n"
        f"State: {_assignments(model.species, state)}\n"
        f"Parameters: {_assignments(model.names[:count], model.vector[:count])}"
    )


def _assignments(names: Any, values: Any) -> str:
    return ", ".join(f"{name} = {float(value):.6g}" for name, value in zip(names, values, strict=True))
