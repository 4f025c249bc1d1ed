"""`simulate_batch`: many runs of one model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter
from typing import Any, Self, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float, Int, Shaped

from jaxeco.batch.members import Members
from jaxeco.batch.workers import CPU_WIDTH, EachMember, gpu_width, map_blocks
from jaxeco.compiling.padding import with_padding
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import FlagLike, IntegerLike, Numbers, NumbersLike, Times
from jaxeco.core.errors import ModelError, unknown, warn_of
from jaxeco.core.model import Model
from jaxeco.core.names import is_traced
from jaxeco.core.program.frozen import digest_of
from jaxeco.core.program.placement import for_width, on_cpu
from jaxeco.core.program.repeatable import traced_twice
from jaxeco.solve.chance.environment import Correlation, Environment, checked_environment
from jaxeco.solve.chance.runs import integrate_noisy, with_capacity_for_legs
from jaxeco.solve.checked_inputs import BySpecies, checked_model, checked_times
from jaxeco.solve.derivatives import in_both_modes
from jaxeco.solve.diagnostics import lost_species
from jaxeco.solve.integrate import integrate, integrate_block, is_smooth
from jaxeco.solve.outcome import Solution
from jaxeco.solve.recorded.reading import source_of
from jaxeco.solve.recorded.tallies import summing
from jaxeco.solve.recurrence import lasting
from jaxeco.solve.settings import Settings, SolverOptions
from jaxeco.solve.solvers import Solver
from jaxeco.solve.stiffness import Rows, runs_with_fallback
from jaxeco.solve.trajectory import Summaries, Trajectory

Reduce = Callable[[Trajectory], object]  # it returns numbers: an array, or a dict or other pytree of them
Noise = tuple[Environment | None, IntegerLike]  # any process noise, and the seed
Common = tuple[Model, Times, Settings, Noise | None]  # what all the runs share
Block = tuple[Float[Numbers, "*runs numbers"], Int[Numbers, "*runs"]]  # each run's vector and index
# What `reduce` returns (or the states and their logs), and the status.
Kept = tuple[Any, Int[Numbers, " runs"]]


class RunOptions(SolverOptions, total=False):
    """How each run of a batch is made; `simulate` and `simulate_batch` describe them."""

    process_noise: BySpecies | None
    correlation: Correlation | None
    precision: str


class BatchOptions(RunOptions, total=False):
    grid: bool
    seed: int
    per_interval: Sequence[str] | None


class SweepOptions(BatchOptions, total=False):
    reduce: Reduce | None


_FEW_RUNS = 2000  # which take less time one by one than a block of them takes to compile
# The most numbers, and the most runs, in a chunk. Larger chunks take fewer calls, but more memory.
_CPU_NUMBERS, _GPU_NUMBERS = 2**20, 2**27
_CPU_RUNS, _GPU_RUNS = 2048, 2**18
_NUMBERS_PER_PAST_STEP = 6  # about what a delay equation keeps of each species, to interpolate a step
_DEFAULT_RTOL = {"float64": 1e-6, "float32": 1e-5}  # that of `simulate`, and one that float32 reaches easily
_LEAST_FLOAT32_RTOL = 1e-6  # about ten times its rounding error
_MOST_KEPT = 2**30  # numbers in the trajectories of one call


@dataclass(frozen=True)
class BlockRun:
    """Runs a block of (vector, index) members; `shared` is (model, times, settings, noise).

    Compiled code is found by `program`, a digest of what `reduce` computes, whichever function that is.
    """

    reduce: Reduce | None = field(default=None, compare=False)
    program: str = ""

    @classmethod
    def of(cls, reduce: Reduce | None, model: Model, times: Times) -> Self:
        """With the program that `reduce` is now: a variable that it reads may have changed."""
        if reduce is None:
            return cls()
        states = np.zeros((len(times), len(model.species)))
        run = Trajectory(times, states, states, np.int32(0), model.species, _records=source_of(model))

        def trace() -> tuple[ClosedJaxpr, Kept]:
            with _in_jax():
                return jax.make_jaxpr(lambda run: reduce(run), return_shape=True)(run)

        (_, kept), digest = traced_twice(reduce, "reduce", trace, lambda traced: digest_of(traced[0]))
        return cls(reduce, digest + str(jax.tree.structure(kept)))

    def __call__(self, shared: Common, block: Block) -> Kept:
        model, times, settings, noise = shared
        if noise is None and len(block[0]) > 1:
            solutions = integrate_block(model, block[0], times, settings)
        else:
            solutions = EachMember(_run_member)(shared, block)
        return self.keep(model, times, block[0], solutions)

    def keep(
        self, model: Model, times: Times, vectors: Float[Numbers, "runs numbers"], solutions: Solution
    ) -> Kept:
        if (reduce := self.reduce) is None:
            return (solutions.values, solutions.log_values), solutions.status

        def summarise(vector: Float[Numbers, " numbers"], solution: Solution) -> object:
            records = source_of(model.with_vector(vector))
            summary = reduce(
                Trajectory(
                    times,
                    solution.values,
                    solution.log_values,
                    solution.status,
                    model.species,
                    _records=records,
                )
            )
            return jax.tree.map(lambda leaf: _blank_if(solution.status != 0, jnp.asarray(leaf)), summary)

        with _in_jax():
            return jax.vmap(summarise)(vectors, solutions), solutions.status


@contextmanager
def _in_jax() -> Iterator[None]:
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ModelError(
            "reduce must use jax.numpy: jnp.where for `if`, and jnp for numpy or math."
        ) from error


def _blank_if(failed: FlagLike, leaf: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    return jnp.where(failed, jnp.nan, leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf


def _run_member(shared: Common, member: Block) -> Solution:
    model, times, settings, noise = shared
    model = model.with_vector(member[0])
    if noise is None:
        return integrate(model, times, settings, spread=True)
    environment, seed = noise
    key = jax.random.fold_in(jax.random.PRNGKey(seed), member[1])
    return integrate_noisy(model, times, settings, environment, key)


def _run_for_derivatives(shared: Common, member: Block) -> Solution:
    model, times, settings, noise = shared
    if noise is None:
        return integrate(model.with_vector(member[0]), times, settings, control_tangents=True)
    return _run_member(shared, member)


_run_differentiably = jax.jit(jax.vmap(in_both_modes(_run_member, _run_for_derivatives), (None, 0)))


def _layout(shared: Common, count: int, chunk_size: int | None = None) -> tuple[int, int]:
    """The runs in a block, and in a chunk."""
    model, times, settings, noise = shared
    numbers = len(model.species) * len(times) + model.layout.size
    if on_cpu():
        in_step = model.step_length or (noise is None and not settings.by_diffrax and is_smooth(model))
        width = CPU_WIDTH if in_step else 1
        return width, chunk_size or int(np.clip(_CPU_NUMBERS // numbers, 1, _CPU_RUNS))
    kept = settings if noise is None else with_capacity_for_legs(settings, times, True)
    if model.delays:
        numbers += _NUMBERS_PER_PAST_STEP * len(model.species) * kept.history_size
    fitting = chunk_size or min(gpu_width(count), _GPU_RUNS, max(1, _GPU_NUMBERS // numbers))
    return fitting, fitting


def run_members(
    block: BlockRun,
    shared: Common,
    vectors: Float[Numbers, "runs numbers"],
    indices: Int[Numbers, " runs"],
) -> Kept:
    """What `block` keeps of each of these members, and their status."""
    return _run_all(block, shared, lambda rows: (vectors[rows], indices[rows]), len(vectors))


def _run_all(
    block: BlockRun,
    shared: Common,
    take: Callable[[Rows], Block],
    count: int,
    chunk_size: int | None = None,
    singly: bool = False,
) -> Kept:
    model, times, settings, noise = shared

    def run(settings: Settings, chosen: Rows) -> Kept:
        common = (model, times, settings, noise)
        with for_width(chosen.size):
            width, chunk = _layout(common, chosen.size, chunk_size)
            width = 1 if singly and on_cpu() else width
            return map_blocks(block, common, lambda rows: take(chosen[rows]), chosen.size, width, chunk)

    return runs_with_fallback(run, itemgetter(1), model, settings, count)


def run_vectors(
    model: Model, vectors: Float[np.ndarray, "runs numbers"], times: Times, settings: Settings
) -> Float[np.ndarray, "runs times species"]:
    """The states (run, time, species) for each row of `vectors`, with NaN after a failure."""
    shared = (*with_padding(model, times), settings, None)
    indices = np.arange(len(vectors))
    is_few = len(vectors) <= _FEW_RUNS
    (states, _), _ = _run_all(
        BlockRun(), shared, lambda rows: (vectors[rows], indices[rows]), len(vectors), singly=is_few
    )
    return states[:, : len(times)]


class Batch:
    """A checked request for many runs, any range of which can be run on its own."""

    def __init__(
        self,
        model: Model,
        times: NumbersLike,
        values: Mapping[str, NumbersLike],
        *,
        grid: bool = False,
        reduce: Reduce | None = None,
        rtol: float | None = None,
        solver: Solver = "explicit",
        max_steps: int = 100_000,
        history_size: int = 1024,
        process_noise: BySpecies | None = None,
        correlation: Correlation | None = None,
        seed: int = 0,
        precision: str = "float64",
        per_interval: Sequence[str] | None = None,
    ) -> None:
        if precision not in ("float64", "float32"):
            raise ModelError(unknown("precision", precision, ("float64", "float32")))
        rtol = _DEFAULT_RTOL[precision] if rtol is None else rtol
        if precision == "float32" and rtol < _LEAST_FLOAT32_RTOL:
            raise ModelError(
                f"float32 cannot reach rtol = {rtol:g}. Use 1e-6 or more, or precision='float64'."
            )
        self.times = checked_times(checked_model(model), times)
        environment = checked_environment(model, process_noise, correlation)
        model = summing(model, per_interval, self.times)
        self.members = Members(model, values, grid)
        self.reduce = reduce
        self.model = model = lasting(model, self.times).with_memory(self.members.arrays)
        self.settings = Settings.checked(rtol, solver, max_steps, history_size)
        self.precision = precision
        self.noise = (environment, seed) if environment is not None or model.spec.draws else None

    @property
    def shared(self) -> Common:
        return self.model, self.times, self.settings, self.noise

    @cached_property
    def block(self) -> BlockRun:
        return BlockRun.of(self.reduce, self.model, self.times)

    def take(self, rows: Int[np.ndarray, " runs"]) -> Block:
        """The members of these runs."""
        return self.members.vectors(rows).astype(self.precision, copy=False), rows

    def run(self, start: int, stop: int, chunk_size: int | None = None) -> Kept:
        """What is kept of the runs from `start` up to `stop`, and their status."""
        if is_traced(self.shared, self.members.arrays):
            members = self.take(np.arange(start, stop))
            solutions = _run_differentiably(self.shared, members)
            return BlockRun(self.reduce).keep(self.model, self.times, members[0], solutions)
        return _run_all(
            self.block, self.shared, lambda rows: self.take(start + rows), stop - start, chunk_size
        )

    def result(self, kept: Any, status: Int[Numbers, " runs"]) -> Trajectory | Summaries:
        members = self.members
        inputs = members.inputs(np.arange(members.count)) if members.grid else members.arrays
        if self.reduce is None:
            if not is_traced(kept):
                warn_of(lost_species(self.model, kept[0][:, -1]))
            records = None
            if self.model.spec.records:
                records = source_of(self.model.with_vector(members.vectors(np.arange(members.count))))
            return Trajectory(self.times, kept[0], kept[1], status, self.model.species, inputs, records)
        return Summaries(kept, status, inputs)


@overload
def simulate_batch(
    model: Model,
    times: NumbersLike,
    values: Mapping[str, NumbersLike],
    *,
    reduce: None = None,
    chunk_size: int | None = None,
    **options: Unpack[BatchOptions],
) -> Trajectory: ...


@overload
def simulate_batch(
    model: Model,
    times: NumbersLike,
    values: Mapping[str, NumbersLike],
    *,
    reduce: Reduce,
    chunk_size: int | None = None,
    **options: Unpack[BatchOptions],
) -> Summaries: ...


@checked
def simulate_batch(
    model: Model,
    times: NumbersLike,
    values: Mapping[str, NumbersLike],
    *,
    reduce: Reduce | None = None,
    chunk_size: int | None = None,
    **options: Unpack[BatchOptions],
) -> Trajectory | Summaries:
    """Run a model once for each set of values, on every core or device. A failed run marks only itself.

    Args:
        model: the model to run.
        times: the times at which each run is kept. They start at the first.
        values: an array for each parameter or initial value (`hare_0`) that varies.
        grid: run every combination of the arrays, the last varying fastest.
        reduce: a JAX function of one run; only what it returns is kept.
        precision: "float64", or "float32" for speed at lower accuracy.
        chunk_size: the runs that a worker holds at once. By default it suits the device.
        rtol, solver, max_steps, history_size, process_noise, correlation, seed: as in `simulate`.
        per_interval: as in `simulate`.

    Returns:
        A `Trajectory` with a leading axis, or with `reduce`, `Summaries`.

    Examples:
        >>> runs = je.simulate_batch(je.models.ricker(), np.arange(50), {"K": [50, 100, 200]})
        >>> runs["population"][:, -1].round().tolist()
        [50.0, 100.0, 200.0]
    """
    batch = Batch(model, times, values, reduce=reduce, **options)
    count = batch.members.count
    if chunk_size is not None and chunk_size < 1:
        raise ModelError(f"chunk_size must be at least 1, not {chunk_size}.")
    kept_per_run = len(batch.times) * len(model.species) if reduce is None else 1
    if count * kept_per_run > _MOST_KEPT:
        raise ModelError(
            f"{count:,} runs at {len(batch.times):,} times are too many to keep in memory. Keep a summary of "
            "each with reduce=, ask for fewer times, or write to disk with je.sweep."
        )
    return batch.result(*batch.run(0, count, chunk_size))
