"""Before there are data: synthetic counts, and what a sampling schedule could determine."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from jaxtyping import Float

from jaxeco.batch.runs import run_vectors
from jaxeco.checks.identifiability import Identifiability, assess
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import TINY, Numbers, NumbersLike, Times
from jaxeco.core.axes.labelled import by_element
from jaxeco.core.errors import ModelError, SolveError, unknown, warn_of
from jaxeco.core.model import Model
from jaxeco.core.names import as_names, as_numbers
from jaxeco.counts.table import SINGLE_SERIES, Counts
from jaxeco.estimation.descent.levenberg_marquardt import evaluate
from jaxeco.inference.designed_counts import as_design, designed_counts
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.solve.chance.environment import Correlation, checked_environment
from jaxeco.solve.checked_inputs import BySpecies, checked_times
from jaxeco.solve.settings import Settings
from jaxeco.solve.simulate import simulate
from jaxeco.study.building import build_study
from jaxeco.study.observation.channels import Families, Observe, Observed
from jaxeco.study.observation.family import Family, Support, family_named
from jaxeco.study.parameters.unknowns import Fixed
from jaxeco.study.series import Starts
from jaxeco.study.solving import why_impossible
from jaxeco.study.study import Study, StudyOptions


def _design(
    model: Model, observe: Sequence[str] | None, noise: Families, sigma: BySpecies, series: int
) -> dict[str, tuple[Family, float]]:
    """The noise family and sigma of each observed species."""
    names = model.species.each(as_names(observe)) or list(model.species)
    noise = by_element(model.species, noise, "noise") if isinstance(noise, Mapping) else noise
    sigma = by_element(model.species, sigma, "sigma") if isinstance(sigma, Mapping) else sigma
    keys = (key for option in (noise, sigma) if isinstance(option, Mapping) for key in option)
    for name in (*names, *keys):
        if name not in model.species.spans:
            raise ModelError(unknown("species", name, model.species))
    if series < 1:
        raise ModelError(f"series must be at least 1, not {series}.")
    design = {}
    for name in names:
        family = family_named(str(noise.get(name, "lognormal") if isinstance(noise, Mapping) else noise))
        if family.has_trials:
            raise ModelError(
                f"{family.title.capitalize()} counts need their trials. Use je.simulate_counts with "
                f"observe={{{name!r}: je.Observed(trials=...)}}."
            )
        size = cast(float | None, sigma.get(name)) if isinstance(sigma, Mapping) else sigma
        may_be_exact = family.support is not Support.WHOLE
        is_valid = size is not None and (0 < size < np.inf or (size == 0 and may_be_exact))
        if family.sigma_meaning and not is_valid:
            raise ModelError(f"The sigma of {name} must be a positive number, not {size}.")
        design[name] = (family, size or 0.0)
    return design


def _states(model: Model, times: Times) -> Float[Numbers, "times species"]:
    states = run_vectors(model, np.asarray(model.vector)[None], times, Settings(1e-9))[0]
    return simulate(model, times, rtol=1e-9).values if np.isnan(states).any() else states


def _table(times: Times, columns: Mapping[str, Float[Numbers, "..."]], series: int, source: str) -> Counts:
    labels = np.repeat([SINGLE_SERIES] if series == 1 else [str(i + 1) for i in range(series)], len(times))
    return Counts(
        np.tile(times, series),
        {name: np.ravel(values) for name, values in columns.items()},
        labels,
        source=source,
    )


@checked
def simulate_counts(
    model: ModelLike,
    times: NumbersLike | Counts,
    *,
    noise: Families = "lognormal",
    sigma: BySpecies = 0.1,
    observe: Sequence[str] | Mapping[str, object] | None = None,
    series: int = 1,
    process_noise: BySpecies | None = None,
    correlation: Correlation | None = None,
    seed: int = 0,
    fixed: Fixed | None = None,
    start: Starts | None = None,
) -> Counts:
    """Noisy counts from a model, in one or more replicate series.

    Args:
        model: a model, a catalogue name, or the path of a model file.
        times: of the censuses; the run starts at the first. Or a table of them (`Counts` or a DataFrame),
            with its series and any columns of effort, trials or covariates.
        noise: its family, for all species or by name.
        sigma: its size, for all species or by name.
        observe: the species that are counted, by default all; or a dict of `Observed`, as in `fit`.
        series: the number of replicates, unless a table gives them.
        fixed, start: as in `fit`.
        process_noise, correlation: as in `simulate`.
        seed: of the random numbers.

    Examples:
        >>> counts = je.simulate_counts("lotka_volterra", np.arange(10), observe=["prey"], series=3)
        >>> counts.series, counts["prey"].shape
        (('1', '2', '3'), (30,))
    """
    model = as_model(model)
    is_table = isinstance(times, Counts) or hasattr(times, "columns")
    families = list(noise.values()) if isinstance(noise, Mapping) else [noise]
    if isinstance(observe, Mapping) and not any(isinstance(how, Observed) for how in observe.values()):
        warn_of(["observe holds no je.Observed, so the values in its dict were not used."])
        observe = list(observe)
    if is_table or isinstance(observe, Mapping) or fixed or start is not None or any(map(callable, families)):
        if series < 1 or (is_table and series > 1):
            raise ModelError(f"series must be at least 1, and 1 with a table, not {series}.")
        table = (
            as_design(cast(Counts, times)) if is_table else _table(as_numbers("times", times), {}, series, "")
        )
        if not isinstance(observe, Mapping):
            observe = {name: name for name in as_names(observe) or model.species.shapes}
        environment, rng = checked_environment(model, process_noise, correlation), np.random.default_rng(seed)
        return designed_counts(
            model, table, cast(Observe, observe), noise, sigma, fixed, start, environment, rng
        )
    design, times, rng = (
        _design(model, observe, noise, sigma, series),
        checked_times(model, cast(NumbersLike, times)),
        np.random.default_rng(seed),
    )
    if process_noise is None and correlation is None and not model.spec.draws:
        states = np.tile(_states(model, times), (series, 1, 1))
    else:
        seeds = rng.integers(2**31, size=series)
        states = np.stack(
            [
                simulate(model, times, process_noise=process_noise, correlation=correlation, seed=one).values
                for one in seeds
            ]
        )
    columns = {
        name: family.draw(np.asarray(states[..., model.species.index(name)], float), size, rng)
        for name, (family, size) in design.items()
    }
    for name in (name for name, values in columns.items() if np.isnan(values).any()):
        raise SolveError(
            f'{name} becomes negative, so it has no {design[name][0].name} counts. Use noise="normal".'
        )
    return _table(times, columns, series, f"Synthetic counts from {model.name}")


def planned_study(
    model: Model,
    times: NumbersLike,
    noise: Families,
    sigma: BySpecies,
    observe: Sequence[str] | None,
    series: int,
    fixed: Sequence[str],
) -> tuple[Study, Float[np.ndarray, "series times channels"]]:
    """The study that counts at these times would make if the model were true, and their exact means."""
    if model.spec.draws:
        raise ModelError(
            f"The draws of {model.name} add an uncertainty that this cannot foresee. Give model.skeleton() "
            "for the best case, or fit counts from je.simulate_counts."
        )
    design, times = _design(model, observe, noise, sigma, series), checked_times(model, times)
    states = _states(model, times)
    means = {name: np.tile(states[:, model.species.index(name)], series) for name in design}
    # The table only has to pass the checks of each family; the information is then taken at the exact means.
    whole = {
        name: values if design[name][0].support is Support.REAL else np.ceil(values) + bool(values.any())
        for name, values in means.items()
    }
    held = dict.fromkeys(as_names(fixed)) | {
        f"sigma_{name}": size for name, (family, size) in design.items() if family.sigma_meaning
    }
    options: StudyOptions = {
        "noise": {name: family.name for name, (family, _) in design.items()},
        "fixed": held,
    }
    study = build_study(model, _table(times, whole, series, ""), options)
    exact = np.stack(
        [
            np.maximum(means[c.name], TINY) if c.family.support is not Support.REAL else means[c.name]
            for c in study.channels
        ],
        axis=-1,
    )
    given = study.unknowns.given
    study = study.rescaled(np.where(given == 0, 1, np.abs(given)))
    return study, exact.reshape(series, len(times), -1)


@checked
def identifiability(
    model: ModelLike,
    times: NumbersLike,
    *,
    noise: Families = "lognormal",
    sigma: BySpecies = 0.1,
    observe: Sequence[str] | None = None,
    series: int = 1,
    fixed: Sequence[str] = (),
) -> Identifiability:
    """What counts at these times could determine, and how precisely, if the model's values were true.

    Args:
        model: a model, a catalogue name, or the path of a model file.
        times: of the censuses; the run starts at the first.
        noise: its family, for all species or by name.
        sigma: its size, for all species or by name.
        observe: the species that are counted; by default, all.
        series: the number of replicates.
        fixed: the parameters that would be known.

    Examples:
        >>> je.identifiability("lotka_volterra", np.arange(20), observe=["prey"]).inseparable
        (('beta', 'predator_0'),)
    """
    study, exact = planned_study(as_model(model), times, noise, sigma, observe, series, fixed)
    given, transform = study.unknowns.given, study.packed.transform
    point = evaluate(study.packed.with_counts(exact), transform.free(given))
    if not np.isfinite(point.value):
        raise SolveError(why_impossible(study, given))
    return assess(study, point.information)
