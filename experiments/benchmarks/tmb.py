"""State-space fits of 4, 10 and 20 species, against TMB. Give numbers of species to run only those."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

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


def printed(folder: Path | str, *command: object) -> list[list[float]]:
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True, check=True)
    return [list(map(float, line.split())) for line in done.stdout.splitlines() if line.strip()[:1].isdigit()]


def main() -> None:
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(TMB)"]).returncode:
        return row("a state-space fit, against TMB", "skipped", "needs R with TMB")
    sys.path.insert(0, str(HERE.parent))
    from generated import gompertz

    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(HERE / "community.cpp", folder)
        compiling = once(lambda: printed(folder, "Rscript", HERE / "community.R"))[0]
        for species in map(int, sys.argv[1:] or (4, 10, 20)):
            gompertz.counts(species).to_csv(path := Path(folder) / "counts.csv", index=False)
            repeats = 3 if species < 20 else 1
            theirs = min(printed(folder, "Rscript", HERE / "community.R", path)[-1] for _ in range(repeats))
            cold, *warm = printed(HERE.parent, sys.executable, "-c", OURS, path, species, repeats)
            ours = min(warm)
            row(
                f"{species} species, against TMB",
                f"{theirs[0] / ours[0]:.1f} times as fast",
                f"{ours[0]:.2f} s against {theirs[0]:.2f}; "
                f"cold, {cold[0]:.0f} s against {compiling + theirs[0]:.0f}; "
                f"spectral radius {ours[1]:.3f} and {theirs[1]:.3f}, sigma {ours[2]:.3f} and {theirs[2]:.3f}",
            )
    return None


if __name__ == "__main__":
    main()
