"""One pass of the particle filter through all the counts. Only the present particles are ever held."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxeco.batch.workers import Member, Shared, lowered_member, map_members
from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import Estimates, Numbers, ParameterSets
from jaxeco.solve.chance.runs import Position
from jaxeco.solve.chance.streams import Stream, branch
from jaxeco.solve.outcome import Status
from jaxeco.study.observation.family import Support
from jaxeco.study.observation.model import Local
from jaxeco.study.packed import PackedStudy
from jaxeco.study.particles.bootstrap_filter import (
    BootstrapFilter,
    Census,
    States,
    censuses_of,
    children,
    go_side_by_side,
    weights_of,
)
from jaxeco.study.rows import Own, Rows, local_vector

ByCount = Float[Numbers, "*passes series times channels"]
ByCensus = Float[Numbers, "*passes series times"]
Answer = TypeVar("Answer")

MANY_FAILED = 0.01  # of the particles at one census; each such loss lowers the log-likelihood by as much


class OneStepAhead(NamedTuple):
    """Each count's mean and variance given the censuses before; for lognormal noise, those of its log."""

    location: ByCount
    variance: ByCount


class Pass(NamedTuple):
    log: ByCount  # each count's density given those before it
    effective: ByCensus  # how many equal particles the weights are worth
    failed: ByCensus  # the share of the particles whose run failed
    status: Int[Numbers, "*passes series times"]  # of one of those
    forecast: OneStepAhead | None

    @property
    def overfull(self) -> ByCensus:
        """The share of the particles whose past was too long to keep."""
        return self.failed * (self.status == Status.HISTORY_FULL)


def _one_step_ahead(particles: BootstrapFilter, local: Local, states: States, census: Census) -> OneStepAhead:
    """By the law of total variance, over the particles whose run has not failed."""
    observation, centres, variances = particles.structure.observation, [], []
    sigmas = observation.sigma(observation.at_census(local, census.columns), census.errors)
    for i, family in enumerate(channel.family for channel in observation.channels):
        mean, log_mean, trials = particles.expected(i, local, states, census)
        location = log_mean if family.support is Support.POSITIVE else mean
        scatter, is_sound = family.out_of(trials).variance(mean, sigmas[i]), jnp.isfinite(location)
        centres.append(jnp.mean(location, where=is_sound))
        variances.append(jnp.mean((location - centres[-1]) ** 2 + scatter, where=is_sound))
    return OneStepAhead(jnp.stack(centres), jnp.stack(variances))


def _series_pass(packed: PackedStudy, detailed: bool, member: tuple[Own, Rows, Stream]) -> Pass:
    own, rows, stream = member
    particles, local = (
        BootstrapFilter(packed, rows, stream),
        local_vector(rows, own),
    )

    def at_census(positions: Position, census: Census) -> tuple[Position, Pass]:
        positions, states = particles.advance(local, positions, census)
        logs, totals = jnp.zeros(particles.count), [jnp.zeros(())]
        for own_logs in particles.weigh(local, states, census):
            logs += own_logs
            weights, total = weights_of(logs)
            totals.append(jnp.asarray(total))
        record = Pass(
            jnp.nan_to_num(jnp.diff(jnp.stack(totals)), nan=0, neginf=-np.inf),
            jnp.where(totals[-1] > -np.inf, weights.sum() ** 2 / (weights**2).sum(), 0),
            (positions.status != 0).mean(dtype=float),
            positions.status.max(),
            _one_step_ahead(particles, local, states, census) if detailed else None,
        )
        return children(positions, particles.parents(weights, census)), record

    return lax.scan(at_census, particles.begin(local), censuses_of(rows))[1]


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
    while np.max(overfull(found := run(packed))) > MANY_FAILED and (share := packed.history_share) > 1:
        packed = packed.replace(history_share=share // 4)
    return packed, found


def map_passes(
    function: Callable[[Shared, Member], Answer], shared: Shared, members: Member, packed: PackedStudy
) -> Answer:
    """`map_members`, where each member filters the study's particles. A GPU runs many side by side."""
    fills_lanes = go_side_by_side(packed.structure)
    return map_members(function, shared, members, chunk=1, for_particles=fills_lanes, lanes=packed.particles)


def run_passes(
    packed: PackedStudy, draws: ParameterSets, rng: np.random.Generator, detailed: bool = False
) -> Pass:
    """An independent pass at each draw of the parameters, on every core."""
    members = (draws, streams_from(rng, len(draws)))
    return map_passes(_detailed_pass if detailed else one_pass, packed.replace(priors=()), members, packed)


def lowered_pass(packed: PackedStudy) -> Lowered:
    """The program of `run_passes`, to be compiled ahead."""
    members = (np.asarray(packed.centre)[None], np.zeros(1, np.uint64))
    return lowered_member(
        one_pass, packed.replace(priors=()), members, for_particles=go_side_by_side(packed.structure)
    )
