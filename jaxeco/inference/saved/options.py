"""A study's options as a saved file holds them, and back. Functions are passed in again."""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

from jaxeco.core.events import Event
from jaxeco.core.formulas.given import FormulaLike
from jaxeco.core.model import Model
from jaxeco.core.names import as_names
from jaxeco.inference.saved.formulas import formula_record, is_function, restored
from jaxeco.inference.saved.model_schema import as_tuples
from jaxeco.solve.solvers import EXPLICIT, STIFF, Solver, is_implicit, solver_name
from jaxeco.study import priors
from jaxeco.study.observation.channels import Channel, Families, Observe, Observed
from jaxeco.study.observation.own_noise import OwnNoise
from jaxeco.study.parameters.unknowns import Fixed, by_name
from jaxeco.study.priors import Prior, PriorLike
from jaxeco.study.study import Study, StudyOptions


class GivenAgain(NamedTuple):
    """What a file cannot hold."""

    observe: Observe
    priors: Mapping[str, PriorLike]
    noise: Families | None = None
    fixed: Fixed | None = None
    extra_likelihood: FormulaLike | None = None


def _channel_record(channel: Channel) -> dict[str, object]:
    family, plain = channel.family, ("column", "detection", "effort", "se", "limit", "trials", "at")
    own = {"python": True, "support": family.support.name, "has_sigma": bool(family.sigma_meaning)}
    return {name: getattr(channel, name) for name in plain} | {
        "noise": own if isinstance(family, OwnNoise) else family.name,
        "of": channel.of and formula_record(channel.of),
        "per_interval": channel.tally is not None,
    }


def _restored_channel(name: str, fields: Mapping[str, Any], again: GivenAgain) -> Observed:
    how, noise = again.observe.get(name), fields["noise"]
    if is_function(noise):
        given = getattr(how, "noise", None) or (
            again.noise.get(name) if isinstance(again.noise, Mapping) else again.noise
        )
        noise = given if callable(given) else OwnNoise.missing(name, noise["support"], noise["has_sigma"])
    of = restored(fields["of"], getattr(how, "of", None), f"The quantity {name}", "observe")
    return Observed(**{**fields, "of": of, "noise": noise})


def _fixed_record(study: Study) -> dict[str, object]:
    """A function that nothing uses is dropped."""
    formulas, record = study.unknowns.formulas, dict[str, object]()
    for name, value in by_name(study.options.get("fixed")).items():
        if not callable(value) or name in formulas:
            record[name] = formula_record(formulas[name]) if callable(value) else value
    return record


def options_record(study: Study) -> dict[str, object]:
    """The options with every automatic choice written out, so that a later release makes the same ones."""
    options: dict[str, Any] = {
        name: value for name, value in study.options.items() if name != "noise" and value is not None
    }
    observe: dict[str, object] = dict.fromkeys(study.model.species)
    for channel in study.channels:
        observe[channel.name] = _channel_record(channel)
    options["observe"] = {name: observe[name] for name in (*(c.name for c in study.channels), *observe)}
    options["absent"] = {series.name: series.absent for series in study.series if series.absent}
    options["priors"] = {name: _prior_record(prior) for name, _, prior in study.unknowns.priors[::-1]}
    options["rtol"] = float(study.packed.settings.rtol)
    if "solver" in options:
        solver = study.packed.settings.solver
        options["solver"] = solver_name(solver) or _stand_in(solver)
    if "events" in options:
        options["events"] = {series.name: _events_record(series.model) for series in study.series}
    if isinstance(options.get("fixed"), Mapping):
        options["fixed"] = _fixed_record(study)
    if "extra_likelihood" in options and study.other_data:
        options["extra_likelihood"] = formula_record(study.other_data.formula)
    for name in ("separate", "hierarchical", "shared", "fixed", "shrink", "equal"):
        if name in options and not isinstance(options[name], Mapping):
            options[name] = as_names(options[name])
    return options


def _stand_in(solver: Solver) -> str:
    """A solver of the user's own making is code, so a file names ours of the same kind."""
    return STIFF if is_implicit(solver) else EXPLICIT


def notes_record(study: Study) -> list[str]:
    solver = study.packed.settings.solver
    if solver_name(solver):
        return list(study.notes)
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


def restore_options(record: Mapping[str, Any], model: Model, again: GivenAgain) -> StudyOptions:
    options = dict(record)

    def prior(name: str, saved: Any) -> PriorLike:
        if isinstance(saved, str):
            return saved
        return again.priors.get(name) or priors.UnsavedPrior(
            saved[0], as_tuples(saved[1]), as_tuples(saved[2])
        )

    options["observe"] = {
        name: fields and _restored_channel(name, fields, again) for name, fields in record["observe"].items()
    }
    if isinstance(fixed := record.get("fixed"), Mapping):
        given = by_name(again.fixed)
        options["fixed"] = {
            name: restored(saved, given.get(name), f"The formula for {name}", "fixed")
            for name, saved in fixed.items()
        }
    if "extra_likelihood" in record:
        name = "extra_likelihood"
        options[name] = restored(
            record[name], again.extra_likelihood, "The likelihood of the other data", name
        )
    options["priors"] = {name: prior(name, saved) for name, saved in record["priors"].items()}
    if "events" in record:
        waiting = [trigger.event(model.species) for trigger in model.spec.triggers]
        options["events"] = {
            series: [*(Event(*event) for event in events), *waiting]
            for series, events in record["events"].items()
        }
    return cast(StudyOptions, options)
