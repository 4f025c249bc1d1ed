"""A check of Laplace's approximation, by importance sampling from its own normal (Skaug and Fournier 2006).

Draws come in opposite pairs, which cancels any skew. Each block of random effects is weighed by itself, as
are those that the blocks share, so that the error grows only with the root of their number.
"""

import numpy as np
from jaxtyping import Array, Float

from jaxeco.batch.workers import lowered_member, map_members
from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import Estimates
from jaxeco.study.assessment import MonteCarlo
from jaxeco.study.laplace.curvature import random_places
from jaxeco.study.laplace.marginal import Marginal
from jaxeco.study.likelihood import over_series, series_terms
from jaxeco.study.matrices.algebra import scaled
from jaxeco.study.matrices.covariance import Covariance
from jaxeco.study.packed import PackedStudy

_FEWEST_PAIRS, _MOST_PAIRS, _WORK = 16, 250, 5e6  # the last in `PackedStudy.work`
_CHUNK = 8


def _log_densities(packed: PackedStudy, values: Estimates) -> list[Float[Array, " terms"]]:
    """Of each series, and of each level of each group."""
    totals = over_series(lambda own, rows: series_terms(packed, own, rows).total, packed, values)
    return [totals, *(one.log_density(values[one.members], one.numbers(values)) for one in packed.groups)]


def _bare(packed: PackedStudy) -> PackedStudy:
    return packed.replace(priors=(), side_terms=()).padded()


def lowered_check(packed: PackedStudy) -> Lowered:
    return lowered_member(_log_densities, _bare(packed), np.asarray(packed.centre)[None], chunk=_CHUNK)


def excess_of(packed: PackedStudy, marginal: Marginal, seed: int) -> MonteCarlo:
    """The log-likelihood by sampling, less that by Laplace."""
    rng, size = np.random.default_rng([seed, 5]), marginal.free.size
    root = Covariance.of(scaled(marginal.mixed, random_places(packed)), null=0).root
    owners = packed.partition.owners if packed.partition else np.full(size, -1)
    places = np.asarray(packed.rows.source) - packed.rows.base.shape[1]
    used = np.take_along_axis(np.asarray(packed.rows.positions), np.maximum(places, 0), 1)
    of_terms = [
        np.where(places >= 0, owners[used], -1).max(1),
        *(owners[one.members[:, 0]] for one in packed.groups),
    ]
    pairs, total, variance = int(np.clip(_WORK / packed.work, _FEWEST_PAIRS, _MOST_PAIRS)), 0.0, 0.0
    for in_blocks in (True, False):
        if not (is_drawn := (root.largest_by_axis > 0) & ((owners >= 0) == in_blocks)).any():
            continue
        scores = rng.standard_normal((pairs, size)) * is_drawn
        scores = np.vstack([scores, -scores, np.zeros(size)])
        values = packed.transform.values(marginal.free + root.combined(scores))
        logs = np.hstack([*map_members(_log_densities, _bare(packed), values, chunk=_CHUNK), scores**2 / 2])
        blocks = (np.concatenate([*of_terms, owners]) + 1) * in_blocks
        by_block = np.array([np.bincount(blocks, row) for row in logs[:-1] - logs[-1]])
        weights = (
            np.exp(by_block - (highest := np.maximum(by_block.max(0), -1e300))).reshape(2, pairs, -1).mean(0)
        )
        with np.errstate(all="ignore"):
            errors = weights.var(0, ddof=1) / pairs / weights.mean(0) ** 2
            total += (
                highest + np.log(weights.mean(0)) + errors / 2
            ).sum()  # A mean's logarithm is that much low.
        variance += errors.sum()
    return MonteCarlo(total, np.sqrt(variance))
