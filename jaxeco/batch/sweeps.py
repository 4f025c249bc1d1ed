"""Batches that are written to disk chunk by chunk, resume after a kill, and can run on a Dask cluster.

A sweep's folder holds `sweep.json` (what the sweep is), `inputs.npz`, and `chunk-<number>.npz` files.
"""

import itertools
import json
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxeco.batch import identity
from jaxeco.batch.runs import Batch, BlockRun, Common, Kept, SweepOptions, run_members
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Numbers, NumbersLike
from jaxeco.core.axes.axis import restored_shape
from jaxeco.core.axes.species import Species
from jaxeco.core.errors import DataError, ModelError, SolveError, warn_of
from jaxeco.core.files import FilePath, atomic
from jaxeco.core.model import Model
from jaxeco.core.runtime import uses_float64
from jaxeco.solve.trajectory import Summaries, Trajectory

if TYPE_CHECKING:
    from distributed import Client, Future

FORMAT_VERSION = 3  # of a sweep's folder. Any change to its files raises it.
_MOST_RUNS = 10**9  # More is taken for a slip, such as a grid with too many axes.
_MOST_CHUNKS = 10**6  # Each is a file, with a number of six digits.
# The chunks, and the runs of each, that are repeated to check another release's sweep. More take longer.
_REPEATED_CHUNKS, _REPEATED_RUNS = 8, 256
_REPEATED_RTOL = 1e-3  # far above the solver's default error, by which releases may differ
_TASKS_PER_THREAD = 2  # of a cluster: one that runs and one that waits, so that no thread is idle


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / "sweep.json").read_text(encoding="utf-8"))
        newer = manifest["version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise DataError(
            f"{folder} holds no readable sweep.json, so it is not a sweep's folder. Choose another."
        ) from None
    if newer:
        raise DataError(f"{folder} was written by a later jaxeco. Upgrade jaxeco to open it.")
    return manifest


def _begin(folder: Path, batch: Batch, chunk_size: int) -> None:
    wanted = identity.describe(batch, chunk_size)
    if folder.is_file():
        raise DataError(f"{folder} is a file. Give the sweep a folder.")
    if not folder.exists() or all(path.name.startswith(".") for path in folder.iterdir()):
        with atomic(folder / "sweep.json", beside="never") as draft:
            draft.write_text(json.dumps({"version": FORMAT_VERSION} | wanted, indent=1), encoding="utf-8")
    saved = _manifest(folder)
    for key in identity.differences(wanted, saved):
        raise DataError(
            f"{folder} holds a different sweep (it differs in: {key}). Choose another folder, or "
            "delete that one."
        )
    if not identity.are_comparable(wanted["programs"], saved.get("programs", {})):
        _repeat_some(folder, batch, chunk_size)
    if not (folder / "inputs.npz").exists():
        _write(folder / "inputs.npz", [batch.times, *batch.members.arrays.values()])


def _repeat_some(folder: Path, batch: Batch, chunk_size: int) -> None:
    """Another release's programs cannot be compared with these, so a sample of its runs is."""
    paths = sorted(folder.glob("chunk-*.npz"))
    for path in paths[:: max(1, len(paths) // _REPEATED_CHUNKS)]:
        status, *saved = _read(path)
        rows = np.arange(len(status))[:: max(1, len(status) // _REPEATED_RUNS)]
        number = int(path.stem.removeprefix("chunk-"))
        members = batch.take(number * chunk_size + rows)
        kept = run_members(batch.block, batch.shared, *members)[0]
        pairs = zip(jax.tree.leaves(kept), saved, strict=True)
        if not all(np.allclose(new, old[rows], rtol=_REPEATED_RTOL, equal_nan=True) for new, old in pairs):
            message = (
                f"{folder} was begun by another release of jaxeco or JAX, and some of its saved runs now "
                "give other results. Unless the model is chaotic, it holds a different sweep: choose "
                "another folder."
            )
            warn_of([message])
            return


def _write(path: Path, arrays: list[Numbers]) -> None:
    with atomic(path, beside="never") as draft, draft.open("wb") as file:
        np.savez(file, *arrays)


def _read(path: Path) -> list[Shaped[np.ndarray, "..."]]:
    try:
        with np.load(path, allow_pickle=False) as file:
            return [file[f"arr_{i}"] for i in range(len(file.files))]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise DataError(
            f"{path} is missing or damaged. Delete it if it is there, and run the sweep again to resume."
        ) from None


def _chunk(folder: Path, number: int) -> Path:
    return folder / f"chunk-{number:06d}.npz"


@lru_cache(maxsize=4)
def _unpacked(job: bytes) -> tuple[BlockRun, Common]:
    """One copy of the model on each worker, so that it compiles once. The bytes come from the client."""
    block, shared, expected = pickle.loads(job)
    found = identity.programs(shared[0], BlockRun.of(block.reduce, *shared[:2]))
    if identity.are_comparable(found, expected) and found != expected:
        raise ModelError(
            "On a worker, the model or reduce computes something else: its module, or a variable that it "
            "reads, differs there. Give the workers the same code, and make that variable one of the "
            "params."
        )
    return block, shared


def _run_on_worker(
    job: bytes,
    is_float64: bool,
    vectors: Float[np.ndarray, "runs numbers"],
    indices: Int[np.ndarray, " runs"],
) -> Kept:
    with jax.enable_x64(is_float64):
        return run_members(*_unpacked(job), vectors, indices)


def _on_cluster(client: "Client", batch: Batch, spans: Mapping[int, range]) -> Iterator[tuple[int, Kept]]:
    """Chunks as they finish. Only a few are under way at once; Dask repeats those of a worker that dies."""
    import cloudpickle
    from distributed import KilledWorker, as_completed

    block = batch.block
    job = cloudpickle.dumps((block, batch.shared, identity.programs(batch.model, block)))
    waiting = iter(spans)
    running = as_completed(loop=client.loop)
    numbers: dict[Future, int] = {}

    def top_up() -> None:
        capacity = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1) - len(numbers)
        for number in itertools.islice(waiting, max(capacity, 0)):
            members = batch.take(np.array(spans[number]))
            future = client.submit(_run_on_worker, job, uses_float64(), *members, pure=False)
            numbers[future] = number
            running.add(future)

    top_up()
    for future in running:
        try:
            yield numbers.pop(future), future.result()
        except KilledWorker as error:
            raise SolveError(
                "Workers keep dying on one chunk. Give them more memory, and run the sweep again to resume."
            ) from error
        top_up()


@checked
def sweep(
    model: Model,
    times: NumbersLike,
    values: Mapping[str, NumbersLike],
    folder: FilePath,
    *,
    chunk_size: int = 20_000,
    client: "Client | None" = None,
    progress: Callable[[str], None] | None = None,
    load: bool = True,
    **options: Unpack[SweepOptions],
) -> Trajectory | Summaries | None:
    """`simulate_batch`, saved to `folder` as it goes. Call it again to resume; a different sweep is refused.

    Args:
        model, times, values: as in `simulate_batch`.
        folder: where the runs are saved. It must be new, empty, or hold this same sweep.
        chunk_size: the runs in each file, and in each task of a cluster.
        client: a `dask.distributed.Client` to run on. Its workers need jaxeco, but not the folder.
        progress: a function that is given a line of text after each chunk, such as `print`.
        load: return the results, as `load_sweep` does. Turn it off if they do not fit in memory.
        **options: those of `simulate_batch`, such as `grid` and `reduce`.

    Examples:
        >>> values = {"K": [50, 100, 200]}
        >>> runs = je.sweep(je.models.ricker(), np.arange(50), values, "capacities", chunk_size=2)
        >>> runs["population"][:, -1].round().tolist()
        [50.0, 100.0, 200.0]
    """
    batch = Batch(model, times, values, **options)
    folder = Path(folder)
    count = batch.members.count
    if chunk_size < 1 or count > _MOST_RUNS or count / chunk_size > _MOST_CHUNKS:
        raise ModelError(
            f"A sweep takes up to {_MOST_RUNS:,} runs in up to a million chunks, not {count:,} in chunks "
            f"of {chunk_size:,}."
        )
    _begin(folder, batch, chunk_size)
    spans = {
        i: range(start, min(start + chunk_size, count)) for i, start in enumerate(range(0, count, chunk_size))
    }
    left = {number: span for number, span in spans.items() if not _chunk(folder, number).exists()}
    done = count - sum(map(len, left.values()))
    tell = progress or (lambda _: None)
    if done:
        tell(f"Resuming: {done:,} of {count:,} runs are already saved")
    local = ((number, batch.run(span.start, span.stop)) for number, span in left.items())
    for number, (kept, status) in local if client is None else _on_cluster(client, batch, left):
        _write(_chunk(folder, number), [status, *jax.tree.leaves(kept)])
        done += len(status)
        tell(f"{done:,} of {count:,} runs ({done / count:.0%})")
    for draft in folder.glob(".chunk-*.part"):  # left by a kill in mid-write
        draft.unlink(missing_ok=True)
    return load_sweep(folder) if load else None


@checked
def load_sweep(folder: FilePath) -> Trajectory | Summaries:
    """A finished sweep's results. Summaries come back as an array, or as a flat dict of arrays.

    Args:
        folder: the one that was given to `sweep`.

    Examples:
        >>> je.sweep(je.models.ricker(), np.arange(50), {"K": [50, 200]}, "capacities", load=False)
        >>> je.load_sweep("capacities")["population"][:, -1].round().tolist()
        [50.0, 200.0]
    """
    folder = Path(folder)
    manifest = _manifest(folder)
    times, *arrays = _read(folder / "inputs.npz")
    count, size = manifest["runs"], manifest["chunk size"]
    whole: list[Shaped[np.ndarray, ...]] = []
    for number, start in enumerate(range(0, count, size)):
        parts = _read(_chunk(folder, number))
        whole = whole or [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
        for target, part in zip(whole, parts, strict=True):
            target[start : start + size] = part
    if manifest["grid"]:
        indices = np.unravel_index(np.arange(count), [len(array) for array in arrays])
        arrays = [array[index] for array, index in zip(arrays, indices, strict=True)]
    inputs = dict(zip(manifest["varied"], arrays, strict=True))
    status, *kept = whole
    if manifest["kept"] is None:
        shapes = manifest.get("arrays") or dict.fromkeys(manifest["species"], ())
        species = Species.of({name: restored_shape(shape) for name, shape in shapes.items()})
        return Trajectory(times, kept[0], kept[1], status, species, inputs)
    is_one_array = manifest["kept"] == [""]
    summaries = kept[0] if is_one_array else dict(zip(manifest["kept"], kept, strict=True))
    return Summaries(summaries, status, inputs)
