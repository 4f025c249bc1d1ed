"""The likelihood as a plain JAX function, for use inside your own numpyro model or optimiser."""

import copy
from collections.abc import Mapping, Sequence
from typing import Self, Unpack

import jax.numpy as jnp
import numpy as np

from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import NumbersLike, Scalar
from jaxeco.core.axes.labelled import aligned
from jaxeco.core.errors import ModelError, listing
from jaxeco.counts.read import CountsLike
from jaxeco.models.lookup import ModelLike
from jaxeco.study.assessment import MonteCarlo
from jaxeco.study.building import build_study, check_other_data
from jaxeco.study.features import Feature
from jaxeco.study.likelihood import log_of_side_terms
from jaxeco.study.observation.channels import Families, Observe
from jaxeco.study.parameters.unknowns import Fixed
from jaxeco.study.solving import with_stiff_solver
from jaxeco.study.study import FurtherOptions, Priors, study_options

_PARTICLES = 10_000  # Nothing is known of the values that will be asked for, so they are many.


@checked
class Likelihood:
    """The log-likelihood of counts under a model, with the options of `fit` (priors aside).

    Call it with values by name. A parameter or initial value that you leave out keeps the model's value;
    noise parameters have none, so give them or fix them. A failed solve gives -inf. Random effects are
    integrated out, so any groups' own values among those given, as in a fit's `estimates`, are ignored.

    By `particles` (10,000 unless given), it is the mean likelihood of four passes, and the same at every
    call with one `seed`. Outside a JAX transform the value has its Monte Carlo error as `.error`.

    Args:
        model: a model, a catalogue name, or the path of a model file.
        data: `Counts`, a DataFrame, a path or a bundled name.
        observe, noise, fixed, separate, hierarchical, process_noise: as in `fit`.
        seed: of any particles.
        priors: none are taken; put them in your own numpyro model.
        **options: the other options of `fit` that describe the study.

    Examples:
        >>> counts = je.simulate_counts(je.models.ricker().replace(r=0.5), np.arange(20), seed=1)
        >>> likelihood = je.Likelihood("ricker", counts, fixed={"sigma_population": 0.1})
        >>> bool(likelihood(r=0.5) > likelihood(r=0.2))
        True
    """

    def __init__(
        self,
        model: ModelLike,
        data: CountsLike,
        *,
        observe: Observe | None = None,
        noise: Families | None = None,
        fixed: Fixed | None = None,
        separate: Sequence[str] | None = None,
        hierarchical: Sequence[str] | None = None,
        process_noise: bool | Sequence[str] = False,
        seed: int = 0,
        priors: Priors | None = None,
        **options: Unpack[FurtherOptions],
    ) -> None:
        if priors:
            raise ModelError(
                "A Likelihood takes no priors. Put them in your own numpyro model, or use je.sample."
            )
        study = build_study(
            model,
            data,
            study_options(
                options,
                observe=observe,
                noise=noise,
                fixed=fixed,
                separate=separate,
                hierarchical=hierarchical,
                process_noise=process_noise,
            ),
        )
        if study.packed.groups:
            study.engine.require(Feature.MARGINAL)
            check_other_data(study)
        if study.leaves_particles_open:
            study = study.with_particles(_PARTICLES)
        given = study.unknowns.given
        study = with_stiff_solver(study, given, study.packed.settings.max_steps) or study
        self._study, self._seed = study.repacked(study.engine.prepared(study.packed, given[None])), seed

    @checked
    def with_seed(self, seed: int) -> Self:
        """A copy whose particles make other draws.

        Args:
            seed: of their random numbers.
        """
        other = copy.copy(self)
        other._seed = seed
        return other

    @property
    def names(self) -> tuple[str, ...]:
        """The names that it takes. A parameter's own name also sets all its elements or series at once."""
        return tuple(self._study.of_parameters(self._study.names))

    def __call__(
        self, values: Mapping[str, NumbersLike] | None = None, /, **more: NumbersLike
    ) -> Scalar | MonteCarlo:
        unknowns = self._study.unknowns
        parts, missing = [jnp.asarray(unknowns.slots.values[unknowns.slot])], unknowns.is_added
        source, filled = np.arange(missing.size), missing.size  # among the parts, laid end to end
        of_groups = {name for own in self._study.own_values for name in own.names}
        for name, given in {**(values or {}), **more}.items():
            if name in of_groups:
                continue
            value = jnp.asarray(aligned(name, given, unknowns.layout.shape_of(name)))
            where = unknowns.find("the likelihood's values", name)
            if not where.size:
                raise ModelError(
                    f"{name} has 0 free values, since it is held. For another value, build the Likelihood "
                    f"with fixed={{{name!r}: ...}}."
                )
            if value.shape == unknowns.layout.shape_of(name) and where.size < value.size:  # Some are held.
                value = value.ravel()[unknowns.slot[where] - unknowns.layout.positions(name)[0]]
            if value.size not in (1, where.size):
                raise ModelError(f"{name} has {where.size} free values, but is given {value.size}.")
            source[where], missing[where] = filled + np.arange(value.size), False
            parts.append(jnp.ravel(value))
            filled += value.size
        if missing.any():
            raise ModelError(
                f"The likelihood needs a value for {listing(np.array(unknowns.names)[missing])}."
            )
        packed, vector = self._study.packed, jnp.concatenate(parts)[source]
        counted = self._study.engine.value(packed, vector, self._seed, unknowns.series_names)
        if not packed.side_terms:
            return counted
        beside = log_of_side_terms(packed, vector)
        if isinstance(counted, MonteCarlo):
            return MonteCarlo(counted + float(beside), counted.error)
        return counted + beside
