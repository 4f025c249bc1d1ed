"""What a sweep is: the description by which a folder is known to hold this sweep and no other."""

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxeco.batch.runs import Batch, BlockRun, Reduce
from jaxeco.core.arrays import Numbers, Times
from jaxeco.core.axes.axis import shape_record
from jaxeco.core.formulas.given import PythonFormula, witness
from jaxeco.core.model import Model
from jaxeco.core.probe import same_values, sample_values
from jaxeco.core.program.frozen import Frozen
from jaxeco.core.runtime import uses_float64
from jaxeco.core.version import __version__
from jaxeco.solve.recorded.reading import source_of
from jaxeco.solve.solvers import solver_name
from jaxeco.solve.trajectory import Trajectory

# The sizes of the made-up runs on which `reduce` is tried. Saved sweeps hold the results, so they must stay.
_PROBE_SIZES = (1e-3, 1, 1e3)
_MOST_PROBED = 10_000  # numbers of those results that are saved, which keeps sweep.json small


def _digest(*parts: object) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        data = leaf.encode() if isinstance(leaf, str) else np.ascontiguousarray(leaf, dtype="<f8").data
        digest.update(data)
        digest.update(b"|")
    return digest.hexdigest()


def _named(kept: object) -> dict[str, Numbers]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(kept)
    }


def _probed(reduce: Reduce, times: Times, model: Model) -> dict[str, Numbers]:
    """What `reduce` makes of some made-up runs, which are positive, irregular and always the same."""
    species, records = model.species, source_of(model)
    places = np.arange(len(times) * len(species))
    values = np.exp(np.sin(places**1.1 * 2.4)).reshape(len(times), -1)
    runs = (
        Trajectory(times, size * values, np.log(size * values), np.int32(0), species, _records=records)
        for size in _PROBE_SIZES
    )
    summaries = map(jax.jit(reduce), runs)
    return _named(jax.tree.map(lambda *leaves: np.stack(leaves), *summaries))


def describe(batch: Batch, chunk_size: int) -> dict[str, Any]:
    """All that decides a sweep's results. Functions are known by their programs and by some values."""
    model, members, settings = batch.model, batch.members, batch.settings
    shapes = model.species.shapes
    summary = {} if batch.reduce is None else _probed(batch.reduce, batch.times, model)
    return {
        "runs": members.count,
        "species": list(model.species),
        **(
            {"arrays": {name: shape_record(own) for name, own in shapes.items()}}
            if model.species.arrays
            else {}
        ),
        "grid": members.grid,
        "varied": list(members.arrays),
        "kept": list(summary) if batch.reduce else None,
        "chunk size": chunk_size,
        "model": _digest(
            type(model).__name__,
            model.names,
            model.vector,
            model.drivers,
            model.step_length,
            model.spec.stepwise,
            *model.spec.draws,
            *([model.period, model.spec.recurring] if model.spec.recurring else []),
            *(witness(one) if isinstance(one, PythonFormula) else one.text for _, one in model.spec.starts),
        ),
        "times": _digest(batch.times),
        "values": _digest(list(members.arrays.values())),
        "settings": _digest(
            settings.rtol,
            solver_name(settings.solver) or repr(settings.solver),
            settings.max_steps,
            settings.history_size,
            batch.precision,
            batch.noise,
        ),
        "equations": sample_values(
            model, np.abs(model.initial_state), batch.times[0], batch.times[-1]
        ).tolist(),
        "summary": np.concatenate([[], *map(np.ravel, summary.values())])[:_MOST_PROBED].tolist(),
        "precision": "float64" if uses_float64() else "float32",
        "programs": programs(model, batch.block),
    }


def programs(model: Model, block: BlockRun) -> dict[str, str]:
    """Digests of the traced code. They can be compared only if the same releases traced them."""
    spec = model.spec
    functions = filter(None, (spec.function, spec.history, *(trigger.when for trigger in spec.triggers)))
    digests = [own.digest for one in functions if isinstance(own := inspect.unwrap(one), Frozen)]
    amounts = repr([trigger[1:] for trigger in spec.triggers])
    return {
        "traced by": f"jaxeco {__version__}, jax {jax.__version__}",
        "equations": _digest(digests, amounts, spec.log_scale, spec.signed),
        "summary": _digest(block.program),
    }


def are_comparable(programs: Mapping[str, str], others: Mapping[str, str]) -> bool:
    return programs["traced by"] == others.get("traced by")


def differences(wanted: Mapping[str, Any], saved: Mapping[str, Any]) -> Iterator[str]:
    """What differs between two descriptions. One of format 1 has no precision and no programs."""
    for key, value in wanted.items():
        if key == "programs":
            if are_comparable(value, saved.get(key, {})):
                yield from (part for part in value if value[part] != saved[key].get(part))
        elif key in ("equations", "summary"):
            if not same_values(value, saved.get(key, []), skips_nan=key == "equations"):
                yield key
        elif value != saved.get(key, "float64" if key == "precision" else None):
            yield key
