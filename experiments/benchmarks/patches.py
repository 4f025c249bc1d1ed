"""The catalogue's metapopulation on 500 patches to t = 200, against SciPy with vectorised NumPy rates."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from timing import fastest, loosest, once, row

import jaxeco as je

PATCHES, TIMES, ERROR = (
    500,
    np.linspace(0, 200, 101),
    1e-5,
)  # The error is relative, in any patch at any time.
CAPACITY = np.linspace(14, 7, PATCHES)


def rates(t: float, state: np.ndarray) -> np.ndarray:
    prey, predator = state.reshape(2, -1)
    eaten = 0.5 * prey * predator / (1 + 0.25 * prey)
    growth = prey * (1 - prey / CAPACITY) - eaten + 0.05 * (prey.mean() - prey)
    return np.concatenate([growth, 0.5 * eaten - 0.3 * predator + 0.1 * (predator.mean() - predator)])


def with_scipy(method: str, rtol: float) -> np.ndarray:
    start = np.repeat([5.0, 2], PATCHES)
    return solve_ivp(rates, TIMES[[0, -1]], start, method, TIMES, rtol=rtol, atol=rtol * 1e-3).y.T


def first_run(patches: int) -> float:
    """With the building of the model."""
    return once(lambda: je.simulate(je.models.metapopulation(patches), TIMES))[0]


def main() -> None:
    first_run(4)  # It pays for what any first run imports.
    few, many = (min(first_run(patches + extra) for extra in range(3)) for patches in (5, PATCHES))
    row(
        "compiling 500 patches, against 5",
        f"{many / few:.1f} times as long",
        f"{many:.2f} against {few:.2f} s",
    )
    model, exact = je.models.metapopulation(PATCHES), with_scipy("DOP853", 1e-13)

    def tuned(method: Callable[[float], np.ndarray]) -> Callable[[], np.ndarray]:
        return partial(method, loosest(lambda rtol: np.abs(method(rtol / 10) / exact - 1).max(), ERROR) / 10)

    ours = tuned(lambda rtol: np.asarray(je.simulate(model, TIMES, rtol=rtol).values))
    for method in ("DOP853", "LSODA"):
        own, other = fastest(ours, tuned(partial(with_scipy, method)))
        detail = f"{own * 1e3:.0f} against {other * 1e3:.0f} ms"
        row(f"a run on 500 patches, against {method}", f"{other / own:.1f} times as fast", detail)


if __name__ == "__main__":
    main()
