"""The sections of the report that say what was done: the model, its parameters, and the method."""

from html import escape

import numpy as np

from jaxeco.core.errors import listing
from jaxeco.core.terms.unknown import size_name
from jaxeco.inference.base_result import InferenceResult
from jaxeco.inference.calls import call_text
from jaxeco.inference.posterior import Posterior
from jaxeco.models.descriptions import meanings_of
from jaxeco.report.markup import html_table, paragraphs, typeset
from jaxeco.solve.solvers import EXPLICIT, STIFF, solver_name
from jaxeco.study.observation import Channel
from jaxeco.study.study import Study
from jaxeco.study.unknowns import CORRELATION, sigma_name

_SIGMAS = {
    "lognormal": "standard deviation of the log counts of {}",
    "normal": "standard deviation of the counts of {}",
    "negative_binomial": "overdispersion of the counts of {}: their variance is mean + (sigma × mean)²",
}
_SOLVERS = {
    EXPLICIT: "an adaptive Runge-Kutta method of order 5 (Tsitouras 2011)",
    STIFF: "an adaptive implicit Runge-Kutta method",
}


def _meanings(study: Study) -> dict[str, str]:
    """Of the model's parameters, and of those that a fit adds."""
    model, pooled = study.model, study.structure.pooled
    told, per = meanings_of(model), "step" if model.step_length else "square root of time"
    meanings = dict.fromkeys(model.delays, "a delay") | {name: text for name, text in told.items() if text}
    meanings |= {size_name(name): f"overall size of {name}" for name, _ in model.spec.terms}
    for name in model.species:
        meanings[f"{name}_0"] = f"{name} at the start" + f" ({told.get(name)})" * bool(told.get(name))
        meanings[f"process_{name}"] = f"standard deviation of environmental noise in log {name}, per {per}"
    for channel in study.channels:
        meanings[f"detection_{channel.name}"] = f"share of {channel.name} that a census sees"
        if channel.has_sigma:
            whose = "all species" if pooled else channel.name
            meanings[sigma_name(channel, pooled)] = _SIGMAS[channel.noise].format(whose)
    for name in study.structure.slot_names[len(model.names) :]:
        if name.startswith(CORRELATION):
            meanings[name] = "correlation of the environmental noise in two species"
    return meanings | {name: told[name] for name, _ in model.spec.shapes if told.get(name)}


def model_section(result: InferenceResult) -> str:
    study, meanings = result._study, _meanings(result._study)
    unknowns, rows = study.unknowns, []
    for slot, name in enumerate(study.structure.slot_names):
        estimated, held = np.count_nonzero(unknowns.slot == slot), unknowns.base[:, slot]
        role = "set for each series" if np.ptp(held) else f"fixed at {held[0]:.6g}"
        role = role if not estimated else "estimated" + " for each series" * bool(estimated > 1)
        whole = name.partition("[")[0]
        if whole not in dict(study.model.spec.terms):
            rows.append([name, role, meanings.get(whole, "")])
        elif name.endswith("[0]"):
            rows.append([whole, "learned" if estimated else "fixed", meanings.get(whole, "")])
    for name, stepwise in zip(study.model.spec.covariates, study.model.spec.stepwise, strict=True):
        how = "held between readings" if stepwise else "interpolated between readings"
        rows.append([name, "covariate", "; ".join(filter(None, [meanings.get(name), how]))])
    remarks = [f"The year has a length of {study.model.period or 0:g}."] * (study.model.period is not None)
    if len(result.models) > 1 and any(model.drivers.events for model in result.models.values()):
        remarks.append("Events may differ between series. Those of one series are shown.")
    glossary = html_table(["name", "role", "meaning"], rows)
    return f'{typeset(result.model)}{paragraphs(remarks)}<div class="glossary">{glossary}</div>'


def _observation(channel: Channel) -> str:
    details = [channel.noise.replace("_", " ").replace("poisson", "Poisson")]
    details += [f"with known standard errors from {channel.se}"] * bool(channel.se)
    details += [f"scaled by the effort in {channel.effort}"] * bool(channel.effort)
    details += ["with detection estimated"] * (channel.detection == "estimate")
    details += [f"with a detection of {channel.detection}"] * (channel.detection not in (1, "estimate"))
    details += [f"censored under {channel.limit}"] * (channel.limit is not None)
    return f"{channel.column} ({', '.join(details)})"


def _dynamics(result: InferenceResult) -> str:
    study, settings = result._study, result._study.packed.settings
    if result.particles:
        return (
            "The dynamics were stochastic, and the likelihood was estimated by a bootstrap particle filter "
            f"(Gordon et al. 1993) with {result.particles:,} particles."
        )
    filtering = (
        "The dynamics had environmental noise, and the likelihood was approximated by a Gaussian filter."
    )
    sentences = [filtering if study.structure.filtered else "The dynamics were deterministic."]
    if study.model.step_length is None:
        name = solver_name(settings.solver) or type(settings.solver).__name__
        method = _SOLVERS.get(name, f"diffrax's {name}")
        sentences.append(
            f"The equations were solved by {method}, to a relative tolerance of {settings.rtol:g}."
        )
    return " ".join(sentences)


def _estimation(result: InferenceResult) -> str:
    count = len(result.estimates)
    if isinstance(result, Posterior):
        (chains, draws), plan = result._chains.values.shape[:2], result._chains.plan
        sampler = (
            "particle marginal Metropolis-Hastings (Andrieu et al. 2010)"
            if result.particles
            else "the No-U-Turn sampler (Hoffman and Gelman 2014)"
        )
        return (
            f"The posterior of {count} parameters, under the priors in the table of estimates, was sampled "
            f"by {sampler}. Each of {chains} chains kept {draws:,} draws after {plan['warmup']:,} of "
            "warm-up. Convergence was judged by the rank-normalised R-hat (Vehtari et al. 2021)."
        )
    found = result.to_dict()
    goal = "the mode of the posterior" if found["priors"] else "maximum likelihood"
    how = " through iterated filtering (Ionides et al. 2015)" * bool(result.particles)
    return (
        f"We estimated {count} parameters by {goal}{how}, from {found['starts']} starting points, of which "
        f"{found['starts_at_best']} reached the best optimum. Standard errors come from the curvature "
        "there. The 95% intervals are t intervals, formed on the log scale for a positive parameter and in "
        "log odds between two bounds; those of normal and lognormal noise come from chi-squared."
    )


def statement(result: InferenceResult) -> str:
    """A paragraph for a paper's methods."""
    study, model = result._study, result.model
    kind = (
        "discrete-time"
        if model.step_length
        else f"{'delay' if model.delays else 'ordinary'} differential equation"
    )
    features = ["seasonal"] * (model.period is not None) + [kind]
    kind, has_events = " ".join(features), model.drivers.events is not None or bool(model.spec.triggers)
    events = ", with the events shown above," * has_events
    held = [f"{name} at {value:.6g}" for name, value in result.fixed.items()]
    fixed = f" We fixed {listing(held, 20)}." * bool(held)
    for name in study.roughness:
        term = dict(model.spec.terms)[name]
        fixed += f" The function {name} was {term}, with the penalty that maximised the marginal likelihood."
    series = f" in {len(study.series)} series" * (len(study.series) > 1)
    return (
        f"We fitted a{'n' * (kind[0] == 'o')} {kind} model of {listing(model.species)}{events} to "
        f"{study.size} counts{series}, using jaxeco {result._version}. The counts, with their noise, were "
        f"of {listing(map(_observation, study.channels))}. {_dynamics(result)}{fixed} "
        f"{_estimation(result)}"
    )


def _repeating(result: InferenceResult) -> str:
    lead, call = "To repeat it:", result._call
    if not call:
        lead = "The file does not hold the original call. These are the options that it kept:"
        verb = "sample" if isinstance(result, Posterior) else "fit"
        call = call_text(verb, result.model, result.data, {**result._study.options, "seed": result.seed})
    return f"{paragraphs([lead])}<pre>{escape(call)}</pre>"


def method_section(result: InferenceResult) -> str:
    origin = result.model.spec.origin
    notes = [
        *result.notes,
        *result.data.notes,
        f"Data: {result.data.source or 'a table'}. Seed {result.seed}.",
    ]
    file = f"{paragraphs(['The model file:'])}<pre>{escape(origin.text)}</pre>" * (origin.kind == "toml")
    return paragraphs([statement(result)]) + _repeating(result) + paragraphs(notes, "small") + file
