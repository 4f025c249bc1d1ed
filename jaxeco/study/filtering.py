"""The likelihood under process noise: a Gaussian filter on the log abundances.

The dynamics are linearised around the filtered mean. A lognormal count then updates the state exactly,
as in a Kalman filter; for any other, the update's moments come from adaptive quadrature.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxeco.core.arrays import Integer, Numbers, Quantity, Scalar, Times
from jaxeco.solve.integrate import integrate, screen
from jaxeco.solve.settings import Settings
from jaxeco.solve.transitions import Matrix, from_log, is_present, to_log, transition
from jaxeco.study import noise
from jaxeco.study.observation import Channel
from jaxeco.study.packed import Local, Rows, Structure

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_EVEN = np.linspace(-1, 1, 81)
_INSTANT = 1e-4  # of the first interval

Mean = Float[Array, " species"]
_Carry = tuple[
    Float[Numbers, ""], Mean, Matrix, Integer
]  # the time, the log state's mean and covariance, the status
_Channels = Float[Array, " channels"]
_Census = tuple[Scalar, _Channels, _Channels, _Channels]  # the time, counts, efforts and errors


class Belief(NamedTuple):
    """The log state at each time, before and after its counts, and the Jacobian from the time before."""

    predicted_mean: Float[Numbers, "*times species"]
    predicted_covariance: Float[Numbers, "*times species species"]
    mean: Float[Numbers, "*times species"]
    covariance: Float[Numbers, "*times species species"]
    jacobian: Float[Numbers, "*times species species"]


_Outputs = tuple[noise.Density, Float[Array, "*times channels"], Belief]


def run_filter(
    structure: Structure, local: Local, rows: Rows, settings: Settings, smoothing: bool = False
) -> tuple[noise.Density, Float[Array, "times channels"], Integer, Belief]:
    """Each count's density given those before it, its expected value, the status, and the beliefs.

    The beliefs' Jacobians cost as much as all the rest, and are only right if asked for by `smoothing`.
    """
    model = structure.model(local, rows.drivers)
    environment = structure.environment(local)
    assert environment is not None
    driving = jnp.asarray(environment.covariance)

    def census(carry: _Carry, row: _Census) -> tuple[_Carry, _Outputs]:
        (before, mean, covariance, status), (t, counts, effort, errors) = carry, row
        # After a failure, empty intervals cost nothing.
        t = jnp.maximum(t, before)
        until, own = jnp.where(status == 0, t, before), _share_of(settings, t - before, rows.times)
        mean, jacobian, covariance, outcome = transition(
            model, before, until, mean, covariance, driving, own, smoothing
        )
        predicted, densities, expected = (mean, covariance), [], []
        for i, channel in enumerate(structure.channels):

            def log_mean(x: Mean, channel: Channel = channel, i: int = i) -> Scalar:
                quantity = (
                    x[model.species.index(channel.name)]
                    if channel.of is None
                    else to_log(jnp.asarray(channel.quantity(model, from_log(x))))
                )
                return quantity + jnp.log(structure.detection(channel, local) * effort[i])

            sigma = structure.sigma(channel, local, errors[i])
            mean, covariance, density, location = _update(
                channel, log_mean, mean, covariance, counts[i], sigma
            )
            densities.append(density)
            expected.append(jnp.exp(location))
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *densities)
        state = (t, mean, covariance, jnp.where(status == 0, outcome, status))
        return state, (stacked, jnp.stack(expected), Belief(*predicted, mean, covariance, jacobian))

    start, state, status = rows.times[0], model.initial_state, screen(model, rows.times)
    covariance = jnp.eye(state.size) * structure.start_variance(local, rows) * is_present(to_log(state))
    if structure.from_zero:  # 0 has no logarithm, so the first instant is run without noise.
        later = start + _INSTANT * (jnp.where(rows.times > start, rows.times, rows.times[-1]).min() - start)
        run = integrate(model, jnp.stack([start, later]), settings)
        start, state, status = later, run.values[1], jnp.where(status == 0, run.status, status)
    first: _Carry = (start, to_log(state), covariance, status)
    censuses: _Census = jax.tree.map(jnp.asarray, (rows.times, rows.counts, rows.effort, rows.errors))
    outputs: _Outputs
    last, outputs = lax.scan(census, first, censuses)
    densities, expected, beliefs = outputs
    return densities, expected, last[3], beliefs


def _share_of(settings: Settings, span: Scalar, times: Times) -> Settings:
    """The settings of one interval, which may take twice its share of the series' budget of steps."""
    share = jnp.maximum(span / (times[-1] - times[0] + 1e-300), 1 / (1 + (jnp.diff(times) > 0).sum()))
    return dataclasses.replace(settings, budget=(settings.budget * jnp.minimum(2 * share, 1)).astype(int))


def _update(
    channel: Channel,
    log_mean: Callable[[Mean], Scalar],
    mean: Mean,
    covariance: Matrix,
    count: Scalar,
    sigma: Quantity,
) -> tuple[Mean, Matrix, noise.Density, Scalar]:
    seen = ~jnp.isnan(count)
    count = jnp.where(seen, count, 1)
    location, slope = jax.value_and_grad(log_mean)(mean)
    gain = (covariance * slope).sum(1)
    spread = jnp.sqrt(jnp.maximum((gain * slope).sum(), 0) + 1e-14)
    if channel.noise == "lognormal" and channel.limit is None:
        total = jnp.sqrt(spread**2 + sigma**2)
        density = noise.density("lognormal", count, jnp.exp(location), location, total, None)
        shift, remaining = density.residual * spread / total, (sigma / total) ** 2
    else:
        log, shift, remaining, weight = _by_quadrature(channel, count, location, spread, sigma)
        total = jnp.sqrt(spread**2 + 1 / weight)
        residual = shift * total / spread
        telling = 1 if channel.limit is None else jnp.where(count < channel.limit, 1 - remaining, 1) ** 2
        density = noise.Density(
            log, residual, location, total**-2, jnp.log(total), telling * noise.spread_weight(residual)
        )
    gain = gain / spread
    mean = jnp.where(seen, mean + gain * shift, mean)
    covariance = jnp.where(seen, covariance - gain[:, None] * gain * (1 - remaining), covariance)
    return mean, covariance, density, location


def _by_quadrature(
    channel: Channel, count: Scalar, location: Scalar, spread: Scalar, sigma: Quantity
) -> tuple[Scalar, Scalar, Scalar, Quantity]:
    """The count's log density, and the moments of z after it, where log mean = location + spread z."""

    def at(z: Float[Array, "*nodes"]) -> tuple[Float[Numbers, "*nodes"], Quantity]:
        log_mean = location + spread * z
        density = noise.density(channel.noise, count, jnp.exp(log_mean), log_mean, sigma, channel.limit)
        weight = density.location_weight * (jnp.exp(2 * log_mean) if channel.noise == "normal" else 1)
        return density.log, weight + 1e-8

    def towards_mode(_: Integer, z: Scalar) -> Scalar:
        (_, weight), (score, _) = jax.jvp(at, (z,), (jnp.ones_like(z),))
        return z + jnp.clip((score - z) / (1 + spread**2 * weight), -1.5 / spread, 1.5 / spread)

    floor = 0.3 * sigma if channel.noise == "normal" else 0.5 if channel.limit is None else channel.limit / 2
    target = (jnp.log(jnp.maximum(count, floor)) - location) / spread
    pull = spread**2 * at(target)[1]
    mode = lax.fori_loop(0, 5, towards_mode, target * pull / (1 + pull))
    weight = at(mode)[1]
    width = (1 + spread**2 * weight) ** -0.5
    if channel.limit is None:
        z, log_weights = mode + width * _NODES, jnp.log(width) + np.log(_WEIGHTS) + _NODES**2 / 2
    else:
        is_under, edge = count < channel.limit, (np.log(channel.limit) - location) / spread
        blur = _blur(channel, sigma) / spread
        centre = jnp.where(is_under, jnp.where(edge < 0, edge / (1 + blur**2), jnp.minimum(edge, 4)), mode)
        finest = jnp.where(is_under, jnp.clip(blur, 1e-3, 1), width)
        z, log_weights = _crowded_nodes(
            centre, finest, jnp.where(is_under, jnp.maximum(centre, 0) + 7, 9 * width)
        )
    terms = at(z)[0] - z**2 / 2 + log_weights - math.log(math.tau) / 2
    log = logsumexp(terms)
    shares = jnp.exp(terms - log)
    shift = (shares * z).sum()
    remaining = (shares * (z - shift) ** 2).sum()
    if channel.limit is not None:
        weight = jnp.where(is_under, jnp.maximum(1 / remaining - 1, 1e-8) / spread**2, weight)
    return log, shift, remaining, weight


def _blur(channel: Channel, sigma: Quantity) -> Quantity:
    """Over how much of the log mean the chance of falling under the detection limit goes from 1 to 0."""
    assert channel.limit is not None
    if channel.noise in noise.WHOLE_NUMBERS:
        return jnp.sqrt(1 / channel.limit + sigma**2 * (channel.noise != "poisson"))
    return sigma / (channel.limit if channel.noise == "normal" else 1)


def _crowded_nodes(
    centre: Scalar, finest: Scalar, reach: Scalar
) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Nodes and log weights that resolve a step at `centre`: the trapezoid rule after a sinh substitution."""
    extent = jnp.arcsinh(reach / finest)
    u = extent * _EVEN
    return centre + finest * jnp.sinh(u), jnp.log(finest * jnp.cosh(u) * extent * (_EVEN[1] - _EVEN[0]))


def draw_states(beliefs: Belief, rng: np.random.Generator) -> Float[np.ndarray, "draws times species"]:
    """A path of log states given all the counts, sampled backwards from each draw's beliefs."""

    def around(
        mean: Float[np.ndarray, "draws species"], covariance: Float[np.ndarray, "draws species species"]
    ) -> Float[np.ndarray, "draws species"]:
        variances, axes = np.linalg.eigh(covariance)
        return mean + np.einsum(
            "dij,dj->di", axes, np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(mean.shape)
        )

    sound = np.all([np.isfinite(part).reshape(len(part), -1).all(1) for part in beliefs], axis=0)
    ahead, ahead_covariance, mean, covariance, jacobian = (np.asarray(part)[sound] for part in beliefs)
    path = np.empty_like(mean)
    path[:, -1] = around(mean[:, -1], covariance[:, -1])
    for t in range(mean.shape[1] - 2, -1, -1):
        cross = covariance[:, t] @ jacobian[:, t + 1].swapaxes(1, 2)
        gain = cross @ np.linalg.pinv(ahead_covariance[:, t + 1], rcond=1e-12, hermitian=True)
        centre = mean[:, t] + np.einsum("dij,dj->di", gain, path[:, t + 1] - ahead[:, t + 1])
        path[:, t] = around(centre, covariance[:, t] - gain @ cross.swapaxes(1, 2))
    paths = np.full(beliefs.mean.shape, np.nan)
    paths[sound] = path
    return paths
