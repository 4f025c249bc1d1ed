"""Trajectories and new counts for many draws of a study's parameters."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from jaxeco.batch.futures import keys_from
from jaxeco.batch.runs import run_vectors
from jaxeco.batch.workers import map_members
from jaxeco.compiling.jit import Program
from jaxeco.compiling.room import with_room
from jaxeco.core.arrays import Draws, Estimates, Numbers, Quantity, Times, Vector, Vectors
from jaxeco.core.model import Model
from jaxeco.solve.chance.runs import integrate_noisy
from jaxeco.solve.chance.streams import Key
from jaxeco.solve.checked_inputs import checked_times
from jaxeco.solve.recurrence import lasting
from jaxeco.solve.settings import Settings
from jaxeco.study import noise
from jaxeco.study.filtering import Belief, draw_states, run_filter
from jaxeco.study.observation import Channel
from jaxeco.study.packed import Local, PackedStudy, Rows, local_vector, on_noise_grid, stack_rows
from jaxeco.study.series import with_times
from jaxeco.study.study import Study

Locals = Float[np.ndarray, "draws slots"]  # a series' local vector for each draw
Runs = Float[np.ndarray, "draws times species"]
Seen = Float[np.ndarray, "draws times channels"]


def settings_of(study: Study) -> Settings:
    return study.packed.solving(rtol=max(study.packed.settings.rtol, 1e-6)).settings


def fresh_paths(
    study: Study,
    model: Model,
    vectors: Float[np.ndarray, "draws numbers"],
    local: Locals,
    times: Times,
    rng: np.random.Generator,
) -> Runs:
    """States (draw, time, species) from each vector's initial state at `times[0]`, with any process noise."""
    model = lasting(model, checked_times(model, times))
    if not study.structure.filtered:
        return run_vectors(model, vectors, times, settings_of(study))
    shared = (
        study.packed.replace(rows=None, priors=(), settings=settings_of(study)),
        *with_room(model, times),
    )
    return np.asarray(map_members(_noisy_run, shared, (vectors, local, keys_from(rng, len(vectors)))))[
        :, : len(times)
    ]


def _noisy_run(
    shared: tuple[PackedStudy, Model, Times], member: tuple[Vector, Local, Key]
) -> Float[Numbers, "times species"]:
    (packed, model, times), (vector, local, key) = shared, member
    environment = packed.structure.environment(local)
    return integrate_noisy(model.with_vector(vector), times, packed.settings, environment, key).values


def _beliefs(shared: tuple[PackedStudy, Rows], values: Estimates) -> Belief:
    packed, rows = shared
    return run_filter(
        packed.structure, local_vector(rows, values[rows.positions]), rows, packed.settings, smoothing=True
    )[3]


def smoothed_paths(
    study: Study, row: int, draws: Draws, times: Float[np.ndarray, " times"], rng: np.random.Generator
) -> Runs:
    """States (draw, time, species) given all of a series' counts, at times within it."""
    series = study.series[row]
    checked_times(series.model, np.append(series.times[0], times))
    slack = 1e-3 * (study.model.step_length or 0)
    nearest = np.abs(times[:, None] - series.times).min(1)
    series = on_noise_grid(with_times(series, np.unique(times[nearest > slack])))
    stacked = study.packed.replace(rows=stack_rows([series], study.unknowns, [row], study.interval))
    rows = jax.tree.map(lambda leaf: leaf[0], stacked.roomy().rows)
    packed = study.packed.replace(rows=None, priors=(), settings=settings_of(study))
    beliefs = map_members(_beliefs, (packed, rows), draws)
    paths = draw_states(Belief(*(part[:, : len(series.times)] for part in beliefs)), rng)
    states = np.exp(paths[:, np.searchsorted(series.times, times + slack, side="right") - 1])
    return np.where(states < 1e-99, 0, states)


def expected_counts(study: Study, local: Locals, states: Runs) -> Seen:
    """What each channel sees at unit effort, (draw, time, channel)."""
    model, columns = study.model, []
    for channel in study.channels:
        if channel.of is None:
            quantity = states[..., model.species.index(channel.name)]
        else:
            quantity = np.asarray(_quantities(channel, model, local[:, : len(model.names)], states))
        columns.append(quantity * np.reshape(study.structure.detection(channel, local), (-1, 1)))
    return np.stack(columns, axis=-1)


@partial(Program, static=1)
def _quantities(
    channel: Channel, model: Model, vectors: Vectors, states: Float[Numbers, "draws times species"]
) -> Quantity:
    return jax.vmap(lambda vector, run: jax.vmap(partial(channel.quantity, model.with_vector(vector)))(run))(
        vectors, states
    )


def noisy_counts(
    study: Study,
    local: Locals,
    expected: Seen,
    errors: Float[Numbers, "*times channels"],
    rng: np.random.Generator,
) -> Seen:
    """Random counts around `expected`; `errors` is (time, channel), for channels whose errors are known."""
    columns = []
    for i, channel in enumerate(study.channels):
        sigma = study.structure.sigma(channel, local[:, None], errors[:, i])
        columns.append(noise.draw(channel.noise, expected[..., i], sigma, rng))
    return np.stack(columns, axis=-1)


def replicate_counts(
    study: Study, draws: Draws, rng: np.random.Generator
) -> Float[np.ndarray, "draws series times channels"]:
    """New data sets like the study's own, (draw, series, census, channel), with NaN where it has gaps."""
    rows, sets = study.packed.rows, []
    for row, series in enumerate(study.series):
        local = study.unknowns.local(draws, row)
        vectors = local[:, : len(study.model.names)].copy()
        if study.structure.filtered:
            sizes = np.sqrt(
                study.structure.start_variance(local, rows._replace(start_noise=rows.start_noise[row]))
            )
            vectors[:, -sizes.shape[1] :] *= np.exp(sizes * rng.standard_normal(sizes.shape))
        states = fresh_paths(study, series.model, vectors, local, rows.times[row], rng)
        sets.append(
            noisy_counts(
                study, local, expected_counts(study, local, states) * rows.effort[row], rows.errors[row], rng
            )
        )
    return np.where(np.isnan(rows.counts), np.nan, np.stack(sets, axis=1))
