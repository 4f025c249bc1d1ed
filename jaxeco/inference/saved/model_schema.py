"""A model as a saved file holds it. Functions are never stored: they are checked when passed in again."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco.core.axes.axis import restored_shape, shape_record
from jaxeco.core.axes.species import Species
from jaxeco.core.drivers import Curve, Drivers
from jaxeco.core.errors import ModelError, listing
from jaxeco.core.events import Condition, Events, Trigger
from jaxeco.core.formulas.given import PythonFormula, as_formula
from jaxeco.core.kinds import DDE, ODE, Map
from jaxeco.core.model import Model
from jaxeco.core.program.frozen import Missing
from jaxeco.core.spec import Origin, Spec
from jaxeco.core.terms.unknown import Unknown
from jaxeco.inference.saved.formulas import formula_record, restored
from jaxeco.models.lookup import rebuild

_KINDS: dict[str, type[Model]] = {"ODE": ODE, "DDE": DDE, "Map": Map}

# The format's own list of a spec's plain fields, each with its value in a file that was written before it.
# A field that `Spec` gains or loses changes no file unless it is entered here, with a new format.
PLAIN_FIELDS: dict[str, object] = {
    "species": (),
    "shapes": (),
    "bounds": (),
    "priors": (),
    "covariates": (),
    "stepwise": (),
    "delays": (),
    "step_length": None,
    "program": "",
    "uses_time": False,
    "vanishing": (),
    "log_scale": (),
    "signed": (),
    "period": None,
    "recurring": (),
    "most_periods": 64,
    "draws": (),
    "memory": 0,
    "changing": (),
    "changing_events": "",
    "records": (),
    "derived": (),
    "extra_likelihood": "",
}


def as_tuples(value: Any) -> Any:
    """JSON's lists, at any depth."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def model_record(model: Model) -> dict[str, object]:
    spec = model.spec
    fields = {name: getattr(spec, name) for name in PLAIN_FIELDS} | {
        "function": None,
        "history": spec.history is not None,
        "origin": [
            spec.origin.kind,
            spec.origin.name,
            spec.origin.text,
            spec.origin.meanings,
            spec.origin.tables,
        ],
        "labels": {
            kind: [(name, shape_record(shape)) for name, shape in pairs]
            for kind, pairs in (
                ("species", spec.species.shapes.items()),
                ("shapes", spec.shapes),
                ("record_shapes", spec.record_shapes),
            )
        },
        "triggers": [trigger[1:] for trigger in spec.triggers],
        "terms": [(name, dataclasses.asdict(term)) for name, term in spec.terms],
        "starts": [(name, formula_record(formula)) for name, formula in spec.starts],
    }
    kind = next(name for name, kind in _KINDS.items() if isinstance(model, kind))
    return {"kind": kind, "spec": fields, "vector": model.vector, "drivers": model.drivers[:3]}


def restore_model(record: Mapping[str, Any], given: Model | None) -> Model:
    """With the functions of the `given` model, or of the one that its origin rebuilds, or else with none."""
    saved = {name: as_tuples(value) for name, value in record["spec"].items()}
    origin = Origin(*saved["origin"])
    source = given if given is not None or origin.kind == "python" else rebuild(origin)
    missing = Missing(f"The model {origin.name}", "model")
    plain: dict[str, Any] = {name: saved.get(name, default) for name, default in PLAIN_FIELDS.items()}
    plain["species"] = [(name, ()) for name in plain["species"]]
    for kind, pairs in saved.get("labels", {}).items():
        plain[kind] = tuple((name, restored_shape(shape)) for name, shape in pairs)
    plain["species"] = Species.of(dict(plain["species"]))
    if source is not None:
        plain["records"], plain["record_shapes"] = source.spec.records, source.spec.record_shapes
    spec = Spec(
        **plain,
        origin=origin,
        function=missing if source is None else source.spec.function,
        history=((source and source.spec.history) or missing) if saved["history"] else None,
        triggers=_triggers(saved.get("triggers", ()), source, origin.name),
        terms=tuple((name, Unknown(**fields)) for name, fields in saved.get("terms", ())),
    )
    own, starts = dict(source.spec.starts) if source else {}, []
    for name, formula in saved.get("starts", ()):
        again = own.get(name) if isinstance(own.get(name), PythonFormula) else None
        given_again = restored(formula, again, f"The formula for {name}", "model")
        starts.append(
            (name, as_formula(given_again, spec.layout.shapes, name, fills=spec.layout.shape_of(name)))
        )
    spec = dataclasses.replace(spec, starts=tuple(starts))
    vector = np.array(record["vector"], dtype=float)
    model = _KINDS[record["kind"]].tree_unflatten(spec, (vector, _drivers(*record["drivers"])))
    if source is not None and not _are_alike(source, model):
        raise ModelError(
            f"This is not the model that was fitted, which was the {record['kind']} {origin.name} of "
            f"{listing(model.species)} with {listing(model.names)}. Pass that one."
        )
    return model


def _triggers(amounts: Sequence[Any], source: Model | None, name: str) -> tuple[Trigger, ...]:
    conditions = [] if source is None else _conditions_for(amounts, source.spec.triggers)
    if len(conditions) != len(amounts):
        conditions = [Missing(f"An event of {name}, which a model must bring with it,", "model")] * len(
            amounts
        )
    return tuple(Trigger(when, *own) for when, own in zip(conditions, amounts, strict=True))


def _conditions_for(amounts: Sequence[object], triggers: Sequence[Trigger]) -> list[Condition]:
    """The conditions of these events, in the order in which the file lists what they do."""
    places = [amounts.index(trigger[1:]) if trigger[1:] in amounts else 0 for trigger in triggers]
    return [triggers[i].when for i in np.argsort(places, kind="stable")]


def _drivers(
    covariates: Sequence[Any], events: Sequence[Any] | None, history: Sequence[Any] | None
) -> Drivers:
    def curves(pairs: Sequence[Sequence[list[float]] | None]) -> tuple[Any, ...]:
        return tuple(None if pair is None else Curve(*map(np.array, pair)) for pair in pairs)

    timed = Events(*(np.array(part) for part in events if part is not None)) if events else None
    return Drivers(curves(covariates), timed, curves(history) if history else None)


def _are_alike(source: Model, saved: Model) -> bool:
    """In their names and shapes. `sameness.py` goes on to what they compute."""
    return (
        type(source) is type(saved)
        and (source.species, set(source.names)) == (saved.species, set(saved.names))
        and set(source.delays) == set(saved.delays)
        and set(source.spec.covariates) <= set(saved.spec.covariates)
        and dict(_shapes(source)) == dict(_shapes(saved))
    )


def _shapes(model: Model) -> list[tuple[str, Unknown]]:
    """Of its unknown functions. The size is only a first guess."""
    return [(name, dataclasses.replace(term, size=1.0)) for name, term in model.spec.terms]
