"""Where the field data are, and how each study is written out."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jaxeco as je

OUTPUT = Path(__file__).parents[1] / "output" / "field"

warnings.simplefilter("ignore", je.JaxecoWarning)  # The printed results list them.


def tidy(name: str, **options: Any) -> je.Counts:
    """A file of the field data, which belong to others and are not part of this project."""
    folder = os.environ.get("JAXECO_FIELD_DATA")
    if not folder:
        print("Skipped: set JAXECO_FIELD_DATA to the folder of field data (see experiments/README.md).")
        sys.exit(0)
    return je.read_counts(Path(folder) / "tidy" / f"{name}.csv", **options)


def present(name: str, result: Any, **extras: Any) -> None:
    """Print a result, and write its plot and its report."""
    print(f"\n=== {name} ===\n{result}", *extras.values(), sep="\n\n", flush=True)
    je.write_report(result, OUTPUT / f"{name}.html", extras=extras, plot=OUTPUT / f"{name}.png")
