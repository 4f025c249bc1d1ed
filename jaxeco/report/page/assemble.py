"""`write_report`: the sections in order, in one page."""

from collections.abc import Mapping
from html import escape
from pathlib import Path

from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import ModelError
from jaxeco.core.files import FilePath, atomic
from jaxeco.core.results.result import Result
from jaxeco.inference.base_result import InferenceResult
from jaxeco.report.markup import paragraphs
from jaxeco.report.page import earlier, findings, method
from jaxeco.report.page.figures import Figures, checked_format
from jaxeco.report.page.repeating import Step, python_step, repeating
from jaxeco.report.page.style import STYLE

_POLICY = "default-src 'none';img-src data:;style-src 'unsafe-inline'"
_FIT = (
    "The counts, the fitted model's median, and the bands that hold the model and new counts 9 times in 10."
)


@checked
def write_report(
    result: InferenceResult,
    path: FilePath,
    *,
    extras: Mapping[str, Result] | None = None,
    plot: FilePath | None = None,
    figures: str | None = None,
    log: bool | None = None,
    keep: FilePath | None = None,
    against: str | None = None,
) -> None:
    """Write a fit or a posterior as one self-contained HTML page.

    Args:
        result: a fit or a posterior.
        path: the HTML file to write.
        extras: further results to add, by title, such as {"Profiles": fit.profile()}.
        plot: where to save the PNG of data and fit as well.
        figures: "svg", "pdf" or "png", to save each figure too; for `report.html`, in `report_figures`.
        log: draw abundances on a log axis; by default, if the report in `keep` did.
        keep: an earlier report of this result, such as `path` itself, whose extras are to stay.
        against: a column to draw the counts and the fit against, in place of the time.

    Examples:
        >>> counts = je.simulate_counts("ricker", np.arange(20), seed=1)
        >>> je.write_report(je.fit("ricker", counts), "report.html")
    """
    if not isinstance(result, InferenceResult):
        raise ModelError(f"A report needs a result of je.fit or je.sample, not a {type(result).__name__}.")
    titled = {name[:1].upper() + name[1:]: extra for name, extra in (extras or {}).items()}
    step = python_step(result, titled, {"figures": figures, "log": log, "against": against})
    write_page(result, path, titled, step, plot=plot, figures=figures, log=log, keep=keep, against=against)


def write_page(
    result: InferenceResult,
    path: FilePath,
    extras: Mapping[str, Result],
    step: Step,
    *,
    figures: str | None,
    log: bool | None,
    plot: FilePath | None = None,
    keep: FilePath | None = None,
    against: str | None = None,
) -> None:
    """As `write_report`, where `step` says how the extras were asked for."""
    log = (keep is not None and earlier.was_logarithmic(result, Path(keep))) if log is None else log
    drawn = Figures(figure_folder(path), checked_format(figures), log)
    added = {} if keep is None else earlier.added_sections(result, Path(keep))
    added |= {title: findings.extra(title, extra, drawn) for title, extra in extras.items()}
    steps = [] if keep is None else earlier.steps_taken(result, Path(keep))
    steps = [*(one for one in steps if one != step), step]
    standard = {
        "Model": method.model_section(result),
        "Data and fit": findings.attempt(lambda: drawn.html(result, "fit", _FIT, plot, against=against)),
        "Phase portrait": findings.phase(result, drawn),
        "Learned terms": findings.attempt(lambda: findings.terms(result, drawn)),
        "Estimates": findings.estimates(result) + findings.parameters(result, drawn),
        "Matrices": findings.attempt(lambda: findings.matrices(result, drawn)),
        "Effects": findings.effects(result, drawn),
        "Derived quantities": findings.attempt(lambda: findings.derived(result, drawn)),
        "Diagnostics": findings.attempt(lambda: findings.diagnostics(result, drawn)),
        "Identifiability": findings.attempt(lambda: findings.identifiability(result, drawn)),
        earlier.LAST_STANDARD: findings.attempt(lambda: findings.stability(result, drawn)),
    }
    closing = earlier.CLOSING, method.method_section(result, repeating(result, steps, list(added)))
    sections = [*standard.items(), *added.items(), closing]
    title = escape(result.model.name)
    marks = (earlier.LOG_MARK if log else "") + earlier.steps_mark(steps)
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}: jaxeco report</title><style>{STYLE}</style></head><body>{marks}"
        f"<h1>{title}</h1>{findings.verdict(result, sections)}{paragraphs(result.overview())}"
        + "".join(f"\n<h2>{escape(name)}</h2>{html}" for name, html in sections if html)
        + "</body></html>\n"
    )
    with atomic(path) as draft:
        draft.write_text(earlier.sealed(page), encoding="utf-8", errors="replace")


def figure_folder(report: FilePath) -> Path:
    return Path(report).with_name(f"{Path(report).stem}_figures")
