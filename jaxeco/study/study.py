"""A model joined to data: the one description from which every fit, sample and check starts."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, TypeVar, Unpack, cast

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.arrays import Estimates, Free
from jaxeco.core.axes.masks import Masks
from jaxeco.core.errors import ModelError, listing, unknown
from jaxeco.core.formulas.given import Formula, FormulaLike, is_missing
from jaxeco.core.layout import Role
from jaxeco.core.model import Model
from jaxeco.core.names import as_names
from jaxeco.core.program.frozen import Missing
from jaxeco.core.varying.periods import steady
from jaxeco.counts.table import Counts, Label
from jaxeco.solve.recorded.tallies import Tally
from jaxeco.solve.settings import SolverOptions
from jaxeco.study.effects.design import Design, Formulas
from jaxeco.study.effects.numbers import leeways, typical_sizes
from jaxeco.study.effects.own_values import OwnValues, own_values
from jaxeco.study.features import CHANCE, Feature
from jaxeco.study.observation.channels import Channel, Families, Observe
from jaxeco.study.observation.model import ObservationModel
from jaxeco.study.observation.own_noise import OwnNoise
from jaxeco.study.packed import Engine, PackedStudy
from jaxeco.study.parameters.pools import Equal
from jaxeco.study.parameters.slots import ExtraParams
from jaxeco.study.parameters.unknowns import Fixed, Unknowns
from jaxeco.study.penalty import Penalty
from jaxeco.study.priors import PriorLike, UnsavedPrior
from jaxeco.study.series import EventsBySeries, Series, Starts, typical_interval
from jaxeco.study.side_terms import OfParameters, OtherData
from jaxeco.study.structure import Structure

Item = TypeVar("Item")
AT_ZERO = 1e-5  # of its first guess: a random effect's standard deviation that is reported as 0


class FurtherOptions(SolverOptions, total=False):
    """The rarer options that `fit`, `sample` and `Likelihood` share; `fit` describes them."""

    pool_noise: bool
    shared: Sequence[str] | None
    absent: Mapping[str, Sequence[str]] | None
    events: EventsBySeries | None
    correlation: bool | Sequence[str]
    equal: Equal | None
    masks: Masks | None
    shrink: Sequence[str] | None
    particles: Annotated[int | bool | None, "Give a whole number from 10, or True to have it chosen."]
    history: float | None
    start: Starts | None
    initial_sd: float | str | Mapping[str, float | str] | None
    extra_likelihood: FormulaLike | None
    extra_params: ExtraParams | None
    effects: Formulas | None


Priors = Mapping[str, PriorLike | None]  # None drops one of the model's own


class StudyOptions(FurtherOptions, total=False):
    """Those and the everyday ones, which stand in the signatures."""

    observe: Observe | None
    noise: Families | None
    fixed: Fixed | None
    priors: Priors | None
    separate: Sequence[str] | None
    hierarchical: Sequence[str] | None
    process_noise: bool | Sequence[str]


def study_options(further: FurtherOptions, **everyday: Unpack[StudyOptions]) -> StudyOptions:
    """All the options of a call, without those that were left at None or False."""
    given = {name: value for name, value in everyday.items() if value is not None and value is not False}
    return cast(StudyOptions, given | further)


@dataclass(frozen=True, eq=False)
class Study:
    """A checked request, which `building.py` makes. Whatever a fit learns of it comes as a new one."""

    model: Model
    data: Counts
    options: StudyOptions  # what the user gave, and what has since been chosen in their place
    features: frozenset[Feature]
    series: tuple[Series, ...]
    unknowns: Unknowns
    penalty: Penalty
    packed: PackedStudy
    notes: tuple[str, ...]  # on what was chosen or left out
    roughness: Mapping[str, float]  # of each unknown function, and each array that is shrunk
    shrinkage: Mapping[str, float]  # how many of its parameters that penalty takes away
    design: Design | None = None  # of its effects

    @property
    def structure(self) -> Structure:
        return self.packed.structure

    @property
    def engine(self) -> Engine:
        return self.packed.engine

    @property
    def observation(self) -> ObservationModel:
        return self.structure.observation

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self.observation.channels

    @property
    def is_stochastic(self) -> bool:
        """Whether the model's runs are random, by draws or by process noise."""
        return not CHANCE.isdisjoint(self.features)

    @property
    def lacks_functions(self) -> bool:
        """Whether it was loaded without a function of the user's, or a prior, so that it cannot be scored."""
        spec = self.model.spec
        return (
            any(
                isinstance(part, Missing)
                for part in (spec.function, spec.history, *(one.when for one in spec.triggers))
            )
            or any(map(is_missing, self.formulas.values()))
            or any(isinstance(one.prior, UnsavedPrior) for one in self.unknowns.priors)
        )

    @property
    def other_data(self) -> OfParameters | None:
        """The user's `extra_likelihood`."""
        return next((term.function for term in self.packed.side_terms if isinstance(term, OtherData)), None)

    @property
    def formulas(self) -> dict[str, Formula]:
        """All that the user gave beside the model's function, each under a title."""
        found = {f"formula for {name}": formula for name, formula in self.unknowns.formulas.items()}
        for channel in self.channels:
            if channel.of is not None:
                found[f"quantity {channel.name}"] = channel.of
            if isinstance(channel.family, OwnNoise):
                found[f"noise of {channel.name}"] = channel.family.log_density
        return found | ({"extra_likelihood": self.other_data.formula} if self.other_data else {})

    @property
    def is_informed_elsewhere(self) -> Bool[np.ndarray, " unknowns"]:
        """Whether a prior or other data bear on each."""
        read = self.other_data.where if self.other_data else np.zeros(0, int)
        return self.unknowns.has_prior | np.isin(np.arange(len(self.names)), read)

    @property
    def interval(self) -> float:
        """The typical time between censuses."""
        return typical_interval(self.series)

    @property
    def names(self) -> tuple[str, ...]:
        return self.unknowns.names

    @property
    def size(self) -> int:
        """The number of counts."""
        return int((~np.isnan(self.packed.rows.counts)).sum())

    @property
    def effective_parameters(self) -> float:
        return int(np.sum(~self.unknowns.is_random)) - sum(self.shrinkage.values())

    @cached_property
    def leeways(self) -> Free:
        """How much wider than usual each unknown may range, as an intercept far from the data does."""
        return np.ones(len(self.names)) if self.design is None else leeways(self.unknowns, self.design)

    def is_at_zero(self, values: Estimates) -> Bool[np.ndarray, " unknowns"]:
        return self.unknowns.has_role(Role.SPREAD) & (np.asarray(values) < AT_ZERO * self.unknowns.given)

    @cached_property
    def own_values(self) -> tuple[OwnValues, ...]:
        """Of the groups that have random effects."""
        return () if self.design is None else tuple(own_values(self.unknowns, self.design))

    def row(self, series: Label | None) -> int:
        """The position of a series; None stands for the only one."""
        names = self.unknowns.series_names
        if series is None and len(names) > 1:
            other = ' Or describe a unit that was not counted, as in unit="new".' if self.design else ""
            raise ModelError(f"The fit has several series. Choose one with series=: {listing(names)}.{other}")
        if series is not None and str(series) not in names:
            raise ModelError(unknown("series", str(series), names))
        return 0 if series is None else names.index(str(series))

    def model_at(self, values: Estimates, row: int) -> Model:
        """A series' model with these estimated parameters, each at its lasting value."""
        return steady(self.series[row].model).with_vector(self.vectors(self.unknowns.local(values, row)))

    def vectors(self, local: Float[np.ndarray, "*draws slots"]) -> Float[np.ndarray, "*draws numbers"]:
        """Those of that model."""
        return np.concatenate(
            [local[..., self.model.layout.parameters], local[..., self.unknowns.layout.initial]], -1
        )

    @property
    def held_lags(self) -> list[str]:
        """The lags of a map that neither `fixed` nor equal bounds have pinned down."""
        model, (low, high) = self.model, self.model.spec.limits
        lags = [
            name
            for name in model.delays
            if model.has_lags and low[model.index(name)] < high[model.index(name)]
        ]
        return [name for name in lags if name not in as_names(self.options.get("fixed"))]

    @property
    def leaves_particles_open(self) -> bool:
        """Whether the number of particles has yet to be chosen."""
        given = self.options.get("particles")
        return Feature.PARTICLES in self.engine.supports and (given is None or given is True)

    def of_parameters(self, items: Iterable[Item]) -> dict[str, Item]:
        """An item for each unknown, by name, without those of the random effects."""
        return dict(zip(self.names[: int(np.sum(~self.unknowns.is_random))], items, strict=False))

    def tabled(self, by_name: Mapping[str, Item]) -> dict[str, Item]:
        """Without random effects, or the coefficients of unknown functions, which mean little singly."""
        hidden = set(np.array(self.names)[self.penalty.is_coefficient | self.unknowns.is_random].tolist())
        return {name: item for name, item in by_name.items() if name not in hidden}

    def repacked(self, packed: PackedStudy, **chosen: Unpack[StudyOptions]) -> "Study":
        """With other arrays or settings. Options that are `chosen` here are saved as if they were given."""
        return dataclasses.replace(self, packed=packed, options=self.options | chosen)

    def tallying(self, tallies: Sequence[Tally]) -> "Study":
        """With further sums over intervals in its runs, which no count sees."""
        observation = dataclasses.replace(self.observation, tallies=(*self.observation.tallies, *tallies))
        return self.repacked(
            self.packed.replace(structure=dataclasses.replace(self.structure, observation=observation))
        )

    def noting(self, *notes: str) -> "Study":
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    def with_particles(self, count: int) -> "Study":
        return self.repacked(self.packed.with_particles(count), particles=count)

    def rescaled(self, scale: Free) -> "Study":
        """With these typical sizes for the parameters that may change sign."""
        scale = self.penalty.in_one_unit(scale)
        if self.design is not None:
            scale = typical_sizes(self.unknowns, self.design, scale)
        transform = self.packed.transform._replace(scale=scale)
        return self.repacked(self.packed.replace(transform=transform))

    def smoothed(self, roughness: Mapping[str, float], shrinkage: Mapping[str, float]) -> "Study":
        packed = self.packed.replace(precision=self.penalty.precision(roughness))
        return dataclasses.replace(self, packed=packed, roughness=dict(roughness), shrinkage=dict(shrinkage))
