"""A study as plain data and back. Functions are never stored: they are checked when passed in again."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from jaxeco.core.drivers import Curve, Drivers
from jaxeco.core.errors import ModelError, listing
from jaxeco.core.events import Condition, Event, Events, Trigger
from jaxeco.core.kinds import DDE, ODE, Map
from jaxeco.core.model import Model
from jaxeco.core.program.frozen import Missing
from jaxeco.core.spec import Origin, Spec
from jaxeco.core.terms.unknown import Unknown
from jaxeco.models.lookup import rebuild
from jaxeco.solve.solvers import EXPLICIT, STIFF, Solver, is_implicit, solver_name
from jaxeco.study import priors
from jaxeco.study.observation import Observe, Observed
from jaxeco.study.priors import Prior, PriorLike
from jaxeco.study.study import Study, StudyOptions
from jaxeco.study.unknowns import as_names

_KINDS: dict[str, type[Model]] = {"ODE": ODE, "DDE": DDE, "Map": Map}
_FUNCTION = {"python": True}


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def model_record(model: Model) -> dict[str, object]:
    spec = {field.name: getattr(model.spec, field.name) for field in dataclasses.fields(Spec)}
    spec |= {"function": None, "history": model.spec.history is not None}
    spec["triggers"] = [trigger[1:] for trigger in model.spec.triggers]
    spec["terms"] = [(name, dataclasses.asdict(term)) for name, term in model.spec.terms]
    kind = next(name for name, kind in _KINDS.items() if isinstance(model, kind))
    return {"kind": kind, "spec": spec, "vector": model.vector, "drivers": model.drivers}


def _shapes(model: Model) -> list[tuple[str, Unknown]]:
    """Of its unknown functions. The size is only a first guess."""
    return [(name, dataclasses.replace(term, size=1.0)) for name, term in model.spec.terms]


def _conditions_for(amounts: Sequence[object], triggers: Sequence[Trigger]) -> list[Condition]:
    """The conditions of these events, in the order in which the file lists what they do."""
    places = [amounts.index(trigger[1:]) if trigger[1:] in amounts else 0 for trigger in triggers]
    return [triggers[i].when for i in np.argsort(places, kind="stable")]


def restore_model(record: Mapping[str, Any], given: Model | None) -> Model:
    spec = {name: _tuples(value) for name, value in record["spec"].items()}
    spec["origin"] = origin = Origin(*spec["origin"])
    spec["terms"] = tuple((name, Unknown(**fields)) for name, fields in spec.get("terms", ()))
    source = given if given is not None or origin.kind == "python" else rebuild(origin)
    stand_in = Missing(f"The model {origin.name}", "model")
    spec["function"] = stand_in if source is None else source.spec.function
    spec["history"] = ((source and source.spec.history) or stand_in) if spec["history"] else None
    amounts = spec.get("triggers", ())
    conditions = [] if source is None else _conditions_for(amounts, source.spec.triggers)
    if len(conditions) != len(amounts):
        conditions = [
            Missing(f"An event of {origin.name}, which a model must bring with it,", "model")
        ] * len(amounts)
    spec["triggers"] = tuple(Trigger(when, *own) for when, own in zip(conditions, amounts, strict=True))
    covariates, events, history = record["drivers"]

    def curves(pairs: Sequence[Sequence[list[float]] | None]) -> tuple[Any, ...]:
        return tuple(None if pair is None else Curve(*map(np.array, pair)) for pair in pairs)

    drivers = Drivers(
        curves(covariates),
        events and Events(*(np.array(part) for part in events if part is not None)),
        history and curves(history),
    )
    model = _KINDS[record["kind"]].tree_unflatten(
        Spec(**spec), (np.array(record["vector"], dtype=float), drivers)
    )
    if source is not None and (
        type(source).__name__ != record["kind"]
        or (source.species, set(source.names)) != (model.species, set(model.names))
        or set(source.delays) != set(model.delays)
        or not set(source.spec.covariates) <= set(model.spec.covariates)
        or dict(_shapes(source)) != dict(_shapes(model))
    ):
        raise ModelError(
            f"This is not the model that was fitted, which was the {record['kind']} {origin.name} of "
            f"{listing(model.species)} with {listing(model.names)}. Pass that one."
        )
    return model


def options_record(study: Study) -> dict[str, object]:
    """The options with every automatic choice written out, so that a later release makes the same ones."""
    options: dict[str, Any] = {
        name: value for name, value in study.options.items() if name != "noise" and value is not None
    }
    observe: dict[str, object] = dict.fromkeys(study.model.species)
    for channel in study.channels:
        fields = {field.name: getattr(channel, field.name) for field in dataclasses.fields(Observed)}
        observe[channel.name] = fields | ({"of": _FUNCTION} if callable(channel.of) else {})
    options["observe"] = {name: observe[name] for name in (*(c.name for c in study.channels), *observe)}
    options["absent"] = {series.name: series.absent for series in study.series if series.absent}
    options["priors"] = {name: _prior_record(prior) for name, _, prior in study.unknowns.priors[::-1]}
    options["rtol"] = float(study.packed.settings.rtol)
    if "solver" in options:
        solver = study.packed.settings.solver
        options["solver"] = solver_name(solver) or _stand_in(solver)
    if "events" in options:
        options["events"] = {series.name: _events_record(series.model) for series in study.series}
    for name in ("separate", "shared", "fixed"):
        if name in options and not isinstance(options[name], Mapping):
            options[name] = as_names(options[name])
    return options


def _stand_in(solver: Solver) -> str:
    """A solver of the user's own making is code, so a file names ours of the same kind."""
    return STIFF if is_implicit(solver) else EXPLICIT


def notes_record(study: Study) -> list[str]:
    solver = study.packed.settings.solver
    if solver_name(solver):
        return study.notes
    return [
        *study.notes,
        f"The estimates were made with a solver of your own ({type(solver).__name__}), which a file cannot "
        f'hold. Further runs use solver="{_stand_in(solver)}" at the same tolerance.',
    ]


def _prior_record(prior: Prior) -> object:
    return priors.text_form(prior) or [priors.describe(prior), *priors.support(prior)]


def _events_record(model: Model) -> list[object]:
    events = model.drivers.events.listed(model.species, model.names) if model.drivers.events else []
    return [[event.time, event.add, event.multiply] for event in events]


def restore_options(
    record: Mapping[str, Any], model: Model, observe: Observe, given_priors: Mapping[str, PriorLike]
) -> StudyOptions:
    options = dict(record)

    def observed(name: str, fields: dict[str, Any] | None) -> Observed | None:
        if fields is not None and fields["of"] == _FUNCTION:
            fields = fields | {
                "of": getattr(observe.get(name), "of", None) or Missing(f"The quantity {name}", "observe")
            }
        return None if fields is None else Observed(**fields)

    def prior(name: str, saved: Any) -> PriorLike:
        if isinstance(saved, str):
            return saved
        return given_priors.get(name) or priors.UnsavedPrior(saved[0], _tuples(saved[1]), _tuples(saved[2]))

    options["observe"] = {name: observed(name, fields) for name, fields in record["observe"].items()}
    options["priors"] = {name: prior(name, saved) for name, saved in record["priors"].items()}
    if "events" in record:
        waiting = [trigger.event(model.species) for trigger in model.spec.triggers]
        options["events"] = {
            series: [*(Event(*event) for event in events), *waiting]
            for series, events in record["events"].items()
        }
    return cast(StudyOptions, options)
