"""100,000 scattered runs of holling_scavenger to t = 100, against diffrax and Numba; then a million.

Every method works on the log scale. The error is the median, over 2,000 runs, of the largest error in a
log abundance at t = 100.
"""

import resource
import sys
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from timing import fastest, loosest, once, row

import jaxeco as je

MODEL = je.models.holling_scavenger()
NAMES = ("alpha1", "alpha2", "alpha3", "beta1", "beta2", "beta3", "theta1", "theta2", "theta3", "theta4")
START = np.log(MODEL.initial_state)


def draws(count: int) -> np.ndarray:
    return np.array([MODEL.params[name] for name in NAMES]) * np.random.default_rng(0).lognormal(
        0, 0.2, (count, 10)
    )


def per_capita(x: Any, y: Any, z: Any, p: Any) -> tuple[Any, Any, Any]:
    free = 1 / (1 + x)
    return (
        1 - p[0] * x - (p[3] * y + p[6] * z) * free,
        p[1] * x * free + p[4] * z / (1 + z) - p[7],
        p[2] * x * free + p[5] * y / (1 + y) - p[8] - p[9] * z,
    )


def final(run: Any) -> Any:
    return run.log_values[-1]


def ours(values: np.ndarray, rtol: float, precision: str = "float64") -> np.ndarray:
    varied = dict(zip(NAMES, values.T, strict=True))
    kept = je.simulate_batch(MODEL, [0, 100], varied, rtol=rtol, reduce=final, precision=precision)
    assert kept.ok.all() and np.isfinite(kept.values).all(), "a run failed or went negative"
    return kept.values


def with_diffrax() -> Any:
    import diffrax
    import jax
    import jax.numpy as jnp

    @jax.jit
    @partial(jax.vmap, in_axes=(0, None))
    def solve(p: Any, tolerance: Any) -> Any:
        term = diffrax.ODETerm(lambda t, y, _: jnp.stack(per_capita(*jnp.exp(y), p)))
        control = diffrax.PIDController(rtol=0, atol=tolerance)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 100, 0.05, START, stepsize_controller=control
        ).ys[0]

    # Chunks of 2,000 stay in cache, and run faster than one call on all.
    return lambda values, tolerance: np.concatenate(
        [solve(part, tolerance) for part in values.reshape(-1, 2000, 10)]
    )


def with_numba() -> Any:
    import numba

    inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")
    rates, (x0, y0, z0) = inlined(per_capita), START.tolist()

    @inlined
    def slope(y: Any, p: Any) -> Any:
        return rates(np.exp(y[0]), np.exp(y[1]), np.exp(y[2]), p)

    @inlined
    def plus(y: Any, weight: float, k: Any) -> Any:
        return y[0] + weight * k[0], y[1] + weight * k[1], y[2] + weight * k[2]

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def solve(values: np.ndarray, tolerance: float) -> np.ndarray:
        ends = np.empty((len(values), 3))
        for i in numba.prange(len(values)):
            p = values[i]
            y, t, h = (x0, y0, z0), 0.0, 0.05
            k1 = slope(y, p)
            while t < 100:
                h = min(h, 100 - t)
                k2 = slope(plus(y, h / 5, k1), p)
                k3 = slope(plus(plus(y, h * 3 / 40, k1), h * 9 / 40, k2), p)
                k4 = slope(plus(plus(plus(y, h * 44 / 45, k1), -h * 56 / 15, k2), h * 32 / 9, k3), p)
                part = plus(plus(y, h * 19372 / 6561, k1), -h * 25360 / 2187, k2)
                k5 = slope(plus(plus(part, h * 64448 / 6561, k3), -h * 212 / 729, k4), p)
                part = plus(plus(plus(y, h * 9017 / 3168, k1), -h * 355 / 33, k2), h * 46732 / 5247, k3)
                k6 = slope(plus(plus(part, h * 49 / 176, k4), -h * 5103 / 18656, k5), p)
                part = plus(plus(plus(y, h * 35 / 384, k1), h * 500 / 1113, k3), h * 125 / 192, k4)
                end = plus(plus(part, -h * 2187 / 6784, k5), h * 11 / 84, k6)
                k7 = slope(end, p)
                part = plus(plus(plus((0.0, 0.0, 0.0), 71 / 57600, k1), -71 / 16695, k3), 71 / 1920, k4)
                miss = plus(plus(plus(part, -17253 / 339200, k5), 22 / 525, k6), -1 / 40, k7)
                error = h / tolerance * np.sqrt((miss[0] ** 2 + miss[1] ** 2 + miss[2] ** 2) / 3)
                if error <= 1:
                    t, y, k1 = t + h, end, k7
                h *= min(8.0, max(0.2, 0.9 * (error + 1e-30) ** -0.2))
            ends[i, 0], ends[i, 1], ends[i, 2] = y
        return ends

    return solve


def million(rtol: float) -> None:
    values = draws(10**6)
    ours(values[:100], rtol)
    few, many = fastest(partial(ours, values[: 10**5], rtol), partial(ours, values, rtol), repeats=2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    row(
        "a million runs, reduced",
        f"{many / few:.1f} times as long as 100,000",
        f"{many:.1f} s; peak memory {peak:.2f} GB",
    )


def main() -> None:
    values = draws(10**5)
    sample = values[:2000]
    compile_time, exact = once(partial(ours, sample, 1e-13))
    check = solve_ivp(
        lambda t, y: per_capita(*np.exp(y), sample[0]), (0, 100), START, "DOP853", rtol=1e-13, atol=1e-13
    )
    np.testing.assert_allclose(exact[0], check.y[:, -1], atol=1e-9)

    def errors(method: Any, tolerance: float) -> np.ndarray:
        return np.abs(method(sample, tolerance) - exact).max(1)

    def tuned(method: Any) -> Any:
        return partial(method, values, loosest(lambda tolerance: np.median(errors(method, tolerance)), 1e-6))

    mine = tuned(ours)
    million(mine.args[1])  # before the peers add to the peak memory
    for name, peer in (
        ("`jit(vmap(diffeqsolve))`", with_diffrax()),
        ("parallel Numba Dormand-Prince", with_numba()),
    ):
        peer_compile = once(partial(peer, sample, 1e-6))[0]
        theirs = tuned(peer)
        own, other = fastest(mine, theirs, repeats=2)
        detail = (
            f"{own * 10:.1f} against {other * 10:.1f} µs a run; compile {compile_time:.1f} against "
            f"{peer_compile:.1f} s"
        )
        row(f"100,000 runs, against {name}", f"{other / own:.2f} times as fast", detail)
    rough = errors(partial(ours, precision="float32"), 1e-5)
    single, double = fastest(partial(ours, values, 1e-5, "float32"), partial(ours, values, 1e-5), repeats=3)
    row(
        "float32 against float64, rtol 1e-5",
        f"{double / single:.2f} times as fast",
        f"error: median {np.median(rough):.0e}, 99% {np.quantile(rough, 0.99):.0e}",
    )


if __name__ == "__main__":
    main()
