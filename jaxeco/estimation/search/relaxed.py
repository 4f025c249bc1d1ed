"""Easier versions of a study, whose optima are starts for it. Each forgets an early error of phase."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.arrays import Numbers
from jaxeco.core.layout import Block, Role
from jaxeco.solve.transitions import noise_time
from jaxeco.study.engines.exact import Exact
from jaxeco.study.engines.gaussian import GaussianFilter
from jaxeco.study.features import Feature
from jaxeco.study.packed import PackedStudy
from jaxeco.study.rows import Rows, restacked
from jaxeco.study.study import Study

_PROCESS_NOISE = 0.1  # in each interval between censuses: enough to forget the phase within a cycle
_LONGEST_MAP = 10_000  # steps, at each of which the filter would pause
_FEWEST_CENSUSES = 16  # for two pieces that each say something
_MOST_PIECES = 16  # of all the series together, since each adds a state's worth of unknowns


def without_process_noise(packed: PackedStudy) -> PackedStudy:
    """The deterministic skeleton, with the same unknowns. The sizes of the process noise have no effect."""
    structure = dataclasses.replace(
        packed.structure, spec=dataclasses.replace(packed.structure.spec, draws=())
    )
    rows = packed.rows._replace(start_noise=0 * packed.rows.start_noise)
    return packed.replace(structure=structure, rows=rows, engine=Exact(), particles=0)


def can_add_process_noise(study: Study) -> bool:
    """Whether the Gaussian filter can take the skeleton, and cheaply."""
    model, needed = study.model, study.features - {Feature.DRAWS, Feature.PARTICLES}
    is_long_map = np.ptp(study.packed.rows.times) > _LONGEST_MAP * (model.step_length or np.inf)
    is_dear = is_long_map or model.has_moving_events or Feature.SWITCHES in needed
    return needed <= GaussianFilter.supports and Feature.SIGNED_STATES not in needed and not is_dear


def with_process_noise(study: Study) -> PackedStudy:
    """The skeleton under the Gaussian filter, with noise of a fixed size in any species that has none."""
    engine, packed, series = GaussianFilter(), without_process_noise(study.packed), study.series
    rows = restacked(study.packed.rows, range(len(series)), list(map(engine.with_pauses, series)))
    layout = packed.structure.layout
    blocks = (Block(Role.PROCESS, (name,)) for name in dict.fromkeys(packed.structure.process_names))
    added = [block for block in blocks if block not in layout.starts]
    slots, shape = len(layout.keys), (len(series), len(added))
    size = _PROCESS_NOISE / np.sqrt(noise_time(study.model, study.interval))
    source = np.where(rows.source < slots, rows.source, rows.source + len(added))
    rows = rows._replace(
        base=np.hstack([rows.base, np.full(shape, size)]),
        source=np.hstack([source, np.broadcast_to(slots + np.arange(len(added)), shape)]),
    )
    structure = dataclasses.replace(packed.structure, layout=layout.extended(*added))
    return packed.replace(structure=structure, rows=rows, engine=engine)


class Segmented:
    """Multiple shooting (Bock 1981) without its continuity conditions: each piece has its own initial state.

    The unknowns are the study's, then those initial states. `copied` is the study's unknown for each.
    """

    def __init__(self, study: Study, pieces: int) -> None:
        packed, size = without_process_noise(study.packed), len(study.names)
        pieces = min(pieces, _MOST_PIECES // len(study.series))
        length = math.ceil(packed.rows.times.shape[1] / pieces)
        copied, self.rows, self.censuses = list(range(size)), [0] * size, [0] * size
        parts = []
        for row in range(len(study.series)):
            whole = packed.rows.take(row)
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
            partition=None,
            **{name: getattr(packed, name)[self.copied] for name in ("centre", "precision", "jacobian")},
        )

    @staticmethod
    def suits(study: Study) -> bool:
        """A piece of a delay equation would lack its past, and many series are pieces already."""
        is_free = (study.unknowns.place[:, study.unknowns.layout.initial] >= 0).any(0).all()
        is_long = study.packed.rows.times.shape[1] >= _FEWEST_CENSUSES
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
        columns=whole.columns[within],
        since=whole.since[within],
        progress=progress,
    )
