"""A study as compiled code takes it, and the interface of the engine that scores it."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import Estimates, Free, Numbers, ParameterSets, Scalar, ScalarLike
from jaxeco.core.model import Model
from jaxeco.solve.chance.runs import Position
from jaxeco.solve.reverse.loops import can_reverse
from jaxeco.solve.settings import Settings
from jaxeco.study.assessment import Assessment, MonteCarlo, Terms
from jaxeco.study.effects.groups import Grouping
from jaxeco.study.features import Feature, unsupported
from jaxeco.study.matrices.partition import Partition, partition_for
from jaxeco.study.observation.channels import Channel
from jaxeco.study.observation.model import Local
from jaxeco.study.parameters.transform import Transform
from jaxeco.study.priors import PlacedPrior
from jaxeco.study.rows import Rows
from jaxeco.study.series import Series
from jaxeco.study.side_terms import SideTerm
from jaxeco.study.structure import Structure

_PATH_RTOL = 1e-6  # finer than a plot or a band can show
_MANY_UNKNOWNS = 60  # in a series, from which ways around its information repay the time to compile them


class Hindcast(NamedTuple):
    """A request for one series' states, for each draw, at times up to its last census."""

    row: int
    series: Series
    times: Float[np.ndarray, " times"]
    draws: ParameterSets
    local: Float[np.ndarray, "draws slots"]
    model: Model  # under the scenario that will follow
    vectors: Float[np.ndarray, "draws numbers"]  # of that model
    is_changed: bool  # whether the scenario begins before the last census


class Past(NamedTuple):
    """The answer, and from where each future goes on. With neither, it is run again from the start."""

    states: Float[np.ndarray, "draws times species"]
    last_states: Float[np.ndarray, "draws species"] | None = None
    positions: Position | None = None  # of particles at the last census, each with its own past


class Engine(ABC):
    """A way to compute the likelihood. `engines/` has them, and nothing that calls one asks which it is."""

    supports: ClassVar[frozenset[Feature]]
    cost: ClassVar[int] = 1  # of a gradient, roughly, beside that of a single run
    paths_per_draw: ClassVar[int] = 1  # that one `Hindcast` of a draw gives at no further cost

    @property
    def given_groups(self) -> "Engine":
        """The engine of the likelihood at known random effects. Any other integrates them out."""
        return self

    def require(self, feature: Feature, **details: object) -> None:
        """`details` fill the gaps in the refusal."""
        if feature not in self.supports:
            raise unsupported(feature, **details)

    def with_pauses(self, series: Series) -> Series:
        """The series with any further times at which the engine must stop."""
        return series

    def prepared(self, packed: "PackedStudy", draws: ParameterSets) -> "PackedStudy":
        """The study with whatever memory the engine needs at these values."""
        return packed

    def series_terms(self, structure: Structure, local: Local, rows: Rows, settings: Settings) -> Terms:
        """One series' terms as a smooth function in JAX, if the engine supports gradients."""
        raise unsupported(Feature.GRADIENTS)

    def can_reverse(self, model: Model, settings: Settings) -> bool:
        """Whether those terms can be differentiated in reverse mode, with reversed settings."""
        return can_reverse(model, settings)

    @abstractmethod
    def terms(self, packed: "PackedStudy", values: Estimates) -> Terms:
        """The terms of all the series, in NumPy. They are the same at every call."""

    @abstractmethod
    def value(
        self, packed: "PackedStudy", values: Estimates, seed: int, names: Sequence[str]
    ) -> Scalar | MonteCarlo:
        """The log-likelihood for a user's own code, which may trace it. `names` are those of the series."""

    @abstractmethod
    def assess(self, packed: "PackedStudy", values: Estimates, seed: int, names: Sequence[str]) -> Assessment:
        """The terms at a result's estimates, and the checks of them."""

    def programs(self, packed: "PackedStudy") -> Iterator[Lowered]:
        """Those that `assess` will run, to be compiled ahead."""
        return iter(())

    @abstractmethod
    def past(self, packed: "PackedStudy", request: Hindcast, rng: np.random.Generator) -> Past:
        """States that are drawn given all the counts."""

    def overview(self, packed: "PackedStudy", assessment: Assessment) -> list[str]:
        """Lines for the head of a printed result."""
        return []

    @abstractmethod
    def statement(self, packed: "PackedStudy") -> str:
        """Sentences for a paper's methods."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PackedStudy:
    """Everything that the likelihood and the priors read.

    `centre` and `precision` are independent normal priors on the free coordinates; `jacobian` is 1
    where a prior on a parameter must become a density of its coordinate, as a sampler needs, and else 0.
    """

    structure: Structure = field(metadata={"static": True})
    engine: Engine = field(metadata={"static": True})
    rows: Rows
    transform: Transform
    settings: Settings
    priors: tuple[PlacedPrior, ...]
    centre: Free
    precision: Free
    jacobian: Free
    prior_weight: ScalarLike = 1.0  # 0 leaves the likelihood alone
    side_terms: tuple[SideTerm, ...] = ()
    groups: tuple[Grouping, ...] = ()  # the distributions of any random effects
    partition: Partition | None = None  # where the curvature is held in blocks
    # The size of a pass of the particle filter. Each particle carries its own past, of `history_share` times
    # fewer steps than a single run may keep.
    particles: int = field(default=0, metadata={"static": True})
    history_share: int = field(default=16, metadata={"static": True})

    @property
    def work(self) -> int:
        """The rough cost of a gradient, where one count and one parameter of a deterministic model cost 1."""
        return self.rows.counts.size * self.rows.positions.shape[1] * self.engine.cost

    @property
    def has_dear_steps(self) -> bool:
        """Whether the information costs as much as dozens of gradients."""
        return self.rows.positions.shape[1] > _MANY_UNKNOWNS

    def terms(self, values: Estimates) -> Terms:
        return self.engine.terms(self, values)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def solving(self, **changes: Any) -> Self:
        return self.replace(settings=dataclasses.replace(self.settings, **changes))

    def observing(self, *channels: Channel) -> Self:
        observation = self.structure.observation.with_channels(*channels)
        return self.replace(structure=dataclasses.replace(self.structure, observation=observation))

    def with_side_term(self, term: SideTerm) -> Self:
        partition = self.partition and partition_for(
            self.partition.owners, term.function.where, bool(self.groups)
        )
        return self.replace(side_terms=(*self.side_terms, term), partition=partition)

    def given_groups(self) -> Self:
        """The likelihood alone of known random effects, without their distribution."""
        return self.replace(engine=self.engine.given_groups, groups=())

    @property
    def integrates_groups(self) -> bool:
        return self.engine.given_groups is not self.engine

    def with_particles(self, count: int) -> Self:
        return self.replace(particles=count)

    def with_counts(self, counts: Float[Numbers, "series times channels"]) -> Self:
        return self.replace(rows=self.rows._replace(counts=counts))

    def padded(self) -> Self:
        """The same study with empty censuses at its end, so that a few more counts need no new code."""
        return self.replace(rows=self.rows.padded())

    def for_paths(self) -> Self:
        """Without counts or priors, and solved only as finely as a plot or a band can show."""
        return self.replace(rows=None, priors=(), side_terms=(), groups=(), partition=None).solving(
            rtol=max(self.settings.rtol, _PATH_RTOL)
        )
