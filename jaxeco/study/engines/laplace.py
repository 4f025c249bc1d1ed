"""The likelihood with random effects, on top of any smooth engine. `study/laplace/` computes it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.compiling.jit import Lowered, compiled
from jaxeco.core.arrays import Estimates, Scalar
from jaxeco.core.model import Model
from jaxeco.solve.settings import Settings
from jaxeco.study.assessment import Assessment, Integration, Terms
from jaxeco.study.features import Feature
from jaxeco.study.laplace.importance import check_by_sampling, lowered_check
from jaxeco.study.laplace.marginal import lowered_marginal, marginal_at, marginal_model
from jaxeco.study.likelihood import log_of_parameters
from jaxeco.study.observation.model import Local
from jaxeco.study.packed import Engine, Hindcast, PackedStudy, Past
from jaxeco.study.parameters.transform import Transform
from jaxeco.study.rows import Rows
from jaxeco.study.series import Series
from jaxeco.study.structure import Structure


def _with_gradient(packed: PackedStudy, values: Estimates) -> tuple[Scalar, Float[Array, " unknowns"]]:
    found = compiled(marginal_model)(packed, values / packed.transform.scale)
    gradient = jnp.where(jnp.isfinite(found.value), -found.gradient / packed.transform.scale, 0)
    return -found.value, gradient


def _log_likelihood(packed: PackedStudy, values: Estimates) -> Scalar:
    @jax.custom_jvp
    def log(values: Estimates) -> Scalar:
        return _with_gradient(packed, values)[0]

    @log.defjvp
    def _(primals: tuple[Estimates], tangents: tuple[Estimates]) -> tuple[Scalar, Scalar]:
        value, gradient = _with_gradient(packed, primals[0])
        return value, gradient @ tangents[0]

    return log(values)


def _off_zero(packed: PackedStudy, values: Estimates) -> Estimates:
    """A standard deviation of 0 has no logarithm."""
    values = np.array(values)
    for group in packed.groups:
        for place, held, least in zip(group.positions, group.held, group.least, strict=False):
            values[place] = max(values[place], least) if np.isnan(held) else values[place]
    return values


@dataclass(frozen=True)
class Laplace(Engine):
    """Each count's terms, and the past, are those of the `inner` engine at the given random effects."""

    inner: Engine

    @property
    def supports(self) -> frozenset[Feature]:  # type: ignore[override]
        return self.inner.supports

    @property
    def cost(self) -> int:  # type: ignore[override]
        return self.inner.cost

    @property
    def given_groups(self) -> Engine:
        return self.inner

    def with_pauses(self, series: Series) -> Series:
        return self.inner.with_pauses(series)

    def series_terms(self, structure: Structure, local: Local, rows: Rows, settings: Settings) -> Terms:
        return self.inner.series_terms(structure, local, rows, settings)

    def can_reverse(self, model: Model, settings: Settings) -> bool:
        return self.inner.can_reverse(model, settings)

    def terms(self, packed: PackedStudy, values: Estimates) -> Terms:
        return self.inner.terms(packed.given_groups(), values)

    def value(self, packed: PackedStudy, values: Estimates, seed: int, names: Sequence[str]) -> Scalar:
        """The values keep their own units, so that one beyond its limits is not moved within them."""
        scale, none = packed.transform.scale, np.zeros(values.size)
        plain = Transform(none - np.inf, none + np.inf, scale)
        bare = packed.replace(transform=plain, priors=(), side_terms=(), precision=none).padded()
        return _log_likelihood(bare, values)

    def assess(self, packed: PackedStudy, values: Estimates, seed: int, names: Sequence[str]) -> Assessment:
        assessment = self.inner.assess(packed.given_groups(), values, seed, names)
        marginal = marginal_at(packed, packed.transform.free(_off_zero(packed, values)))
        beside = float(compiled(log_of_parameters, light=True)(packed, marginal.free))
        added = -float(marginal.value) - beside - float(assessment.fitted.log.sum())
        levels = sum(len(group.members) for group in packed.groups)
        if not np.isfinite(added):
            return assessment._replace(integration=Integration(added, levels))
        excess, shift = check_by_sampling(packed, marginal, seed)
        found = Integration(added, levels, float(excess), excess.error, float(shift), shift.error)
        return assessment._replace(integration=found)

    def programs(self, packed: PackedStudy) -> Iterator[Lowered]:
        yield lowered_marginal(packed)
        yield from self.inner.programs(packed.given_groups())
        yield lowered_check(packed)

    def past(self, packed: PackedStudy, request: Hindcast, rng: np.random.Generator) -> Past:
        return self.inner.past(packed.given_groups(), request, rng)

    def overview(self, packed: PackedStudy, assessment: Assessment) -> list[str]:
        own = [] if assessment.integration is None else [str(assessment.integration)]
        return [*self.inner.overview(packed, assessment), *own]

    def statement(self, packed: PackedStudy) -> str:
        return self.inner.statement(packed)
