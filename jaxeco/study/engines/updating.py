"""What the counts of one census do to a Gaussian belief about the log abundances.

They update it one at a time: a lognormal count exactly, and any other by matching the moments that
`quadrature.py` finds (assumed density filtering; Minka 2001). Species that are counted alike share one loop,
so that the code does not grow with their number.
"""

import dataclasses
from itertools import groupby
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeco.compiling.kernels import row
from jaxeco.core.arrays import Integer, Quantity, Scalar
from jaxeco.core.model import Model
from jaxeco.solve.transitions import Matrix, from_log, to_log
from jaxeco.study.engines.quadrature import moments_after
from jaxeco.study.observation.channels import Channel
from jaxeco.study.observation.family import Density
from jaxeco.study.observation.model import Local, ObservationModel

_LEAST_VARIANCE = 1e-14  # of a log mean that is known exactly, so that its square root has a derivative
_FEWEST_IN_A_LOOP = 3  # channels; fewer are quicker written out

Mean = Float[Array, " species"]
_Channels = Float[Array, " channels"]


class Census(NamedTuple):
    time: Scalar
    counts: _Channels
    effort: _Channels
    errors: _Channels
    columns: Float[Array, " columns"]


class Gaussian(NamedTuple):
    mean: Mean
    covariance: Matrix


class _Link(NamedTuple):
    """A count's log mean, or log odds, as a linear function of the log state."""

    location: Scalar
    cross: Mean  # its covariance with the state
    variance: Scalar


def after_census(
    observation: ObservationModel, model: Model, local: Local, census: Census, belief: Gaussian
) -> tuple[Gaussian, Density, _Channels]:
    """The belief after it, and each count's density and log mean given those before it."""
    local = observation.at_census(local, census.columns)
    sigmas, trials = jnp.asarray(observation.sigma(local, census.errors)), observation.trials(census.columns)

    def by_itself(belief: Gaussian, i: int) -> tuple[Gaussian, tuple[Density, Quantity]]:
        channel, alone = observation.channels[i], observation.only(i)
        family = channel.family.out_of(trials[i])

        def located(logs: Mean) -> Scalar:
            state, effort = from_log(logs), census.effort[i]
            expected = alone.expected(model, local, census.time, state, effort, logs, to_log, census.columns)
            return jnp.asarray(family.location_of(expected.log_mean[0]))

        location, slope = jax.value_and_grad(located)(belief.mean)
        cross = (belief.covariance * slope).sum(1)
        link, bound = (
            _Link(location, cross, (cross * slope).sum()),
            dataclasses.replace(channel, family=family),
        )
        belief, density = _updated(belief, bound, link, census.counts[i], sigmas[i])
        return belief, jax.tree.map(jnp.atleast_1d, (density, family.log_mean_at(density.location)))

    def in_a_loop(belief: Gaussian, chosen: list[int]) -> tuple[Gaussian, tuple[Density, Quantity]]:
        def one(belief: Gaussian, count: tuple[Integer, Scalar, Scalar, Scalar]) -> tuple[Gaussian, Density]:
            place, log_share, value, sigma = count
            cross = row(belief.covariance, place)
            link = _Link(row(belief.mean, place) + log_share, cross, row(cross, place))
            return _updated(belief, observation.channels[chosen[0]], link, value, sigma)

        places, span = jnp.array([observation.places[i] for i in chosen]), slice(chosen[0], chosen[-1] + 1)
        log_shares = jnp.log(observation.detection(local) * census.effort)
        belief, density = lax.scan(one, belief, (places, log_shares[span], census.counts[span], sigmas[span]))
        return belief, (density, density.location)

    parts = []
    for chosen in _counted_alike(observation):
        belief, part = in_a_loop(belief, chosen) if len(chosen) > 1 else by_itself(belief, *chosen)
        parts.append(part)
    density, log_means = jax.tree.map(lambda *own: jnp.concatenate(own), *parts)
    return belief, density, log_means


def _counted_alike(observation: ObservationModel) -> list[list[int]]:
    """The channels in order, as runs that each see one place of the state, with one kind of noise."""

    def kind(i: int) -> object:
        channel = observation.channels[i]
        is_plain = observation.places[i] is not None and not channel.family.has_trials
        return (channel.family, channel.limit) if is_plain else i

    runs = (list(run) for _, run in groupby(range(len(observation.channels)), kind))
    return [own for run in runs for own in ([run] if len(run) >= _FEWEST_IN_A_LOOP else [[i] for i in run])]


def _updated(
    belief: Gaussian, channel: Channel, link: _Link, count: Scalar, sigma: Quantity
) -> tuple[Gaussian, Density]:
    is_seen, spread = ~jnp.isnan(count), jnp.sqrt(jnp.maximum(link.variance, 0) + _LEAST_VARIANCE)
    value = jnp.where(is_seen, count, 1)
    density, shift, remaining = moments_after(channel, value, link.location, spread, sigma)
    gain = link.cross / spread
    shift, learnt = jnp.where(is_seen, shift, 0), jnp.where(is_seen, 1 - remaining, 0)
    return Gaussian(belief.mean + gain * shift, belief.covariance - gain[:, None] * (gain * learnt)), density
