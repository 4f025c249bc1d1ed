"""The README's Python example and its command, each in a new process: with nothing kept, and again."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from timing import once, row

README = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
FIT = [
    "-m",
    "jaxeco",
    "fit",
    "lotka_volterra",
    "lynx_hare",
    "--observe",
    "prey=hare",
    "--observe",
    "predator=lynx",
]


def first_and_second(arguments: list[str]) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAXECO_CACHE": folder, "JAXECO_CACHE_MB": "500"}
        run = partial(
            subprocess.run,
            [sys.executable, *arguments],
            cwd=folder,
            env=environment,
            capture_output=True,
            check=True,
        )
        return [once(run)[0] for _ in range(2)]


def main() -> None:
    example = re.findall(r"```python\n(.*?)```", README, re.DOTALL)[0]
    reported = [*FIT, "--out", "results", "--force"]
    cases = {"Python example": ["-c", example], "command": FIT, "command with its report": reported}
    for name, arguments in cases.items():
        first, second = map(
            statistics.median, zip(*(first_and_second(arguments) for _ in range(3)), strict=True)
        )
        row(f"the README's {name}", f"{first:.1f} s", f"{second:.1f} s at its second run")


if __name__ == "__main__":
    main()
