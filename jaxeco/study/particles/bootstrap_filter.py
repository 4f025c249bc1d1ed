"""The bootstrap filter's steps (Gordon, Salmond and Smith 1993): move the particles, weigh them, resample."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeco.compiling.logarithm import vector_log
from jaxeco.core.arrays import Integer, Numbers, Scalar, ScalarLike, State
from jaxeco.core.chance import whole_in_map
from jaxeco.core.model import Model
from jaxeco.core.program.placement import on_cpu
from jaxeco.solve.chance.environment import kicked
from jaxeco.solve.chance.lattice import Lane
from jaxeco.solve.chance.runs import Position, Walk, walk_of
from jaxeco.solve.chance.solver_walk import looks_for_switches
from jaxeco.solve.chance.streams import Stream, branch, spread, standard_normal, uniform
from jaxeco.solve.integrate import screen
from jaxeco.study.observation.model import Expected, Local
from jaxeco.study.packed import PackedStudy
from jaxeco.study.rows import Rows
from jaxeco.study.structure import Structure

Tree = TypeVar("Tree")
Channels = Float[Array, " channels"]
States = Float[Numbers, "particles species"]
ByChannel = Float[Array, "channels particles"]

_STEPS_PER_MOVE = 20  # of `max_steps`, between two censuses. All the particles wait for the slowest.
_FINEST_RTOL = 1e-6  # A smaller error would be lost in that of the sampling.
_SHORTEST_PAST = 4  # steps: one for each side of a delay that is being read, and as many to spare
_BLOCKS = range(512, 31, -1)  # particles that are moved at once, the best first


class Census(NamedTuple):
    number: Int[Array, ""]
    since: Scalar
    time: Scalar
    counts: Channels
    effort: Channels
    errors: Channels
    columns: Float[Array, " columns"]


def censuses_of(rows: Rows) -> Census:
    times = jnp.asarray(rows.times)
    arrays = map(jnp.asarray, (rows.counts, rows.effort, rows.errors, rows.columns))
    return Census(jnp.arange(times.size), jnp.append(times[0], times[:-1]), times, *arrays)


def go_side_by_side(structure: Structure) -> bool:
    """Not on a CPU where each particle would then pay for every other's switches and searches of the past."""
    spec = structure.spec
    return bool(spec.step_length or spec.draws) or not (
        on_cpu() and (spec.delays or looks_for_switches(spec))
    )


class BootstrapFilter:
    """The particles of one series. A `local` vector is shared by all of them, or has a row for each.

    `model_of` makes the model from a local vector, if that is not the study's own.
    """

    def __init__(
        self,
        packed: PackedStudy,
        rows: Rows,
        stream: Stream,
        model_of: Callable[[Local], Model] | None = None,
    ) -> None:
        structure, settings = packed.structure, packed.settings
        self.structure, self.rows, self.stream = structure, rows, stream
        self.settings = dataclasses.replace(
            settings,
            rtol=jnp.maximum(settings.rtol, _FINEST_RTOL),
            budget=jnp.minimum(settings.max_steps // _STEPS_PER_MOVE, settings.budget),
            history_size=max(settings.history_size // packed.history_share, _SHORTEST_PAST),
        )
        self.model_of = model_of or (lambda local: structure.process(local, rows))
        self.count, self.is_map = packed.particles, structure.spec.step_length is not None

    def _walk(self, local: Local, lane: Lane | None = None) -> Walk:
        model, environment = self.model_of(local), self.structure.environment(local)
        return walk_of(model, environment, jnp.asarray(self.rows.times), self.settings, lane=lane)

    def _each(self, function: Callable[..., Tree], local: Local, *own: object) -> Tree:
        return jax.vmap(function, (0 if local.ndim > 1 else None, *[0] * len(own)))(local, *own)

    def begin(self, local: Local) -> Position:
        def one(local: Local, stream: Stream) -> Position:
            model, variances = self.model_of(local), self.structure.start_variance(local, self.rows)
            sizes = jnp.sqrt(self.structure.widened(variances))
            kicks = sizes * standard_normal(spread(branch(stream, 0), sizes.shape))
            shares = uniform(spread(branch(stream, 2), sizes.shape))
            state = kicked(model.initial_state, kicks, whole_in_map(model.spec), shares)
            return self._walk(local).begin(state, screen(model, self.rows.times), branch(stream, 1))

        return self._each(one, local, spread(branch(self.stream, 0), (self.count,)))

    def advance(self, local: Local, positions: Position, census: Census) -> tuple[Position, States]:
        """The particles at the census, and their states, with NaN for any whose run has failed."""
        stream = branch(branch(self.stream, 1), census.number)

        def one(local: Local, position: Position, number: Integer) -> tuple[Position, State]:
            walk = self._walk(local, Lane(number, self.count))
            own = stream if self.is_map else branch(stream, number)
            position = walk.advance(position, census.since, census.time, own)
            return position, jnp.where(position.status == 0, walk.read(position)[0], jnp.nan)

        def block(parts: tuple[Local | None, Position, Array]) -> tuple[Position, States]:
            return self._each(one, local if parts[0] is None else parts[0], *parts[1:])

        parts = (local if local.ndim > 1 else None, positions, jnp.arange(self.count))
        size = self._block_size()
        if size == self.count:
            return block(parts)
        if size == 1:
            return lax.map(lambda own: one(local if own[0] is None else own[0], *own[1:]), parts)
        moved = lax.map(
            block, jax.tree.map(lambda leaf: leaf.reshape(self.count // size, size, *leaf.shape[1:]), parts)
        )
        return jax.tree.map(lambda leaf: leaf.reshape(self.count, *leaf.shape[2:]), moved)

    def _block_size(self) -> int:
        """In continuous time, a CPU moves few enough at once to stay in its cache, and to wait for few."""
        if self.is_map or not on_cpu():
            return self.count
        if not go_side_by_side(self.structure):
            return 1
        return next((size for size in _BLOCKS if self.count % size == 0), self.count)

    def expected(self, i: int, local: Local, states: States, census: Census) -> Expected:
        """Of one channel. XLA fills its vector lanes from the last long axis, which must be the particles."""
        model = self.structure.model(self.rows.base, self.rows.drivers)
        alone = self.structure.observation.only(i)
        return alone.expected(
            model,
            alone.at_census(local, census.columns),
            census.time,
            states,
            census.effort[i],
            log=vector_log,
            columns=census.columns,
        )

    def weigh(self, local: Local, states: States, census: Census) -> ByChannel:
        """Each count's log density for each particle: 0 if there is none, and -inf if the run has failed."""
        logs, now = [], self.structure.observation.at_census(local, census.columns)
        for i in range(census.counts.size):
            counts, errors = census.counts[i, None], census.errors[i, None]
            expected = self.expected(i, local, states, census)
            log = self.structure.observation.only(i).density(now, counts, expected, errors).log[:, 0]
            logs.append(jnp.where(jnp.isnan(log), -np.inf, log))
        return jnp.stack(logs)

    def parents(self, weights: Float[Array, " particles"], census: Census) -> Int[Array, " particles"]:
        """Systematic resampling (Kitagawa 1996). Equal weights keep every particle in its place."""
        offset = uniform(branch(branch(self.stream, 2), census.number))
        cumulative = jnp.cumsum(weights)
        ends = jnp.floor(cumulative * (self.count / cumulative[-1]) + offset).astype(np.int32)
        marks = jnp.zeros(self.count + 1, np.int32).at[ends[:-1]].add(1, mode="clip")
        return jnp.cumsum(marks[:-1])


def weights_of(logs: Float[Array, " particles"]) -> tuple[Float[Array, " particles"], ScalarLike]:
    """Weights of at most 1, and the log of their true mean. If every one is 0, they are left equal."""
    highest = logs.max()
    weights = jnp.where(highest > -np.inf, jnp.exp(logs - highest), 1)
    return weights, highest + jnp.log(weights.mean())


def children(tree: Tree, parents: Int[Array, " particles"]) -> Tree:
    return jax.tree.map(lambda leaf: leaf.at[parents].get(mode="promise_in_bounds"), tree)
