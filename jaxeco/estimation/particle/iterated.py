"""Iterated filtering (IF2; Ionides et al. 2015): each particle has its own parameters, which wander a little
at every census and are resampled with it. The wandering shrinks from pass to pass.

A series resamples only the parameters that it uses, so that it does not thin out those of the others.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.core.arrays import Free, Numbers
from jaxeco.estimation.progress import Watch
from jaxeco.solve.chance.runs import Position
from jaxeco.solve.chance.streams import Stream, branch, spread, standard_normal
from jaxeco.study.likelihood import log_of_side_terms
from jaxeco.study.observation.model import Local
from jaxeco.study.packed import PackedStudy
from jaxeco.study.particles.bootstrap_filter import (
    BootstrapFilter,
    Census,
    censuses_of,
    children,
    weights_of,
)
from jaxeco.study.particles.passes import map_passes, streams_from
from jaxeco.study.rows import Rows, local_vector
from jaxeco.study.study import Study

Cloud = Float[Numbers, "particles unknowns"]  # in free coordinates
Owned = Float[Array, "particles own"]

PASSES = 50  # They need only come near, since a climb follows.
_WIDEST, _NARROWEST = 0.6, 0.08  # how far a free coordinate wanders in the first and in the last pass
_AVERAGED = 5  # last passes


def _pass(packed: PackedStudy, member: tuple[Cloud, Free, Free, Stream]) -> Cloud:
    """Each coordinate wanders by `at_start` before a series, and by `at_census` before each of its counts."""
    cloud, at_start, at_census, stream = member

    def through_series(cloud: Array, series: tuple[Rows, Stream]) -> tuple[Array, None]:
        rows, stream = series
        particles = BootstrapFilter(packed, rows, branch(stream, 0))
        transform = packed.transform.take(rows.positions)
        is_used = (rows.source == rows.base.size + np.arange(rows.positions.size)[:, None]).any(1)
        used = jnp.where(is_used, rows.positions, cloud.shape[1])

        def wandered(own: Owned, steps: Free, stream: Stream) -> tuple[Owned, Local]:
            own = own + steps[rows.positions] * standard_normal(spread(stream, own.shape))
            return own, jax.vmap(local_vector, (None, 0))(rows, transform.values(own))

        def at_count(carry: tuple[Position, Owned], census: Census) -> tuple[tuple[Position, Owned], None]:
            steps = at_census * ~jnp.isnan(census.counts).all()
            own, local = wandered(carry[1], steps, branch(branch(stream, 1), census.number))
            positions, states = particles.advance(local, carry[0], census)
            logs = particles.weigh(local, states, census).sum(0)
            if packed.side_terms:  # Each census bears its share of any other data.
                values = packed.transform.values(cloud.at[:, used].set(own, mode="drop"))
                logs += jax.vmap(log_of_side_terms, (None, 0))(packed, values) / packed.rows.times.size
            weights = weights_of(logs)[0]
            return children((positions, own), particles.parents(weights, census)), None

        own, local = wandered(cloud[:, rows.positions], at_start, branch(stream, 2))
        (_, own), _ = lax.scan(at_count, (particles.begin(local), own), censuses_of(rows))
        return cloud.at[:, used].set(own, mode="drop"), None

    streams = branch(stream, jnp.arange(len(packed.rows.times)))
    return lax.scan(through_series, jnp.asarray(cloud), (packed.rows, streams))[0]


def _unit_steps(study: Study) -> tuple[Free, Free]:
    """The steps, before a series and before a census, with which each coordinate wanders by 1 in a pass."""
    unknowns, censuses = study.unknowns, (~np.isnan(study.packed.rows.counts)).any(-1).sum(1)
    uses = (unknowns.place[..., None] == np.arange(len(study.names))).any(1)
    is_initial = unknowns.is_initial
    return is_initial / np.sqrt(uses.sum(0)), ~is_initial / np.sqrt(np.maximum(censuses @ uses, 1))


def iterate_filters(
    study: Study, starts: Float[np.ndarray, "starts unknowns"], rng: np.random.Generator, watch: Watch
) -> Float[np.ndarray, "starts unknowns"]:
    """Where each start's cloud settles. Priors play no part."""
    packed, centres = study.packed.replace(priors=()), [starts]
    clouds = np.repeat(starts[:, None], packed.particles, axis=1)
    units = _unit_steps(study)
    for done, size in enumerate(np.geomspace(_WIDEST, _NARROWEST, PASSES)):
        if watch.must_stop():
            break
        at_start, at_census = (np.tile(size * unit, (len(starts), 1)) for unit in units)
        members = (clouds, at_start, at_census, streams_from(rng, len(starts)))
        clouds = np.asarray(map_passes(_pass, packed, members, packed))
        centres.append(clouds.mean(1))
        watch.advance((done + 1) / PASSES)
    return np.mean(centres[-_AVERAGED:], axis=0)
