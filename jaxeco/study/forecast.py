"""A series under a scenario: its path through the counts, and the futures that go on from the last."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float

from jaxeco.batch.futures import Futures, Prospect, keys_from
from jaxeco.batch.scenario import Change, Stage, with_scenario
from jaxeco.core.arrays import Draws
from jaxeco.core.change import later, piece_starts
from jaxeco.core.errors import ModelError
from jaxeco.core.timing import SLACK
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.checked_inputs import checked_times
from jaxeco.solve.recurrence import lasting
from jaxeco.study import simulation
from jaxeco.study.particles.paths import particle_paths
from jaxeco.study.series import Series
from jaxeco.study.simulation import Locals, Runs, Seen
from jaxeco.study.study import Study

SKIPPED = 2  # times of a prospect before those that were asked for: its start, and the last census


class Forecast(NamedTuple):
    past: Runs  # at the times up to the last census
    prospect: Prospect  # whose times end with those after it


def environments_of(study: Study, local: Locals) -> Environment | None:
    """Each draw's process noise."""
    return jax.tree.map(np.asarray, jax.vmap(study.structure.environment)(local))


def after_the_counts(series: Series, given: Mapping[str, Change]) -> tuple[Stage, list[str]]:
    """The stage of `covariates=`, and notes on it.

    A number continues a record that ends at a map's last census. That last reading, such as the year's catch,
    belongs to the step which follows it, and so stands.
    """
    model, end = series.model, float(series.times[-1])
    if not isinstance(given, Mapping) or (step := model.step_length) is None:
        return (end, given), []
    changes, notes = dict(given), []
    for name, curve in model.curves().items():
        is_record = len(curve.times) > 1 and name not in model.spec.recurring
        is_number = isinstance(new := given.get(name), Real) or getattr(new, "shape", None) == ()
        if is_record and is_number and abs(curve.times[-1] - end) < SLACK * step:
            changes[name] = {end + step: cast(float, new)}
            notes.append(
                f"The step from {end:g} has the recorded {name} of {curve.values[-1]:g}. To replace that "
                "too, give it as a change."
            )
    return (end, changes), notes


def forecast(
    study: Study,
    row: int,
    draws: Draws,
    times: Float[np.ndarray, " times"],
    stages: Sequence[Stage],
    rng: np.random.Generator,
) -> Forecast:
    """Nothing in the past depends on what comes after it, not even its random numbers."""
    series, local, structure = study.series[row], study.unknowns.local(draws, row), study.structure
    start, end = map(float, series.times[[0, -1]])
    slack = 1e-3 * (study.model.step_length or 0)
    within, ahead = times[times <= end + slack], times[times > end + slack]
    rewrites_past = any(changes and at < end for at, changes in stages)
    if rewrites_past and structure.filtered:
        raise ModelError(
            f"With process noise, a change can start only at or after the last census ({end:g})."
        )
    fitted, whole = local[:, : len(series.model.names)], np.array([start, end, *ahead])
    model, vectors = with_scenario(series.model, fitted, stages, (start, whole[-1]))
    checked_times(model, np.concatenate([[start], within, ahead]))
    model = lasting(model, whole)
    futures = Futures(vectors, environments_of(study, local), keys_from(rng, len(local)))
    if structure.particles:
        past, positions = particle_paths(study, row, model, vectors, local, within, rng)
        futures = futures._replace(positions=positions)
    elif structure.filtered:
        paths = simulation.smoothed_paths(study, row, draws, np.append(within, end), rng)
        past, whole[0] = paths[:, :-1], end
        futures = futures._replace(vectors=np.column_stack([vectors[:, : -paths.shape[2]], paths[:, -1]]))
    elif within.size:
        own = (model, vectors) if rewrites_past else (series.model, fitted)
        past = simulation.fresh_paths(study, *own, local, np.append(start, within), rng)[:, 1:]
    else:
        past = np.zeros((len(local), 0, len(model.species)))
    return Forecast(past, Prospect(model, whole, simulation.settings_of(study), end, futures))


def expected_under(
    study: Study, local: Locals, prospect: Prospect, times: Float[np.ndarray, " times"], states: Runs
) -> Seen:
    """What each channel sees, with the parameters then in force. A count precedes a change at its time."""
    model, vectors = prospect.model, prospect.futures.vectors
    expected = simulation.expected_counts(study, local, states)
    if not (model.spec.changing and any(channel.of for channel in study.channels)):
        return expected
    for piece, begin in enumerate(starts := piece_starts(model)):
        moved = local.copy()
        for name in model.spec.changing:
            pieces = vectors[:, model.positions(later(name))].reshape(len(local), starts.size, -1)
            moved[:, study.model.positions(name)] = pieces[:, piece]
        expected[:, times > begin] = simulation.expected_counts(study, moved, states)[:, times > begin]
    return expected
