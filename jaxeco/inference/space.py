"""What the sampler explores: default priors, parameters drawn from a common distribution, and whitening."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco.core.errors import ModelError
from jaxeco.inference import priors
from jaxeco.inference.descent import FLAT, Point
from jaxeco.inference.domain import Domain
from jaxeco.inference.likelihood import log_likelihood, log_prior
from jaxeco.inference.objective import Objective
from jaxeco.inference.study import Study


class Group(NamedTuple):
    """A parameter whose free coordinate is normal across series. Where the data say little of a series,
    the sampler moves its standard score instead (`centred` is 0), which avoids a funnel."""

    members: Any
    centred: Any


class Space(NamedTuple):
    """A sampler's position z stands for `origin + whiten @ z`: the study's coordinates, then those of each
    group's median and standard deviation, whose limits and priors `hyper` holds."""

    objective: Objective
    hyper: Objective
    groups: tuple[Group, ...]
    origin: Any
    whiten: Any

    def unpack(self, position: Any, xp: Any = jnp) -> tuple[Any, Any, Any]:
        """The study's free coordinates, the groups', and the groups' log density. Leading axes are kept."""
        both, size = self.origin + position @ self.whiten.T, self.objective.centre.size
        free, hyper, total = both[..., :size], both[..., size:], 0.0
        values = self.hyper.domain.values(hyper)
        for i, (members, centred) in enumerate(self.groups):
            mean, sd = (
                self.objective.domain.take(members[0]).free(values[..., 2 * i, None]),
                values[..., 2 * i + 1, None],
            )
            own = free[..., members]
            score = xp.where(centred, (own - mean) / sd, own)
            total += (-0.5 * score**2 - centred * xp.log(sd)).sum(-1)
            free = free + (mean + sd * score - own) @ (members[:, None] == np.arange(size))
        return free, hyper, total

    def potential(self, position: Any) -> tuple[Any, Any]:
        """The negative log posterior, and whether a solve failed."""
        free, hyper, total = self.unpack(position)
        log, failed = log_likelihood(self.objective, self.objective.domain.values(free))
        return -(log + total + log_prior(self.objective, free) + log_prior(self.hyper, hyper)), failed


def default_priors(study: Study, point: Point | None) -> tuple[np.ndarray, np.ndarray]:
    """The centre and standard deviation of a weak normal prior on each free coordinate.

    Only the order of magnitude comes from the fit; where the fit does not give one, the guess does.
    """
    unknowns, domain = study.unknowns, study.objective.domain
    centre = domain.free(unknowns.guess)
    if point is not None:
        errors = np.sqrt(np.diag(np.linalg.inv(point.information + FLAT * np.eye(centre.size))))
        centre = np.where((errors < 2) & ~unknowns.is_noise, point.free, centre)
        for slot in np.unique(unknowns.slot[(unknowns.owner >= 0) & ~unknowns.is_initial]):
            own = unknowns.slot == slot
            centre[own] = np.abs(centre[own]).max() if domain.is_real[own].all() else np.median(centre[own])
    between = (domain.low > -np.inf) & (domain.high < np.inf)
    sd = np.where(
        domain.is_real, 5 * np.maximum(1, np.abs(centre)), np.where(between | unknowns.is_noise, 1.5, 2.0)
    )
    return np.where(between | domain.is_real, 0, centre), sd


def describe_default(domain: Domain, centre: float, sd: float) -> str:
    if domain.is_real:
        return f"normal(0, {sd * domain.scale:.3g})"
    if np.isfinite(domain.low) and np.isfinite(domain.high):
        return f"logit-normal(0, {sd:g}) from {domain.low:g} to {domain.high:g}"
    if np.isfinite(domain.high):
        return f"{domain.high:g} - lognormal(log({np.exp(-centre):.3g}), {sd:g})"
    shift = f"{domain.low:g} + " if abs(domain.low) > 0.01 * np.exp(centre) else ""
    return f"{shift}lognormal(log({np.exp(centre):.3g}), {sd:g})"


def group_members(study: Study, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The estimated parameters in each group, by the name of the number that varies."""
    unknowns, groups = study.unknowns, {}
    for name in names:
        for slot in unknowns.slots.find("hierarchical", name):
            if (members := np.flatnonzero(unknowns.slot == slot)).size < 2:
                raise ModelError(f"{name} can be hierarchical only if it is free in at least two series.")
            groups[unknowns.slots.names[slot]] = members
    return groups


def with_default_priors(study: Study, centre: np.ndarray, sd: np.ndarray) -> Objective:
    own = np.zeros(centre.size, dtype=bool)
    for _, where, _ in study.unknowns.priors:
        own[where] = True
    return study.objective.replace(centre=centre, precision=~own / sd**2, jacobian=own * 1.0)


def hyper_priors(
    objective: Objective, groups: Mapping[str, np.ndarray], given: Mapping[str, Any]
) -> Objective:
    """The limits and priors of each group's median (`r`) and standard deviation (`r_sd`)."""
    rows: list[tuple[Any, ...]] = []
    attached = []
    for name, members in groups.items():
        first = members[0]
        median = (*objective.domain.take(first), objective.centre[first], objective.precision[first])
        for label, (low, high, scale, centre, precision) in (
            (name, median),
            (f"{name}_sd", (0, np.inf, 1, np.log(0.3), 1)),
        ):
            if label in given:
                prior = priors.as_prior(label, given[label])
                lowest, highest = map(float, priors.support(prior))
                low, high, precision = max(low, lowest), min(high, highest), 0
                attached.append((np.array([len(rows)]), prior))
            rows.append((low, high, scale, centre, precision))
    low, high, scale, centre, precision = np.array(rows, dtype=float).reshape(-1, 5).T
    domain = Domain(low, high, scale)
    return objective.replace(
        rows=None,
        domain=domain,
        priors=tuple(attached),
        centre=centre,
        precision=precision,
        jacobian=1.0 * (precision == 0),
    )


def build_space(objective: Objective, hyper: Objective, members: Sequence[np.ndarray], mode: Point) -> Space:
    """Coordinates in which the posterior is roughly standard normal. `mode` was found without pooling."""
    size, extra = mode.free.size, 2 * len(members)
    origin, information = np.append(mode.free, np.zeros(extra)), np.pad(mode.information, (0, extra))
    errors = np.sqrt(np.diag(np.linalg.inv(mode.information + FLAT * np.eye(size))))
    precision, change, groups = objective.precision.copy(), np.eye(size + extra), []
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
        pair = hyper.domain.take(slice(2 * i, 2 * i + 2))
        origin[at : at + 2] = pair.free(
            pair.inside(np.array([objective.domain.take(own[0]).values(mean), sd]))
        )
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
    return Space(objective.replace(precision=precision), hyper, tuple(groups), origin, whiten)


def outline(study: Study, groups: Mapping[str, np.ndarray], given: Mapping[str, Any]) -> Space:
    """A space with the right shapes and arbitrary numbers, on which the sampler can be compiled."""
    objective = with_default_priors(study, *default_priors(study, None))
    anywhere = Point(objective.centre, None, None, np.eye(objective.centre.size), None)
    return build_space(objective, hyper_priors(objective, groups, given), list(groups.values()), anywhere)


def draw_prior(objective: Objective, count: int, rng: np.random.Generator) -> np.ndarray:
    """Parameter values (draw, parameter) from the priors, each cut to its limits."""
    import jax

    sd = np.where(objective.precision > 0, objective.precision, 1) ** -0.5
    values = objective.domain.values(objective.centre + sd * rng.standard_normal((count, sd.size)))
    for where, prior in objective.priors:
        copies = where.size // int(np.prod(prior.batch_shape + prior.event_shape))
        pool = np.asarray(
            prior.sample(jax.random.PRNGKey(rng.integers(2**31)), (20 * count, copies))
        ).reshape(-1, where.size)
        allowed = (pool >= objective.domain.low[where]) & (pool <= objective.domain.high[where])
        if not allowed.any(0).all():
            raise ModelError(
                f"The prior {priors.describe(prior)} lies almost wholly outside its parameter's range."
            )
        if prior.event_shape and allowed.all(1).any():
            allowed &= allowed.all(1, keepdims=True)
        for column, place in enumerate(where):
            values[:, place] = np.resize(pool[allowed[:, column], column], count)
    return values
