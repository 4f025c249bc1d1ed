"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

A pass's likelihood is unbiased, and a chain keeps the one with which it reached its point. The chains then
have the exact posterior as their target, however few the particles. Each proposal is a step of a random walk,
or a fresh draw from a t distribution; the warm-up fits both to the posterior.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxeco.core.arrays import Numbers, Scalar
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.sampler.nuts import ChainSettings, Positions, Stats
from jaxeco.estimation.sampler.target import Target
from jaxeco.solve.chance.streams import Stream
from jaxeco.solve.loops.runge_kutta import select
from jaxeco.study.likelihood import log_beside_counts
from jaxeco.study.particles.passes import map_passes, one_pass, streams_from

SPREAD = 1.0  # of a pass's log-likelihood, at which a draw costs least (Doucet et al. 2015)
_STRETCH = 25  # iterations between reports of progress, and chances to stop
_TAILS = 5.0  # the t distribution's degrees of freedom
_WALK = 2.38  # over the root of the dimension, a random walk's best step (Roberts, Gelman and Gilks 1997)
_WALK_RANGE = (-1.0, 0.4)  # of the log of a random factor on that, since the covariance is only estimated
_FIRST_ADAPTATION = 4 * _STRETCH  # iterations; fewer accept too few moves to learn from
_DRAWS_PER_UNKNOWN = 10  # as which the first idea of the posterior weighs
# Fresh draws are proposed at this many times their rate of acceptance, but neither kind is ever dropped.
_FRESH_FACTOR, _FRESH_RANGE = 6, (0.1, 0.8)


class _Proposal(NamedTuple):
    centre: Float[Numbers, " size"]
    root: Float[Numbers, "size size"]  # of the posterior's covariance
    whiten: Float[Numbers, "size size"]  # its inverse


class _Link(NamedTuple):
    position: Float[Numbers, "*chains size"]
    lp: Float[Numbers, "*chains"]
    was_accepted: Bool[Numbers, "*chains"]


class _Dice(NamedTuple):
    """The random numbers of an iteration."""

    is_fresh: Bool[Numbers, "*iterations"]
    move: Float[Numbers, "*iterations size"]
    hurdle: Float[Numbers, "*iterations"]
    stream: Stream


def _stretch(shared: tuple[Target, _Proposal], member: tuple[_Link, _Dice]) -> _Link:
    target, proposal = shared

    def log_fresh(position: Float[Numbers, " size"]) -> Scalar:
        distance = ((proposal.whiten @ (position - proposal.centre)) ** 2).sum()
        return -(_TAILS + position.size) / 2 * jnp.log1p(distance / _TAILS)

    def iterate(link: _Link, dice: _Dice) -> tuple[_Link, _Link]:
        position = jnp.where(dice.is_fresh, proposal.centre, link.position) + proposal.root @ dice.move
        (free, log_jacobian), packed = target.free(target.coordinates(position)), target.packed
        lp = one_pass(packed, (packed.transform.values(free), dice.stream)).log.sum()
        lp += log_jacobian + log_beside_counts(packed, free)
        odds = lp - link.lp + dice.is_fresh * (log_fresh(link.position) - log_fresh(position))
        is_accepted = odds > dice.hurdle
        link = select(is_accepted, _Link(position, lp, is_accepted), link._replace(was_accepted=is_accepted))
        return link, link

    return lax.scan(iterate, *member)[1]


class ParticleSampler:
    """Chains that can be run on, as those of NUTS can."""

    def __init__(
        self, plan: ChainSettings, target: Target, positions: Positions, rng: np.random.Generator
    ) -> None:
        self.plan, self.target, self.warmup, self._rng = plan, target, plan.warmup, rng
        chains, size = positions.shape
        self._proposal, self._fresh_share = _Proposal(np.zeros(size), np.eye(size), np.eye(size)), 0.3
        self._last = _Link(np.asarray(positions), np.full(chains, -1e100), np.zeros(chains, bool))
        self._links: list[_Link] = []
        self._was_fresh: list[Bool[Numbers, "chains iterations"]] = []

    @property
    def _made(self) -> int:
        return _STRETCH * len(self._links)

    def _dice(self) -> _Dice:
        rng, (chains, size) = self._rng, self._last.position.shape
        shape = (chains, _STRETCH)
        is_fresh = rng.random(shape) < self._fresh_share
        walk = _WALK / np.sqrt(size) * np.exp(rng.uniform(*_WALK_RANGE, shape))
        lengths = np.where(is_fresh, np.sqrt(_TAILS / rng.chisquare(_TAILS, shape)), walk)
        moves = lengths[..., None] * rng.standard_normal((*shape, size))
        return _Dice(
            is_fresh, moves, -rng.exponential(size=shape), streams_from(rng, is_fresh.size).reshape(shape)
        )

    def _adapt(self) -> None:
        """To the later half of the warm-up so far."""
        half = len(self._links) // 2
        links, was_fresh = _joined(self._links[half:]), np.concatenate(self._was_fresh[half:], axis=1)
        positions = np.reshape(links.position, (-1, self._proposal.centre.size))
        weight = links.was_accepted.sum() / (
            links.was_accepted.sum() + _DRAWS_PER_UNKNOWN * positions.shape[1]
        )
        root = np.linalg.cholesky(
            weight * np.atleast_2d(np.cov(positions.T)) + (1 - weight) * np.eye(positions.shape[1])
        )
        self._proposal = _Proposal(weight * positions.mean(0), root, np.linalg.inv(root))
        accepted = (links.was_accepted & was_fresh).sum() / max(was_fresh.sum(), 1)
        self._fresh_share = float(np.clip(_FRESH_FACTOR * accepted, *_FRESH_RANGE))

    def _run(self, dice: _Dice, watch: Watch) -> _Link | None:
        """A stretch, or None if the time ran out in it. Against a clock it goes one iteration at a time."""
        pieces, length = list[_Link](), 1 if watch.has_limit else _STRETCH
        for first in range(0, _STRETCH, length):
            if pieces and watch.must_stop():
                return None
            own = jax.tree.map(itemgetter(np.s_[:, first : first + length]), dice)
            shared = (self.target, self._proposal)
            pieces.append(map_passes(_stretch, shared, (self._last, own), self.target.packed))
            self._last = jax.tree.map(lambda leaf: leaf[:, -1], pieces[-1])
        return _joined(pieces)

    def run_to(self, draws: int, watch: Watch, planned: int) -> None:
        """Go on until each chain has these draws, of the `planned` ones, or until the time is up."""
        while self._made < self.plan.warmup + draws and not watch.must_stop():
            if _FIRST_ADAPTATION <= self._made <= self.plan.warmup:
                self._adapt()
            dice = self._dice()
            if (links := self._run(dice, watch)) is None:
                break
            self._links.append(links)
            self._was_fresh.append(dice.is_fresh)
            watch.advance(min(self._made / (self.plan.warmup + planned), 1))

    def drawn(self, most: int) -> tuple[Positions, Stats]:
        """Each chain's positions after warm-up, and its record. What only NUTS has is 0."""
        first = self.plan.warmup
        position, lp, was_accepted = (leaf[:, first : first + most] for leaf in _joined(self._links))
        never, none = np.zeros(lp.shape, bool), np.zeros(lp.shape, int)
        return position, Stats(lp, 0.0 * none, never, never, none, none, 1.0 * was_accepted, 0.0 * none)

    @property
    def draws(self) -> int:
        return max(self._made - self.plan.warmup, 0)


def _joined(stretches: list[_Link]) -> _Link:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *stretches)
