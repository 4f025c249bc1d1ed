"""An extended Kalman filter on the log abundances (Jazwinski 1970), and draws of the path given all counts.

The dynamics are linearised around the filtered mean. The counts of a census then update the state, as
`updating.py` says. Paths are sampled backwards (Frühwirth-Schnatter 1994).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.core.arrays import TINY, Integer, Numbers, Scalar, Times
from jaxeco.core.model import Model
from jaxeco.solve.integrate import integrate, screen
from jaxeco.solve.settings import Settings
from jaxeco.solve.transitions import Matrix, is_present, to_log, transition
from jaxeco.study.assessment import Terms
from jaxeco.study.engines.updating import Census, Gaussian, Mean, after_census
from jaxeco.study.observation.family import Density
from jaxeco.study.observation.model import Local
from jaxeco.study.rows import Rows
from jaxeco.study.structure import Structure

_INSTANT = 1e-4  # of the first interval, which leaves out as small a share of its noise


class _Carry(NamedTuple):
    time: Float[Numbers, ""]
    mean: Mean
    covariance: Matrix
    status: Integer


class Belief(NamedTuple):
    """The log state at each time, before and after its counts, and the Jacobian from the time before."""

    predicted_mean: Float[Numbers, "*times species"]
    predicted_covariance: Float[Numbers, "*times species species"]
    mean: Float[Numbers, "*times species"]
    covariance: Float[Numbers, "*times species species"]
    jacobian: Float[Numbers, "*times species species"]


_Outputs = tuple[Density, Float[Array, "*times channels"], Belief]


def run_filter(
    structure: Structure, local: Local, rows: Rows, settings: Settings, smoothing: bool = False
) -> tuple[Terms, Belief]:
    """Each count's terms given those before it, and the beliefs.

    The beliefs' Jacobians cost as much as all the rest, and are only right if asked for by `smoothing`.
    """
    model, observation = structure.process(local, rows), structure.observation
    environment = structure.environment(local)
    assert environment is not None
    driving = jnp.asarray(environment.covering(len(model.species)).covariance)

    def at_census(before: _Carry, census: Census) -> tuple[_Carry, _Outputs]:
        t = jnp.maximum(census.time, before.time)
        until = jnp.where(
            before.status == 0, t, before.time
        )  # After a failure, empty intervals cost nothing.
        own = _share_of(settings, t - before.time, rows.times)
        mean, jacobian, covariance, outcome = transition(
            model,
            before.time,
            until,
            before.mean,
            before.covariance,
            driving,
            own,
            smoothing,
            structure.is_bent,
        )
        state, density, log_means = after_census(
            observation, model, local, census, Gaussian(mean, covariance)
        )
        after = _Carry(t, *state, jnp.where(before.status == 0, outcome, before.status))
        return after, (density, jnp.exp(log_means), Belief(mean, covariance, *state, jacobian))

    censuses = Census(*map(jnp.asarray, (rows.times, rows.counts, rows.effort, rows.errors, rows.columns)))
    outputs: _Outputs
    last, outputs = lax.scan(at_census, _first_belief(structure, model, local, rows, settings), censuses)
    density, expected, beliefs = outputs
    density = jax.tree.map(lambda part: jnp.where(jnp.isnan(rows.counts), 0, part), density)
    return Terms(density, expected, last.status), beliefs


def _first_belief(structure: Structure, model: Model, local: Local, rows: Rows, settings: Settings) -> _Carry:
    start, state, status = rows.times[0], model.initial_state, screen(model, rows.times)
    variances = structure.widened(structure.start_variance(local, rows))
    covariance = jnp.eye(state.size) * variances * is_present(to_log(state))
    if structure.from_zero:  # 0 has no logarithm, so the first instant is run without noise.
        second = jnp.where(rows.times > start, rows.times, rows.times[-1]).min()
        later = start + _INSTANT * (second - start)
        run = integrate(model, jnp.stack([start, later]), settings)
        start, state, status = later, run.values[1], jnp.where(status == 0, run.status, status)
    return _Carry(start, to_log(state), covariance, status)


def _share_of(settings: Settings, span: Scalar, times: Times) -> Settings:
    """The settings of one interval, which may take twice its share of the series' budget of steps."""
    by_length = span / (times[-1] - times[0] + TINY)
    by_number = 1 / (1 + (jnp.diff(times) > 0).sum())
    share = jnp.minimum(2 * jnp.maximum(by_length, by_number), 1)
    return dataclasses.replace(settings, budget=(settings.budget * share).astype(int))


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
