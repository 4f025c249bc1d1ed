"""One pass of the particle filter through all the counts. Only the present particles are ever held."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeco.batch.workers import lowered_member, map_members
from jaxeco.compiling.jit import Lowered
from jaxeco.compiling.logarithm import vector_log
from jaxeco.core.arrays import Draws, Estimates, Numbers, Scalar
from jaxeco.solve.chance.runs import Position
from jaxeco.solve.chance.streams import Stream, branch
from jaxeco.solve.outcome import Status
from jaxeco.study.observation import Channel
from jaxeco.study.packed import Own, PackedStudy, Rows, local_vector
from jaxeco.study.particles.swarm import (
    Census,
    Sighting,
    Swarm,
    censuses_of,
    children,
    go_side_by_side,
    weights_of,
)

ByCount = Float[Numbers, "*passes series times channels"]
ByCensus = Float[Numbers, "*passes series times"]
Answer = TypeVar("Answer")

MANY_FAILED = 0.01  # of the particles at one census


class Forecast(NamedTuple):
    """Each count's mean and variance given the censuses before; for lognormal noise, those of its log."""

    location: ByCount
    variance: ByCount


class Pass(NamedTuple):
    log: ByCount  # each count's density given those before it
    effective: ByCensus  # how many equal particles the weights are worth
    failed: ByCensus  # the share of the particles whose run failed
    status: Int[Numbers, "*passes series times"]  # of one of those
    forecast: Forecast | None

    @property
    def overfull(self) -> ByCensus:
        """The share of the particles whose past was too long to keep."""
        return self.failed * (self.status == Status.HISTORY_FULL)


def _forecast(
    channel: Channel, mean: Float[Array, " particles"], sigma: Float[Array, " particles"]
) -> Forecast:
    location = vector_log(mean) if channel.noise == "lognormal" else mean
    scatter = {"poisson": mean, "negative_binomial": mean + (sigma * mean) ** 2}.get(channel.noise, sigma**2)

    def average(values: Float[Array, " particles"]) -> Scalar:
        return jnp.mean(values, where=jnp.isfinite(location))

    centre = average(location)
    return Forecast(centre, average((location - centre) ** 2 + scatter))


def _forecasts(channels: tuple[Channel, ...], sighting: Sighting) -> Forecast:
    each = map(_forecast, channels, sighting.mean, sighting.sigma)
    return jax.tree.map(lambda *parts: jnp.stack(parts), *each)


def _series_pass(packed: PackedStudy, detailed: bool, member: tuple[Own, Rows, Stream]) -> Pass:
    own, rows, stream = member
    swarm, local = Swarm(packed.structure, rows, packed.settings, stream), local_vector(rows, own)

    def at_census(positions: Position, census: Census) -> tuple[Position, Pass]:
        positions, states = swarm.advance(local, positions, census)
        sighting = swarm.weigh(local, states, census)
        logs, totals = jnp.zeros(swarm.count), [jnp.zeros(())]
        for own_logs in sighting.log:
            logs += own_logs
            weights, total = weights_of(logs)
            totals.append(jnp.asarray(total))
        record = Pass(
            jnp.nan_to_num(jnp.diff(jnp.stack(totals)), nan=0, neginf=-np.inf),
            jnp.where(totals[-1] > -np.inf, weights.sum() ** 2 / (weights**2).sum(), 0),
            (positions.status != 0).mean(dtype=float),
            positions.status.max(),
            _forecasts(packed.structure.channels, sighting) if detailed else None,
        )
        return children(positions, swarm.parents(weights, census)), record

    return lax.scan(at_census, swarm.begin(local), censuses_of(rows))[1]


def one_pass(packed: PackedStudy, member: tuple[Estimates, Stream], detailed: bool = False) -> Pass:
    """The exponential of its total is an unbiased estimate of the likelihood."""
    (values, stream), rows = member, packed.rows
    series = (values[rows.positions], rows, branch(stream, jnp.arange(len(rows.times))))
    return lax.map(partial(_series_pass, packed, detailed), series)


def _detailed_pass(packed: PackedStudy, member: tuple[Estimates, Stream]) -> Pass:
    return one_pass(packed, member, detailed=True)


def streams_from(rng: np.random.Generator, count: int) -> Stream:
    return rng.integers(2**64, size=count, dtype=np.uint64)


def with_enough_past(
    run: Callable[[PackedStudy], Answer],
    overfull: Callable[[Answer], Float[Numbers, "..."]],
    packed: PackedStudy,
) -> tuple[PackedStudy, Answer]:
    """`run`, again with longer pasts while too many particles are `overfull`, up to a single run's past."""
    while (
        np.max(overfull(found := run(packed))) > MANY_FAILED and (share := packed.structure.history_share) > 1
    ):
        packed = packed.replace(structure=replace(packed.structure, history_share=share // 4))
    return packed, found


def run_passes(packed: PackedStudy, draws: Draws, rng: np.random.Generator, detailed: bool = False) -> Pass:
    """An independent pass at each draw of the parameters, on every core."""
    members = (draws, streams_from(rng, len(draws)))
    return map_members(
        _detailed_pass if detailed else one_pass,
        packed.replace(priors=()),
        members,
        chunk=1,
        swarm=go_side_by_side(packed.structure),
    )


def lowered_pass(packed: PackedStudy) -> Lowered:
    """The program of `run_passes`, to be compiled ahead."""
    members = (np.asarray(packed.centre)[None], np.zeros(1, np.uint64))
    return lowered_member(
        one_pass, packed.replace(priors=()), members, swarm=go_side_by_side(packed.structure)
    )
