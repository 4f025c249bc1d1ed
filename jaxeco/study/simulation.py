"""Trajectories and new counts for many draws of a study's parameters."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from jaxeco.batch.runs import run_vectors
from jaxeco.batch.workers import map_members
from jaxeco.compiling.jit import Program
from jaxeco.compiling.room import with_room
from jaxeco.core.arrays import Draws, Estimates, Numbers, NumbersLike, Quantity, Times, Vector, Vectors
from jaxeco.core.change import later, switched
from jaxeco.core.drivers import CurveLike, make_curve
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.model import Model
from jaxeco.core.names import as_numbers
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

# A parameter's new value, or a function from draws of the old one to those of the new.
Change = NumbersLike | Callable[[Float[np.ndarray, "draws places"]], NumbersLike]
Locals = Float[np.ndarray, "draws slots"]  # a series' local vector for each draw
Runs = Float[np.ndarray, "draws times species"]
Seen = Float[np.ndarray, "draws times channels"]


def _settings(study: Study) -> Settings:
    return study.packed.solving(rtol=max(study.packed.settings.rtol, 1e-6)).settings


def changed(old: Float[np.ndarray, "draws places"], new: Change) -> Float[np.ndarray, "..."]:
    """Draws of a parameter after a change, which is a value or a function of the old one."""
    return np.asarray(new(old)) if callable(new) else np.ravel(as_numbers("A changed value", new))


def future_model(
    study: Study,
    row: int,
    local: Locals,
    change: Mapping[str, Change],
    change_at: float,
    covariates: Mapping[str, CurveLike],
) -> tuple[Model, Float[np.ndarray, "draws numbers"]]:
    """A series' model with further covariate values and changed parameters, and its vector for each draw."""
    model = study.series[row].model
    vectors = local[:, : len(model.names)]
    for name, given in covariates.items():
        if name not in model.spec.covariates:
            raise ModelError(unknown("covariate", name, model.spec.covariates))
        known, more = model.curves()[name], make_curve(name, given)
        times, values = np.asarray(known.times), np.asarray(known.values)
        if name in model.spec.recurring:
            first, last = study.series[row].times[[0, -1]]
            periods = lasting(model, np.array([first, max(last, more.times[0])])).spec.most_periods
            times, values = map(np.asarray, known.repeated(model.period_starts(first, periods)))
            kept = times <= times[np.searchsorted(times, max(last, more.times[0]))]
            times, values = times[kept], values[kept]
        elif times.size == 1:
            times, values = study.series[row].times[[0, -1]], values[[0, 0]]
        if more.times.size == 1:
            more = more._replace(
                times=times[-1] + study.interval * np.array([1, 1e12]), values=np.repeat(more.values, 2)
            )
        kept = times < more.times[0]
        model = model.replace(
            **{name: (np.append(times[kept], more.times), np.append(values[kept], more.values))}
        )
    if not change:
        return model, vectors
    after, count = switched(model, list(change), change_at), len(model.species)
    wider = np.zeros((len(vectors), len(after.names)))
    wider[:, : len(model.names) - count], wider[:, -count:] = vectors[:, :-count], vectors[:, -count:]
    for name, new in change.items():
        old = vectors[:, model.positions(name)]
        wider[:, after.positions(later(name))] = changed(old, new)
    return after, wider


def after_change(study: Study, local: Locals, model: Model, vectors: Vectors) -> Locals:
    """The local vectors with the changed values, which `future_model` has put in its own vectors."""
    moved = local.copy()
    for name in model.spec.changing:
        moved[:, study.model.positions(name)] = vectors[:, model.positions(later(name))]
    return moved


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
        return run_vectors(model, vectors, times, _settings(study))
    keys = rng.integers(0, 2**32, (len(vectors), 2), dtype=np.uint32)
    shared = (study.packed.replace(rows=None, priors=(), settings=_settings(study)), *with_room(model, times))
    return np.asarray(map_members(_noisy_run, shared, (vectors, local, keys)))[:, : len(times)]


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
    packed = study.packed.replace(rows=None, priors=(), settings=_settings(study))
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
