"""The normal distribution of random effects, with its derivatives. Each level of a group is one term.

The correlations are those of a C-vine (Lewandowski, Kurowicka and Joe 2009), so that any values within their
limits give a covariance matrix.
"""

import math
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxeco.core.arrays import Estimates, Free, Numbers, Scalar
from jaxeco.study.parameters.transform import Transform

Root = Float[Array, "width width"]  # lower triangular
Effects = Float[Numbers, "*levels width"]
Numbering = Float[Numbers, " numbers"]  # the standard deviations, and then the correlations
_LEAST_LEFT = 1e-14  # of a variance, by a correlation of 1


class Grouping(NamedTuple):
    """One `Batch` of a design, among the unknowns."""

    members: Int[Numbers, "levels width"]
    positions: Int[Numbers, " numbers"]  # 0 for one that is held
    held: Numbering  # NaN for one that is estimated
    least: Float[Numbers, " width"]  # standard deviations that stand in for 0

    def numbers(self, values: Estimates) -> Numbering:
        return jnp.where(jnp.isnan(self.held), jnp.asarray(values)[self.positions], self.held)

    def root(self, numbers: Numbering) -> Root:
        """Of the covariance."""
        width = self.members.shape[1]
        correlations = dict(zip(combinations(range(width), 2), jnp.asarray(numbers)[width:], strict=True))
        rows = []
        for j in range(width):
            left, row = jnp.sqrt(numbers[j] ** 2 + self.least[j] ** 2), []
            for i in range(j):
                row.append(correlations[i, j] * left)
                left = left * jnp.sqrt(1 - correlations[i, j] ** 2 + _LEAST_LEFT)
            rows.append(jnp.stack([*row, left, *[0 * left] * (width - j - 1)]))
        return jnp.stack(rows)

    def whitening(self, numbers: Numbering) -> Root:
        """The inverse of that root, by forward substitution."""
        root, rows = self.root(numbers), list[Array]()
        for j, axis in enumerate(jnp.eye(len(root))):
            rows.append((axis - sum(root[j, i] * rows[i] for i in range(j))) / root[j, j])
        return jnp.stack(rows)

    def log_density(self, effects: Effects, numbers: Numbering) -> Float[Array, "*levels"]:
        whitening = self.whitening(numbers)
        scores = (whitening * effects[..., None, :]).sum(-1)
        return (jnp.log(whitening.diagonal()) - scores**2 / 2 - math.log(math.tau) / 2).sum(-1)

    def log(self, values: Estimates) -> Scalar:
        return self.log_density(jnp.asarray(values)[self.members], self.numbers(values)).sum()

    @property
    def places(self) -> Int[Array, "levels read"]:
        """What each level's term reads: its effects, and then the numbers."""
        positions = jnp.broadcast_to(self.positions, (len(self.members), self.positions.size))
        return jnp.concatenate([self.members, positions], axis=1)

    def numbers_at(self, transform: Transform, free: Numbering) -> Numbering:
        """From their free coordinates."""
        own = Transform(*map(jnp.asarray, transform)).take(self.positions)
        return jnp.where(jnp.isnan(self.held), own.values(free), self.held)

    def hessians(self, transform: Transform, free: Free) -> Float[Array, "levels read read"]:
        """Of each level's log density, in the free coordinates."""
        width, units = self.members.shape[1], jnp.asarray(transform.unit)[self.members[0]]

        def log(read: Float[Array, " read"]) -> Scalar:
            return self.log_density(units * read[:width], self.numbers_at(transform, read[width:]))

        return jax.vmap(jax.jacfwd(jax.jacfwd(log)))(jnp.asarray(free)[self.places])

    def informations(self, transform: Transform, free: Free) -> Float[Array, "levels read read"]:
        """Once the effects are eliminated, they leave the average information (Gilmour et al. 1995)."""
        free, units = jnp.asarray(free), jnp.asarray(transform.unit)[self.members[0]]

        def covariance(own: Numbering) -> Root:
            root = self.root(self.numbers_at(transform, own))
            return root @ root.T

        whitening = self.whitening(self.numbers_at(transform, free[self.positions]))
        pulls = (units * free[self.members]) @ whitening.T @ whitening
        changes = jax.jacfwd(covariance)(free[self.positions])
        working = jnp.einsum("ij,jkn,lk->lin", whitening, changes, pulls) / math.sqrt(2)
        by_effects = jnp.broadcast_to(whitening * units, (len(working), *whitening.shape))
        jacobians = jnp.concatenate([by_effects, -working], axis=-1)
        return jacobians.mT @ jacobians
