"""Easier versions of a study, whose optima are starts for it. Each forgets an early error of phase."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.arrays import Numbers
from jaxeco.solve.transitions import noise_time
from jaxeco.study.packed import PackedStudy, Rows, on_noise_grid, stack_rows
from jaxeco.study.study import Study

_PROCESS_NOISE = 0.1  # in each interval between censuses
_MOST_PIECES = 16  # of all the series together


def without_process_noise(study: Study) -> PackedStudy:
    """The deterministic model, with the same unknowns. The sizes of the process noise have no effect."""
    return study.packed.replace(structure=dataclasses.replace(study.structure, filtered=False))


def can_add_process_noise(study: Study) -> bool:
    model = study.model
    is_long_map = np.ptp(study.packed.rows.times) > 1e4 * (model.step_length or np.inf)
    return not (
        model.delays
        or model.switches
        or model.has_moving_events
        or any(model.spec.signed)
        or model.spec.triggers
        or is_long_map
    )


def with_process_noise(study: Study) -> PackedStudy:
    """The state-space model, with the same unknowns and noise of a fixed size."""
    series, names = study.series, tuple(f"process_{name}" for name in study.model.species)
    rows = stack_rows(
        [on_noise_grid(one) for one in series], study.unknowns, range(len(series)), study.interval
    )
    slots, added = rows.base.shape[1], (len(series), len(names))
    size = _PROCESS_NOISE / np.sqrt(noise_time(study.model, study.interval))
    source = np.where(rows.source < slots, rows.source, rows.source + len(names))
    rows = rows._replace(
        base=np.hstack([rows.base, np.full(added, size)]),
        source=np.hstack([source, np.broadcast_to(slots + np.arange(len(names)), added)]),
    )
    structure = dataclasses.replace(
        study.structure, filtered=True, slot_names=study.structure.slot_names + names
    )
    return study.packed.replace(structure=structure, rows=rows)


class Shooting:
    """Multiple shooting without its continuity conditions: each piece of a series has its own initial state.

    The unknowns are the study's, then those initial states. `copied` is the study's unknown for each.
    """

    def __init__(self, study: Study, pieces: int) -> None:
        packed, size = without_process_noise(study), len(study.names)
        pieces = min(pieces, _MOST_PIECES // len(study.series))
        length = math.ceil(packed.rows.times.shape[1] / pieces)
        copied, self.rows, self.censuses = list(range(size)), [0] * size, [0] * size
        parts = []
        for row in range(len(study.series)):
            whole: Rows = jax.tree.map(lambda leaf, row=row: np.asarray(leaf[row]), packed.rows)
            initial = np.flatnonzero(study.unknowns.is_initial[whole.positions])
            for first in range(0, whole.times.size, length):
                positions = np.array(whole.positions)
                if first:
                    positions[initial] = len(copied) + np.arange(initial.size)
                    copied += whole.positions[initial].tolist()
                    self.rows += [row] * initial.size
                    self.censuses += [first] * initial.size
                parts.append(_piece(whole, first + np.arange(length))._replace(positions=positions))
        self.copied: Int[np.ndarray, " unknowns"] = np.array(copied)
        self.packed = packed.replace(
            rows=jax.tree.map(lambda *leaves: np.stack(leaves), *parts),
            transform=packed.transform.take(self.copied),
            **{name: getattr(packed, name)[self.copied] for name in ("centre", "precision", "jacobian")},
        )

    @staticmethod
    def suits(study: Study) -> bool:
        """A piece of a delay equation would lack its past, and many series are pieces already."""
        is_free = (study.unknowns.place[:, study.unknowns.slots.is_initial] >= 0).any(0).all()
        is_long = study.packed.rows.times.shape[1] >= 16
        return bool(is_free and is_long and not study.model.delays and 2 * len(study.series) <= _MOST_PIECES)


def _piece(whole: Rows, censuses: Int[np.ndarray, " length"]) -> Rows:
    within = np.minimum(censuses, whole.times.size - 1)
    counts: Float[Numbers, "length channels"] = np.where(
        (censuses == within)[:, None], whole.counts[within], np.nan
    )
    progress = np.arange(censuses.size) / censuses.size
    return whole._replace(
        times=whole.times[within],
        counts=counts,
        effort=whole.effort[within],
        errors=whole.errors[within],
        progress=progress,
    )
