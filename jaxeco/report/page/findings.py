"""The sections of the report that give a fit's results, and the checks on them."""

import math
from collections.abc import Callable, Iterable
from html import escape

import numpy as np

from jaxeco.analysis.large.growth import is_linear
from jaxeco.checks.consequences import Outlook
from jaxeco.core.errors import JaxecoError, unsaid
from jaxeco.core.results.presentation import Table
from jaxeco.core.results.result import Result
from jaxeco.inference.base_result import InferenceResult
from jaxeco.inference.posterior import Posterior
from jaxeco.report.markup import html_table, paragraphs, parts_html, warned, warnings_in
from jaxeco.report.page.figures import Figures

_MOST_SPECIES = 6  # for the search of all equilibria in every draw
_MOST_SERIES, _STABILITY_DRAWS = 4, 200  # in that search, whose time grows with both
_MOST_FIXED = 40  # values that are listed, since a fixed matrix would fill the page


def attempt(make: Callable[[], str]) -> str:
    """A part of the page, with its warnings; or why there is none."""
    with unsaid() as messages:
        try:
            html = make()
        except JaxecoError as error:
            html = paragraphs([f"Not available: {error}"], "small")
    return warned(html, messages)


def verdict(result: InferenceResult, sections: Iterable[tuple[str, str]]) -> str:
    """With the warnings of the fit, and of every section."""
    listed = {message: message for message in result.warnings}
    for title, html in sections:
        for message in warnings_in(html):
            listed.setdefault(message, f"{title}: {message}")
    messages = list(listed.values())
    if not result.converged:
        kind, words = "failed", "Do not use these estimates: the fit did not converge."
    elif messages:
        noun = "warnings" if len(messages) > 1 else "warning"
        kind, words = "caution", f"Converged, with {len(messages)} {noun} to weigh before using it."
    else:
        kind, words = "", "Converged, and the automatic checks found no problem."
    items = "".join(f"<li>{escape(message)}</li>" for message in messages)
    bullets = f"<ul>{items}</ul>" if items else ""
    return f'<div class="verdict {kind}"><p><strong>{words}</strong></p>{bullets}</div>'


def estimates(result: InferenceResult) -> str:
    fixed = [f"Fixed: {name} = {value}" for name, value in result.held_values()[:_MOST_FIXED]]
    return html_table(result.table(digits=4)) + paragraphs(
        [*result.table_notes(), *result.prior_lines(), *fixed], "small"
    )


def phase(result: InferenceResult, figures: Figures) -> str:
    caption = (
        "The median path of the fitted model, with one species set against another. Counts are shown for the "
        "censuses at which all those species were counted."
    )
    html = attempt(lambda: figures.html(result, "phase", caption, kind="phase"))
    return html if len(result.model.species) > 1 else ""


def terms(result: InferenceResult, figures: Figures) -> str:
    return "".join(
        parts_html(term.parts())
        + figures.html(term, f"term {title}", f"The curve that was learned for {title}.")
        for title, term in result.learned_terms.items()
    )


def matrices(result: InferenceResult, figures: Figures) -> str:
    layout, parts = result.model.layout, []
    for name in (name for name in result.matrices if len(layout.shape_of(name)) == 2):
        series = next(iter(result.models)) if result.study.unknowns.varies(name) else None
        matrix = result.matrix(name, series=series)
        caption = f"The estimates of {name}{f' in series {series}' if series else ''}, by row and column."
        parts.append(parts_html(matrix.parts()) + figures.html(matrix, f"matrix {name}", caption))
    return "".join(parts)


def effects(result: InferenceResult, figures: Figures) -> str:
    design, parts = result.study.design, []
    if design is not None and design.treatments:
        caption = "Each parameter against its treatment, in a typical unit and in a new one."
        parts.append(attempt(lambda: figures.html(result, "effects", caption, kind="effects", log=False)))
    if result.study.own_values:
        caption = "Each group's own value. One with few counts is drawn towards the others."
        parts.append(attempt(lambda: figures.html(result, "groups", caption, kind="groups")))
    return "".join(parts)


def derived(result: InferenceResult, figures: Figures) -> str:
    """The table of estimates has their numbers."""
    if (found := result.derived) is None:
        return ""
    caption = "The derived quantities through time, with their 95% intervals."
    return warned(figures.html(found, "derived", caption) if found.times else "", found.warnings)


def parameters(result: InferenceResult, figures: Figures) -> str:
    against = "Each prior against its posterior. Where the two look alike, the counts have added little."
    together = "Draws of the parameters, two at a time. A narrow diagonal cloud shows two that trade off."
    parts = [attempt(lambda: figures.html(result, "pairs", together, kind="pairs", log=False))]
    if isinstance(result, Posterior):
        parts.insert(0, attempt(lambda: figures.html(result, "priors", against, kind="priors", log=False)))
    return "".join(parts)


def diagnostics(result: InferenceResult, figures: Figures) -> str:
    residuals = result.residuals()
    caption = "How far each count lies from the model, in standard deviations. There should be no pattern."
    parts = [
        html_table(Table(*residuals.summary_rows(), digits=2)),
        figures.html(residuals, "residuals", caption),
    ]
    if isinstance(result, Posterior):
        caption = "The chains' draws in order. They should overlap, and show no trend."
        parts += [figures.html(result, "trace", caption, kind="trace"), attempt(lambda: _check(result))]
    return "".join(parts)


def _check(result: InferenceResult) -> str:
    legend = "Predictive check: p is the share of simulated data sets whose statistic exceeds the real one."
    return parts_html(result.check().parts()) + paragraphs([legend], "small")


def identifiability(result: InferenceResult, figures: Figures) -> str:
    found = result.identifiability
    source = "The data and priors" if result.prior_lines() else "The data"
    if not found.ok:
        return warned("", found.warnings) + figures.html(
            found, "identifiability", "Relative standard errors."
        )
    worst = max(
        result.study.tabled(found.precision) or found.precision, key=lambda name: found.precision[name]
    )
    low, high, _ = result.study.packed.transform.take(result.study.names.index(worst))
    if low < 0 < high:
        how = " of its typical size"
    elif high - low < math.inf:
        how = " in its odds between its bounds"
    else:
        how = ""
    return paragraphs(
        [
            f"{source} determine every parameter. The least precise is {worst}, with a relative standard "
            f"error of {found.precision[worst]:.0%}{how}."
        ]
    )


def _of_many(result: InferenceResult, figures: Figures) -> str:
    """The growth of a linear model of stages, and else the one equilibrium that a run leads to."""
    series = next(iter(result.models)) if result.varying_parameters() else None
    model = result.model if series is None else result.models[series]
    means = {
        name: float(np.mean(curve.values)) for name, curve in model.curves().items() if np.ptp(curve.values)
    }
    held = [f"With {name} held at {mean:.3g}, the mean of its readings." for name, mean in means.items()]
    lead = paragraphs([f"Series {series}:"] * bool(series) + held)
    if is_linear(result.model):
        growth = result.asymptotic_growth(series=series, change=means, draws=_STABILITY_DRAWS)
        caption = "The stable structure and the reproductive values, with 90% intervals."
        return lead + parts_html(growth.parts()) + figures.html(growth, "growth", caption)
    found = result.resilience(series=series, change=means, draws=_STABILITY_DRAWS)
    caption = "The equilibrium, and how far it moves when one species is added at a steady rate."
    return lead + parts_html(found.parts()) + figures.html(found, "resilience", caption)


def stability(result: InferenceResult, figures: Figures) -> str:
    if len(result.model.species) > _MOST_SPECIES or (result.model.species.arrays and not result.model.period):
        return _of_many(result, figures)
    varying = result.varying_parameters()
    parts = []
    for series in list(result.models)[:_MOST_SERIES] if varying else [None]:
        outlook = result.stability(series=series, draws=_STABILITY_DRAWS)
        assert isinstance(outlook, Outlook)
        lead = " ".join([f"Series {series}:" if varying else "", *outlook.findings]).strip()
        parts.append(
            paragraphs([lead]) + "".join(map(html_table, outlook.tables())) + paragraphs(outlook.notes)
        )
    remark = (
        f"Probabilities, and medians with 90% intervals, over {_STABILITY_DRAWS} draws of the parameters."
    )
    if result.model.period is not None:
        remark += " Abundances are those at the start of the year."
    if result.model.spec.draws:
        remark += " They are of the deterministic skeleton."
    if varying and len(result.models) > _MOST_SERIES:
        remark += f" Only the first {_MOST_SERIES} series are shown."
    return "".join(parts) + paragraphs([remark], "small")


def extra(title: str, result: Result, figures: Figures) -> str:
    body = warned(parts_html(result.parts()), result.raised)
    return body + attempt(lambda: figures.html(result, title.lower(), title))
