"""delayed_scavenger to t = 100 at an error of 1e-7, against jitcdde and deSolve; and longer horizons."""

import contextlib
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from typing import Any

import numpy as np
from timing import fastest, in_bursts, loosest, once, row

import jaxeco as je

MODEL = je.models.delayed_scavenger().replace(tau2=1.13)
EXACT = np.array([0.1412974125, 0.8945225629, 0.3482042404])  # from jitcdde and deSolve at tight tolerances
TIMES = np.array([0.0, 100.0])
EQUATIONS = (
    "(b - d1 - h) * x - c1 * x * x - alpha * x / (1 + alpha * Th * x) * y",
    "e1 * alpha * x1 / (1 + alpha * Th * x1) * y - c2 * y * y - d2 * y",
    "(e2 * d1 * x2 + e3 * alpha * x2 / (1 + alpha * Th * x2) * y2 - c3 * z - d3) * z",
)


def ours(rtol: float) -> np.ndarray:
    return je.simulate(MODEL, TIMES, rtol=rtol).values[-1]


def with_jitcdde() -> Any:
    import symengine
    from jitcdde import jitcdde, t, y

    values = {name: float(value) for name, value in MODEL.params.items()}
    one, two = values["tau1"], values["tau2"]
    values |= {"x": y(0), "y": y(1), "z": y(2), "x1": y(0, t - one), "x2": y(0, t - two), "y2": y(1, t - two)}
    symbols = {symengine.Symbol(name): value for name, value in values.items()}
    rates = [
        symengine.sympify(text.replace("e1", "E1").replace("e2", "E2").replace("e3", "E3"))
        for text in EQUATIONS
    ]
    symbols |= {symengine.Symbol(name.upper()): values[name] for name in ("e1", "e2", "e3")}
    solver = jitcdde([rate.subs(symbols) for rate in rates], delays=[one, two], max_delay=one, verbose=False)
    # Its build would read this project's pyproject.toml.
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        solver.compile_C(simplify=False)

    def solve(tolerance: float) -> np.ndarray:
        solver.purge_past()
        solver.constant_past([0.5] * 3)
        solver.set_integration_parameters(rtol=tolerance, atol=tolerance / 10, first_step=1e-3, max_step=two)
        solver.adjust_diff(1e-9)
        return solver.integrate(100.0)

    return solve


def desolve_seconds() -> float:
    values = "; ".join(f"{name} <- {value}" for name, value in MODEL.params.items())
    script = f"""
    library(deSolve); {values}
    past <- function(t) if (t <= 0) rep(0.5, 3) else lagvalue(t)
    rates <- function(t, n, unused) {{
      x <- n[1]; y <- n[2]; z <- n[3]; x1 <- past(t - tau1)[1]
      old <- past(t - tau2); x2 <- old[1]; y2 <- old[2]
      list(c({", ".join(EQUATIONS)}))
    }}
    run <- function(tol)
      dede(rep(0.5, 3), c(0, 100), rates, NULL, rtol = tol, atol = tol / 10, maxsteps = 1e6)[2, -1]
    exact <- c({", ".join(map(str, EXACT))})
    for (tol in 10^seq(-6, -13, -0.25)) if (max(abs(run(tol) - exact)) <= 1e-7) break
    cat(min(replicate(5, system.time(for (i in 1:5) run(tol))[3])) / 5)
    """
    return float(
        subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True).stdout
    )


def print_ratio(work: str, own: float, other: float) -> None:
    row(work, f"{other / own:.1f} times as fast", f"{own * 1e3:.2f} against {other * 1e3:.2f} ms")


def main() -> None:
    import jax

    def tuned(method: Any) -> Any:
        return partial(method, loosest(lambda tolerance: np.abs(method(tolerance) - EXACT).max(), 1e-7))

    compile_time, (peer_compile, peer) = once(partial(ours, 1e-6))[0], once(with_jitcdde)
    mine = tuned(ours)
    times = in_bursts(mine, tuned(peer), turns=1000)
    own, other = times.min((1, 2))
    print_ratio("one delay run, against jitcdde", own, other)
    print_ratio("... the median of repeated calls", *np.median(times[..., 1:], (1, 2)))
    print_ratio("... the median of calls that follow other work", *np.median(times[..., 0], 1))
    row("... compiling", f"{compile_time:.1f} s", f"jitcdde: {peer_compile:.1f} s")
    delays, rtol = {"tau2": np.full(2000, 1.13)}, mine.args[0]
    (each,) = np.array(fastest(partial(je.simulate_batch, MODEL, TIMES, delays, rtol=rtol))) / 2000
    row(
        "a batch of them, against jitcdde on one core",
        f"{other / each:.0f} times as fast",
        f"{each * 1e3:.2f} ms a run",
    )
    if shutil.which("Rscript"):
        other = desolve_seconds()
        row(
            "one delay run, against deSolve (rates in R)",
            f"{other / own:.0f} times as fast",
            f"{other * 1e3:.0f} ms",
        )

    def end(delays: Any, horizon: Any) -> Any:
        cycling = MODEL.replace(tau1=delays[0], tau2=delays[1])
        return je.simulate(cycling, horizon * TIMES / 100, rtol=1e-7).values[-1].sum()

    for name, function in (("value", jax.jit(end)), ("gradient", jax.jit(jax.grad(end)))):
        runs = [
            lambda horizon=horizon, f=function: f(np.array([2.0, 1.13]), horizon).block_until_ready()
            for horizon in (1e3, 1e4)
        ]
        short, long = fastest(*runs, repeats=10)
        row(
            f"ten times the horizon, {name}",
            f"{long / short:.1f} times as long",
            f"{short * 1e3:.1f} ms to t = 1,000, on a cycle",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
