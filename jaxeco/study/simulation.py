"""Trajectories and new counts for many draws of a study's parameters."""

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.batch.futures import keys_from
from jaxeco.batch.runs import run_vectors
from jaxeco.batch.workers import map_members
from jaxeco.compiling.padding import with_padding
from jaxeco.core.arrays import Numbers, ParameterSets, Times, Vector
from jaxeco.core.model import Model
from jaxeco.solve.chance.runs import integrate_noisy
from jaxeco.solve.chance.streams import RandomKey
from jaxeco.solve.checked_inputs import checked_times
from jaxeco.solve.recurrence import lasting
from jaxeco.study.observation.model import Expected, Local
from jaxeco.study.packed import PackedStudy
from jaxeco.study.study import Study

Locals = Float[np.ndarray, "draws slots"]  # a series' local vector for each draw
Runs = Float[np.ndarray, "draws times species"]


def fresh_paths(
    packed: PackedStudy,
    model: Model,
    vectors: Float[np.ndarray, "draws numbers"],
    local: Locals,
    times: Times,
    rng: np.random.Generator,
) -> Runs:
    """States from each vector's initial state at `times[0]`, with any draws and process noise."""
    model, packed = lasting(model, checked_times(model, times)), packed.for_paths()
    if not (model.spec.draws or packed.structure.has_process_noise):
        return run_vectors(model, vectors, times, packed.settings)
    members = (vectors, local, keys_from(rng, len(vectors)))
    runs = map_members(_noisy_run, (packed, *with_padding(model, times)), members)
    return np.asarray(runs)[:, : len(times)]


def _noisy_run(
    shared: tuple[PackedStudy, Model, Times], member: tuple[Vector, Local, RandomKey]
) -> Float[Numbers, "times species"]:
    (packed, model, times), (vector, local, key) = shared, member
    environment = packed.structure.environment(local)
    return integrate_noisy(model.with_vector(vector), times, packed.settings, environment, key).values


def fresh_expected(study: Study, row: int, local: Locals, rng: np.random.Generator) -> Expected:
    """What new runs of a series would show at its own censuses."""
    structure, series, rows = study.structure, study.series[row], study.packed.rows.take(row)
    vectors = local[:, structure.layout.model].copy()
    if study.is_stochastic:
        sizes = np.sqrt(structure.start_variance(local, rows))
        vectors[:, structure.layout.initial] *= np.exp(sizes * rng.standard_normal(sizes.shape))
    model = structure.tallied(series.model, rows.since)
    states = fresh_paths(study.packed, model, np.asarray(structure.widened(vectors)), local, rows.times, rng)
    now = study.observation.at_census(local[:, None], rows.columns)
    return study.observation.expected(
        series.model, now, rows.times, states, rows.effort, columns=rows.columns
    )


def fresh_counts(
    study: Study, row: int, draws: ParameterSets, rng: np.random.Generator
) -> tuple[Expected, Float[np.ndarray, "draws times channels"]]:
    """That, and counts around it."""
    rows, local = study.packed.rows, study.unknowns.local(draws, row)
    expected = fresh_expected(study, row, local, rng)
    now = study.observation.at_census(local[:, None], rows.columns[row])
    return expected, study.observation.draw(now, expected, rows.errors[row], rng)


def replicate_counts(
    study: Study, draws: ParameterSets, rng: np.random.Generator
) -> Float[np.ndarray, "draws series times channels"]:
    """New data sets like the study's own, with NaN where it has gaps."""
    sets = [fresh_counts(study, row, draws, rng)[1] for row in range(len(study.series))]
    return np.where(np.isnan(study.packed.rows.counts), np.nan, np.stack(sets, axis=1))


def whole_replicates(
    study: Study, draws: ParameterSets, rng: np.random.Generator
) -> tuple[Bool[np.ndarray, " draws"], Float[np.ndarray, "whole series times channels"]]:
    """Which of the draws gave every count, and their data sets."""
    sets = replicate_counts(study, draws, rng)
    is_whole = (np.isnan(sets) == np.isnan(study.packed.rows.counts)).all((1, 2, 3))
    return is_whole, sets[is_whole]
