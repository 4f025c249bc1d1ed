"""The table that each script writes: what the paper says, what jaxeco computes, and whether they agree."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import jaxeco as je
from jaxeco.analysis.long_run.unbounded import growth_text

OUTPUT = Path(__file__).resolve().parents[1] / "output"


class Claims:
    """One paper's claims, and the folder for its figures."""

    def __init__(self, name: str) -> None:
        self.folder = OUTPUT / name
        self.rows = [("The paper", "Computed", "Agree"), ("---", "---", "---")]

    def add(self, claim: str, computed: str, agree: Any) -> None:
        self.rows.append((claim, computed, "yes" if agree else "no"))

    def draw(self, file: str, result: Any, **options: Any) -> None:
        result.plot(self.folder / f"{file}.png", **options)

    def write(self) -> None:
        text = "".join(f"| {' | '.join(row)} |\n" for row in self.rows)
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "claims.md").write_text(text, encoding="utf-8")
        print(f"{self.folder.name}\n{text}")


def numbers(values: Iterable[Any], digits: int = 6) -> str:
    """Numbers in brackets; a conjugate pair is written once."""

    def one(value: float) -> str:
        return f"{round(value, digits) + 0.0:.{digits}f}".rstrip("0").rstrip(".")

    kept = [complex(value) for value in values if complex(value).imag >= 0]
    return "(" + ", ".join(one(z.real) + (f" ± {one(z.imag)}i" if z.imag else "") for z in kept) + ")"


def unbounded_in(model: Any) -> str:
    """What grows without bound, from any of 32 starts or with any species absent; "" if nothing does."""
    whole = {"all species": je.survey(model, starts=32).growth}
    cases = whole | {f"only {one.label}": one.growth for one in je.invasion(model)}
    return "; ".join(
        f"from {start}, {growth_text(*one)}" for start, growth in cases.items() for one in growth.items()
    )


def with_species(found: Iterable[Any], *present: str) -> Any:
    """The equilibrium at which just these species are present, or None."""
    return next((point for point in found if point.present == present), None)


def matches(values: Any, printed: Any, decimals: int) -> bool:
    """Whether computed values round, or truncate, to the printed ones."""
    return bool(np.abs(np.subtract(values, printed)).max() < 10.0**-decimals)
