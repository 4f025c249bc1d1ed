"""Chains of numpyro's No-U-Turn sampler.

It is assembled from numpyro's own tree builder and adapter rather than its `MCMC`, for two reasons: the
ends of the tree tell a failed solve from a divergence, and a chain that is one compiled function can run
in a thread, on any core, whenever JAX was started.

The method is that of Hoffman and Gelman (2014), with the multinomial sampling of Betancourt (2017).
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int
from numpyro.infer import hmc_util

from jaxeco.batch.workers import (
    EachMember,
    in_threads,
    interruptibly,
    stop_if_abandoned,
    worker_devices,
)
from jaxeco.compiling.jit import compiled
from jaxeco.core.arrays import Integer, IntegerLike, Numbers, Scalar, ScalarLike
from jaxeco.core.program.placement import for_width, on_cpu
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.sampler.target import Target
from jaxeco.solve.chance.streams import RandomKey

_STRETCH = 20  # the most iterations between reports of progress, and chances to stop
_BRIEF = 0.25  # seconds; against a clock, a stretch that took less is followed by a longer one
_MOST_DENSE = 120  # parameters; beyond it a warm-up cannot estimate a dense matrix, and whitening must do
_UNKNOWN = 1e100  # the potential before a chain's first move


class ChainSettings(NamedTuple):
    warmup: int
    draws: int
    target_accept: float
    max_tree_depth: int

    @property
    def compiled_part(self) -> "ChainSettings":
        """The plan without what can change at no cost."""
        return self._replace(draws=0, target_accept=0.0)


class Stats(NamedTuple):
    lp: Float[Numbers, "*draws"]
    energy: Float[Numbers, "*draws"]
    diverging: Bool[Numbers, "*draws"]
    failed_solve: Bool[Numbers, "*draws"]
    tree_depth: Int[Numbers, "*draws"]
    n_steps: Int[Numbers, "*draws"]
    acceptance_rate: Float[Numbers, "*draws"]
    step_size: Float[Numbers, "*draws"]


_KINDS_OF_STATS = (float, float, bool, bool, int, int, float, float)
Position = Float[Numbers, " size"]
_Chain = tuple[hmc_util.IntegratorState, hmc_util.HMCAdaptState, RandomKey]
Positions = Float[Numbers, "chains size"]
Seeds = Int[Numbers, " chains"]
_Drawn = tuple[Float[Numbers, "*chains draws size"], Stats]


def _adapter(
    warmup: int, size: int, target_accept: ScalarLike = 0.8
) -> tuple[Callable[..., hmc_util.HMCAdaptState], Callable[..., hmc_util.HMCAdaptState]]:
    return hmc_util.warmup_adapter(warmup, dense_mass=size <= _MOST_DENSE, target_accept_prob=target_accept)


def _unit(size: int) -> float:
    """The posterior's rough standard deviation in the coordinates that numpyro sees.

    numpyro shrinks a covariance from n draws by adding 0.005 / (n + 5). At this scale that is size / (n + 5)
    of the whitened one, which keeps the short early windows from spoiling a good first matrix.
    """
    return (0.005 / max(size, 5)) ** 0.5


def _potential(target: Target, position: Position) -> Scalar:
    """The gradient is NaN exactly where a solve fails, which marks that end of the tree."""

    @jax.custom_jvp
    def marked(position: Position) -> Scalar:
        return target.potential(position)[0]

    @marked.defjvp
    def _(primals: tuple[Position], tangents: tuple[Position]) -> tuple[Scalar, Scalar]:
        (value, failed), gradient = jax.value_and_grad(target.potential, has_aux=True)(primals[0])
        sound = jnp.isfinite(value + gradient.sum())
        gradient = jnp.where(failed, jnp.nan, jnp.where(sound, gradient, 0))
        return jnp.where(sound, value, jnp.inf), gradient @ tangents[0]

    return marked(position / _unit(position.size))


def _start(plan: ChainSettings, position: Position, seed: IntegerLike) -> _Chain:
    unit = _unit(position.size)
    position, variances = unit * position, jnp.full(position.size, unit**2)
    # With an enormous first potential, the first move is always taken, and no separate gradient is compiled.
    state = hmc_util.IntegratorState(
        position, jnp.zeros_like(position), jnp.float64(_UNKNOWN), jnp.zeros_like(position)
    )
    key, adapt_key = jax.random.split(jax.random.PRNGKey(seed))
    adapted = _adapter(plan.warmup, position.size)[0](
        state, adapt_key, 0.3, jnp.diag(variances) if position.size <= _MOST_DENSE else variances
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), (state, adapted, key))


def _stretch(
    plan: ChainSettings,
    target: Target,
    carry: _Chain,
    first: IntegerLike,
    length: IntegerLike,
    accept: ScalarLike,
) -> tuple[_Chain, _Drawn]:
    """Only the first `length` of its draws are made."""
    kinetic = hmc_util.euclidean_kinetic_energy
    leapfrog = hmc_util.velocity_verlet(partial(_potential, target), kinetic)[1]
    adapt = _adapter(plan.warmup, target.origin.size, accept)[1]

    def iterate(carry: _Chain, count: IntegerLike) -> tuple[_Chain, tuple[Position, Stats]]:
        state, adapted, key = carry
        key, momentum_key, tree_key = jax.random.split(key, 3)
        root, noise = adapted.mass_matrix_sqrt, jax.random.normal(momentum_key, state.z.shape)
        state = state._replace(r=root @ noise if root.ndim == 2 else root * noise)
        tree = hmc_util.build_tree(
            leapfrog,
            kinetic,
            state,
            adapted.inverse_mass_matrix,
            adapted.step_size,
            tree_key,
            max_tree_depth=plan.max_tree_depth,
        )
        accepted = tree.sum_accept_probs / tree.num_proposals
        failed = jnp.isnan(tree.z_left_grad[0] + tree.z_right_grad[0])
        state = state._replace(
            z=tree.z_proposal, potential_energy=tree.z_proposal_pe, z_grad=tree.z_proposal_grad
        )
        stats = Stats(
            -tree.z_proposal_pe,
            tree.z_proposal_energy,
            tree.diverging & ~failed,
            failed,
            tree.depth,
            tree.num_proposals,
            accepted,
            adapted.step_size,
        )
        adapted = lax.cond(
            count < plan.warmup, lambda: adapt(count, accepted, state, adapted), lambda: adapted
        )
        return (state, adapted, key), (state.z / _unit(state.z.size), stats)

    size = target.origin.size
    blank = jnp.zeros((_STRETCH, size)), Stats(*(jnp.zeros(_STRETCH, kind) for kind in _KINDS_OF_STATS))

    def record(i: Integer, state: tuple[_Chain, _Drawn]) -> tuple[_Chain, _Drawn]:
        chain, drawn = iterate(state[0], first + i)
        return chain, jax.tree.map(lambda whole, one: whole.at[i].set(one), state[1], drawn)

    return lax.fori_loop(0, length, record, (carry, blank))


def _starts(plan: ChainSettings, positions: Positions, seeds: Seeds) -> _Chain:
    def one(_: None, own: tuple[Numbers, Numbers]) -> _Chain:
        return _start(plan, *own)

    return EachMember(one)(None, (positions, seeds))


def _stretches(
    plan: ChainSettings,
    target: Target,
    chains: _Chain,
    first: IntegerLike,
    length: IntegerLike,
    accept: ScalarLike,
) -> tuple[_Chain, _Drawn]:
    return EachMember(partial(_stretch, plan, first=first, length=length, accept=accept))(target, chains)


def _teams(chains: int) -> list[Int[np.ndarray, " chains"]]:
    """The chains that move in step as one array: all that share a GPU, but on a CPU each alone."""
    return np.array_split(np.arange(chains), chains if on_cpu() else min(chains, len(worker_devices())))


def _placed(target: Target, chains: int) -> AbstractContextManager[None]:
    return for_width(chains, len(target.packed.rows.times))


def _compile(plan: ChainSettings, target: Target, started: _Chain) -> None:
    program = compiled(_stretches, 1).lower(
        plan.compiled_part, jax.device_put(target.padded()), started, 0, 1, 0.8
    )
    interruptibly(program.compile)


def prepare(plan: ChainSettings, target: Target, chains: int) -> None:
    """Compile, so that the chains' threads do not each do so."""
    with _placed(target, chains):
        team = _teams(chains)[0]
        positions = np.zeros((team.size, target.origin.size))
        _compile(plan, target, compiled(_starts, 1, True)(plan.compiled_part, positions, team))


class Sampler:
    """Chains that can be run on. They begin `skipped` iterations into the warm-up, after `earlier` others."""

    def __init__(
        self,
        plan: ChainSettings,
        target: Target,
        positions: Positions,
        seeds: Seeds,
        skipped: int = 0,
        earlier: int = 0,
    ) -> None:
        self.warmup = earlier + plan.warmup - skipped
        self.plan, self.target, self._skipped, self._chains = plan, target, skipped, len(seeds)
        with _placed(target, self._chains):
            self._teams = _teams(self._chains)
            self._states = [
                compiled(_starts, 1, True)(plan.compiled_part, positions[team], seeds[team])
                for team in self._teams
            ]
            _compile(plan, target, self._states[0])
        self._parts: list[list[_Drawn]] = [[] for _ in self._teams]
        self._made = [skipped] * len(self._teams)

    def run_to(self, draws: int, watch: Watch, planned: int) -> None:
        """Go on until each chain has these draws, of the `planned` ones, or until the time is up."""
        plan, teams, end = self.plan, range(len(self._teams)), self.plan.warmup + draws

        def run(team: int, until: int) -> None:
            target = jax.device_put(self.target.padded())
            while (first := self._made[team]) < until:
                stop_if_abandoned()
                length = min(until - first, _STRETCH)
                self._states[team], part = compiled(_stretches, 1)(
                    plan.compiled_part, target, self._states[team], first, length, float(plan.target_accept)
                )
                self._parts[team].append(
                    jax.tree.map(itemgetter(np.s_[:, :length]), jax.tree.map(np.asarray, part))
                )
                self._made[team] += length
                made = sum(self._made) / len(teams) - self._skipped
                watch.advance(min(made / (plan.warmup + planned - self._skipped), 1))

        # Against a clock the chains keep level, so that none is left without draws.
        ahead = 1 if watch.has_limit else end
        while self._made[0] < end and not watch.must_stop():
            began = watch.elapsed
            with _placed(self.target, self._chains):
                list(in_threads(partial(run, until=min(self._made[0] + ahead, end)), teams))
            ahead = 2 * ahead if watch.elapsed - began < _BRIEF and ahead < _STRETCH else max(ahead // 2, 1)

    def drawn(self, most: int) -> _Drawn:
        """Each chain's positions after warm-up, and the sampler's record of each."""
        return self.iterations(self.plan.warmup - self._skipped, most)

    def iterations(self, first: int, most: int) -> _Drawn:
        by_team = (
            jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, first : first + most], *parts)
            for parts in self._parts
        )
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *by_team)

    @property
    def draws(self) -> int:
        return max(self._made[0] - self.plan.warmup, 0)
