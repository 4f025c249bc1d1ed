"""A series under a scenario: its path through the counts, and the futures that go on from the last."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float

from jaxeco.batch.futures import Futures, Prospect, keys_from
from jaxeco.batch.scenario import Change, Stage, with_scenario
from jaxeco.core.arrays import Numbers, ParameterSets
from jaxeco.core.change import later, piece_starts
from jaxeco.core.timing import SLACK
from jaxeco.counts.table import Label
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.checked_inputs import checked_times
from jaxeco.solve.recurrence import lasting
from jaxeco.study.features import Feature
from jaxeco.study.packed import Hindcast
from jaxeco.study.series import Series
from jaxeco.study.simulation import Locals, Runs
from jaxeco.study.study import Study
from jaxeco.study.unobserved.futures import later_stages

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
    draws: ParameterSets,
    times: Float[np.ndarray, " times"],
    stages: Sequence[Stage],
    rng: np.random.Generator,
    treatments: Mapping[str, Label],
) -> Forecast:
    """Nothing in the past depends on what comes after it, not even its random numbers.

    `treatments` are new values, from the last census on, for columns that effects read.
    """
    series, local = study.series[row], study.unknowns.local(draws, row)
    start, end = map(float, series.times[[0, -1]])
    within, ahead = times[times <= end + series.slack], times[times > end + series.slack]
    first_change = min((at for at, changes in stages if changes), default=end)
    if first_change < end:
        study.engine.require(Feature.CHANGED_PAST, end=end)
    whole = np.array([start, end, *ahead])
    # Each time after the counts ends an interval, as a census does.
    counting = study.structure.tallied(series.model, np.append(series.ends, ahead))
    own = np.asarray(study.structure.widened(local[:, study.structure.layout.model]))
    stages = [*stages, *later_stages(study, row, draws, whole[-1], treatments, rng)]
    model, vectors = with_scenario(counting, own, stages, (start, whole[-1]))
    checked_times(model, np.concatenate([[start], within, ahead]))
    model = lasting(model, whole)
    keys = keys_from(rng, len(local))
    request = Hindcast(row, series, within, draws, local, model, vectors, is_changed=first_change < end)
    past = study.engine.past(study.packed, request, rng)
    if past.last_states is not None:
        vectors, whole[0] = np.column_stack([vectors[:, model.layout.parameters], past.last_states]), end
    futures = Futures(vectors, environments_of(study, local), keys, positions=past.positions)
    return Forecast(past.states, Prospect(model, whole, study.packed.for_paths().settings, end, futures))


def under_scenario(
    study: Study,
    local: Locals,
    prospect: Prospect,
    times: Float[np.ndarray, " times"],
    values_with: Callable[[Locals], Float[Numbers, "draws times values"]],
) -> Float[np.ndarray, "draws times values"]:
    """Each time's values, from the parameters then in force. A count precedes a change at its own time."""
    model, vectors = prospect.model, prospect.futures.vectors
    values = np.array(values_with(local))
    for piece, begin in enumerate(starts := piece_starts(model) if model.spec.changing else ()):
        moved = local.copy()
        for name in model.spec.changing:
            pieces = vectors[:, model.positions(later(name))].reshape(len(local), len(starts), -1)
            moved[:, study.model.positions(name)] = pieces[:, piece]
        values[:, times > begin] = values_with(moved)[:, times > begin]
    return values
