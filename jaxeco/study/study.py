"""A model joined to data: the one description from which every fit, sample and check starts."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco.core.arrays import Estimates, Free
from jaxeco.core.errors import FitError, ModelError, listing, unknown
from jaxeco.core.model import Model
from jaxeco.core.runtime import uses_float64
from jaxeco.counts.datasets import as_counts
from jaxeco.counts.read import CountsLike
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.solve.checked_inputs import checked_process_noise
from jaxeco.solve.settings import Settings, SolverOptions
from jaxeco.study.observation import Families, Observe, resolve_channels
from jaxeco.study.packed import PackedStudy, Structure, on_noise_grid, stack_rows
from jaxeco.study.penalty import FIRST_ROUGHNESS, Penalty
from jaxeco.study.priors import PlacedPrior, PriorLike
from jaxeco.study.series import EventsBySeries, Starts, build_series, find_absent
from jaxeco.study.unknowns import Fixed, Slots, Unknowns, as_names, typical_interval

FIRST_PARTICLES = 1000  # from which their number is chosen
_MOST_PARTICLES = 10_000_000


class StudyOptions(SolverOptions, total=False):
    """The options that `fit`, `sample` and `Likelihood` share; `fit` describes them."""

    observe: Observe | None
    noise: Families | None
    pool_noise: bool
    fixed: Fixed | None
    separate: Sequence[str] | None
    shared: Sequence[str] | None
    absent: Mapping[str, Sequence[str]] | None
    events: EventsBySeries | None
    process_noise: bool | Sequence[str]
    correlation: bool
    particles: int | bool | None
    history: float | None
    start: Starts | None
    priors: Mapping[str, PriorLike | None] | None


class Study:
    """A checked request. `options` is what the user gave; `notes` say what was chosen for them."""

    def __init__(self, model: ModelLike, data: CountsLike, options: StudyOptions) -> None:
        for name in options:
            if name not in StudyOptions.__annotations__:
                raise ModelError(unknown("option", name, StudyOptions.__annotations__))
        if not uses_float64():
            raise FitError(
                "Fitting needs float64. Unset JAX_ENABLE_X64 and JAXECO_CONFIGURE, or set JAX_ENABLE_X64=1."
            )
        model = as_model(model)
        self.model, self.data, self.options = model, as_counts(data), options.copy()
        present, absent = find_absent(
            model, self.data, options.get("observe"), options.get("events"), options.get("absent")
        )
        self.channels, self.notes = resolve_channels(
            model, present, options.get("observe"), options.get("noise")
        )
        self.series, notes = build_series(
            model,
            present,
            self.channels,
            absent,
            options.get("events"),
            _history(model, options.get("history")),
            options.get("start"),
        )
        self.notes += notes
        self.model = model = model.with_spec(triggers=self.series[0].model.spec.triggers)
        noisy, pooled = _noisy_species(model, options.get("process_noise")), bool(options.get("pool_noise"))
        slots = Slots(model, self.channels, self.series, pooled, noisy, _is_correlated(options, noisy))
        particles = _particles(model, noisy, options.get("particles"))
        if (history := options.get("history")) is not None:
            where = [model.index(name) for name in model.delays]
            slots.high[where] = np.minimum(slots.high[where], history)
        self.unknowns = unknowns = Unknowns(slots, self.series, self.channels, self.options)
        self.penalty = Penalty(model, unknowns)
        if particles and self.penalty.places:
            raise ModelError(
                f"The unknown function {listing(self.penalty.places)} cannot be learned by particles. Fit "
                "model.skeleton(), with process noise only if it has no delays or when= events; or fix the "
                "function."
            )
        if model.has_lags:
            self._make_room_for_lags(history)
        self.structure = Structure(
            type(self.series[0].model),
            self.series[0].model.spec,
            self.channels,
            slots.names,
            pooled,
            bool(noisy or particles),
            _starts_from_zero(model, unknowns),
            particles,
        )
        self.interval = typical_interval(self.series)
        gridded = [on_noise_grid(one) for one in self.series] if noisy and not particles else self.series
        solving: dict[str, Any] = {"rtol": 1e-8} | {
            name: value for name, value in options.items() if name in SolverOptions.__annotations__
        }
        self.packed = PackedStudy(
            self.structure,
            stack_rows(gridded, unknowns, range(len(gridded)), self.interval),
            unknowns.transform,
            Settings.checked(float(solving.pop("rtol")), **solving),
            tuple(PlacedPrior(where, prior) for _, where, prior in unknowns.priors),
            np.zeros(len(self.names)),
            np.zeros(len(self.names)),
            np.zeros(len(self.names)),
        )
        self.rescale(unknowns.transform.scale)
        self.smooth(
            dict.fromkeys(self.penalty.places, FIRST_ROUGHNESS), dict.fromkeys(self.penalty.places, 0.0)
        )

    def _make_room_for_lags(self, history: float | None) -> None:
        """`fixed` may have given a map's lags other values than the model's."""
        lags = {name: self.unknowns.base[:, self.model.index(name)] for name in self.model.delays}
        for name in (name for name, values in lags.items() if history is not None and values.max() > history):
            raise ModelError(
                f"The lag {name} is {lags[name].max():g}, so a history of {history:g} is too short. "
                "Lengthen it."
            )
        if held := self.held_lags:
            self.notes.append(
                f"A map's lag is a whole number of steps, so it is held. The profile of {listing(held)} "
                "(fit.profile, --profile) refits at other values."
            )
        self.model = self.model.with_memory(lags)
        self.series = tuple(
            dataclasses.replace(one, model=one.model.with_memory(lags)) for one in self.series
        )

    @property
    def names(self) -> tuple[str, ...]:
        return self.unknowns.names

    @property
    def size(self) -> int:
        """The number of counts."""
        return int((~np.isnan(self.packed.rows.counts)).sum())

    @property
    def held_lags(self) -> list[str]:
        """The lags of a map that neither `fixed` nor equal bounds have pinned down."""
        model, (low, high) = self.model, self.model.spec.limits
        lags = (
            name
            for name in model.delays
            if model.has_lags and name not in as_names(self.options.get("fixed"))
        )
        return [name for name in lags if low[model.index(name)] < high[model.index(name)]]

    @property
    def chooses_particles(self) -> bool:
        """Whether the likelihood is by particles, whose number has not been given."""
        given = self.options.get("particles")
        return bool(self.structure.particles) and (given is None or given is True)

    def use_particles(self, count: int) -> None:
        self.packed, self.options["particles"] = self.packed.with_particles(count), count
        self.structure = self.packed.structure

    def rescale(self, scale: Free) -> None:
        """Set the typical sizes of the parameters that may change sign."""
        transform = self.packed.transform._replace(scale=self.penalty.in_one_unit(scale))
        self.packed = self.packed.replace(transform=transform)

    def smooth(self, roughness: dict[str, float], shrinkage: dict[str, float]) -> None:
        """Set each unknown function's roughness, and how many of its parameters that penalty takes away."""
        self.roughness, self.shrinkage = roughness, shrinkage
        self.packed = self.packed.replace(precision=self.penalty.precision(roughness))

    @property
    def effective_parameters(self) -> float:
        return len(self.names) - sum(self.shrinkage.values())

    def row(self, series: str | int | None) -> int:
        """The position of a series; None stands for the only one."""
        names = self.unknowns.series_names
        if series is None and len(names) > 1:
            raise ModelError(f"The fit has several series. Choose one with series=: {listing(names)}.")
        if series is not None and str(series) not in names:
            raise ModelError(unknown("series", str(series), names))
        return 0 if series is None else names.index(str(series))

    def model_at(self, values: Estimates, row: int) -> Model:
        """A series' model with these estimated parameters."""
        return self.series[row].model.with_vector(self.unknowns.local(values, row)[: len(self.model.names)])


def with_model_priors(model: Model, options: StudyOptions) -> StudyOptions:
    """The options, with the model's own priors for whatever has no other. None drops one."""
    given = options.get("priors") or {}
    if not isinstance(given, Mapping):
        raise ModelError('priors must be a dict by parameter name, as in {"r": "lognormal(0, 1)"}.')
    merged = {**dict(model.spec.priors), **given}
    return {
        **options,
        "priors": {name: prior for name, prior in merged.items() if str(prior).lower() != "none"},
    }


def _starts_from_zero(model: Model, unknowns: Unknowns) -> bool:
    is_zero = ((unknowns.base == 0) & (unknowns.place < 0))[:, unknowns.slots.is_initial]
    return model.step_length is None and bool((is_zero & ~np.array(model.spec.vanishing)).any())


def _history(model: Model, given: float | None) -> float | None:
    if given is None:
        return None
    if not model.delays:
        raise ModelError("history is for delay equations and maps with lags; this model has no delays.")
    if isinstance(given, str | bool) or not 0 < given < np.inf:
        raise ModelError(
            "history is the length of the first stretch of data to use, at least the longest delay."
        )
    return float(given)


def _noisy_species(model: Model, given: bool | Sequence[str] | None) -> list[str]:
    if not given:
        return []
    if isinstance(given, Mapping | float):
        raise ModelError(
            "In a fit, process_noise is True or a list of species; to fix its size, use "
            'fixed={"process_<species>": ...}.'
        )
    names = list(model.species) if given is True else as_names(given)
    checked_process_noise(model, dict.fromkeys(names, 0.0))
    if any(model.spec.signed):
        raise ModelError("Process noise acts on the log scale, so it cannot be used with signed states.")
    return [name for name in model.species if name in names]


def _is_correlated(options: StudyOptions, noisy: Sequence[str]) -> bool:
    given = options.get("correlation", False)
    if not isinstance(given, bool) or (given and len(noisy) < 2):
        raise ModelError(
            "In a fit, correlation=True estimates the correlation of the process noise, which two or more "
            'species must have. To fix it, add fixed={"correlation_<first>_<second>": ...}.'
        )
    return given


def _particles(model: Model, noisy: Sequence[str], given: int | bool | None) -> int:
    """The Gaussian filter knows no draws, no past, and no event that waits on the state."""
    is_needed = bool(model.spec.draws or (noisy and (model.delays or model.spec.triggers)))
    if given is None or (given is False and not is_needed):
        return FIRST_PARTICLES * is_needed
    if not (model.spec.draws or noisy):
        raise ModelError(
            f"Nothing in {model.name} is random, so every particle would be the same. Add "
            "process_noise=True, or leave particles out."
        )
    if given is not True and not (isinstance(given, int | np.integer) and 10 <= given <= _MOST_PARTICLES):
        raise ModelError(
            f"particles must be a whole number from 10 to {_MOST_PARTICLES:,}, or True to have it chosen, "
            f"not {given!r}."
            + " To leave out the model's draws, give model.skeleton()."
            * bool(model.spec.draws)
        )
    return FIRST_PARTICLES if given is True else int(given)
