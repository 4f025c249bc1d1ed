"""The likelihood as a plain JAX function, for use inside your own numpyro model or optimiser."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import NoReturn, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp

from jaxeco.compiling.jit import Program
from jaxeco.core.arrays import Estimates, NumbersLike, Scalar
from jaxeco.core.errors import ModelError, listing, warn_of
from jaxeco.core.names import is_traced
from jaxeco.counts.read import CountsLike
from jaxeco.models.lookup import ModelLike
from jaxeco.study.likelihood import log_likelihood
from jaxeco.study.particles.estimate import PASSES, MonteCarlo, doubts, estimate, make_room_for_pasts
from jaxeco.study.particles.passes import one_pass, streams_from
from jaxeco.study.solving import turn_implicit_if_stiff
from jaxeco.study.study import Study, StudyOptions

_evaluate = Program(log_likelihood)
_PARTICLES = 10_000


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _by_particles(study: Study, seed: int, values: Estimates) -> Scalar:
    """What `estimate` gives, inside a JAX transform."""
    streams = streams_from(np.random.default_rng(seed), PASSES)
    totals = lax.map(lambda stream: one_pass(study.packed, (values, stream)).log.sum((1, 2)), streams)
    return (logsumexp(totals, axis=0) - np.log(PASSES)).sum()


@_by_particles.defjvp
def _refuse_derivative(*_: object) -> NoReturn:
    raise ModelError(
        "A likelihood by particles has no derivative, since particles are chosen in jumps. Use je.fit or "
        "je.sample, which need none, or a method that takes only values."
    )


class Likelihood:
    """The log-likelihood of counts under a model, with the options of `fit` (priors aside).

    Call it with values by name. A parameter or initial value that you leave out keeps the model's value;
    noise parameters have none, so give them or fix them. A failed solve gives -inf.

    By `particles` (10,000 unless given), it is the mean likelihood of four passes, and the same at every
    call with one `seed`. Outside a JAX transform the value has its Monte Carlo error as `.error`.
    """

    def __init__(
        self, model: ModelLike, data: CountsLike, *, seed: int = 0, **options: Unpack[StudyOptions]
    ) -> None:
        if options.get("priors"):
            raise ModelError(
                "A Likelihood takes no priors. Put them in your own numpyro model, or use je.sample."
            )
        self._study = study = Study(model, data, options)
        self._seed = seed
        if study.chooses_particles:
            study.use_particles(_PARTICLES)
        turn_implicit_if_stiff(study, study.unknowns.given, study.packed.settings.max_steps)
        make_room_for_pasts(study, np.asarray(study.unknowns.given)[None])

    def with_seed(self, seed: int) -> Self:
        """A copy whose particles make other draws."""
        other = copy.copy(self)
        other._seed = seed
        return other

    @property
    def names(self) -> tuple[str, ...]:
        """The names that it takes. A parameter's own name also sets all its elements or series at once."""
        return self._study.names

    def __call__(
        self, values: Mapping[str, NumbersLike] | None = None, /, **more: NumbersLike
    ) -> Scalar | MonteCarlo:
        unknowns = self._study.unknowns
        vector, missing = jnp.asarray(unknowns.slots.values[unknowns.slot]), unknowns.is_noise.copy()
        for name, given in {**(values or {}), **more}.items():
            value = jnp.asarray(given)
            where = unknowns.find("the likelihood's values", name)
            if not where.size:
                raise ModelError(
                    f"{name} has 0 free values, since it is held. For another value, build the Likelihood "
                    f"with fixed={{{name!r}: ...}}."
                )
            if value.size not in (1, where.size):
                raise ModelError(f"{name} has {where.size} free values, but is given {value.size}.")
            vector, missing[where] = vector.at[where].set(jnp.ravel(value)), False
        if missing.any():
            raise ModelError(f"The likelihood needs a value for {listing(np.array(self.names)[missing])}.")
        return self._at(vector)

    def _at(self, values: Estimates) -> Scalar | MonteCarlo:
        study = self._study
        if not study.structure.particles:
            return _evaluate(study.packed, values)[0]
        if is_traced(values):
            return _by_particles(study, self._seed, values)
        found = estimate(study.packed, values, np.random.default_rng(self._seed))
        warn_of(doubts(study, found), 2)
        return found.total
