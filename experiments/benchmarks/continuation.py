"""The cycles of Hastings and Powell's food chain, against AUTO-07p; and stability() where species cycle.

It needs AUTO-07p (AUTO_DIR, by default where Debian's auto-07p puts it) and gfortran.
"""

import os
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from timing import fastest, row

import jaxeco as je
from jaxeco.analysis.bifurcations.cycle_atlas import CycleAtlas
from jaxeco.analysis.bifurcations.equilibrium_atlas import follow_equilibria
from jaxeco.analysis.periodic.family import Schemes
from jaxeco.analysis.ranges import Axis

MODEL, SPAN = je.models.hastings_powell(), (1.5, 2.6)
EQUATIONS = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  integer :: ndim, icp(*), ijac
  double precision :: u(ndim), par(*), f(ndim), dfdu(ndim, *), dfdp(ndim, *), first, second
  first = 5 * u(1) / (1 + par(1) * u(1))
  second = 0.1d0 * u(2) / (1 + 2 * u(2))
  f = [u(1) * (1 - u(1)) - first * u(2), u(2) * (first - 0.4d0) - second * u(3), u(3) * (second - 0.01d0)]
end
subroutine stpnt(ndim, u, par, t)
  integer :: ndim
  double precision :: u(ndim), par(*), t
  par(1) = 2
  u = [{:.15f}d0, {:.15f}d0, {:.15f}d0]
end
""" + "".join(f"subroutine {unused}\nend\n" for unused in ("bcnd", "icnd", "fopt", "pvls"))
COMMON = "NDIM=3, NCOL=4, IAD=3, NMX=5000, NPR=5000, MXBF=0, IID=0, JAC=0, DSMIN=1e-8, UZSTOP={1: [1.5, 2.6]}"


class Auto:
    """AUTO's own program, without its Python layer, and told where the Hopf point is."""

    def __init__(self, folder: Path) -> None:
        self.folder, library = folder, Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")) / "lib"
        (folder / "chain.f90").write_text(EQUATIONS.format(*je.equilibria(MODEL.replace(b1=2))[-1].values))
        objects = sorted(library.glob("*.o")) or [library / "libauto.a"]
        subprocess.run(
            ["gfortran", "-O2", "-fopenmp", "chain.f90", *objects, "-o", "chain"], cwd=folder, check=True
        )
        self.hopf = next(
            int(cells[3])
            for cells in self._run(
                "IPS=1, IRS=0, ICP=[1], ISP=2, DS=0.01, DSMAX=0.1, EPSL=1e-10, EPSU=1e-10, EPSS=1e-8"
            )
            if cells[2] == "HB"
        )
        (folder / "fort.8").rename(folder / "fort.3")

    def _run(self, constants: str) -> list[list[str]]:
        (self.folder / "fort.2").write_text("\n".join([COMMON, constants, ""]))
        one_thread = os.environ | {"OMP_NUM_THREADS": "1"}  # which is its faster setting at this size
        printed = subprocess.run(
            ["./chain"], cwd=self.folder, env=one_thread, capture_output=True, text=True, check=True
        )
        return [cells for line in printed.stdout.splitlines() if len(cells := line.split()) > 5]

    def branch(self, intervals: int, longest: float, tolerance: float) -> list[float]:
        """The values of its flips and folds, in order."""
        self._run(
            f"IPS=2, IRS={self.hopf}, ICP=[1, 11], ISP=2, ILP=1, NTST={intervals}, DS=0.01, DSMAX={longest}, "
            f"EPSL={tolerance}, EPSU={tolerance}, EPSS={100 * tolerance}"
        )
        rows = (line.split() for line in (self.folder / "fort.7").read_text().splitlines())
        return [float(cells[4]) for cells in rows if cells[0] != "0" and abs(int(cells[2])) % 10 in (5, 7)]


def our_branch() -> Callable[[], list[float]]:
    """The same branch alone, from the same Hopf point."""
    axis = Axis.checked(MODEL, "b1", SPAN)
    points, *_, scale = follow_equilibria(MODEL, axis)

    def follow() -> list[float]:
        atlas = CycleAtlas(Schemes(MODEL, scale), np.asarray(MODEL.vector), axis)
        atlas.add_equilibrium_points(points)
        atlas.follow_waiting(doubled=False)
        return [point.value for point in atlas.points]

    return follow


def against_auto(auto: Auto) -> None:
    """The error is the largest in b1 at the flips and folds. AUTO gets its quickest setting for it."""
    exact, ours = auto.branch(160, 0.05, 1e-8), our_branch()

    def error(values: list[float]) -> float:
        return float(np.abs(np.subtract(values, exact)).max()) if len(values) == len(exact) else np.inf

    settings = [
        partial(auto.branch, intervals, longest, tolerance)
        for intervals in (15, 20, 25, 30, 40, 60, 80)
        for longest in (0.05, 0.1, 0.2, 0.5, 2)
        for tolerance in (1e-5, 1e-6, 1e-7, 1e-8)
    ]
    errors = [error(one()) for one in settings]
    for name, target in (("at our error", error(ours())), ("allowed a larger error", 1e-6)):
        able = (one for one, own in zip(settings, errors, strict=True) if own <= target)
        theirs = min(able, key=lambda one: fastest(one, repeats=3)[0])
        our_time, their_time = fastest(ours, theirs, repeats=15)
        detail = (
            f"{our_time:.3f} against {their_time:.3f} s; error {target:.0e}; AUTO's settings {theirs.args}"
        )
        row(f"a branch of cycles: times as long as AUTO {name}", f"{our_time / their_time:.1f}", detail)


def two_consumers(t: Any, n: Any, p: Any) -> list[Any]:
    saturating, linear = n.R / (1 + n.R), p.attack * n.R
    return [
        n.R * (1 - n.R / p.K) - saturating * n.A - linear * n.B,
        n.A * (saturating - p.dA),
        n.B * (linear - p.dB),
    ]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        against_auto(Auto(Path(folder)))
    model = je.ODE(two_consumers, {"R": 2, "A": 1, "B": 0.5}, {"K": 5, "attack": 0.2, "dA": 0.5, "dB": 0.26})
    fit = je.fit(model, je.simulate_counts(model, np.arange(60), sigma=0.05))
    diagram, outlook = fastest(
        lambda: str(je.bifurcations(MODEL, "b1", SPAN)), partial(fit.stability, draws=200), repeats=3
    )
    row("the whole diagram, with three doublings", f"{diagram:.1f} s", "")
    row("stability() with 200 draws of three species that cycle", f"{outlook:.1f} s", "")


if __name__ == "__main__":
    main()
