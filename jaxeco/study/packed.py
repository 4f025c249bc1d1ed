"""A study as arrays for compiled code. Series are stacked, so their number adds no compile time."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxeco.compiling.room import lengthened, room_for, roomy_drivers
from jaxeco.core.arrays import Free, Numbers, Quantity, ScalarLike
from jaxeco.core.drivers import Curve, Drivers
from jaxeco.core.events import Events
from jaxeco.core.model import Model
from jaxeco.core.spec import Spec
from jaxeco.solve.chance.environment import Environment, mixing_of
from jaxeco.solve.settings import Settings
from jaxeco.solve.transitions import noise_grid, noise_time
from jaxeco.study.observation import Channel
from jaxeco.study.priors import PlacedPrior
from jaxeco.study.series import Series, with_times
from jaxeco.study.transform import Transform
from jaxeco.study.unknowns import CORRELATION, Unknowns, correlation_name, sigma_name

Local = Float[Numbers, "*draws slots"]  # a series' model's vector, then the numbers of its noise
Own = Float[Numbers, " own"]  # those of the estimated parameters that one series uses

_SHORTEST_HORIZON = 4  # censuses


class Rows(NamedTuple):
    """One series, or all of them on a leading axis. Shorter series repeat their last time, without counts."""

    times: Float[Numbers, "*series times"]
    counts: Float[Numbers, "*series times channels"]
    effort: Float[Numbers, "*series times channels"]
    errors: Float[Numbers, "*series times channels"]
    progress: Float[Numbers, "*series times"]  # how far through its series each census is, from 0 to 1
    drivers: Drivers
    base: Float[Numbers, "*series slots"]
    source: Int[
        Numbers, "*series slots"
    ]  # for each place of the local vector, its position in concat(base, own parameters)
    positions: Int[
        Numbers, "*series own"
    ]  # where the series' own parameters lie among all that are estimated
    start_noise: Float[
        Numbers, "*series species"
    ]  # for each species, the units of process variance in the starting state


@dataclass(frozen=True)
class Structure:
    """What compiled code is specialised on."""

    kind: type[Model]
    spec: Spec
    channels: tuple[Channel, ...]
    slot_names: tuple[str, ...]
    pooled: bool
    filtered: bool  # with process noise or draws
    from_zero: bool  # whether a state of a flow starts at 0 and is then produced
    particles: int = 0  # in each pass of the particle filter; 0 if the likelihood needs none
    history_share: int = 16  # Each particle carries its own past, of so many times fewer steps than a run's.

    def model(self, local: Local, drivers: Drivers) -> Model:
        return self.kind.tree_unflatten(self.spec, (local[: len(self.spec.names)], drivers))

    def _slot(self, local: Local, name: str) -> Float[Numbers, "*draws"]:
        return local[..., self.slot_names.index(name, len(self.spec.names))]

    def sigma(self, channel: Channel, local: Local, known: Quantity) -> Quantity:
        return self._slot(local, sigma_name(channel, self.pooled)) if channel.has_sigma else known

    def detection(self, channel: Channel, local: Local) -> Quantity:
        if isinstance(channel.detection, str):  # "estimate"
            return self._slot(local, f"detection_{channel.name}")
        return channel.detection

    def start_variance(self, local: Local, rows: Rows) -> Float[Numbers, "*draws species"]:
        """The variance of each estimated initial value's logarithm: one census interval's process noise.

        Without it, a free initial value would match the first count exactly and send sigma to 0. The mean
        over species serves for all, so that no single species' noise can take it to 0 either.
        """
        sizes = self.process(local)
        mean: Any = sum(size**2 for size in sizes) / len(sizes)
        return mean[..., None] * rows.start_noise

    def process(self, local: Local) -> list[Float[Numbers, "*draws"]]:
        """The process noise of each species."""
        names, extras = (
            (f"process_{name}" for name in self.spec.species),
            self.slot_names[len(self.spec.names) :],
        )
        return [self._slot(local, name) if name in extras else 0 * local[..., 0] for name in names]

    def environment(self, local: Local) -> Environment | None:
        """The process noise at one local vector."""
        extras, species = self.slot_names[len(self.spec.names) :], self.spec.species
        if not any(f"process_{name}" in extras for name in species):
            return None
        sizes = jnp.stack(self.process(local))
        if not any(name.startswith(CORRELATION) for name in extras):
            return Environment(sizes)

        def correlation(i: int, j: int) -> Quantity:
            name = correlation_name(species[min(i, j)], species[max(i, j)])
            return self._slot(local, name) if i != j and name in extras else float(i == j)

        places = range(len(species))
        return Environment(sizes, mixing_of(jnp.array([[correlation(i, j) for j in places] for i in places])))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PackedStudy:
    """Everything that the likelihood and the priors read.

    `centre` and `precision` are independent normal priors on the free coordinates; `jacobian` is 1
    where a prior on a parameter must become a density of its coordinate, as a sampler needs, and else 0.
    """

    structure: Structure = field(metadata={"static": True})
    rows: Rows
    transform: Transform
    settings: Settings
    priors: tuple[PlacedPrior, ...]
    centre: Free
    precision: Free
    jacobian: Free
    prior_weight: ScalarLike = 1.0  # 0 leaves the likelihood alone

    @property
    def work(self) -> int:
        """The rough cost of a gradient, where one count and one parameter of a deterministic model cost 1."""
        return self.rows.counts.size * self.rows.positions.shape[1] * (5 if self.structure.filtered else 1)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def solving(self, **changes: Any) -> Self:
        return self.replace(settings=dataclasses.replace(self.settings, **changes))

    def with_particles(self, count: int) -> Self:
        return self.replace(structure=dataclasses.replace(self.structure, particles=count))

    def roomy(self) -> Self:
        """The same study with empty censuses at its end, as compiled code takes it."""
        rows, length = self.rows, room_for(*self.rows.times.shape[::-1])
        repeating = ("times", "effort", "errors", "progress")
        rows = rows._replace(
            **{name: lengthened(getattr(rows, name), length, 1) for name in repeating},
            counts=lengthened(rows.counts, length, 1, np.nan),
            drivers=roomy_drivers(rows.drivers),
        )
        return self.replace(rows=rows)

    def with_counts(self, counts: Float[Numbers, "series times channels"]) -> Self:
        return self.replace(rows=self.rows._replace(counts=counts))


def local_vector(rows: Rows, own: Own) -> Local:
    return jnp.concatenate([rows.base, own]).at[rows.source].get(mode="promise_in_bounds")


def up_to(rows: Rows, horizon: ScalarLike) -> Rows:
    """Only the first `horizon` (0 to 1) of each series, so that only that much is solved and counts."""
    within = rows.progress <= horizon
    end = jnp.where(within, rows.times, rows.times[..., :1]).max(-1, keepdims=True)
    counts = jnp.where(within[..., None], rows.counts, jnp.nan)
    return rows._replace(times=jnp.minimum(rows.times, end), counts=counts)


def after(rows: Rows, wait: ScalarLike) -> Rows:
    """Each series as if its run began `wait` later. One that is over by then is left whole."""
    begin = rows.times[..., :1] + wait * (rows.times[..., :1] + wait < rows.times[..., -1:])
    is_skipped = rows.times < begin
    skipped = jnp.where(is_skipped, rows.progress, 0).max(-1, keepdims=True)
    return rows._replace(
        times=jnp.maximum(rows.times, begin),
        counts=jnp.where(is_skipped[..., None], jnp.nan, rows.counts),
        progress=rows.progress - skipped,
    )


def on_noise_grid(series: Series) -> Series:
    return with_times(series, noise_grid(series.model, series.times))


def stack_rows(series: Sequence[Series], unknowns: Unknowns, which: Sequence[int], interval: float) -> Rows:
    """The arrays of these series, which are numbers `which` of the study."""
    place, base = unknowns.place[list(which)], unknowns.base[list(which)]
    own = np.flatnonzero((unknowns.place >= 0).any(0))
    slots = np.arange(base.shape[1])
    source = np.where(place >= 0, slots.size + np.searchsorted(own, slots), slots)
    model = series[0].model
    free_start = place[:, unknowns.slots.is_initial] >= 0
    return Rows(
        _padded([one.times for one in series]),
        _padded([one.counts for one in series], np.nan),
        _padded([one.effort for one in series]),
        _padded([one.errors for one in series]),
        _padded([_progress(one) for one in series]),
        _stack_drivers([one.model.drivers for one in series], len(model.species)),
        base,
        source,
        np.maximum(place[:, own], 0),
        free_start * noise_time(model, interval),
    )


def _progress(series: Series) -> Float[np.ndarray, " times"]:
    ordinal = np.unique(series.times, return_inverse=True)[1]
    return np.where(ordinal < _SHORTEST_HORIZON, 0, ordinal / max(ordinal[-1], 1))


def _padded(arrays: Sequence[Numbers], fill: float | None = None) -> Float[np.ndarray, "series longest ..."]:
    """Arrays of unequal length as one, filled out with a value or with each one's last row."""
    length = max(map(len, arrays))
    return np.stack([lengthened(np.asarray(array), length, 0, fill) for array in arrays])


def _stack_drivers(drivers: Sequence[Drivers], species: int) -> Drivers:
    def curves(groups: Sequence[Sequence[Curve | None]]) -> tuple[Curve, ...]:
        return tuple(Curve(*map(_padded, zip(*same, strict=True))) for same in zip(*groups, strict=True))

    events = None
    if any(one.events is not None for one in drivers):
        never = Events(np.array([-1e300]), np.zeros((1, species)), np.ones((1, species)))
        tables = [one.events or never for one in drivers]
        times, add, multiply, sources = zip(*tables, strict=True)
        events = Events(_padded(times, -1e300), _padded(add, 0), _padded(multiply, 1))
        if any(own is not None for own in sources):
            places = [
                np.full((len(one.times), 1 + 2 * species), -1) if one.sources is None else one.sources
                for one in tables
            ]
            events = events._replace(sources=_padded(places, -1).astype(int))
    history = None if drivers[0].history is None else curves([one.history or () for one in drivers])
    return Drivers(curves([one.covariates for one in drivers]), events, history)
