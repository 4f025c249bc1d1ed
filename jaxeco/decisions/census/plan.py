"""The result of `best_schedule`."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco.core.result import Result, table


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Result):
    """When to count, and what that would tell. A time that repeats is worth counting more than once.

    Attributes:
        species: what to count at each of `times`.
        gain: the factor by which the wanted parameters' variance is smaller than with `even_times`, as a
            geometric mean over the axes of their confidence region.
        errors: the standard error that each would have, as `identifiability` gives its `precision`;
            `even_errors` likewise, and `present_errors` without any further count.
        worth: how much each species would add to the plan, if it were counted at each of the `candidates`.
    """

    times: Float[np.ndarray, " censuses"]
    species: list[tuple[str, ...]]
    gain: float
    errors: dict[str, float]
    even_times: Float[np.ndarray, " censuses"]
    even_errors: dict[str, float]
    present_errors: dict[str, float]
    candidates: Float[np.ndarray, " candidates"]
    worth: dict[str, Float[np.ndarray, " candidates"]]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def __str__(self) -> str:
        digits = 3 - int(np.floor(np.log10(np.ptp(self.candidates))))
        censuses = Counter(zip(self.times.round(digits).tolist(), self.species, strict=True))
        columns = {"now": self.present_errors, "even spacing": self.even_errors, "this schedule": self.errors}
        columns = {title: errors for title, errors in columns.items() if errors}
        errors = (
            [name, *(own[name] if own[name] < np.inf else None for own in columns.values())]
            for name in self.errors
        )
        gain = (
            f"the variance is {self.gain:.3g} times smaller than with even spacing"
            if self.gain < np.inf
            else "they determine what even spacing cannot"
        )
        lines = [
            f"Best {self.times.size} censuses: {gain}",
            table(
                ["time", "count", "how often"],
                ([t, ", ".join(names), n] for (t, names), n in censuses.items()),
                8,
            ),
            "Relative standard errors:",
            table(["parameter", *columns], errors, 3),
        ]
        return "\n".join([*lines, *(f"Warning: {message}" for message in self.warnings)])
