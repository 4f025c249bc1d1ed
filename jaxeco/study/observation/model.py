"""The observation model: from states to the counts that are expected, their density, and random ones.

Every array has the channels on its last axis, and any leading axes (censuses, draws, particles) that
broadcast together. Channels with one family and one detection limit are computed at once.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.compiling.jit import Program
from jaxeco.core.arrays import Numbers, Quantity, Scalar, State
from jaxeco.core.formulas.given import TIME, Formula
from jaxeco.core.layout import Block, Layout
from jaxeco.core.model import Model
from jaxeco.core.names import Named, is_traced, named_state
from jaxeco.core.program.records import run_recording
from jaxeco.core.spec import Spec
from jaxeco.core.varying.periods import PERIOD, Varying, in_force, varying_in
from jaxeco.solve.recorded.tallies import Tally
from jaxeco.study.observation.channels import Channel
from jaxeco.study.observation.family import Density, Family

Local = Float[Numbers, "*rows slots"]  # a series' model's vector, then the numbers of its noise
ByChannel = Float[Numbers, "*rows channels"]
BySpecies = Float[Numbers, "*rows species"]
Columns = Float[Numbers, "*rows columns"]  # of the data, that quantities read or that hold trials
Logarithm = Callable[[Float[Numbers, "*shape"]], Float[Numbers, "*shape"]]


class Expected(NamedTuple):
    mean: ByChannel
    log_mean: ByChannel  # It stays exact where a rare species' mean underflows.
    trials: ByChannel  # 1 for a channel that has none


class Reading(NamedTuple):
    """The product of a formula and one place of the state, either of which may be left out."""

    formula: Formula | None
    place: int | None = None
    at: float = 0.0  # the share of a map's step by which the state is moved on, along a straight line


def _log(values: Float[Numbers, "*shape"]) -> Float[Numbers, "*shape"]:
    """With a derivative that is finite at 0, where the value is -inf."""
    xp: ModuleType = jnp if is_traced(values) else np
    with np.errstate(invalid="ignore"):
        return xp.where(values == 0, -np.inf, xp.log(xp.where(values == 0, 1, values)))


def _columns(array: Float[Numbers, "*rows all"], places: Sequence[int]) -> Float[Numbers, "*rows some"]:
    """A slice where that will do, since XLA makes slower loops of a gather."""
    if list(places) == list(range(places[0], places[-1] + 1)):
        return array[..., places[0] : places[-1] + 1]
    return array[..., np.array(places)]


def _joined(parts: Sequence[tuple[Sequence[int], Quantity]]) -> ByChannel:
    """The columns of several groups of channels, in the channels' own order."""
    xp: ModuleType = jnp if is_traced(*(values for _, values in parts)) else np
    rows = np.broadcast_shapes(*(np.shape(values)[:-1] for _, values in parts))
    wide = [xp.broadcast_to(values, (*rows, len(places))) for places, values in parts]
    order = np.argsort([place for places, _ in parts for place in places])
    return _columns(xp.concatenate(wide, axis=-1), order.tolist())


@dataclass(frozen=True)
class ObservationModel:
    """`layout` is that of a local vector. If the sigmas are `pooled`, all channels share one.

    The states that it takes are the species of `spec`, and then the `tallies`.
    """

    channels: tuple[Channel, ...]
    layout: Layout
    pooled: bool
    spec: Spec
    columns: tuple[str, ...]
    tallies: tuple[Tally, ...]
    varying: tuple[Varying, ...] = ()  # sigmas and detections. A last, further column then has the period.

    def with_channels(self, *channels: Channel) -> "ObservationModel":
        return dataclasses.replace(self, channels=channels)

    def only(self, i: int) -> "ObservationModel":
        """Of one channel, for a filter that takes a census's counts in turn."""
        return self.with_channels(self.channels[i])

    def at_census(self, local: Local, columns: Columns) -> Local:
        """With the sigmas and detections of each census. One whose period is -1 keeps the lasting ones."""
        xp: ModuleType = jnp if is_traced(local, columns) else np
        for one in self.varying:
            slot, places = self.layout.positions(one.key.name)[0], self.layout.positions(one.departures)
            shift = (local[..., places] * (np.arange(places.size) == columns[..., -1:])).sum(-1)
            value = one.link.shifted(local[..., slot], shift)
            local = xp.where(np.arange(local.shape[-1]) == slot, value[..., None], local)
        return local

    def expected(
        self,
        model: Model,
        local: Local,
        times: Quantity,
        states: BySpecies,
        effort: Quantity = 1.0,
        log_states: BySpecies | None = None,
        log: Logarithm = _log,
        columns: Columns | None = None,
    ) -> Expected:
        """Each channel's quantity, times its detection and the effort. `model` gives the covariates.

        Logarithms are taken by `log`, except those of species if `log_states` already holds them.
        """
        quantities, logs, readings = [], [], list(map(self._reading, self.channels))
        plain = {i: place for i, place in enumerate(self.places) if place is not None}
        if direct := list(plain):
            species = list(plain.values())
            counted = _columns(states, species)
            quantities.append((direct, counted))
            logs.append((direct, log(counted) if log_states is None else _columns(log_states, species)))
        if derived := [i for i in range(len(readings)) if i not in plain]:
            values = self.values_of([readings[i] for i in derived], model, local, times, states, columns)
            quantities.append((derived, values))
            logs.append((derived, log(values)))
        share = self.detection(local) * effort
        return Expected(_joined(quantities) * share, _joined(logs) + _log(share), self.trials(columns))

    def values_of(
        self,
        readings: Sequence[Reading],
        model: Model,
        local: Local,
        times: Quantity,
        states: BySpecies,
        columns: Columns | None = None,
    ) -> Float[Numbers, "*rows readings"]:
        inputs = (local, states, self._drivers(readings, model, times, columns))
        if is_traced(inputs):
            return _formulas(self, tuple(readings), *inputs)
        return np.asarray(_compiled(self, tuple(readings), *inputs))

    def _reading(self, channel: Channel) -> Reading:
        if channel.tally is not None:
            return Reading(channel.weight, len(self.spec.species) + self.tallies.index(channel.tally))
        return Reading(
            channel.of, None if channel.of else self.spec.species.spans[channel.name].start, channel.at
        )

    @cached_property
    def places(self) -> list[int | None]:
        """For each channel, the place of the state that it sees as it is; None if it sees a formula."""
        readings = map(self._reading, self.channels)
        return [None if reading.formula or reading.at else reading.place for reading in readings]

    def trials(self, columns: Columns | None) -> ByChannel:
        def of(trials: str | float | None) -> Quantity:
            if not isinstance(trials, str):
                return np.array([trials or 1.0], float)
            assert columns is not None
            return _columns(columns, [self.columns.index(trials)])

        if all(channel.trials is None for channel in self.channels):
            return np.ones(len(self.channels))
        alike = dict[str | float | None, list[int]]()
        for i, channel in enumerate(self.channels):
            alike.setdefault(channel.trials, []).append(i)
        return _joined([(places, of(trials)) for trials, places in alike.items()])

    def detection(self, local: Local) -> ByChannel:
        known = [1.0 if channel.detection == "estimate" else channel.detection for channel in self.channels]
        return self._estimated_or(np.array(known, float), local, [c.detection_block for c in self.channels])

    def sigma(self, local: Local, errors: ByChannel) -> ByChannel:
        """`errors` stand in for channels that have no sigma of their own."""
        return self._estimated_or(errors, local, self.sigma_blocks)

    @property
    def sigma_blocks(self) -> list[Block | None]:
        return [channel.sigma_block(self.pooled) for channel in self.channels]

    def density(self, local: Local, counts: ByChannel, expected: Expected, errors: ByChannel) -> Density:
        """Where nothing was counted, every part of it is 0."""
        is_seen = ~jnp.isnan(counts)
        # Harmless values there keep NaN out of reverse-mode gradients.
        safe = [jnp.where(is_seen, values, 1) for values in (counts, *expected[:2])]
        trials = jnp.where(is_seen, expected.trials, 2)
        sigma, densities = self.sigma(local, errors), []
        for (family, limit), places in self._groups.items():
            count, mean, log_mean, own_sigma = (_columns(values, places) for values in (*safe, sigma))
            densities.append(
                family.out_of(_columns(trials, places)).density(count, mean, log_mean, own_sigma, limit)
            )

        def whole(*parts: Quantity) -> ByChannel:
            return jnp.where(is_seen, _joined(list(zip(self._groups.values(), parts, strict=True))), 0)

        return jax.tree.map(whole, *densities)

    def draw(
        self, local: Local, expected: Expected, errors: ByChannel, rng: np.random.Generator
    ) -> Float[np.ndarray, "*rows channels"]:
        """Random counts. They are drawn by channel, so that a seed's counts do not depend on later ones."""
        mean, sigma = np.asarray(expected.mean, float), self.sigma(local, errors)
        columns = dict[int, Numbers]()
        for i, channel in enumerate(self.channels):
            family = channel.family.out_of(expected.trials[..., i])
            if not family.is_composition:
                columns[i] = family.draw(mean[..., i], sigma[..., i], rng)
            elif i not in columns:
                parts = [k for k, other in enumerate(self.channels) if other.sample == channel.sample]
                drawn = family.draw_sample(mean[..., parts], sigma[..., i], rng)
                columns |= zip(parts, np.moveaxis(np.asarray(drawn), -1, 0), strict=True)
        return np.stack([columns[i] for i in sorted(columns)], axis=-1)

    @cached_property
    def _groups(self) -> dict[tuple[Family, float | None], list[int]]:
        groups: dict[tuple[Family, float | None], list[int]] = {}
        for i, channel in enumerate(self.channels):
            groups.setdefault((channel.family, channel.limit), []).append(i)
        return groups

    def _estimated_or(self, known: ByChannel, local: Local, blocks: Sequence[Block | None]) -> ByChannel:
        """For each channel, the number in its block, or the known one if it has none."""
        slots = {i: self.layout.starts[block] for i, block in enumerate(blocks) if block}
        parts = [(list(slots), _columns(local, list(slots.values())))] if slots else []
        if others := [i for i in range(len(blocks)) if i not in slots]:
            parts.append((others, _columns(known, others)))
        return _joined(parts)

    def _drivers(
        self, readings: Sequence[Reading], model: Model, times: Quantity, columns: Columns | None
    ) -> dict[str, Quantity]:
        """The time, the covariates and the columns, as far as they are read."""
        spec, drivers = self.spec, dict[str, Quantity]()
        read = {name for reading in readings if reading.formula for name in reading.formula.names}
        if not read.isdisjoint(spec.records) or any(reading.at for reading in readings):
            read |= {TIME, *spec.covariates}
        if varying_in(spec.function):
            read.add(PERIOD)
        if TIME in read:
            drivers[TIME] = times
        for name in sorted(read.intersection(spec.covariates)):
            drivers[name] = jnp.vectorize(lambda t, name=name: model.covariates_at(t)[name])(times)
        if columns is not None:
            drivers |= {name: columns[..., i] for i, name in enumerate(self.columns) if name in read}
        return drivers


def _formulas(
    observation: ObservationModel,
    readings: tuple[Reading, ...],
    local: Local,
    states: BySpecies,
    drivers: Mapping[str, Quantity],
) -> Float[Array, "*rows readings"]:
    """A user's function takes one state at a time."""
    layout, spec = observation.layout, observation.spec
    species = spec.species

    def at_one(vector: Float[Array, " slots"], whole: State, *values: Scalar) -> Float[Array, " readings"]:
        given = dict(zip(drivers, values, strict=True))
        numbers = given | layout.unpack(vector)

        def state_at(at: float) -> State:
            state = whole[: len(species)]
            return state + at * (step_at(0.0)[0] - state) if at else state

        @cache
        def step_at(at: float) -> tuple[Array, dict[str, Array]]:
            n = named_state(species, state_at(at))
            past = [Named("delay", dict.fromkeys(spec.delays, n))] if spec.delays else []
            return run_recording(
                spec.function, spec.signature(), [given[TIME], n, *past, Named("parameter", numbers)]
            )

        def value(formula: Formula | None, place: int | None, at: float) -> Quantity:
            state = state_at(at)
            factor = 1 if place is None else jnp.concatenate([state, whole[len(species) :]])[place]
            if formula is None:
                return factor
            recorded = {} if set(formula.names).isdisjoint(spec.records) else step_at(at)[1]
            now = in_force(varying := varying_in(spec.function), numbers)
            elements = layout.read(vector, formula.names) | now
            elements |= {key.name: now[key.block.name][key.element] for key, _ in varying}
            return factor * formula(numbers | elements | recorded | species.among(state, formula.names))

        return jnp.stack([value(*reading) for reading in readings])

    signature = "(slots),(species)" + ",()" * len(drivers) + "->(readings)"
    return jnp.vectorize(at_one, signature=signature)(local, states, *drivers.values())


_compiled = Program(_formulas, static=2)
