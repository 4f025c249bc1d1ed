"""A scenario: what replaces parameters and covariates from some time on.

A changed parameter goes through `core/change.py`, and a changed covariate gets a new curve. Either way the
rates, the events and the objectives read the same values.
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import NumbersLike
from jaxeco.core.axes.labelled import ByLabel, aligned
from jaxeco.core.change import later, switched
from jaxeco.core.drivers import Curve, CurveLike, make_curve, one_season
from jaxeco.core.errors import ModelError, unknown, warn_of
from jaxeco.core.model import Model
from jaxeco.core.names import as_numbers
from jaxeco.core.timing import SLACK

Schedule = Mapping[float, NumbersLike]  # each value holds from its time on
# A number, a table (times, values), a schedule, or a function from the old values to the new.
Change = CurveLike | Schedule | ByLabel | Callable[[Float[np.ndarray, "..."]], NumbersLike]
Stage = tuple[float, Mapping[str, Change]]  # the time from which these changes hold
Span = tuple[float, float]
DrawnVectors = Float[np.ndarray, "draws numbers"]
Values = Float[np.ndarray, "draws places"]  # of one parameter

_FOREVER = 1e15  # later than any run ends, but finite, so that a curve can be interpolated up to it
_ROUNDING = 1e-9  # of the span; a gap in a covariate that is shorter is no gap


def changed(old: Values, new: Change) -> Float[np.ndarray, "..."]:
    """Draws of a parameter after a change, which is a value or a function of the old one."""
    return np.asarray(new(old)) if callable(new) else np.ravel(as_numbers("A changed value", new))


def held(starts: NumbersLike, values: NumbersLike) -> Curve:
    """The curve that holds each value from its start on, whether it is interpolated or not."""
    times = np.append(np.repeat(np.asarray(starts), 2)[1:], _FOREVER)
    return Curve(times, np.repeat(np.asarray(values, dtype=float), 2))


def with_curve(model: Model, name: str, curve: Curve) -> Model:
    """The model with this curve for a covariate, which then no longer repeats."""
    curves = dict(zip(model.spec.covariates, model.drivers.covariates, strict=True)) | {name: curve}
    return model.with_drivers(covariates=tuple(curves.values())).with_recurring(name, False)


def _sorted(name: str, schedule: Schedule | ByLabel) -> list[tuple[float, Float[np.ndarray, "..."]]]:
    steps = [
        (as_numbers(f"A time for {name}", t), np.asarray(as_numbers(name, x))) for t, x in schedule.items()
    ]
    if not steps or not all(t.ndim == 0 and np.isfinite(t) and np.isfinite(x).all() for t, x in steps):
        raise ModelError(
            f"Give a schedule for {name} as finite values by time, as in {{2030: 0.1, 2040: 0.2}}."
        )
    return sorted(((float(t), x) for t, x in steps), key=lambda step: step[0])


def _written_out(model: Model, curve: Curve, repeats: bool, span: Span) -> Curve:
    if repeats:
        periods = math.ceil((span[1] - span[0]) / (model.period or 1))
        curve = curve.repeated(model.period_starts(span[0], periods))
    elif len(curve.times) == 1:
        curve = held([span[0] - 1], curve.values)
    return Curve(*map(np.asarray, curve))


def _from(curve: Curve, at: float, stepwise: bool) -> Curve:
    """The part from `at` on."""
    if curve.times[0] >= at:
        return curve
    is_later = curve.times > at
    value = curve.values[~is_later][-1] if stepwise else np.interp(at, *curve)
    return Curve(np.append(at, curve.times[is_later]), np.append(value, curve.values[is_later]))


def _spliced(model: Model, name: str, given: Change, at: float, span: Span) -> Curve:
    """The covariate as it is known up to `at`, and from there on as it is given."""
    stepwise = model.spec.stepwise[model.spec.covariates.index(name)]
    known = _written_out(model, model.curves()[name], name in model.spec.recurring, span)
    if callable(given):
        old = _from(known, at, stepwise)
        new_values = as_numbers(name, given(np.array(old.values)))
        more = Curve(old.times, np.broadcast_to(new_values, old.times.shape))
    elif isinstance(given, Mapping):
        more = held(*zip(*_sorted(name, given), strict=True))
    elif len((more := make_curve(name, given)).times) == 1:
        more = held(more.times if isinstance(given, tuple | list) else [at], more.values)
    elif model.period and more.times[-1] <= at and (season := one_season(name, more, model.period, stepwise)):
        more = _written_out(model, season, True, span)
    elif more.times[0] > at:  # The known values lead up to a table that begins later.
        is_kept = known.times < more.times[0]
        more = Curve(*(np.append(own[is_kept], new) for own, new in zip(known, more, strict=True)))
    more = _from(more, at, stepwise)
    if not np.isfinite(more.values).all():
        raise ModelError(f"The new values of {name} must be finite numbers.")
    begin = float(more.times[0])
    last_step = (model.step_length or 0) * (1 + SLACK)  # A map reads a covariate only where a step begins.
    needed_until = min(begin, span[1]) - last_step - _ROUNDING * (span[1] - span[0])
    if known.times[-1] < needed_until:
        raise ModelError(
            f"The covariate {name} is known up to {known.times[-1]:g}, but its new values begin at "
            f"{begin:g}. Give it values in between too, with covariates=."
        )
    is_kept = known.times < begin
    last = np.interp(begin, *known) if known.times[0] < begin else more.values[0]
    return Curve(
        np.concatenate([known.times[is_kept], [begin], more.times]),
        np.concatenate([known.values[is_kept], [last], more.values]),
    )


def _steps(model: Model, name: str, given: Change, at: float) -> list[tuple[float, Change]]:
    """When a parameter changes, and to what. A table is held from each of its times to the next."""
    size, shape = model.positions(name).size, model.layout.shape_of(name)
    given = aligned(name, given, shape)
    if isinstance(given, Mapping):
        given = {time: aligned(name, value, shape) for time, value in given.items()}
    parts = [np.shape(np.asarray(part)) for part in given] if isinstance(given, tuple | list) else []
    # Two rows are times and values, unless they hold just the numbers of a matrix parameter.
    is_table = len(parts) == 2 and len(parts[0]) == 1 and 2 * parts[0][0] != size
    if is_table:
        times, values = map(np.asarray, make_curve(name, cast(CurveLike, given)))
        given = dict(zip(times.tolist(), values.tolist(), strict=True))
    if callable(given):
        return [(at, given)]
    steps = (
        _sorted(name, given) if isinstance(given, Mapping) else [(at, np.asarray(as_numbers(name, given)))]
    )
    for _, value in steps:
        if value.size not in (1, size):
            raise ModelError(
                f"{name} has {size} number(s), but is given {value.size}. To change it through time, give a "
                "table (times, values) or a schedule {time: value}."
            )
        model.check_limits(model.positions(name), value.ravel())
    return [(max(t, at), value) for t, value in steps]


def _in_one(model: Model, whole: str, element: str, new: Change) -> Change:
    """The change of an array that changes only this element."""
    is_own = model.positions(whole) == model.index(element)
    return lambda old: np.where(is_own, changed(old.copy(), new), old)


def _with_parameters(
    model: Model, vectors: DrawnVectors, steps: Mapping[str, list[tuple[float, Change]]]
) -> tuple[Model, DrawnVectors]:
    starts = np.unique([t for own in steps.values() for t, _ in own])
    before = model.layout
    after = switched(model, list(steps), starts)
    wider = np.zeros((len(vectors), len(after.names)))
    wider[:, before.parameters] = vectors[:, before.parameters]
    wider[:, after.layout.initial] = vectors[:, before.initial]
    for name, own in steps.items():
        pieces = np.repeat(vectors[:, None, model.positions(name)], starts.size, axis=1)
        for t, new in own:
            for piece in np.flatnonzero(starts >= t):
                pieces[:, piece] = changed(pieces[:, piece].copy(), new)
        wider[:, after.positions(later(name))] = pieces.reshape(len(vectors), -1)
    return after, wider


def _warnings(name: str, given: Change) -> list[str]:
    first = next(iter(inspect.signature(given).parameters), "") if inspect.isfunction(given) else ""
    if first not in ("t", "time", "times", "year") or name.lower().startswith(first):
        return []
    return [
        f"The function for {name} is given its old values, not the time. To set it through time, give a "
        "table (times, values)."
    ]


def with_scenario(
    model: Model, vectors: DrawnVectors, stages: Sequence[Stage], span: Span
) -> tuple[Model, DrawnVectors]:
    """The model that follows each stage in turn over a run's `span`, and its vector for each draw."""
    steps: dict[str, list[tuple[float, Change]]] = {}
    for at, changes in stages:
        if not isinstance(changes, Mapping):
            raise ModelError(f'Give a scenario as a dict by name, as in {{"h": 0.2}}, not {changes!r:.60}.')
        for name, given in changes.items():
            warn_of(_warnings(name, given))
            if name in model.spec.covariates:
                model = with_curve(model, name, _spliced(model, name, given, at, span))
            elif name in model.params:
                steps.setdefault(name, []).extend(_steps(model, name, given, at))
            elif name in model.names[model.layout.parameters]:
                whole = model.layout.keys[model.index(name)].block.name
                own = ((t, _in_one(model, whole, name, new)) for t, new in _steps(model, name, given, at))
                steps.setdefault(whole, []).extend(own)
            else:
                raise ModelError(
                    unknown("parameter or covariate", name, [*model.params, *model.spec.covariates])
                )
    return _with_parameters(model, vectors, steps) if steps else (model, vectors)
