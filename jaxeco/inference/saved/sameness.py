"""Whether the model and the quantities that `load` is given are the ones that were fitted."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import cast

import jax
import numpy as np
from jaxtyping import Array

from jaxeco.core.arrays import Estimates, NumbersLike, State
from jaxeco.core.errors import ModelError
from jaxeco.core.formulas.given import PythonFormula, is_missing, witness
from jaxeco.core.model import Model
from jaxeco.core.names import NamedParams, NamedState, StateFunction, named_state
from jaxeco.core.probe import same_values, sample_states, sample_values
from jaxeco.core.program.frozen import Argument, Frozen, Missing
from jaxeco.inference.saved.behaviour import Behaviour, Record
from jaxeco.inference.saved.trial_points import Region
from jaxeco.study.study import Study

_WITNESS = ", at its witnesses"
_CURE = "Pass the original, or fit again."


def _not_the_same(name: str, difference: str) -> ModelError:
    return ModelError(
        f"The {name} {difference} than the one that was fitted, so its equations differ. {_CURE}"
    )


def _sizes(study: Study, values: Estimates) -> State:
    starts = [study.model_at(values, row).initial_state for row in range(len(study.series))]
    return np.abs(np.array(starts)).max(0)


def _behaviours(study: Study, values: Estimates) -> Iterator[tuple[str, Behaviour]]:
    """Of each of the study's functions that is not missing."""
    model, spec = study.model_at(values, 0), study.series[0].model.spec
    times = np.concatenate([series.times for series in study.series])
    region = Region(model, _sizes(study, values), times.min(), times.max())
    if isinstance(spec.function, Frozen):
        yield "model", Behaviour(spec.function, spec.signature(), region)
    if isinstance(spec.history, Frozen):
        yield "history", Behaviour(spec.history, spec.signature("t", "p", covariates=False), region)
    for number, trigger in enumerate(spec.triggers, 1):
        if isinstance(trigger.when, Frozen):

            def is_met(*arguments: Argument, when: Frozen = trigger.when) -> object:
                return when(*arguments) > 0

            yield f"condition of event {number}", Behaviour(is_met, spec.signature("t", "n", "p"), region)
    for name, quantity in _quantities(study):
        yield name, Behaviour(quantity, spec.signature("n", "p", covariates=False), region)


def _functions(study: Study) -> dict[str, PythonFormula]:
    """The formulas that are Python functions, and are not missing."""
    return {
        name: one
        for name, one in study.formulas.items()
        if isinstance(one, PythonFormula) and not is_missing(one)
    }


def _quantities(study: Study) -> Iterator[tuple[str, StateFunction]]:
    """As functions of the state and the parameters alone. Whatever else they read is 1."""
    model = study.model
    for name, formula in _functions(study).items():
        if any(formula is channel.of for channel in study.channels):

            def quantity(n: NamedState, p: NamedParams, formula: PythonFormula = formula) -> Array:
                own = {name: p[name] for name in model.layout.by_name} | {
                    name: n[name] for name in model.species.shapes
                }
                records = {name: np.ones(shape) for name, shape in model.spec.record_shapes}
                return formula(dict.fromkeys(formula.names, 1.0) | records | own)

            yield name, quantity


def behaviour_records(study: Study, values: Estimates) -> dict[str, Record]:
    with jax.enable_x64(True):
        witnesses = {f"{name}{_WITNESS}": {"values": witness(one)} for name, one in _functions(study).items()}
        return {name: behaviour.record() for name, behaviour in _behaviours(study, values)} | witnesses


def saved_witness(identity: Mapping[str, object] | None, title: str) -> list[float]:
    """The values that a loaded result holds of a function that it lacks."""
    assert identity is not None
    return cast(Mapping[str, Record], identity["behaviour"])[f"{title}{_WITNESS}"]["values"]


def check_behaviour(study: Study, values: Estimates, saved: Mapping[str, Record]) -> None:
    with jax.enable_x64(True):
        for name, formula in _functions(study).items():
            if (record := saved.get(f"{name}{_WITNESS}")) and not same_values(
                witness(formula), record["values"]
            ):
                raise _not_the_same(name, "gives other values")
        if study.unknowns.ties is not None and study.unknowns.ties.are_missing:
            return  # The model cannot be run, and says so when it is asked to.
        for name, behaviour in _behaviours(study, values):
            if difference := behaviour.difference(saved[name]):
                raise _not_the_same(name, difference)


def _fingerprint(study: Study, values: Estimates) -> Iterator[tuple[str, NumbersLike]]:
    """What the study's functions give at seven states, which is all that formats 1 to 4 hold of them."""
    model, times, sizes = study.model_at(values, 0), study.series[0].times, _sizes(study, values)
    states = sample_states(model, sizes)[:, 0]
    if not isinstance(model.spec.function, Missing):
        yield "model", sample_values(model, sizes, times[0], times[-1])
    for number, trigger in enumerate(model.spec.triggers, 1):
        if not isinstance(trigger.when, Missing):
            p = model.named_params(model.covariates_at(times[0]))
            at = zip(np.linspace(times[0], times[-1], 7), states, strict=True)
            levels = [float(trigger.when(t, named_state(model.species, state), p)) for t, state in at]
            yield f"condition of event {number}", levels
    for name, quantity in _quantities(study):
        p = model.named_params({})
        yield name, np.array([quantity(named_state(model.species, state), p) for state in states], float)


def check_fingerprint(study: Study, values: Estimates, saved: Mapping[str, NumbersLike]) -> None:
    for name, found in _fingerprint(study, values):
        if not same_values(found, saved[name], skips_nan=study.model.spec.has_lookups):
            raise _not_the_same(name, "gives other values")


def _timed_events(model: Model) -> list[object]:
    events = model.drivers.events
    return [] if events is None else list(events.listed(model.species, model.names))


def check_settings(given: Model, study: Study, had_draws: bool) -> list[str]:
    """Refuse a model whose events, history or chance are not the fit's. Warn of what the file overrules.

    `had_draws` says whether the fitted function made draws, even if only its skeleton was fitted.
    """
    fitted, has_own_events = study.model, "events" in study.options
    new, old, has_tabled_history = given.spec, fitted.spec, study.series[0].model.drivers.history is not None
    timed, saved_timed = _timed_events(given), _timed_events(fitted)
    waiting, saved_waiting = (Counter(trigger[1:] for trigger in spec.triggers) for spec in (new, old))
    conflicts = {
        "other events": not has_own_events
        and bool((timed and timed != saved_timed) or (waiting and waiting != saved_waiting)),
        "another history": (new.history is None) != (old.history is None) and not has_tabled_history,
        "random draws, and the fitted one had none": bool(new.draws) and not had_draws,
    }
    for what in (what for what, differs in conflicts.items() if differs):
        raise ModelError(f"This is not the model that was fitted: it has {what}. {_CURE}")
    overruled = {
        "events": not has_own_events and bool(saved_timed) and not timed,
        "draws": set(new.draws) != set(old.draws),
        "period": new.period != old.period,
        "step_length": new.step_length != old.step_length,
        "interpolation": dict(zip(new.covariates, new.stepwise, strict=True))
        != dict(zip(old.covariates, old.stepwise, strict=True)),
    }
    return [
        f"This model differs from the one that was fitted in its {what}. The result keeps the fitted {what}."
        for what, differs in overruled.items()
        if differs
    ]
