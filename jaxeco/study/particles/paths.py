"""States given all the counts: the ancestors of particles that outlast the last census.

This is the filter-smoother of Kitagawa (1996).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeco.core.arrays import Numbers, Vector
from jaxeco.core.model import Model
from jaxeco.solve.chance.runs import Position
from jaxeco.solve.chance.streams import Stream, branch, spread, uniform
from jaxeco.solve.outcome import Status
from jaxeco.study.observation.model import Local
from jaxeco.study.packed import Hindcast, PackedStudy, Past
from jaxeco.study.particles.bootstrap_filter import (
    BootstrapFilter,
    Census,
    States,
    censuses_of,
    children,
    weights_of,
)
from jaxeco.study.particles.passes import map_passes, streams_from, with_enough_past
from jaxeco.study.rows import Rows, restacked
from jaxeco.study.series import including

Generation = tuple[States, Int[Array, " particles"]]  # the states, and each one's parent
# The states of some paths, where they stand at the last census, and the share whose past was too long.
Paths = tuple[Float[Numbers, "*passes paths times species"], Position, Float[Numbers, "*passes times"]]

PATHS_PER_PASS = 8  # Those of one pass share their early ancestors, so more would add little.
_MOST_KEPT = 2**25  # states, over all the times of a pass: a quarter of a gigabyte
_FEWEST_PARTICLES = 100  # however long the series


def _paths(shared: tuple[PackedStudy, Rows, Model], member: tuple[Vector, Local, Stream]) -> Paths:
    (packed, rows, model), (vector, local, stream) = shared, member
    particles = BootstrapFilter(packed, rows, branch(stream, 0), lambda _: model.with_vector(vector))

    def forward(positions: Position, census: Census) -> tuple[Position, tuple[Generation, Array]]:
        positions, states = particles.advance(local, positions, census)
        parents = particles.parents(weights_of(particles.weigh(local, states, census).sum(0))[0], census)
        overfull = jax.vmap(lambda own: own.with_past_for(1).status)(positions) == Status.HISTORY_FULL
        return children(positions, parents), ((states, parents), overfull.mean())

    def back(chosen: Int[Array, " paths"], generation: Generation) -> tuple[Int[Array, " paths"], Array]:
        states, parents = generation
        return parents[chosen], jnp.asarray(states)[parents[chosen]]

    kept: tuple[Generation, Array]
    positions, kept = lax.scan(forward, particles.begin(local), censuses_of(rows))
    generations, overfull = kept
    last = (particles.count * uniform(spread(branch(stream, 1), (PATHS_PER_PASS,)))).astype(np.int32)
    return (
        lax.scan(back, last, generations, reverse=True)[1].swapaxes(0, 1),
        children(positions, last),
        overfull,
    )


def particle_paths(packed: PackedStudy, request: Hindcast, rng: np.random.Generator) -> Past:
    """Each `PATHS_PER_PASS` draws in turn must be alike."""
    series, model = including(request.series, request.times), request.model
    rows = restacked(packed.rows, [request.row], [series]).take(0)
    vectors, local = request.vectors[::PATHS_PER_PASS], request.local[::PATHS_PER_PASS]
    members = (vectors, local, streams_from(rng, len(local)))

    def run(packed: PackedStudy) -> Paths:
        return map_passes(_paths, (packed, rows, model), members, packed)

    affordable = max(_MOST_KEPT // (series.times.size * len(model.species)), _FEWEST_PARTICLES)
    packed = packed.replace(rows=None, priors=()).with_particles(min(packed.particles, affordable))
    _, found = with_enough_past(run, lambda found: found[2], packed)
    paths, positions = jax.tree.map(lambda leaf: np.concatenate(leaf)[: len(request.local)], found[:2])
    return Past(paths[:, series.places_of(request.times)], positions=positions)
