"""The sampler's target distribution: the posterior, with pooled parameters, in whitened coordinates.

Pooled values are centred or not by how much their own data say (Papaspiliopoulos, Roberts and Sköld 2007).
"""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.arrays import Flag, Numbers, Quantity, Scalar, ScalarLike
from jaxeco.core.errors import ModelError
from jaxeco.core.names import is_traced
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.descent.steps import covariance_at
from jaxeco.estimation.sampler.default_priors import default_priors, with_default_priors
from jaxeco.study import priors
from jaxeco.study.likelihood import log_beside_counts, log_likelihood, log_prior
from jaxeco.study.matrices.algebra import dense
from jaxeco.study.packed import PackedStudy
from jaxeco.study.parameters.transform import Transform
from jaxeco.study.priors import PlacedPrior, PriorLike
from jaxeco.study.study import Study

_BENDING = ((2, 8), (3, 5))  # how many factors a product has, and among how many coordinates


class Group(NamedTuple):
    """A parameter whose free coordinate is normal across series. Where the data say little of a series,
    the sampler moves its standard score instead (`centred` is 0), which avoids a funnel."""

    members: Int[Numbers, " members"]
    centred: Bool[Numbers, " members"]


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
    """A sampler's position z stands for `origin + whiten @ z`: the study's coordinates, then those of each
    group's median and standard deviation, whose limits and priors `hyper` holds. A `bend` adds multiples of
    the `products` of z, as `transport_map.py` explains."""

    packed: PackedStudy
    hyper: PackedStudy
    groups: tuple[Group, ...]
    origin: Float[Numbers, " size"]
    whiten: Float[Numbers, "size size"]
    bend: Float[Numbers, "size products"] | None = None

    def padded(self) -> "Target":
        return self._replace(packed=self.packed.padded())

    def coordinates(self, position: Float[Numbers, "*draws size"]) -> Float[Numbers, "*draws size"]:
        linear = self.origin + position @ self.whiten.T
        return linear if self.bend is None else linear + products(position) @ self.bend.T

    def unpack(
        self, position: Float[Numbers, "*draws size"], xp: ModuleType = jnp
    ) -> tuple[Float[Numbers, "*draws unknowns"], Float[Numbers, "*draws hyper"], Quantity]:
        """The study's free coordinates, the groups', and the groups' log density. Leading axes are kept."""
        both, size = self.coordinates(position), self.packed.centre.size
        free, hyper, total = both[..., :size], both[..., size:], 0.0
        values = self.hyper.transform.values(hyper)
        for i, (members, centred) in enumerate(self.groups):
            mean, sd = (
                self.packed.transform.take(members[0]).free(values[..., 2 * i, None]),
                values[..., 2 * i + 1, None] / self.packed.transform.take(members[0]).unit,
            )
            own = free[..., members]
            score = xp.where(centred, (own - mean) / sd, own)
            total += (-0.5 * score**2 - centred * xp.log(sd)).sum(-1)
            free = free + (mean + sd * score - own) @ (members[:, None] == np.arange(size))
        return free, hyper, total

    def values(self, positions: Float[Numbers, "*draws size"]) -> Float[np.ndarray, "*draws size"]:
        """The study's parameters, then each group's median and standard deviation."""
        free, hyper, _ = self.unpack(positions, np)
        return np.concatenate(
            [self.packed.transform.values(free), self.hyper.transform.values(hyper)], axis=-1
        )

    def potential(self, position: Float[Numbers, " size"]) -> tuple[Scalar, Flag]:
        """The negative log posterior, and whether a solve failed."""
        free, hyper, total = self.unpack(position)
        log, failed = log_likelihood(self.packed, self.packed.transform.values(free))
        others = log_beside_counts(self.packed, free) + log_prior(self.hyper, hyper)
        return -(log + total + others), failed


def group_members(study: Study, names: Sequence[str]) -> dict[str, Int[np.ndarray, " _"]]:
    """The estimated parameters in each group, by the name of the number that varies."""
    unknowns, groups = study.unknowns, {}
    for name in names:
        for slot in unknowns.slots.find("hierarchical", name):
            if (members := np.flatnonzero(unknowns.slot == slot)).size < 2:
                raise ModelError(f"{name} can be hierarchical only if it is free in at least two series.")
            groups[unknowns.layout.names[slot]] = members
    return groups


def hyper_priors(
    packed: PackedStudy, groups: Mapping[str, Int[np.ndarray, " _"]], given: Mapping[str, PriorLike]
) -> PackedStudy:
    """The limits and priors of each group's median (`r`) and standard deviation (`r_sd`)."""
    rows: list[tuple[ScalarLike, ...]] = []
    attached = []
    for name, members in groups.items():
        first, own = members[0], packed.transform.take(members[0])
        # A typical size says less about the spread of a signed parameter than a log scale does.
        spread = (0, np.inf, 1, np.log(0.3 * own.unit), 1.5**-2 if own.is_real else 1)
        median = (*own, packed.centre[first], packed.precision[first])
        for label, (low, high, scale, centre, precision) in (
            (name, median),
            (f"{name}_sd", spread),
        ):
            if label in given:
                prior = priors.as_prior(label, given[label])
                lowest, highest = map(float, priors.support(prior))
                low, high, precision = np.maximum(low, lowest), np.minimum(high, highest), 0
                attached.append(PlacedPrior(np.array([len(rows)]), prior))
            rows.append((low, high, scale, centre, precision))
    low, high, scale, centre, precision = np.array(rows, dtype=float).reshape(-1, 5).T
    transform = Transform(low, high, scale)
    return packed.replace(
        rows=None,
        side_terms=(),
        transform=transform,
        priors=tuple(attached),
        centre=centre,
        precision=precision,
        jacobian=1.0 * (precision == 0),
    )


def build_target(
    packed: PackedStudy, hyper: PackedStudy, members: Sequence[Int[np.ndarray, " _"]], mode: Point
) -> Target:
    """Coordinates in which the posterior is roughly standard normal. `mode` was found without pooling."""
    size, extra = mode.free.size, 2 * len(members)
    origin, information = np.append(mode.free, np.zeros(extra)), np.pad(dense(mode.information), (0, extra))
    errors = np.sqrt(covariance_at(mode).variances)
    precision, change, groups = packed.precision.copy(), np.eye(size + extra), []
    for i, own in enumerate(members):
        at, weights = size + 2 * i, 1 / (errors[own] ** 2 + 0.1)
        mean = np.average(mode.free[own], weights=weights)
        sd = np.sqrt(
            max(
                np.average((mode.free[own] - mean) ** 2 - errors[own] ** 2, weights=weights),
                np.median(errors[own]) ** 2 / 4,
            )
        )
        sd, centred = min(sd, 1.0), errors[own] < sd
        pair = hyper.transform.take(slice(2 * i, 2 * i + 2))
        member = packed.transform.take(own[0])
        origin[at : at + 2] = pair.free(pair.inside(np.array([member.values(mean), sd * member.unit])))
        origin[own] = np.where(
            centred, mode.free[own], (mode.free[own] - mean) / sd * sd**2 / (sd**2 + errors[own] ** 2)
        )
        contrasts = np.eye(size + extra)[own] - np.eye(size + extra)[at]
        information += contrasts.T @ contrasts / sd**2 + np.diag(
            np.bincount([at + 1], [1.0 + centred.sum()], size + extra)
        )
        change[own, own], change[own, at], precision[own] = np.where(centred, 1, sd), ~centred, 0
        groups.append(Group(own, centred))
    variances, axes = np.linalg.eigh(change.T @ information @ change)
    whiten = axes / np.sqrt(np.maximum(variances, 0) + 0.25)
    return Target(packed.replace(precision=precision), hyper, tuple(groups), origin, whiten)


def outline(
    study: Study, groups: Mapping[str, Int[np.ndarray, " _"]], given: Mapping[str, PriorLike]
) -> Target:
    """A space with the right shapes and arbitrary numbers, on which the sampler can be compiled."""
    packed = with_default_priors(study, *default_priors(study, None))
    anywhere = Point(packed.centre, 0.0, 0 * packed.centre, np.eye(packed.centre.size), 0.0)
    return build_target(packed, hyper_priors(packed, groups, given), list(groups.values()), anywhere)
