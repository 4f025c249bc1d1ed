"""The density of each parameter's prior, to set beside its posterior."""

import jax
import numpy as np
from jaxtyping import Float

from jaxeco.core.errors import ModelError
from jaxeco.inference.posterior import Posterior
from jaxeco.study import priors
from jaxeco.study.parameters.transform import Transform

Values = Float[np.ndarray, " values"]
_DRAWS, _LEAST_MASS = (
    20_000,
    0.005,
)  # Then 100 draws lie within the limits, which tells their mass to a tenth.


def _default(row: list[float], values: Values) -> Values:
    """A default prior is normal in the free coordinate."""
    transform, (centre, precision) = Transform(*np.array(row[:3])), row[3:]
    is_inside = (values > transform.low) & (values < transform.high)
    free = transform.free(np.where(is_inside, values, transform.values(np.array(centre))))
    density = np.sqrt(precision / (2 * np.pi)) * np.exp(-0.5 * precision * (free - centre) ** 2)
    return np.asarray(is_inside * density / transform.expand(free)[1])


def _given(prior: priors.Prior, element: int, low: float, high: float, values: Values) -> Values | None:
    """One element of a prior, cut to its parameter's limits."""
    if prior.event_shape or isinstance(prior, priors.UnsavedPrior):
        return None
    size, shape = int(np.prod(prior.batch_shape)), (-1,) + (1,) * len(prior.batch_shape)
    draws = np.reshape(prior.sample(jax.random.PRNGKey(0), (_DRAWS,)), (-1, size))[:, element % size]
    is_inside = (values > low) & (values < high)
    safe = np.where(is_inside, values, np.median(draws))
    density = np.exp(np.reshape(prior.log_prob(safe.reshape(shape)), (-1, size))[:, element % size])
    mass = np.mean((draws >= low) & (draws <= high))
    return is_inside * density / mass if mass > _LEAST_MASS else None


def prior_density(posterior: Posterior, name: str, values: Values) -> Values | None:
    """None for a prior that is joint with others, or that an older file does not hold."""
    if name not in posterior._chains.names:  # a group's own value
        return None
    study, place = posterior.study, posterior._chains.names.index(name)
    for _, where, prior in study.unknowns.priors[::-1]:
        if place in where:
            low, high, _ = map(float, study.packed.transform.take(place))
            return _given(prior, list(where).index(place), low, high, values)
    if not posterior._chains.defaults:
        return None
    row = list(posterior._chains.defaults[place])
    if row[-1]:
        return _default(row, values)
    try:  # That of a common distribution is kept as text.
        return _given(priors.as_prior(name, posterior.priors[name]), 0, row[0], row[1], values)
    except ModelError:
        return None
