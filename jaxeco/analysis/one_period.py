"""A seasonal model cut down to one period, for analysis. All that acts on it must repeat."""

import numpy as np

from jaxeco.core.drivers import Curve
from jaxeco.core.errors import ModelError, counted
from jaxeco.core.events import Events
from jaxeco.core.model import Model
from jaxeco.core.names import is_traced
from jaxeco.core.periodicity import check_period
from jaxeco.core.spec import EVENTS

_ROUNDING = 1e-9  # relative; times and events that differ by less are the same
WITHOUT_EVENTS = (
    "This is for the model without its {}, since only listed events that go on at even intervals have a long "
    "run. Use predict to see what they do."
)
_FEWEST_REPEATS = 3  # of listed events, before they are taken to be regular
_MOST_IN_A_PERIOD = 400  # events; more than one a day
_MISMATCH = 1e-3  # of a covariate's range, between periods; it allows for a table with few digits


def _one_period(name: str, curve: Curve, period: float, stepwise: bool) -> Curve:
    times, values = np.asarray(curve.times), np.asarray(curve.values)
    slack = _ROUNDING * period
    earlier = times[times + period <= times[-1] + slack]
    later = np.asarray(curve.at(earlier + period, side=earlier + period + slack, stepwise=stepwise))
    is_whole = times[-1] - times[0] >= period - slack
    if not is_whole or np.abs(later - values[: later.size]).max() > _MISMATCH * np.ptp(values):
        raise ModelError(
            f"The covariate {name} does not repeat after the period of {period:g}. Give it for one typical "
            f"period, at times from 0 to {period:g}, or hold it constant with model.replace({name}=value)."
        )
    first = times < times[0] + period - slack
    order = np.argsort(times[first] % period)
    return Curve((times[first] % period)[order], values[first][order])


def _first_events(model: Model, period: float) -> Events:
    table, events = model.drivers.events, model.timed_events
    assert table is not None and events is not None
    order = np.argsort(events.times, stable=True)
    rows = np.column_stack([events.times / period, events.add, events.multiply])[order]
    count = int((rows[:, 0] < rows[0, 0] + 1 - _ROUNDING).sum())
    expected = rows[:-count] + np.eye(rows.shape[1])[0]
    has_moving_times = table.sources is not None and (table.sources[:, 0] >= 0).any()
    if has_moving_times or 2 * count > len(rows) or not np.allclose(rows[count:], expected, _ROUNDING, 0):
        raise ModelError(
            f"The events of {model.name} do not repeat after its period of {period:g}. Give those of one "
            f"period, at times from 0 to {period:g}, or remove them: model.with_events([])."
        )
    first = Events(*(part if part is None else part[order[:count]] for part in table))  # type: ignore[arg-type]
    return first._replace(times=first.times % period)


def over_one_period(model: Model) -> Model:
    """The model with each covariate constant or recurring, and its events recurring."""
    period, curves = model.period, []
    assert period is not None
    if model.spec.triggers:
        raise ModelError(
            f"{model.name} has events with when=, which this analysis cannot follow. Remove them, or write "
            "the threshold into the rates."
        )
    check_period(model)
    for (name, curve), stepwise in zip(model.curves().items(), model.spec.stepwise, strict=True):
        if name in model.spec.recurring:
            curves.append(curve)
        elif np.ptp(curve.values) == 0:
            curves.append(Curve(curve.times[:1], curve.values[:1]))
        else:
            curves.append(_one_period(name, curve, period, stepwise))
            model = model.with_recurring(name, True)
    if model.drivers.events is not None and EVENTS not in model.spec.recurring:
        model = model.with_drivers(events=_first_events(model, period)).with_recurring(EVENTS, True)
    return model.with_drivers(covariates=tuple(curves)).with_spec(most_periods=1)


def _period_of(events: Events) -> float | None:
    """The shortest time after which a table of events repeats, if it does so several times."""
    if events.sources is not None and (events.sources[:, 0] >= 0).any():
        return None
    order = np.argsort(events.times, stable=True)
    times, amounts = (
        np.asarray(events.times)[order],
        np.column_stack([part for part in events[1:] if part is not None])[order],
    )
    for count in range(1, min(len(times) // _FEWEST_REPEATS, _MOST_IN_A_PERIOD) + 1):
        gaps = times[count:] - times[:-count]
        if np.ptp(gaps) < _ROUNDING * gaps.mean() and np.allclose(
            amounts[count:], amounts[:-count], _ROUNDING, 0
        ):
            return float(gaps.mean())
    return None


def with_regular_events(model: Model, until: float = -np.inf) -> tuple[Model, list[str]]:
    """The model as a seasonal one, if its listed events repeat up to `until`; and a note of that."""
    events = model.drivers.events
    if (
        events is None
        or model.period
        or model.spec.triggers
        or model.spec.uses_time
        or model.has_lags
        or is_traced(model)
    ):
        return model, []
    if (period := _period_of(events)) is None or events.times.max() + period * (1 + _ROUNDING) < until:
        return model, []
    note = f"The {len(events.times)} listed events repeat after a time of {period:g}, and are taken to go on."
    return model.with_spec(period=period), [note]


def for_the_long_run(model: Model, until: float) -> tuple[Model, list[str]]:
    """A fitted model with only the events that go on after `until`; and a note of what became of them."""
    model, notes = with_regular_events(model, until)
    count = len(model.spec.triggers) + (
        0 if model.drivers.events is None else len(model.drivers.events.times)
    )
    if model.period is not None or not count:
        return model, notes
    return model.with_events([]), [WITHOUT_EVENTS.format(counted(count, "event"))]
