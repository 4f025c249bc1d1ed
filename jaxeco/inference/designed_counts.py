"""Synthetic counts of a whole study, made by the same observation model that will fit them."""

import dataclasses
from collections.abc import Mapping
from itertools import combinations
from typing import cast

import numpy as np

from jaxeco.core.arrays import Quantity
from jaxeco.core.axes.axis import element_names
from jaxeco.core.axes.labelled import by_element
from jaxeco.core.errors import ModelError, SolveError
from jaxeco.core.model import Model
from jaxeco.counts.datasets import as_counts
from jaxeco.counts.read import CountsLike
from jaxeco.counts.table import Counts
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.checked_inputs import BySpecies
from jaxeco.study.building import build_study
from jaxeco.study.observation.channels import Families, Observe, Observed, find_column
from jaxeco.study.observation.elements import wholes_of
from jaxeco.study.observation.family import family_named
from jaxeco.study.parameters.unknowns import Fixed, by_name
from jaxeco.study.series import Starts, split_rows
from jaxeco.study.simulation import replicate_counts
from jaxeco.study.study import StudyOptions


def as_design(table: CountsLike) -> Counts:
    """A table of times and series may have no further column, which the reader would ask for."""
    if (assign := getattr(table, "assign", None)) is None:
        return as_counts(table)
    design = as_counts(assign(placeholder=1.0))
    columns = {name: values for name, values in design.columns.items() if name != "placeholder"}
    return dataclasses.replace(design, columns=columns)


def _with_noise(name: str, how: str | Observed, noise: Families) -> Observed:
    how = how if isinstance(how, Observed) else Observed(how)
    if how.se is not None or how.detection == "estimate":
        raise ModelError(
            f"Synthetic counts of {name} take a sigma and a number for the detection, and no se."
        )
    family = noise.get(name, "lognormal") if isinstance(noise, Mapping) else noise
    if how.trials is not None and family == "lognormal":
        family = "binomial"
    return dataclasses.replace(how, column=how.column or name, noise=how.noise or family)


def _chance(model: Model, environment: Environment | None) -> dict[str, float]:
    """The process noise, under the names that a study gives it."""
    if environment is None:
        return {}
    values = {
        f"process_{name}": float(size) for name, size in zip(model.species, environment.sizes, strict=True)
    }
    if environment.mixing is not None:
        matrix = np.clip(environment.mixing @ environment.mixing.T, -1, 1)
        for (i, first), (j, second) in combinations(enumerate(model.species), 2):
            values[f"correlation_{first}_{second}"] = float(matrix[i, j])
    return values


def _sigma_of(model: Model, name: str, sigma: BySpecies) -> float | None:
    """An element has its own, or else its array's."""
    if not isinstance(sigma, Mapping):
        return sigma
    sizes = by_element(model.species, sigma, "sigma")
    return cast(float | None, sizes.get(name, sizes.get(name.partition("[")[0])))


def designed_counts(
    model: Model,
    design: Counts,
    observe: Observe,
    noise: Families,
    sigma: BySpecies,
    fixed: Fixed | None,
    start: Starts | None,
    environment: Environment | None,
    rng: np.random.Generator,
) -> Counts:
    """The design with a column for each thing observed.

    It is blank where there were no trials or no effort, and without a `start`, for the first sums.
    """
    seen = {name: _with_noise(name, how, noise) for name, how in observe.items() if how is not None}
    is_first = np.concatenate([part.times == part.times[0] for part in split_rows(design).values()])
    placeholders, wholes = (
        {},
        {one.name: one for one in wholes_of(model, seen, design.columns) if one.is_asked_for},
    )
    samples = set[str]()
    for key, how in seen.items():
        is_blank = is_first & (how.per_interval and start is None)
        for needed in (how.trials, how.effort):
            if isinstance(needed, str) and (name := find_column(design, needed)):
                is_blank = is_blank | ~(design[name] > 0)
        whole, is_part = (
            wholes.get(key),
            isinstance(how.noise, str) and family_named(how.noise).is_composition,
        )
        if is_part and how.trials is None:
            raise ModelError(
                f"Synthetic counts of the composition {key} need its size, as in je.Observed(trials=200)."
            )
        for column in element_names(str(how.column), whole.shape if whole else ()):
            value: Quantity = 1.0
            if is_part:  # All of a sample are put in its first part, so that the parts add up.
                total = design[how.trials] if isinstance(how.trials, str) else how.trials or 0
                value = total * ((sample := key if whole else "") not in samples)
                samples.add(sample)
            placeholders[column] = np.where(is_blank, np.nan, value)
    chance = _chance(model, environment)
    options: StudyOptions = {
        "observe": dict.fromkeys(model.species.shapes) | seen,
        "fixed": chance | dict(by_name(fixed)),
        "process_noise": environment is not None,
        "correlation": len(chance) > len(model.species),
        "start": start,
        "initial_sd": 0 if chance or model.spec.draws else None,
    }
    study = build_study(
        model, dataclasses.replace(design, columns={**design.columns, **placeholders}), options
    )
    unknowns = study.unknowns
    values = unknowns.slots.values[unknowns.slot]
    for channel, block in zip(study.channels, study.observation.sigma_blocks, strict=True):
        if block is not None and (where := unknowns.find("sigma", block.name)).size:
            size = _sigma_of(model, channel.name, sigma)
            if size is None or not 0 < size < np.inf:
                raise ModelError(f"The sigma of {channel.name} must be a positive number, not {size}.")
            values[where] = size
    drawn, is_counted = replicate_counts(study, values[None], rng)[0], ~np.isnan(study.packed.rows.counts)
    for i, channel in enumerate(study.channels):
        cells = placeholders[channel.column]
        cells[~np.isnan(cells)] = counts = drawn[..., i][is_counted[..., i]]
        if np.isnan(counts).any():
            raise SolveError(
                f"{channel.name} has no {channel.family.name} counts here: a run failed, or the expected "
                "count is one that this noise cannot have. Simulate the model to see which."
            )
    columns = {**design.columns, **placeholders}
    return dataclasses.replace(
        design, columns=columns, source=f"Synthetic counts from {model.name}", call="", notes=()
    )
