"""The sampler's target distribution: the posterior, in whitened coordinates.

Random effects are centred or not by how much their own data say (Papaspiliopoulos, Roberts and Sköld 2007).
"""

from itertools import combinations_with_replacement
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.compiling.jit import compiled
from jaxeco.core.arrays import Flag, Free, Numbers, Scalar, ScalarLike
from jaxeco.core.names import is_traced
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.descent.steps import covariance_at
from jaxeco.estimation.sampler.default_priors import default_priors, with_default_priors
from jaxeco.study.effects.groups import Grouping, Root
from jaxeco.study.likelihood import log_beside_counts, log_likelihood
from jaxeco.study.matrices.algebra import dense
from jaxeco.study.packed import PackedStudy
from jaxeco.study.parameters.transform import Transform
from jaxeco.study.study import Study

_BENDING = ((2, 8), (3, 5))  # how many factors a product has, and among how many coordinates
_LOW = 2.0  # standard errors under its mode, where a spread would begin to make a funnel
_LEAST_PRECISION = 0.25  # that of a default prior


def products(position: Float[Numbers, "*draws size"]) -> Float[Numbers, "*draws products"]:
    """Of every two and three among the first few coordinates, which are the least well determined."""
    size = position.shape[-1]
    pairs, triples = (
        np.array(list(combinations_with_replacement(range(min(size, most)), degree))).T
        for degree, most in _BENDING
    )
    xp: ModuleType = jnp if is_traced(position) else np
    return xp.concatenate([position[..., factors].prod(-2) for factors in (pairs, triples)], axis=-1)


class Target(NamedTuple):
    """A sampler's position z stands for the coordinates `origin + whiten @ z`.

    Those are the study's free ones, but a random effect that is not `centred` has its standard score.
    A `bend` adds multiples of the `products` of z, as `transport_map.py` explains.
    """

    packed: PackedStudy
    centred: tuple[Bool[Numbers, "levels width"], ...]  # for each of its groups
    origin: Float[Numbers, " size"]
    whiten: Float[Numbers, "size size"]
    bend: Float[Numbers, "size products"] | None = None

    def padded(self) -> "Target":
        return self._replace(packed=self.packed.padded())

    def coordinates(self, position: Float[Numbers, "*draws size"]) -> Float[Numbers, "*draws size"]:
        linear = self.origin + position @ self.whiten.T
        return linear if self.bend is None else linear + products(position) @ self.bend.T

    def free(self, coordinates: Free) -> tuple[Free, ScalarLike]:
        """With the logarithm of their Jacobian."""
        free, transform = coordinates, self.packed.transform
        total: ScalarLike = 0.0
        for group, centred in zip(self.packed.groups, self.centred, strict=True):
            root = _root(group, transform, coordinates)
            given, scores, effects = jnp.asarray(coordinates)[group.members], list[Array](), []
            for j in range(len(root)):
                mean = sum(root[j, i] * scores[i] for i in range(j))
                scores.append(jnp.where(centred[:, j], (given[:, j] - mean) / root[j, j], given[:, j]))
                effects.append(jnp.where(centred[:, j], given[:, j], mean + root[j, j] * given[:, j]))
            free = jnp.asarray(free).at[group.members].set(jnp.stack(effects, axis=1))
            total += (~centred * jnp.log(root.diagonal())).sum()
        return free, total

    def free_at(self, positions: Float[Numbers, "*draws size"]) -> Float[np.ndarray, "*draws size"]:
        coordinates = np.asarray(self.coordinates(positions))
        if not self.centred:
            return coordinates
        return np.asarray(compiled(_each_free, light=True)(self._replace(whiten=self.origin), coordinates))

    def values(self, positions: Float[Numbers, "*draws size"]) -> Float[np.ndarray, "*draws size"]:
        return np.asarray(self.packed.transform.values(self.free_at(positions)))

    def potential(self, position: Float[Numbers, " size"]) -> tuple[Scalar, Flag]:
        """The negative log posterior, and whether a solve failed."""
        free, log_jacobian = self.free(self.coordinates(position))
        log, failed = log_likelihood(self.packed, self.packed.transform.values(free))
        return -(log + log_jacobian + log_beside_counts(self.packed, free)), failed


def _root(group: Grouping, transform: Transform, free: Free) -> Root:
    """Of the covariance of a level's free coordinates."""
    numbers = group.numbers_at(transform, jnp.asarray(free)[group.positions])
    return group.root(numbers) / jnp.asarray(transform.unit)[group.members[0], None]


def _each_free(target: Target, coordinates: Float[Numbers, "*draws size"]) -> Float[Array, "*draws size"]:
    return jnp.vectorize(lambda own: target.free(own)[0], signature="(n)->(n)")(coordinates)


def _at_mode(
    packed: PackedStudy, free: Free, information: Free, errors: Free
) -> tuple[tuple[Bool[Numbers, "levels width"], ...], Free, Float[Array, "size size"]]:
    """Which effects to centre, the mode's coordinates, and the free coordinates' Jacobian by those.

    `information` is the diagonal. An effect is centred if its counts outweigh even a spread that is low.
    """
    origin, choices = jnp.asarray(free), []
    for group in packed.groups:
        root = _root(group, packed.transform, free)
        whitening, width = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True), len(root)
        of_spread = (whitening**2).sum(0)
        doubt = jnp.where(jnp.isnan(group.held), errors[group.positions], 0)[:width]
        choices.append(
            centred := information[group.members] - of_spread > of_spread * jnp.exp(2 * _LOW * doubt)
        )
        effects = origin[group.members]
        origin = origin.at[group.members].set(jnp.where(centred, effects, effects @ whitening.T))
    target = Target(packed, tuple(choices), origin, origin)
    return target.centred, origin, jax.jacfwd(lambda own: target.free(own)[0])(origin)


def build_target(packed: PackedStudy, mode: Point) -> Target:
    """Coordinates in which the posterior is roughly standard normal."""
    centred, origin, information = (), mode.free, dense(mode.information)
    if packed.groups:
        errors = np.sqrt(covariance_at(mode).variances)
        found = compiled(_at_mode, light=True)(
            packed.replace(rows=None), mode.free, np.diag(information), errors
        )
        centred, origin, change = jax.device_get(found)
        information = change.T @ information @ change
    precisions, axes = np.linalg.eigh(information)
    return Target(packed, centred, origin, axes / np.sqrt(np.maximum(precisions, 0) + _LEAST_PRECISION))


def outline(study: Study) -> Target:
    """A space with the right shapes and arbitrary numbers, on which the sampler can be compiled."""
    packed = with_default_priors(study, *default_priors(study, None))
    centred = tuple(np.ones(group.members.shape, bool) for group in packed.groups)
    return Target(packed, centred, packed.centre, np.eye(packed.centre.size))
