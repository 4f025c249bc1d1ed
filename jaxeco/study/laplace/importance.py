"""A check of Laplace's approximation, by importance sampling from its own normal (Skaug and Fournier 2006).

Draws come in opposite pairs, which cancels any skew. Each block of random effects is weighed by itself, as
are those that the blocks share, so that the error grows only with the root of their number.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxeco.batch.workers import lowered_member, map_members
from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import Estimates, Numbers
from jaxeco.study.assessment import MonteCarlo
from jaxeco.study.laplace.curvature import random_places
from jaxeco.study.laplace.marginal import Marginal
from jaxeco.study.likelihood import over_series, series_terms
from jaxeco.study.matrices.algebra import scaled, shifted
from jaxeco.study.matrices.covariance import Covariance
from jaxeco.study.matrices.partition import Owners
from jaxeco.study.packed import PackedStudy

_FEWEST_PAIRS, _MOST_PAIRS, _WORK = 16, 250, 5e6  # the last in `PackedStudy.work`
_CHUNK = 8


class _Drawn(NamedTuple):
    logs: Float[Numbers, "*draws terms"]  # of each series, and then of each level of each group
    slopes: Float[
        Numbers, "*draws levels spreads"
    ]  # of those levels', by each standard deviation's logarithm


class Check(NamedTuple):
    excess: MonteCarlo  # the log-likelihood by sampling, less that by Laplace
    shift: MonteCarlo  # the most, in standard errors, by which that would move a standard deviation


def _at(packed: PackedStudy, values: Estimates) -> _Drawn:
    totals = over_series(lambda own, rows: series_terms(packed, own, rows).total, packed, values)
    logs, slopes = [totals], []
    for group in packed.groups:
        log, numbers = partial(group.log_density, values[group.members]), group.numbers(values)
        logs.append(log(numbers))
        slopes.append((jax.jacfwd(log)(numbers) * numbers)[:, : group.members.shape[1]])
    return _Drawn(jnp.concatenate(logs), jax.scipy.linalg.block_diag(*slopes))


def _bare(packed: PackedStudy) -> PackedStudy:
    return packed.replace(priors=(), side_terms=()).padded()


def lowered_check(packed: PackedStudy) -> Lowered:
    return lowered_member(_at, _bare(packed), np.asarray(packed.centre)[None], chunk=_CHUNK)


def _blocks_of_terms(packed: PackedStudy, owners: Owners) -> Int[np.ndarray, " terms"]:
    places = np.asarray(packed.rows.source) - packed.rows.base.shape[1]
    used = np.take_along_axis(np.asarray(packed.rows.positions), np.maximum(places, 0), 1)
    of_series = np.where(places >= 0, owners[used], -1).max(1)
    return np.concatenate([of_series, *(owners[group.members[:, 0]] for group in packed.groups)])


def _spread_errors(packed: PackedStudy, marginal: Marginal) -> Float[np.ndarray, " spreads"]:
    """Of their logarithms, and at most 1. They are 0 for one that is held, or has a prior."""
    errors = np.sqrt(Covariance.of(shifted(marginal.information, np.ones(marginal.free.size))).variances)
    for where, _ in packed.priors:
        errors[where] = 0
    return np.concatenate(
        [(errors[one.positions] * np.isnan(one.held))[: one.members.shape[1]] for one in packed.groups]
    )


def check_by_sampling(packed: PackedStudy, marginal: Marginal, seed: int) -> Check:
    """The true likelihood's slope is the mean slope of the effects' density, given the counts (Fisher)."""
    rng, size = np.random.default_rng([seed, 5]), marginal.free.size
    root = Covariance.of(scaled(marginal.mixed, random_places(packed)), null=0).root
    owners = packed.partition.owners if packed.partition else np.full(size, -1)
    pairs, series = int(np.clip(_WORK / packed.work, _FEWEST_PAIRS, _MOST_PAIRS)), len(packed.rows.times)
    excesses, slopes, at_mode = [], [], 0.0
    for in_blocks in (True, False):
        if not (is_drawn := (root.largest_by_axis > 0) & ((owners >= 0) == in_blocks)).any():
            continue
        scores = rng.standard_normal((pairs, size))
        scores *= is_drawn / np.sqrt(np.mean(scores**2, axis=0))
        scores = np.vstack([scores, -scores, np.zeros(size)])
        values = packed.transform.values(marginal.free + root.combined(scores))
        drawn = map_members(_at, _bare(packed), values, chunk=_CHUNK)
        logs, at_mode = np.hstack([drawn.logs, scores**2 / 2]), np.sum(drawn.slopes[-1], axis=0)
        blocks = (np.append(_blocks_of_terms(packed, owners), owners) + 1) * in_blocks
        by_block = np.array([np.bincount(blocks, row) for row in logs[:-1] - logs[-1]])
        with np.errstate(all="ignore"):
            weights = np.exp(by_block - by_block.max(0))
            excess, weights = by_block.max(0) + np.log(weights.mean(0)), weights / weights.mean(0)
        variance = _variance_of_mean(weights).sum()
        excesses.append((excess.sum() + variance / 2, variance))  # A mean's logarithm is that much too low.
        own, changes = weights[:, blocks[series:-size], None], drawn.slopes[:-1] - drawn.slopes[-1]
        means = (own * changes).mean(0)
        slopes.append((means.sum(0), _variance_of_mean(((own - 1) * (changes - means)).sum(1))))
    (excess, variance), (slope, variances) = np.sum(excesses, axis=0), np.sum(slopes, axis=0)
    errors = _spread_errors(packed, marginal)
    shifts, doubts = (slope + at_mode) * errors, np.sqrt(variances) * errors
    worst = np.argmax(np.abs(shifts) - doubts)
    return Check(MonteCarlo(excess, np.sqrt(variance)), MonteCarlo(shifts[worst], doubts[worst]))


def _variance_of_mean(draws: Float[np.ndarray, "draws ..."]) -> Float[np.ndarray, "..."]:
    pairs = np.mean(np.split(draws, 2), axis=0)
    return pairs.var(0, ddof=1) / len(pairs)
