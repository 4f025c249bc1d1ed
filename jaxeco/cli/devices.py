"""The `devices` command."""

from typing import Annotated

import typer

from jaxeco.cli.options import AsJson
from jaxeco.cli.output import progress, show
from jaxeco.core.errors import SolveError, listing
from jaxeco.core.results.presentation import Table

_NO_GPU = "No GPU is in use. For an NVIDIA GPU, install jaxeco with its cuda12 or cuda13 extra."
_SHARING = "A GPU takes the wide work: large batches, particles, and many starts. The CPU does the rest."


def _table(rows: list[dict[str, object]]) -> str:
    return str(Table([name.replace("_", " ") for name in rows[0]], [row.values() for row in rows], digits=3))


def devices(
    benchmark: Annotated[
        bool, typer.Option("--benchmark", help="Time each device against the CPU, and check that they agree.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show the devices that batches, particles and chains will run on."""
    import jax

    from jaxeco.batch.workers import worker_devices
    from jaxeco.cli.benchmark import timings
    from jaxeco.core.program.placement import accelerators, for_narrow_work

    with for_narrow_work():
        workers = worker_devices()
    workers += [device for device in accelerators() if device not in workers]
    every = list(dict.fromkeys(workers))
    rows: list[dict[str, object]] = [
        {"device": str(one), "platform": one.platform, "kind": one.device_kind, "workers": workers.count(one)}
        for one in every
    ]
    precision = jax.dtypes.canonicalize_dtype(float).name
    found: dict[str, object] = {"jax": jax.__version__, "precision": precision, "devices": rows}
    lines = [f"JAX {jax.__version__}, {precision}", _table(rows), _SHARING if accelerators() else _NO_GPU]
    timed = timings(every, progress) if benchmark else []
    if timed:
        found["benchmark"] = measured = [timing._asdict() for timing in timed]
        lines += ["", _table(measured), f"Speed and agreement are against {every[0]}."]
    show(found if as_json else "\n".join(lines), as_json)
    if wrong := {timing.device for timing in timed if not timing.agrees}:
        raise SolveError(
            f"{listing(sorted(wrong))} gave other answers than {every[0]}. Set JAX_PLATFORMS=cpu to do "
            "without it, and please report this."
        )
