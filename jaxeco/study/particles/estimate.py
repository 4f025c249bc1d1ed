"""A log-likelihood from several passes of the particle filter, its Monte Carlo error, and what went wrong."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Draws, Estimates, Numbers
from jaxeco.solve.outcome import Status
from jaxeco.study.packed import PackedStudy
from jaxeco.study.particles.passes import MANY_FAILED, Pass, run_passes, with_enough_past
from jaxeco.study.study import FIRST_PARTICLES, Study

PASSES = 4
MOST_CHOSEN = 32 * FIRST_PARTICLES
ROUGH_ERROR = 1.0  # a Monte Carlo error that is too large to rely on

_BLOCK = 10  # censuses, over which a filter mostly forgets its errors
_COLLAPSED = 2.0  # effective particles
_LIMITS = {Status.TOO_LONG: "max_steps", Status.HISTORY_FULL: "history_size"}


class MonteCarlo(float):
    """A number that was estimated by simulation. `error` is its standard error."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> Self:
        number = super().__new__(cls, value)
        number.error = error
        return number

    def __repr__(self) -> str:
        return f"{float(self):.3f} ± {self.error:.2g}"


class Estimate(NamedTuple):
    """`spread` is the standard deviation of the log-likelihood of a single pass."""

    passes: Pass
    log: Float[np.ndarray, "series times channels"]  # each count's density given those before it
    spread: float

    @property
    def total(self) -> MonteCarlo:
        """Where one pass outweighs the others, their mean is little better than it."""
        error = np.sqrt(np.log1p(np.expm1(min(self.spread**2, 500)) / len(self.passes.log)))
        return MonteCarlo(self.log.sum(), float(error if self.spread**2 < 500 else self.spread))


def _joined(
    logs: Float[Numbers, "passes series times channels"],
) -> Float[np.ndarray, "series times channels"]:
    """The passes' likelihoods are averaged, and not their logarithms, so the estimate stays unbiased."""
    so_far = np.cumsum(np.reshape(logs, (*logs.shape[:2], -1)), axis=-1)
    with np.errstate(invalid="ignore"):
        steps = np.diff(np.logaddexp.reduce(so_far, axis=0) - np.log(len(logs)), prepend=0)
    return np.nan_to_num(steps, nan=0, neginf=-np.inf).reshape(logs.shape[1:])


def _spread(logs: Float[Numbers, "passes series times channels"]) -> float:
    """A few passes tell their variance poorly, so it is also added up over blocks of censuses."""
    if not np.isfinite(logs).all():
        return np.inf
    blocks = np.add.reduceat(np.sum(logs, -1), np.arange(0, logs.shape[2], _BLOCK), axis=-1)
    return float(np.sqrt(max(blocks.var(0, ddof=1).sum(), blocks.sum(-1).var(0, ddof=1).sum())))


def _overfull(passes: Pass) -> Float[Numbers, "..."]:
    return passes.overfull


def estimate(
    packed: PackedStudy,
    values: Estimates,
    rng: np.random.Generator,
    count: int = PASSES,
    detailed: bool = False,
) -> Estimate:
    draws = np.tile(values, (count, 1))
    passes = with_enough_past(lambda own: run_passes(own, draws, rng, detailed), _overfull, packed)[1]
    return Estimate(passes, _joined(passes.log), _spread(passes.log))


def make_room_for_pasts(study: Study, draws: Draws) -> bool:
    """Give a delay equation's particles the past that they need at these values; whether that is longer."""
    if not (study.structure.particles and study.model.delays) or study.model.step_length:
        return False
    rng, before = np.random.default_rng(0), study.structure.history_share
    study.packed = with_enough_past(lambda own: run_passes(own, draws, rng), _overfull, study.packed)[0]
    study.structure = study.packed.structure
    return study.structure.history_share < before


def particles_for(packed: PackedStudy, values: Estimates, spread: float, rng: np.random.Generator) -> int:
    """The particles that give a pass this standard deviation, doubling so that few sizes are compiled."""
    count = packed.structure.particles
    while count < MOST_CHOSEN:
        found = estimate(packed.with_particles(count), values, rng, 2 * PASSES).spread
        if found <= 1.2 * spread:
            break
        doublings = np.clip(np.round(2 * np.log2(found / spread)), 1, 10)
        count = min(count * 2 ** int(doublings), MOST_CHOSEN)
    return count


def is_collapsed(passes: Pass) -> bool:
    return bool(np.median(passes.effective, axis=0).min() < _COLLAPSED)


def doubts(study: Study, found: Estimate) -> list[str]:
    """The census at which the filter collapsed, and the one before which particles failed."""
    passes, rows, messages = found.passes, study.packed.rows, []

    def census(row: int, place: int) -> str:
        return f"t = {rows.times[row, place]:g}" + f" in series {study.series[row].name}" * (
            len(study.series) > 1
        )

    failed = np.mean(passes.failed, axis=0) * ~np.isnan(rows.counts).all(-1)
    for row, place in np.argwhere(failed > MANY_FAILED)[:1]:
        status = Status(int(passes.status[:, row, place].max()))
        messages.append(
            f"By {census(row, place)}, the runs of {failed[row, place]:.0%} of the particles had failed "
            f"({status.name}), and they count as impossible. Simulate the model at these values to see why"
            + (f", or raise {_LIMITS[status]}." if status in _LIMITS else ".")
        )
    if is_collapsed(passes):
        effective = np.median(passes.effective, axis=0)
        cost = np.where(effective < _COLLAPSED, -np.median(passes.log, axis=0).sum(-1), -np.inf)
        row, place = map(int, np.unravel_index(cost.argmax(), cost.shape))
        pairs = zip(study.channels, rows.counts[row, place], strict=True)
        counts = ", ".join(f"{channel.column} = {count:g}" for channel, count in pairs if not np.isnan(count))
        others = int((effective < _COLLAPSED).sum()) - 1
        messages.append(
            f"The particle filter collapsed at {census(row, place)} ({counts})"
            + f" and at {others} other census{'es' * (others > 1)}" * bool(others)
            + f": next to none of its {study.structure.particles:,} particles came near, so the "
            "log-likelihood is unreliable, and likely too low. Check that count, allow more noise, or raise "
            "particles."
        )
    return messages


def limit_doubts(packed: PackedStudy, nearby: Draws, rng: np.random.Generator) -> list[str]:
    """Whether a limit of the solver, and not the counts, may be what rules out these values."""
    passes = run_passes(packed.with_particles(min(packed.structure.particles, FIRST_PARTICLES)), nearby, rng)
    return [
        f"Close to the estimates, most particles need more than {option} allows, which may have held the "
        f"estimates back and narrowed their errors. Raise {option}."
        for status, option in _LIMITS.items()
        if ((passes.status == status) & (passes.failed > 0.5)).any()
    ]
