"""The points of a branch of orbits at which a Floquet multiplier crosses the unit circle."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxeco.analysis.periodic.family import Family, Solved, point_of
from jaxeco.analysis.periodic.floquet import NEUTRAL, Multipliers
from jaxeco.analysis.periodic.orbit import UnsolvedError

RELIABLE = 1e-2  # error of the trivial multiplier, beyond which the others decide nothing


class Test(NamedTuple):
    """A function of an orbit that changes sign at one kind of special point."""

    kind: str  # "fold", "flip", "torus", "invasion", "homoclinic" or "position"
    which: float = 0  # the rank of a torus's pair, the group that invades, a long period, or the position

    def __call__(self, solved: Solved) -> float:
        if self.kind == "position":
            return solved.position - self.which
        if self.kind == "homoclinic":
            return float(np.log(solved.orbit.period / self.which))
        multipliers = solved.multipliers
        if self.kind == "invasion":
            return float(np.arcsinh(multipliers.invasion[int(self.which)]))
        if self.kind == "torus":
            return float(np.append(multipliers.logs, -700.0)[min(int(self.which), multipliers.own.size)])
        roots = multipliers.own * (1 if self.kind == "flip" else -1)
        return float(np.prod((1 + roots) / (1 + np.abs(roots))).real)

    def holds(self, multipliers: Multipliers) -> bool:
        """Whether the multiplier that crosses is of this kind. A torus's is complex, and an invader's positive."""
        if self.kind == "invasion":
            return bool(np.append(multipliers.invaders[int(self.which)], 1)[0].real > 0)
        return self.kind != "torus" or abs(multipliers.own[int(self.which)].imag) > 1e-6


class Special(NamedTuple):
    kind: str  # as users see it
    test: Test
    solved: Solved
    precision: float  # of the position
    converged: bool
    changes_stability: bool
    position: float  # the orbit's own, or the limit that orbits approach


def _unstable(solved: Solved) -> int:
    return int((solved.multipliers.logs > NEUTRAL).sum())


def _crossed(first: Solved, second: Solved) -> list[Test]:
    tests = [Test("fold"), Test("flip"), *(Test("invasion", i) for i in range(len(first.scheme.groups)))]
    # Among neutral orbits the sign is rounding.
    crossed = [t for t in tests if t(first) * t(second) < 0 and abs(t(first) - t(second)) > NEUTRAL]
    low, high = sorted(map(_unstable, (first, second)))
    if high - low > sum(test.kind != "invasion" for test in crossed) or high - low == 2:
        pairs = (Test("torus", rank) for rank in range(low, high - 1))
        crossed += [test for test in pairs if test(first) * test(second) < 0]
    return crossed


def _locate(family: Family, first: Solved, second: Solved, test: Test) -> tuple[float, Special] | None:
    known = {0.0: first, 1.0: second}

    def at(share: float) -> Solved:
        if share not in known:
            known[share] = family.between(first, second, share)
        return known[share]

    try:
        share = brentq(lambda share: test(at(share)), 0, 1, xtol=1e-6, disp=False)
    except UnsolvedError:
        share = min(known, key=lambda share: abs(test(known[share])))
    solved, multipliers = at(share), at(share).multipliers
    if not test.holds(multipliers):
        return None
    beyond = [one for place, one in known.items() if test(one) * test(solved) <= 0 and place != share]
    precision = min(abs(one.position - solved.position) for one in beyond)
    slopes = first.tangent[-1], second.tangent[-1]
    turns = slopes[0] * slopes[1] < 0 or abs(solved.tangent[-1]) < 1e-4
    kind = "transcritical" if test.kind == "invasion" or (test.kind == "fold" and not turns) else test.kind
    converged, changes_stability = abs(test(solved)) < 1e-3, others_are_stable(multipliers, test)
    return share, Special(
        kind, test, solved, max(precision, 1e-6), converged, changes_stability, solved.position
    )


def others_are_stable(multipliers: Multipliers, test: Test) -> bool:
    """At a special point, whether every multiplier is inside the unit circle but those that cross it."""
    growths = np.append(multipliers.logs, multipliers.invasion)
    return bool((growths[np.argsort(np.abs(growths))[2 if test.kind == "torus" else 1 :]] <= NEUTRAL).all())


def special_points(family: Family, first: Solved, second: Solved) -> list[Special]:
    """Those between two neighbours on one mesh, in order."""
    if max(first.multipliers.error, second.multipliers.error) > RELIABLE:
        return []
    found = filter(None, (_locate(family, first, second, test) for test in _crossed(first, second)))
    return [special for _, special in sorted(found, key=lambda pair: pair[0])]


def relocated(family: Family, near: Solved, position: float, test: Test) -> Solved:
    """The same special point on another path, by the secant method along the branch. Raises `UnsolvedError`."""
    solved = family.correct(near.orbit, point_of(near.orbit, position), near.metric * near.tangent)
    solved, length = family.remeshed(solved), 1e-3
    for _ in range(12):
        after = family.beside(solved, length)
        change = test(after) - test(solved)
        if not change:
            break
        solved, length = after, float(np.clip(-test(after) * length / change, -0.3, 0.3))
        if abs(length) < 1e-6:
            if test.holds(solved.multipliers):
                return solved
            break
    raise UnsolvedError(f"the multiplier of the {test.kind} no longer reaches the unit circle")
