"""State-space fits of many species and of many sites, against TMB. Arguments choose among `STUDIES`."""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import once, row

HERE = Path(__file__).parent
OURS = """
import sys, time
began = time.perf_counter()
from generated import gompertz
model = gompertz.model(int(sys.argv[2]))
for _ in range(1 + int(sys.argv[3])):
    found = gompertz.fit(model, sys.argv[1])
    print(time.perf_counter() - began, *found)
    began = time.perf_counter()
"""


OUR_SITES = """
import resource, sys, time
began = time.perf_counter()
from generated import sites
for _ in range(1 + int(sys.argv[2])):
    fit = sites.fit(sys.argv[1])
    fit.std_errors
    found = [fit.estimates[name] for name in ("r", "K", "K_sd", "process_population")]
    print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, *found)
    began = time.perf_counter()
"""
STUDIES = ["community_4", "community_10", "community_20", "sites_30", "sites_300", "sites_3000"]


def printed(folder: Path | str, *command: object) -> list[list[float]]:
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True, check=True)
    return [list(map(float, line.split())) for line in done.stdout.splitlines() if line.strip()[:1].isdigit()]


def report(title: str, times: tuple[float, float, float, float], remark: str) -> None:
    ours, theirs, cold, compiling = times
    row(
        f"{title}, against TMB",
        f"{theirs / ours:.1f} times as fast",
        f"{ours:.2f} s against {theirs:.2f}; cold, {cold:.0f} s against {compiling + theirs:.0f}; {remark}",
    )


def community(species: int, path: Path, compiling: float) -> None:
    from generated import gompertz

    gompertz.counts(species).to_csv(path, index=False)
    repeats = 3 if species < 20 else 1
    theirs = min(printed(path.parent, "Rscript", HERE / "community.R", path)[-1] for _ in range(repeats))
    cold, *warm = printed(HERE.parent, sys.executable, "-c", OURS, path, species, repeats)
    ours = min(warm)
    remark = f"spectral radius {ours[1]:.3f} and {theirs[1]:.3f}, sigma {ours[2]:.3f} and {theirs[2]:.3f}"
    report(f"{species} species", (ours[0], theirs[0], cold[0], compiling), remark)


def sites(count: int, path: Path, compiling: float) -> None:
    from generated import sites

    sites.counts(count).to_csv(path, index=False)
    repeats = 3 if count < 1000 else 1
    theirs = min(printed(path.parent, "Rscript", HERE / "sites.R", path)[-1] for _ in range(repeats))
    cold, *warm = printed(HERE.parent, sys.executable, "-c", OUR_SITES, path, repeats)
    ours = min(warm)
    misses = np.log(np.divide(ours[2:], theirs[1:5])) / theirs[5:9]
    remark = (
        f"{ours[1]:.1f} GB; r, K, its sd and the process noise differ by {misses.round(2)} standard errors"
    )
    report(f"{count} sites", (ours[0], theirs[0], cold[0], compiling), remark)


def main() -> None:
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(TMB)"]).returncode:
        return row("a state-space fit, against TMB", "skipped", "needs R with TMB")
    sys.path.insert(0, str(HERE.parent))
    compiling = {}
    with tempfile.TemporaryDirectory() as folder:
        for kind, size in (name.split("_") for name in sys.argv[1:] or STUDIES):
            if kind not in compiling:
                shutil.copy(HERE / f"{kind}.cpp", folder)
                compiling[kind] = once(partial(printed, folder, "Rscript", HERE / f"{kind}.R"))[0]
            {"community": community, "sites": sites}[kind](
                int(size), Path(folder) / "counts.csv", compiling[kind]
            )
    return None


if __name__ == "__main__":
    main()
