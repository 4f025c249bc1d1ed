"""A profile likelihood and its interval."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.checks.prediction import tails
from jaxeco.core.arrays import Free
from jaxeco.core.errors import ModelError, listing, unknown
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.core.results.presentation import Cells, Part, Table
from jaxeco.core.results.result import Diagnosed
from jaxeco.study.parameters.transform import Transform

OPENINGS: dict[tuple[bool, ...], str] = {
    (True, True): "open at both ends",
    (True, False): "open below",
    (False, True): "open above",
}
BETTER = 0.1  # in deviance, well above the error of a refit


class Side(NamedTuple):
    points: list[tuple[float, float, float]]  # going outwards: the free coordinate, the deviance, its error
    end: float  # of the interval
    last: Free | None = None  # all the unknowns, at the last point within it

    def joined(self, other: "Side", sign: int) -> "Side":
        """With the same side of another optimum. The farther end counts, and the lower profile."""
        near, far = sorted(
            (self, other),
            key=lambda side: np.nan_to_num(sign * side.end, nan=np.finfo(float).max, posinf=np.inf),
        )
        begins = min((sign * point[0] for point in far.points), default=np.inf)
        return far._replace(
            points=[*(point for point in near.points if sign * point[0] < begins), *far.points]
        )


@dataclass(frozen=True)
class Profile:
    """`deviance` is twice the drop in log-likelihood at each of `values`.

    An end of `interval` is the parameter's own limit where the profile stays under the cutoff (`open`
    says which), and NaN where it could not be followed. By particles, `error` is each deviance's Monte Carlo
    error, and the interval reaches to where the deviance passes the cutoff by that much.
    """

    estimate: float
    values: Float[np.ndarray, " points"]
    deviance: Float[np.ndarray, " points"]
    interval: tuple[float, float]
    open: tuple[bool, bool]
    error: float | Float[np.ndarray, " points"] = 0.0
    is_lag: bool = False  # of a map, and so in whole steps
    cutoff: float | None = None  # if it has its own, as with random effects

    @property
    def has_better(self) -> bool:
        """Whether it found a value that is clearly better than the estimate."""
        return bool((self.deviance + 3 * self.error).min() < -BETTER)


@dataclass(frozen=True, repr=False, eq=False)
class Profiles(Diagnosed):
    """Profile likelihoods by name."""

    profiles: dict[str, Profile]
    level: float
    cutoff: float

    def __getitem__(self, name: str) -> Profile:
        if name not in self.profiles:
            raise ModelError(unknown("profile", name, self.profiles))
        return self.profiles[name]

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        return {name: one.interval for name, one in self.profiles.items()}

    def _diagnose(self) -> Iterator[Diagnostic]:
        if better := [name for name, one in self.profiles.items() if one.has_better and not one.is_lag]:
            yield Diagnostic(
                Code.BETTER_OPTIMUM,
                f"The profile of {listing(better)} found a better optimum than the fit. Fit again with "
                "more starts.",
            )
        for name, one in self.profiles.items():
            if one.has_better and one.is_lag:
                best = one.values[one.deviance.argmin()]
                yield Diagnostic(
                    Code.BETTER_OPTIMUM,
                    f"The lag {name} fits better at {best:g} than at {one.estimate:g}, by "
                    f"{-one.deviance.min() / 2:.1f} in log-likelihood. Fit again with that value.",
                )
        if lost := [name for name, one in self.profiles.items() if np.isnan(one.interval).any()]:
            yield Diagnostic(
                Code.FAILED_RUNS,
                f"The profile of {listing(lost)} could not be followed to its end, since solves or refits "
                "failed.",
            )

    def _fields(self) -> dict[str, Any]:
        profiles = {name: vars(one) for name, one in self.profiles.items()}
        return {"level": self.level, "cutoff": self.cutoff, "profiles": profiles}

    def summary_rows(self) -> Cells:
        rows = [
            [name, one.estimate, *one.interval, OPENINGS.get(one.open, "")]
            for name, one in self.profiles.items()
        ]
        return ["parameter", "estimate", *(f"{100 * tail:g}%" for tail in tails(self.level)), ""], rows

    def _parts(self) -> Iterator[Part]:
        yield "Profile likelihood intervals"
        yield Table(*self.summary_rows(), digits=5)
        for name, one in self.profiles.items():
            if one.is_lag:
                columns = {name: one.values, "deviance": one.deviance}
                if np.any(one.error):
                    columns["Monte Carlo error"] = np.asarray(one.error)
                yield ""
                yield Table(list(columns), np.column_stack(list(columns.values())).round(2).tolist())
        if any(np.any(one.error) for one in self.profiles.values()):
            yield "The intervals are widened by the Monte Carlo error of the likelihood."


def profile_from_sides(own: Transform, estimate: float, below: Side, above: Side) -> Profile:
    """A profile from its two sides, all in the parameter's free coordinate."""
    ends = np.array([below.end, above.end])
    centre = (estimate, 0.0, 0.0)
    positions, deviance, error = np.array([*below.points[::-1], centre, *above.points]).T
    interval = np.where(np.isinf(ends), [own.low, own.high], own.values(np.where(np.isinf(ends), 0, ends)))
    return Profile(
        float(own.values(np.array(estimate))),
        np.asarray(own.values(positions)),
        deviance,
        tuple(interval.tolist()),
        tuple(np.isinf(ends).tolist()),
        error if error.any() else 0.0,
    )
