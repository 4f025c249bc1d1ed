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
from jaxeco.report.page import findings, method
from jaxeco.report.page.earlier import (
    CLOSING,
    LAST_STANDARD,
    LOG_MARK,
    added_sections,
    sealed,
    was_logarithmic,
)
from jaxeco.report.page.figures import Figures, checked_format

_POLICY = "default-src 'none';img-src data:;style-src 'unsafe-inline'"
_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1c1c1c;background:#fff}
body{max-width:56rem;margin:2rem auto;padding:0 1rem}
h1{font-size:1.6rem;margin-bottom:.2rem}h2{font-size:1.2rem;margin-top:2.2rem;border-bottom:1px solid #ddd}
h1,h2,p,li,pre,figcaption{overflow-wrap:anywhere}.wide{overflow-x:auto}math{font-size:1.1em}
pre{font-size:.85rem;white-space:pre-wrap;background:#f5f5f5;padding:.6rem}
figure{margin:1.2rem 0}img{max-width:100%}.small,figcaption{color:#555;font-size:.9rem}
table{border-collapse:collapse;font-variant-numeric:tabular-nums;font-size:.92rem;margin:.6rem 0}
th,td{padding:.2rem .7rem;text-align:right;border-bottom:1px solid #e6e6e6;white-space:nowrap}
.text{text-align:left}.glossary td{white-space:normal;vertical-align:top}
.verdict{padding:.3rem 1rem;border-left:5px solid #009E73;background:#eef8f4;margin:1rem 0}
.caution,.warning{border-color:#E69F00;background:#fdf6e6}.failed{border-color:#D55E00;background:#fdeee6}
@media (max-width:32rem){table{font-size:.78rem}th,td{padding:.2rem .35rem}}
@media print{body{font-size:10pt;max-width:none;margin:0}table,pre,.small,figcaption{font-size:8pt}
th,td{padding:.1rem .4rem}td.text,th{white-space:normal}.wide{overflow:visible}
img{max-height:5in;object-fit:contain}h2{break-after:avoid}figure,tr,.verdict{break-inside:avoid}}
"""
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

    Examples:
        >>> counts = je.simulate_counts("ricker", np.arange(20), seed=1)
        >>> je.write_report(je.fit("ricker", counts), "report.html")
    """
    if not isinstance(result, InferenceResult):
        raise ModelError(f"A report needs a result of je.fit or je.sample, not a {type(result).__name__}.")
    log = (keep is not None and was_logarithmic(result, Path(keep))) if log is None else log
    drawn = Figures(figure_folder(path), checked_format(figures), log)
    added = {} if keep is None else added_sections(result, Path(keep))
    for name, extra in (extras or {}).items():
        title = name[:1].upper() + name[1:]
        added[title] = findings.extra(title, extra, drawn)
    sections = [
        ("Model", method.model_section(result)),
        ("Data and fit", findings.attempt(lambda: drawn.html(result, "fit", _FIT, plot))),
        ("Phase portrait", findings.phase(result, drawn)),
        ("Learned terms", findings.attempt(lambda: findings.terms(result, drawn))),
        ("Estimates", findings.estimates(result) + findings.parameters(result, drawn)),
        ("Diagnostics", findings.attempt(lambda: findings.diagnostics(result, drawn))),
        ("Identifiability", findings.attempt(lambda: findings.identifiability(result, drawn))),
        (LAST_STANDARD, findings.attempt(lambda: findings.stability(result))),
        *added.items(),
        (CLOSING, method.method_section(result)),
    ]
    title = escape(result.model.name)
    log_mark = LOG_MARK if log else ""
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}: jaxeco report</title><style>{_STYLE}</style></head><body>{log_mark}"
        f"<h1>{title}</h1>{findings.verdict(result)}{paragraphs(result.overview())}"
        + "".join(f"\n<h2>{escape(name)}</h2>{html}" for name, html in sections if html)
        + "</body></html>\n"
    )
    with atomic(path) as draft:
        draft.write_text(sealed(page), encoding="utf-8", errors="replace")


def figure_folder(report: FilePath) -> Path:
    return Path(report).with_name(f"{Path(report).stem}_figures")
