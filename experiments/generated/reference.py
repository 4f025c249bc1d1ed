"""A recipe solved by SciPy, without units, and told where every switch is.

It restarts at each switch, follows a delay by the method of steps, and holds the adults on the threshold
while the rates on both sides point at it. It shares no code with jaxeco or with `models.py`.
"""

import bisect
import heapq
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

from generated.recipes import Recipe

Crossing = Callable[[float, np.ndarray], float]

_LONGEST = 0.5  # of a piece, so that the absolute tolerance can follow a decline
_ASIDE = 1e-11  # how far beside a level the adults are put when they leave it


def _crossing(function: Crossing, direction: int) -> Crossing:
    function.terminal, function.direction = True, direction
    return function


class Reference:
    def __init__(self, recipe: Recipe, numbers: dict[str, float]) -> None:
        self.recipe, self.shape, self.p = recipe, recipe.shape, numbers
        self.adults = self.shape.adults
        count = range(len(self.adults))
        self.effects = np.array([[numbers[f"effect{i}{j}"] for j in count] for i in count])
        self.ends, self.pieces = [], []
        self.stops = [*np.arange(_LONGEST, recipe.times[-1], _LONGEST), *recipe.times[1:]]
        heapq.heapify(self.stops)
        known = [numbers["date"]] if "date" in numbers else []
        if "onset" in numbers:
            known += [numbers["onset"], numbers["onset"] + numbers["duration"]]
        if "opening" in numbers:
            openings = np.arange(recipe.times[-1]) + numbers["opening"]
            known += [*openings, *(openings + numbers["length"])]
        for time in known:
            heapq.heappush(self.stops, time)
        for time in (0, *known):
            self.expect_echoes(time)

    def expect_echoes(self, time: float) -> None:
        for multiple in (1, 2) if "tau" in self.p else ():
            heapq.heappush(self.stops, time + multiple * self.p["tau"])

    def lagged(self, t: float, middle: float) -> np.ndarray:
        """The state a delay ago, on the side of any jump that the middle of the piece sees."""
        if middle < self.p["tau"]:
            return self.recipe.start
        then = t - self.p["tau"]
        place = bisect.bisect(self.ends, then + 1e-9 * (middle - t))
        return self.pieces[min(place, len(self.pieces) - 1)](then)

    def untaken(self, t: float, x: np.ndarray, middle: float) -> np.ndarray:
        """The rates without the threshold's harvest. `middle` tells the season."""
        shape, p, change = self.shape, self.p, np.empty_like(x)
        pressures = self.effects @ x[self.adults]
        for i, last in enumerate(self.adults):
            first = last - shape.stages[i] + 1
            parents = self.lagged(t, middle)[last] if i == shape.delay else x[last]
            dying = p["harm"] * x[-1] if i == 0 and "harm" in p else 0
            if i == shape.famine and 0 < middle - p["onset"] < p["duration"]:
                dying += p["starving"]
            if first == last:
                pressure = pressures[i] + self.effects[i, i] * (parents - x[last])
                change[last] = x[last] * (p[f"birth{i}"] - pressure - dying)
            else:
                maturing = p[f"growth{i}"] * x[first:last]
                change[first : last + 1] = -(p[f"death{i}"] + dying) * x[first : last + 1]
                change[first] += p[f"birth{i}"] * parents * np.exp(-pressures[i])
                change[first:last] -= maturing
                change[first + 1 : last + 1] += maturing
            if i == shape.season and 0 < middle % 1 - p["opening"] < p["length"]:
                change[last] -= p["harvest"] * x[last]
            if i == shape.corner:
                change[last] -= p["crowding"] * max(x[last] - p["limit"] / 2, 0) * x[last]
        if shape.toxin is not None:
            change[-1] = p["turnover"] * (x[self.adults[shape.toxin]] - x[-1])
        return change

    def side(self, t: float, x: np.ndarray, middle: float) -> str:
        """Where the adults go on: "below" the threshold, "above" it or "on" it."""
        if self.shape.threshold is None:
            return "below"
        stock, limit = self.adults[self.shape.threshold], self.p["limit"]
        if x[stock] != limit:
            return "above" if x[stock] > limit else "below"
        surplus = self.untaken(t, x, middle)[stock] / limit
        side = "below" if surplus < 1e-9 else "above" if surplus > self.p["taking"] - 1e-9 else "on"
        x[stock] *= 1 + _ASIDE * {"below": -1, "on": 0, "above": 1}[side]
        return side

    def crossings(self, side: str, middle: float) -> dict[str, Crossing]:
        """By name, what ends a piece early."""
        shape, p, found = self.shape, self.p, {}
        if shape.cull is not None:
            found["cull"] = _crossing(lambda t, x: x[self.adults[shape.cull]] - p["level"], 1)
        if shape.threshold is None:
            return found
        stock = self.adults[shape.threshold]
        if side != "on":
            return found | {
                "limit": _crossing(lambda t, x: x[stock] - p["limit"], 1 if side == "below" else -1)
            }
        most = p["taking"] * p["limit"]
        found["falls"] = _crossing(lambda t, x: self.untaken(t, x, middle)[stock], -1)
        return found | {"escapes": _crossing(lambda t, x: self.untaken(t, x, middle)[stock] - most, 1)}

    def tolerances(self, x: np.ndarray) -> np.ndarray:
        """A stage is measured against its whole species."""
        totals = np.add.reduceat(x[: self.adults[-1] + 1], [0, *(last + 1 for last in self.adults[:-1])])
        toxin = [] if self.shape.toxin is None else [totals[self.shape.toxin]]
        return 1e-17 * np.append(np.repeat(totals, self.shape.stages), toxin)

    def advance(self, t: float, x: np.ndarray, until: float) -> tuple[float, np.ndarray, str | None]:
        """The time and the state at `until` or at the first crossing before it, and that crossing's name."""
        middle, p = (t + until) / 2, self.p
        side = self.side(t, x, middle)
        stock, crossings = self.adults[self.shape.threshold or 0], self.crossings(side, middle)

        def rates(t: float, x: np.ndarray) -> np.ndarray:
            change = self.untaken(t, x, middle)
            if side != "below":
                change[stock] = 0 if side == "on" else change[stock] - p["taking"] * x[stock]
            return change

        options = {"rtol": 1e-11, "atol": self.tolerances(x), "max_step": 0.05, "dense_output": "tau" in p}
        events = list(crossings.values()) or None
        # LSODA can fail to notice stiffness after a restart, and BDF to get going after a jump.
        for method in ("BDF" if "turnover" in p else "LSODA", "Radau"):
            if (piece := solve_ivp(rates, (t, until), x, method, events=events, **options)).success:
                break
        assert piece.success, piece.message
        t, x = piece.t[-1], piece.y[:, -1].copy()
        self.ends.append(t)
        self.pieces.append(piece.sol)
        crossed = next(
            (name for name, at in zip(crossings, piece.t_events or (), strict=True) if at.size), None
        )
        if side == "on" or crossed == "limit":
            x[stock] = p["limit"]
        return t, x, crossed

    def release(self, x: np.ndarray) -> None:
        shape, p = self.shape, self.p
        stock = self.adults[shape.release]
        before, x[stock] = x[stock], x[stock] * p["kept"] + p["released"]
        if shape.release == shape.cull and before <= p["level"] < x[stock]:
            x[stock] *= p["spared"]

    def solve(self) -> np.ndarray:
        times, p = self.recipe.times, self.p
        t, x, states = 0.0, self.recipe.start.copy(), [self.recipe.start]
        while len(states) < len(times):
            if self.stops[0] - t > 1e-12:
                t, x, crossed = self.advance(t, x, min(self.stops[0], t + p.get("tau", np.inf)))
                if crossed:
                    self.expect_echoes(t)
                if crossed == "cull":
                    x[self.adults[self.shape.cull]] *= p["spared"]
                continue
            stop = heapq.heappop(self.stops)
            if stop == times[len(states)]:
                states.append(x.copy())
            if stop == p.get("date"):
                self.release(x)
        return np.array(states)
