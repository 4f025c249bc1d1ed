"""`Unknown`: the declaration of a function that a fit is to learn."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import ModelError

Span = tuple[float, float]

_MOST_INPUTS = 4  # A network's units grow only in proportion to its inputs, so they would cover more thinly.


@checked
@dataclass(frozen=True)
class Unknown:
    """A function whose shape a fit learns. Give it in `params`, and call it as `p.name(x)`.

    With one input it is a penalised spline, and with several a small network. What is declared of its shape
    applies along the first input.

    Args:
        span: (lowest, highest) of the input, roughly as the data cover it; a list, for several inputs.
        positive: it is never negative.
        increasing: it never falls.
        decreasing: it never rises.
        zero_at_zero: it is 0 where its first input is, and in proportion to it nearby. Its span starts at 0.
        size: a rough guess of how large it is.

    Examples:
        >>> def rates(t, n, p):
        ...     return {"prey": p.r * n.prey - p.eaten(n.prey)}
        >>> eaten = je.Unknown((0, 100), increasing=True, zero_at_zero=True)
        >>> list(je.ODE(rates, {"prey": 10}, {"r": 0.5, "eaten": eaten}).params)
        ['r', 'eaten', 'eaten_size']
    """

    span: Span | Sequence[Span]
    _: KW_ONLY
    positive: bool = False
    increasing: bool = False
    decreasing: bool = False
    zero_at_zero: bool = False
    size: float = 1.0

    def __post_init__(self) -> None:
        try:
            spans = np.atleast_2d(np.array(self.span, dtype=float))
        except (TypeError, ValueError):
            spans = np.zeros(0)
        if spans.shape[1:] != (2,) or not (np.isfinite(spans).all() and (spans[:, 0] < spans[:, 1]).all()):
            raise ModelError(
                f"An unknown function's span is (lowest, highest), or a list of them, not {self.span!r}."
            )
        object.__setattr__(self, "span", tuple(map(tuple, spans.tolist())))
        if len(spans) > _MOST_INPUTS:
            raise ModelError(f"An unknown function takes up to {_MOST_INPUTS} inputs, not {len(spans)}.")
        if self.decreasing and (self.increasing or (self.positive and self.zero_at_zero)):
            raise ModelError(
                "No function that decreases can also increase, or be positive after a zero. Drop one."
            )
        if self.zero_at_zero and spans[0, 0] != 0:
            raise ModelError(
                f"The span of a function that is zero at zero starts at 0, not at {spans[0, 0]:g}."
            )
        if not (isinstance(self.size, int | float) and 0 < self.size < math.inf):
            raise ModelError(f"An unknown function's size is a positive number, not {self.size!r}.")

    @property
    def spans(self) -> list[Span]:
        return list(map(tuple, np.reshape(self.span, (-1, 2)).tolist()))

    @property
    def is_monotone(self) -> bool:
        return self.increasing or self.decreasing

    @property
    def is_linear(self) -> bool:
        """In its coefficients, which then carry its unit. Any other has a parameter for its size."""
        return not (self.positive or self.is_monotone)

    def __str__(self) -> str:
        names = ("positive", "increasing", "decreasing", "zero_at_zero")
        kind = "a penalised spline" if len(self.spans) == 1 else "a radial-basis network"
        return ", ".join([kind, *(name.replace("_", " ") for name in names if getattr(self, name))])


def size_name(name: str) -> str:
    return f"{name}_size"
