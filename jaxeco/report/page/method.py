"""The sections of the report that say what was done: the model, its parameters, and the method."""

from collections import Counter
from html import escape
from itertools import starmap

import numpy as np

from jaxeco.core.axes.axis import Shape, described
from jaxeco.core.errors import listing
from jaxeco.core.layout import Role
from jaxeco.core.results.presentation import Table
from jaxeco.core.terms.unknown import size_name
from jaxeco.inference.base_result import InferenceResult
from jaxeco.models.descriptions import meanings_of
from jaxeco.report.markup import html_table, paragraphs, typeset
from jaxeco.study.observation.channels import Channel
from jaxeco.study.study import Study


def _meanings(study: Study) -> dict[str, str]:
    """Of the model's parameters and covariates, and of the numbers that a fit adds."""
    model, observation = study.model, study.observation
    told, per = meanings_of(model), "step" if model.step_length else "square root of time"
    meanings = dict.fromkeys(model.delays, "a delay") | {name: text for name, text in told.items() if text}
    meanings |= {size_name(name): f"overall size of {name}" for name, _ in model.spec.terms}
    for block in study.structure.layout.blocks:
        name = block.of[0]
        match block.role:
            case Role.PARAMETER if told.get(name):
                meanings[name] = told[name]
            case Role.INITIAL:
                meanings[block.name] = f"{name} at the start" + (f" ({told[name]})" if told.get(name) else "")
            case Role.DETECTION:
                meanings[block.name] = f"share of {name} that a census sees"
            case Role.INITIAL_SD:
                meanings[block.name] = f"standard deviation of log {name} at the start"
            case Role.EXTRA:
                meanings[block.name] = "a parameter of the other data"
            case Role.PROCESS:
                meanings[block.name] = f"standard deviation of environmental noise in log {name}, per {per}"
            case Role.EFFECT:
                meanings[block.name] = f"effect of {block.of[1]} on {name}"
            case Role.SPREAD:
                meanings[block.name] = f"standard deviation of {name} between groups"
            case Role.GROUP_CORRELATION:
                meanings[block.name] = (
                    f"{name.replace('_', ' ')}correlation of two random effects within {block.of[-1]}"
                )
            case Role.CORRELATION:
                meanings[block.name] = "correlation of the environmental noise in two species"
    for channel, sigma in zip(study.channels, observation.sigma_blocks, strict=True):
        if sigma and (meaning := channel.family.sigma_meaning):
            meanings[sigma.name] = meaning.format("all species" if observation.pooled else channel.name)
    return meanings


def model_section(result: InferenceResult) -> str:
    study, meanings = result.study, _meanings(result.study)
    unknowns, rows, by_array = study.unknowns, [], dict[str, Counter[str]]()
    targets = {one.key.name: one for one in (study.design.targets if study.design else ())}
    for slot, key in enumerate(study.structure.layout.keys):
        if key.block.is_inner:
            continue
        estimated, held = np.count_nonzero(unknowns.slot == slot), unknowns.base[:, slot]
        role = "set for each series" if np.ptp(held) else f"fixed at {held[0]:.6g}"
        if estimated:
            role = "estimated for each series" if estimated > 1 else "estimated"
        elif unknowns.ties is not None and (number := unknowns.ties.chosen[:, slot].max()) >= 0:
            role = f"equal to {unknowns.ties.ties[number].formula.text}"
        if target := targets.get(key.name):
            role += f", with the effects {target.predictor.text} on the {target.link.title} scale"
        whole = key.block.name
        if isinstance(key.block.shape, Shape) and key.block.shape:
            by_array.setdefault(whole, Counter())[role.partition(" at ")[0]] += 1
            rows += [[whole, "", meanings.get(whole, "")]] * (not any(key.element))
        elif whole not in dict(study.model.spec.terms):
            rows.append([key.name, role, meanings.get(whole, "")])
        elif not any(key.element):
            rows.append([whole, "learned" if estimated else "fixed", meanings.get(whole, "")])
    for row in (row for row in rows if row[0] in by_array):
        row[1] = "; ".join(f"{count} {role}" for role, count in by_array[row[0]].items())
    for name, stepwise in zip(study.model.spec.covariates, study.model.spec.stepwise, strict=True):
        how = "held between readings" if stepwise else "interpolated between readings"
        rows.append([name, "covariate", "; ".join(filter(None, [meanings.get(name), how]))])
    remarks = []
    if study.model.period is not None:
        remarks.append(f"The year has a length of {study.model.period:g}.")
    if len(result.models) > 1 and any(model.drivers.events for model in result.models.values()):
        remarks.append("Events may differ between series. Those of one series are shown.")
    glossary = html_table(Table(["name", "role", "meaning"], rows))
    return typeset(result.model) + paragraphs(remarks) + glossary


def _observation(channel: Channel) -> str:
    details = [channel.family.title]
    if channel.of is not None and (channel.tally or channel.of.text != channel.column):
        details.append(f"around {channel.of.text}" + ", summed since the census before" * bool(channel.tally))
    if channel.at:
        details.append(f"{channel.at:.0%} of the way through the step")
    if channel.trials is not None:
        details.append(f"out of {channel.trials}")
    if channel.se:
        details.append(f"with known standard errors from {channel.se}")
    if channel.effort:
        details.append(f"scaled by the effort in {channel.effort}")
    if channel.detection == "estimate":
        details.append("with detection estimated")
    elif channel.detection != 1:
        details.append(f"with a detection of {channel.detection}")
    if channel.limit is not None:
        details.append(f"censored under {channel.limit}")
    return f"{channel.column} ({', '.join(details)})"


def statement(result: InferenceResult) -> str:
    """A paragraph for a paper's methods."""
    study, model = result.study, result.model
    kind = (
        "discrete-time"
        if model.step_length
        else f"{'delay' if model.delays else 'ordinary'} differential equation"
    )
    if model.period is not None:
        kind = f"seasonal {kind}"
    article = "an" if kind.startswith("o") else "a"
    has_events = model.drivers.events is not None or bool(model.spec.triggers)
    events = ", with the events shown above," if has_events else ""
    held = [f"{name} at {value}" for name, value in result.held_values()]
    fixed = f" We fixed {listing(held, 20)}." if held else ""
    if study.other_data is not None:
        fixed += f" The log-likelihood of other data was added, as {study.other_data.formula.text}."
    for one in study.design.targets if study.design else ():
        fixed += f" On the {one.link.title} scale, {one.key.name} followed {one.predictor.text} (as in lme4)."
    for name in study.penalty.shrunk:
        fixed += (
            f" Elements of {name} had a normal prior around 0, whose scale maximised the marginal likelihood."
        )
    for name in study.penalty.learned:
        term = dict(model.spec.terms)[name]
        fixed += f" The function {name} was {term}, with the penalty that maximised the marginal likelihood."
    series = f" in {len(study.series)} series" if len(study.series) > 1 else ""
    species = listing(starmap(described, model.species.shapes.items()))
    return (
        f"We fitted {article} {kind} model of {species}{events} to "
        f"{study.size} counts{series}, using jaxeco {result.version}. The counts, with their noise, were "
        f"of {listing(map(_observation, study.channels))}. {study.engine.statement(study.packed)}{fixed} "
        f"{result.estimation_statement()}"
    )


def method_section(result: InferenceResult, repeating: str) -> str:
    origin = result.model.spec.origin
    notes = [
        *result.notes,
        *result.data.notes,
        f"Data: {result.data.source or 'a table'}. Seed {result.seed}.",
    ]
    file = ""
    if origin.kind == "toml":
        file = f"{paragraphs(['The model file:'])}<pre>{escape(origin.text)}</pre>"
    return paragraphs([statement(result)]) + repeating + paragraphs(notes, "small") + file
