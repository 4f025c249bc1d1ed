"""The `sweep` command."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxeco.cli.options import (
    AsJson,
    Seed,
    number,
    numbers_by_species,
    pairs,
    repeated,
    solver_options,
    with_groups,
)
from jaxeco.cli.output import progress, show
from jaxeco.cli.simulating import Correlation, ProcessNoise, Run, run_options
from jaxeco.core.errors import ModelError, SolveError, unknown

if TYPE_CHECKING:
    from distributed import Client

    from jaxeco.core.arrays import Numbers, ScalarLike
    from jaxeco.core.model import Model
    from jaxeco.solve.settings import SolverOptions
    from jaxeco.solve.trajectory import Trajectory

_SUMMARIES = ("final", "mean", "min", "max")
_AXIS_POINTS = 51.0  # for LOW:HIGH without a count, which cuts the range into 50 even steps
_MOST_VALUES = 200_000_000  # All are made in memory, where so many take 1.6 GB.
_MOST_CSV_ROWS = 1_000_000  # about all that a spreadsheet opens


@dataclass(frozen=True)
class _Summarise:
    kinds: tuple[str, ...]

    def __call__(self, run: "Trajectory") -> dict[str, "ScalarLike"]:
        return {
            f"{name}_{kind}": run[name][-1] if kind == "final" else getattr(run[name], kind)()
            for name in run.species
            for kind in self.kinds
        }


def _axis(name: str, text: str) -> "Numbers":
    import numpy as np

    if ":" not in text:
        return np.array([number(f"--vary {name}", part) for part in text.split(",")])
    parts = [number(f"--vary {name}", part) for part in text.split(":")]
    if len(parts) == 2:
        parts.append(_AXIS_POINTS)
    if len(parts) != 3 or not 1 <= parts[2] <= _MOST_VALUES or not parts[2].is_integer():
        raise ModelError(f"--vary takes NAME=LOW:HIGH[:COUNT] or NAME=A,B,C, not {name}={text}.")
    return np.linspace(parts[0], parts[1], int(parts[2]))


def _values(
    model: "Model", vary: list[str] | None, scatter: float | None, runs: int, seed: int
) -> dict[str, "Numbers"]:
    import numpy as np

    if bool(vary) == (scatter is not None):
        raise ModelError(
            "Say what varies: either --vary NAME=LOW:HIGH:COUNT (a grid), or --scatter 0.2 with --runs."
        )
    if scatter is None:
        return {name: _axis(name, text) for name, text in pairs("--vary", vary).items()}
    if not (scatter >= 0 and 1 <= runs * len(model.names) <= _MOST_VALUES):
        raise ModelError(
            "--scatter cannot be negative, and --runs must be from 1 to "
            f"{_MOST_VALUES // len(model.names):,}."
        )
    rng, (low, high) = np.random.default_rng(seed), model.spec.limits
    free = {name: value for name, value in model.params.items() if (low < high)[model.positions(name)].all()}
    return {name: value * rng.lognormal(0, scatter, (runs, *np.shape(value))) for name, value in free.items()}


@contextlib.contextmanager
def _client(address: str | None) -> Iterator["Client | None"]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise SolveError(
            "--scheduler needs Dask. Install jaxeco with its dask extra: pip install '.[dask]'."
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise SolveError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, or check the address."
        ) from None
    with client:
        yield client


@with_groups(run=run_options, solving=solver_options)
def sweep(
    run: Run,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the chunks; run again to resume.")],
    solving: "SolverOptions",
    vary: Annotated[
        list[str] | None, repeated("--vary", "NAME=LOW:HIGH[:COUNT]", "An axis of the grid; or NAME=A,B,C.")
    ] = None,
    scatter: Annotated[
        float | None, typer.Option(help="Instead, scatter all parameters by this log sd.")
    ] = None,
    runs: Annotated[int, typer.Option(help="How many scattered runs.")] = 1000,
    summary: Annotated[
        list[str] | None, repeated("--summary", "KIND", "What to keep: final (default), mean, min, max.")
    ] = None,
    process_noise: ProcessNoise = None,
    correlation: Correlation = None,
    precision: Annotated[str, typer.Option(help="float64 or float32.")] = "float64",
    chunk_size: Annotated[int, typer.Option(help="Runs in each file.")] = 20_000,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")
    ] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Run a model over many parameter values, saving as it goes."""
    from jaxeco.batch.runs import BatchOptions
    from jaxeco.batch.sweeps import sweep
    from jaxeco.core.files import write_csv

    model, times, _ = run
    for kind in (kind for kind in summary or () if kind not in _SUMMARIES):
        raise ModelError(unknown("summary", kind, _SUMMARIES))
    kinds = tuple(summary or ("final",))
    values = _values(model, vary, scatter, runs, seed)
    options: BatchOptions = {
        "process_noise": numbers_by_species("--process-noise", process_noise),
        "correlation": correlation,
        "seed": seed,
        "precision": precision,
        "grid": scatter is None,
        **solving,
    }
    with _client(scheduler) as client:
        times = times[[0, -1]] if kinds == ("final",) and not model.spec.uses_time else times
        result: Any = sweep(
            model,
            times,
            values,
            out,
            reduce=_Summarise(kinds),
            chunk_size=chunk_size,
            client=client,
            progress=progress,
            **options,
        )
    where = "je.load_sweep in Python"
    if len(result.status) <= _MOST_CSV_ROWS:
        frame = result.to_frame()
        write_csv(out / "summary.csv", list(frame.columns), frame.itertuples(index=False))
        where = f"summary.csv, or {where}"
    progress(f"Results are in {out}: {where}")
    show(result, as_json)
