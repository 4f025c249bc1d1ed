"""Profile likelihoods: the best fit at each value of one parameter, and the interval that follows."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco.checks.prediction import tails
from jaxeco.core.arrays import Free
from jaxeco.core.errors import ModelError, listing, unknown, warn_of
from jaxeco.core.result import Result, Table, table
from jaxeco.estimation.levenberg_marquardt import FLAT, descend, evaluate
from jaxeco.estimation.routes import Point, Route, direct_route
from jaxeco.estimation.small_samples import cutoff
from jaxeco.study.study import Study
from jaxeco.study.unknowns import as_names

_REACH = np.log(1e4)  # how far past the estimate and the guess a profile goes before it is called open
_MOST_POINTS = 80

_Side = tuple[list[tuple[float, float]], float]  # points (free coordinate, deviance), and the interval's end
_Walk = Generator[Route, Point, _Side]  # It hands out each refit that it needs, and is sent the result.


@dataclass(frozen=True)
class Profile:
    """`deviance` is twice the drop in log-likelihood at each of `values`.

    An end of `interval` is the parameter's own limit where the profile stays under the cutoff (`open`
    says which), and NaN where it could not be followed.
    """

    estimate: float
    values: Float[np.ndarray, " points"]
    deviance: Float[np.ndarray, " points"]
    interval: tuple[float, float]
    open: tuple[bool, bool]


@dataclass(frozen=True, repr=False, eq=False)
class Profiles(Result):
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

    @property
    def warnings(self) -> list[str]:
        messages = []
        if better := [name for name, one in self.profiles.items() if one.deviance.min() < -0.1]:
            messages.append(
                f"The profile of {listing(better)} found a better optimum than the fit. Fit again with "
                "more starts."
            )
        if lost := [name for name, one in self.profiles.items() if np.isnan(one.interval).any()]:
            messages.append(
                f"The profile of {listing(lost)} could not be followed to its end, since solves or refits "
                "failed."
            )
        return messages

    def to_dict(self) -> dict[str, Any]:
        profiles = {name: vars(one) for name, one in self.profiles.items()}
        return {"level": self.level, "cutoff": self.cutoff, "profiles": profiles, "warnings": self.warnings}

    def summary_rows(self) -> Table:
        words = {(True, True): "open at both ends", (True, False): "open below", (False, True): "open above"}
        rows = [
            [name, one.estimate, *one.interval, words.get(one.open, "")]
            for name, one in self.profiles.items()
        ]
        return ["parameter", "estimate", *(f"{100 * tail:g}%" for tail in tails(self.level)), ""], rows

    def __str__(self) -> str:
        return "\n".join(
            ["Profile likelihood intervals", table(*self.summary_rows(), digits=5), *self.warnings]
        )


def _walk(study: Study, best: Point, i: int, sign: int, target: float) -> _Walk:
    """Follow one side of a profile until its deviance reaches `target`."""
    packed, moving, root = study.packed, np.arange(best.free.size) != i, np.sqrt(target)
    guess = packed.transform.free(study.unknowns.guess)[i]
    far = max(sign * best.free[i], sign * guess) + (1e3 if packed.transform.is_real[i] else _REACH)
    inside, height, points, limit = best, 0.0, [], np.inf
    for _ in range(_MOST_POINTS):
        column = np.linalg.solve(inside.information + FLAT * np.eye(moving.size), ~moving * 1.0)
        longest = 0.5 + abs(inside.free[i] - best.free[i]) / 2
        step = float(min(np.sqrt(column[i]) * min(0.3 * root, 1.05 * (root - height) + 0.02), longest, limit))
        start = inside.free + sign * step * np.clip(column / column[i], -2 / step, 2 / step)
        start[i] = inside.free[i] + sign * step
        point = yield direct_route(start, 100, 1e-5, moving)
        deviance = 2 * float(point.value - best.value)
        reached = np.sqrt(max(deviance, 0))
        # A crossing counts only when it is made in a small step, by a refit that converged.
        if not np.isfinite(deviance) or (
            reached > root and (reached - height > 0.35 * root or point.gain > 0.02)
        ):
            if step > 1e-6:
                limit = step / 3
                continue
            if not np.isfinite(deviance) or point.gain > 0.02:
                break
        points.append((start[i], deviance))
        if reached > root:
            return points, inside.free[i] + sign * step * (root - height) / (reached - height)
        if sign * start[i] > far:
            return points, sign * np.inf
        inside, height, limit = point, reached, 2 * limit
    return points, np.nan


def _side_by_side(study: Study, walks: Sequence[_Walk]) -> list[_Side]:
    """Take the next step of every walk in one batch, until all have ended."""
    routes, sides = {i: next(walk) for i, walk in enumerate(walks)}, {}
    while routes:
        for i, point in zip(list(routes), descend(study.packed, list(routes.values())), strict=True):
            try:
                routes[i] = walks[i].send(point)
            except StopIteration as ended:
                sides[i] = ended.value
                del routes[i]
    return [sides[i] for i in range(len(walks))]


def profile(study: Study, free: Free, parameters: str | Sequence[str] | None, level: float) -> Profiles:
    unknowns, target = study.unknowns, cutoff(study, level)
    chosen = np.flatnonzero(~unknowns.is_noise & ~unknowns.is_initial).tolist() if parameters is None else []
    for name in as_names(parameters):
        if not (found := unknowns.find("profile", name)).size:
            raise ModelError(f"{name} is fixed, so it has no profile.")
        chosen += found.tolist()
    chosen = list(dict.fromkeys(chosen or range(free.size)))
    best, transform = evaluate(study.packed, free), study.packed.transform
    walks = [_walk(study, best, i, sign, target) for i in chosen for sign in (-1, 1)]
    sides = iter(_side_by_side(study, walks))
    profiles = {}
    for i, (below, lowest), (above, highest) in zip(chosen, sides, sides, strict=False):
        own, ends = transform.take(i), np.array([lowest, highest])
        positions, deviance = np.array([*below[::-1], (free[i], 0.0), *above]).T
        interval = np.where(
            np.isinf(ends), [own.low, own.high], own.values(np.where(np.isinf(ends), 0, ends))
        )
        profiles[study.names[i]] = Profile(
            float(own.values(free[i])),
            np.asarray(own.values(positions)),
            deviance,
            tuple(interval.tolist()),
            tuple(np.isinf(ends).tolist()),
        )
    result = Profiles(profiles, level, target)
    warn_of(result.warnings, depth=2)
    return result
