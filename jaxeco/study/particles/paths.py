"""States given all the counts: the ancestors of particles that outlast the last census."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeco.batch.workers import map_members
from jaxeco.core.arrays import Numbers, Times, Vector
from jaxeco.core.model import Model
from jaxeco.solve.chance.runs import Position
from jaxeco.solve.chance.streams import Stream, branch, spread, uniform
from jaxeco.solve.outcome import Status
from jaxeco.study.packed import Local, PackedStudy, Rows, stack_rows
from jaxeco.study.particles.passes import streams_from, with_enough_past
from jaxeco.study.particles.swarm import (
    Census,
    States,
    Swarm,
    censuses_of,
    children,
    go_side_by_side,
    weights_of,
)
from jaxeco.study.series import with_times
from jaxeco.study.study import Study

Generation = tuple[States, Int[Array, " particles"]]  # the states, and each one's parent
# The states of some paths, where they stand at the last census, and the share whose past was too long.
Paths = tuple[Float[Numbers, "*passes paths times species"], Position, Float[Numbers, "*passes times"]]

PATHS_PER_PASS = 8
_MOST_KEPT = 2**25  # states, over all the times of a pass


def _paths(shared: tuple[PackedStudy, Rows, Model], member: tuple[Vector, Local, Stream]) -> Paths:
    (packed, rows, model), (vector, local, stream) = shared, member
    swarm = Swarm(
        packed.structure, rows, packed.settings, branch(stream, 0), lambda _: model.with_vector(vector)
    )

    def forward(positions: Position, census: Census) -> tuple[Position, tuple[Generation, Array]]:
        positions, states = swarm.advance(local, positions, census)
        parents = swarm.parents(weights_of(swarm.weigh(local, states, census).log.sum(0))[0], census)
        overfull = jax.vmap(lambda own: own.with_past_for(1).status)(positions) == Status.HISTORY_FULL
        return children(positions, parents), ((states, parents), overfull.mean())

    def back(chosen: Int[Array, " paths"], generation: Generation) -> tuple[Int[Array, " paths"], Array]:
        states, parents = generation
        return parents[chosen], jnp.asarray(states)[parents[chosen]]

    kept: tuple[Generation, Array]
    positions, kept = lax.scan(forward, swarm.begin(local), censuses_of(rows))
    generations, overfull = kept
    last = (swarm.count * uniform(spread(branch(stream, 1), (PATHS_PER_PASS,)))).astype(np.int32)
    return (
        lax.scan(back, last, generations, reverse=True)[1].swapaxes(0, 1),
        children(positions, last),
        overfull,
    )


def particle_paths(
    study: Study,
    row: int,
    model: Model,
    vectors: Float[Numbers, "draws numbers"],
    local: Local,
    times: Times,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "draws times species"], Position]:
    """Smoothed states at times within a series, and where each path stands at its end.

    Each `PATHS_PER_PASS` draws in turn must be alike.
    """
    series, slack = study.series[row], 1e-3 * (model.step_length or 0)
    is_new = np.abs(times[:, None] - series.times).min(1) > slack
    series = with_times(series, np.unique(times[is_new]))
    rows = jax.tree.map(lambda leaf: leaf[0], stack_rows([series], study.unknowns, [row], study.interval))
    room = max(_MOST_KEPT // (series.times.size * len(model.species)), 100)
    firsts = vectors[::PATHS_PER_PASS], local[::PATHS_PER_PASS]
    members = (*firsts, streams_from(rng, len(firsts[0])))

    def run(packed: PackedStudy) -> Paths:
        return map_members(
            _paths, (packed, rows, model), members, chunk=1, swarm=go_side_by_side(packed.structure)
        )

    packed = study.packed.replace(rows=None, priors=()).with_particles(min(study.structure.particles, room))
    found = with_enough_past(run, lambda found: found[2], packed)[1]
    paths, positions = jax.tree.map(lambda leaf: np.concatenate(leaf)[: len(local)], found[:2])
    return paths[:, np.searchsorted(series.times, times + slack, side="right") - 1], positions
