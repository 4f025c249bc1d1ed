"""What a count at any time would add to the Fisher information, for each of some draws of the parameters.

A count adds w g g', where g is the gradient of its location and w is the weight that its noise gives it, as
in any nonlinear regression (Seber and Wild 1989).
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.batch.scenario import with_scenario
from jaxeco.batch.workers import map_members
from jaxeco.compiling.padding import lengthened
from jaxeco.core.arrays import Free, Numbers
from jaxeco.core.drivers import CurveLike
from jaxeco.core.errors import ModelError, SolveError, unknown
from jaxeco.core.model import Model
from jaxeco.solve.checked_inputs import checked_times
from jaxeco.solve.recurrence import lasting
from jaxeco.study.assessment import Terms
from jaxeco.study.features import Feature, check_question
from jaxeco.study.forecast import after_the_counts
from jaxeco.study.likelihood import over_series, series_terms
from jaxeco.study.observation.family import Support
from jaxeco.study.packed import PackedStudy
from jaxeco.study.rows import Own, Rows, restacked
from jaxeco.study.series import Series
from jaxeco.study.study import Study

# The information that a count adds is its vector times itself.
Vectors = Float[np.ndarray, "draws times series channels unknowns"]


def _vectors(
    shared: tuple[PackedStudy, Float[Numbers, " channels"]], free: Free
) -> Float[Array, "series times channels unknowns"]:
    packed, limits = shared
    values, slopes, _ = packed.transform.expand(free)

    def one(own: Own, rows: Rows) -> Float[Array, "times channels unknowns"]:
        def location(own: Own) -> tuple[Float[Array, "times channels"], Terms]:
            terms = series_terms(packed.solving(control_tangents=True), own, rows)
            return jnp.asarray(terms.density.location), terms

        jacobian, terms = jax.jacfwd(location, has_aux=True)(own)
        # A count that is expected under its detection limit tells nothing, nor does an absent species.
        is_seen = (terms.expected >= limits) & jnp.isfinite(terms.density.location)
        weighted = jacobian * jnp.sqrt(terms.density.location_weight)[..., None]
        weighted = jnp.where(is_seen[..., None], weighted, 0)
        whole = jnp.zeros((*is_seen.shape, free.size)).at[..., rows.positions].add(weighted) * slopes
        return jnp.where(terms.status == 0, whole, jnp.nan)

    return over_series(one, packed, values)


@dataclasses.dataclass(frozen=True)
class Sensing:
    """Further censuses of some series of a study, each with that series' usual effort and errors."""

    study: Study
    rows: Sequence[int]
    covariates: Mapping[str, CurveLike]
    grid: Float[np.ndarray, " candidates"]

    def _ahead(self, series: Series) -> Model:
        """The series' model, with its covariates after the counts."""
        model = series.model
        start, end = series.times[[0, -1]]
        for name in self.covariates.keys() - set(model.spec.covariates):
            raise ModelError(unknown("covariate", name, model.spec.covariates))
        span = (start, max(end, self.grid[-1]))
        stage, _ = after_the_counts(series, self.covariates)
        return with_scenario(model, np.asarray(model.vector)[None], [stage], span)[0]

    def at(self, times: Float[np.ndarray, " times"], draws: Float[np.ndarray, "draws unknowns"]) -> Vectors:
        """For draws in free coordinates. Any times, up to as many as the grid has, share one program."""
        study = self.study
        check_question(Feature.CENSUS_PLANS, study.features)
        order = np.argsort(times)
        padded = lengthened(np.append(times[order], self.grid[-1]), self.grid.size + 1)
        # No weight depends on the count itself, except that a large one of whole individuals raises it.
        counts = [0.0 if channel.family.support is Support.WHOLE else 1.0 for channel in study.channels]
        series = []
        for row in self.rows:
            own = study.series[row]
            model = self._ahead(own)
            whole = np.asarray(checked_times(model, np.append(own.times[0], padded)))
            usual = {
                "counts": np.where(np.isnan(own.counts).all(0), np.nan, counts),
                "effort": own.usual(own.effort, 1.0),
                "errors": own.usual(own.errors, 1.0),
                "columns": own.columns[-1],
            }
            arrays: dict[str, Any] = {
                name: np.tile(values, (whole.size, 1)) for name, values in usual.items()
            }
            series.append(dataclasses.replace(own, model=lasting(model, whole), times=whole, **arrays))
        channels = tuple(dataclasses.replace(channel, limit=None) for channel in study.channels)
        spec = max((one.model.spec for one in series), key=lambda spec: spec.most_periods)
        packed = study.packed.replace(
            structure=dataclasses.replace(study.structure, spec=spec),
            rows=restacked(study.packed.rows, self.rows, series),
            priors=(),
        ).observing(*channels)
        limits = np.array([-np.inf if channel.limit is None else channel.limit for channel in study.channels])
        found = np.asarray(map_members(_vectors, (packed, limits), draws, chunk=1))
        if not np.isfinite(found).all((1, 2, 3, 4)).any():
            raise SolveError(
                f"{study.model.name} cannot be run to {self.grid[-1]:g}. Simulate it to see why."
            )
        ascending = found[:, :, 1 : 1 + times.size]  # without the series' start, and the padding
        return ascending[:, :, np.argsort(order)].swapaxes(1, 2)
