"""The report: one HTML file with its figures inside, no scripts, and every name from a user escaped."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape

from jaxeco.core.errors import JaxecoError, JaxecoWarning, ModelError
from jaxeco.core.files import FilePath, atomic
from jaxeco.core.result import Result, cell
from jaxeco.core.version import __version__
from jaxeco.inference.base_result import InferenceResult
from jaxeco.inference.posterior import Posterior
from jaxeco.report.canvas import style

_MOST_ROWS = 300
_MOST_SPECIES = 6  # for the search of all equilibria in every draw
_POLICY = "default-src 'none';img-src data:;style-src 'unsafe-inline'"
_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1c1c1c;background:#fff}
body{max-width:56rem;margin:2rem auto;padding:0 1rem}
h1{font-size:1.6rem;margin-bottom:.2rem}h2{font-size:1.2rem;margin-top:2.2rem;border-bottom:1px solid #ddd}
h1,p,li{overflow-wrap:anywhere}img{max-width:100%}pre,.wide{overflow-x:auto}pre{font-size:.85rem}
table{border-collapse:collapse;font-variant-numeric:tabular-nums;font-size:.92rem;margin:.6rem 0}
th,td{padding:.2rem .7rem;text-align:right;border-bottom:1px solid #e6e6e6;white-space:nowrap}
.text{text-align:left}
.verdict{padding:.3rem 1rem;border-left:5px solid #009E73;background:#eef8f4;margin:1rem 0}
.caution{border-color:#E69F00;background:#fdf6e6}.failed{border-color:#D55E00;background:#fdeee6}.small{color:#555;font-size:.9rem}
"""


def _paragraphs(lines: Iterable[str], kind: str = "") -> str:
    return "".join(f'<p class="{kind}">{escape(line)}</p>' for line in lines)


def _table(header: Sequence[str], rows: Sequence[Sequence[object]], digits: int = 4) -> str:
    kinds = ["text" if all(isinstance(row[i], str) for row in rows) else "" for i in range(len(header))]

    def line(tag: str, values: Sequence[object]) -> str:
        cells = (
            f'<{tag} class="{kind}">{escape(cell(value, digits))}</{tag}>'
            for kind, value in zip(kinds, values, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    more = _paragraphs([f"The first {_MOST_ROWS} of {len(rows)} rows."] * (len(rows) > _MOST_ROWS), "small")
    body = "".join(line("td", row) for row in rows[:_MOST_ROWS])
    return f'<div class="wide"><table>{line("th", header)}{body}</table></div>{more}'


def _image(result: Result, description: str, also: FilePath | None = None, **options: object) -> str:
    figure, buffer = result.plot(None, **options), io.BytesIO()
    with style():
        figure.savefig(buffer, format="png", dpi=120)
    if figure.canvas.manager is not None:
        import matplotlib.pyplot as plt

        plt.close(figure)
    if also is not None:
        with atomic(also) as draft:
            draft.write_bytes(buffer.getvalue())
    return (
        f'<img alt="{escape(description)}" '
        f'src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
    )


def _attempt(make: Callable[[], str]) -> str:
    """A part of the page, with its warnings; or why there is none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxecoWarning)
        try:
            html = make()
        except JaxecoError as error:
            return _paragraphs([f"Not available: {error}"], "small")
    return html + _paragraphs(
        dict.fromkeys(str(one.message) for one in caught if one.category is JaxecoWarning), "small"
    )


def _verdict(result: InferenceResult) -> str:
    messages = result.warnings
    if not result.converged:
        kind, words = "failed", "Do not use these estimates: the fit did not converge."
    elif messages:
        kind, words = (
            "caution",
            f"Converged, with {len(messages)} warning{'s' * (len(messages) > 1)} to weigh before using it.",
        )
    else:
        kind, words = "", "Converged, and the automatic checks found no problem."
    items = "".join(f"<li>{escape(message)}</li>" for message in messages)
    return (
        '<div class="verdict '
        f'{kind}"><p><strong>{words}</strong></p>{f"<ul>{items}</ul>" * bool(items)}</div>'
    )


def _estimates(result: InferenceResult) -> str:
    priors = {} if isinstance(result, Posterior) else getattr(result, "priors", {})
    fixed = [f"Fixed: {name} = {value:.6g}" for name, value in list(result.fixed.items())[:40]]
    return _table(*result.summary_rows()) + _paragraphs(
        [*(f"Prior: {name} ~ {text}" for name, text in priors.items()), *fixed], "small"
    )


def _diagnostics(result: InferenceResult) -> str:
    residuals = result.residuals()
    parts = [
        _table(*residuals.summary_rows(), digits=2),
        _image(residuals, "Residuals and their autocorrelation"),
    ]
    if isinstance(result, Posterior):
        parts += [
            _image(result, "The chains' draws in order", kind="trace"),
            _attempt(lambda: _check(result)),
        ]
    return "".join(parts)


def _check(result: InferenceResult) -> str:
    check = result.check()
    lead = "Predictive check: p is the share of simulated data sets whose statistic exceeds the real one."
    return _paragraphs([lead, *check.warnings]) + _table(
        list(check.statistics[0]), [list(row.values()) for row in check.statistics], 3
    )


def _identifiability(result: InferenceResult) -> str:
    found = result.identifiability
    source = (
        "The data and priors"
        if not isinstance(result, Posterior) and getattr(result, "priors", None)
        else "The data"
    )
    if not found.ok:
        return _paragraphs(found.warnings) + _image(found, "Relative standard errors")
    worst = max(found.precision, key=lambda name: found.precision[name])
    return _paragraphs(
        [
            f"{source} determine every parameter. The least precise is {worst}, with a relative standard "
            f"error of {found.precision[worst]:.0%}."
        ]
    )


def _stability(result: InferenceResult) -> str:
    if len(result.model.species) > _MOST_SPECIES:
        raise ModelError(
            f"the report analyses up to {_MOST_SPECIES} species. Call stability() on the result."
        )
    varying = result.varying_parameters()
    parts = []
    for series in list(result.models)[:4] if varying else [None]:
        outlook = result.stability(series=series, draws=200)
        lead = " ".join([f"Series {series}:" * bool(varying), *outlook.findings]).strip()
        parts.append(_paragraphs([lead]) + _table(*outlook.summary_rows(), digits=3))
    remark = "Probabilities, and medians with 90% intervals, over 200 draws of the parameters."
    remark += " They are of the deterministic skeleton." * bool(result.model.spec.draws)
    return "".join(parts) + _paragraphs(
        [remark + " Only the first 4 series are shown." * (bool(varying) and len(result.models) > 4)], "small"
    )


def _provenance(result: InferenceResult) -> str:
    origin = result.model.spec.origin
    lines = [
        *result.notes,
        *result.data.notes,
        f"Data: {result.data.source or 'a table'}. Seed {result.seed}. Page written by jaxeco {__version__}.",
    ]
    return _paragraphs(lines, "small") + (
        f"<pre>{escape(origin.text)}</pre>" if origin.kind == "toml" else ""
    )


def _extra(title: str, result: Result) -> str:
    body = (
        _table(*result.summary_rows())
        if hasattr(result, "summary_rows")
        else f"<pre>{escape(str(result))}</pre>"
    )
    return body + _image(result, title)


def write_report(
    result: InferenceResult,
    path: FilePath,
    *,
    extras: Mapping[str, Result] | None = None,
    plot: FilePath | None = None,
) -> None:
    """Write a fit or a posterior as one self-contained HTML page.

    Args:
        extras: further results to add, by title, such as {"Profiles": fit.profile()}.
        plot: where to save the PNG of data and fit as well.
    """
    if not isinstance(result, InferenceResult):
        raise ModelError(f"A report needs a result of je.fit or je.sample, not a {type(result).__name__}.")
    sections = {
        "Data and fit": _attempt(lambda: _image(result, "The counts and the fitted model", plot)),
        "Estimates": _estimates(result),
        "Diagnostics": _diagnostics(result),
        "Identifiability": _identifiability(result),
        "Stability": _attempt(lambda: _stability(result)),
        **{title[:1].upper() + title[1:]: _extra(title, extra) for title, extra in (extras or {}).items()},
        "How this was made": _provenance(result),
    }
    title = escape(result.model.name)
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}: jaxeco report</title><style>{_STYLE}</style></head><body><h1>{title}</h1>"
        f"{_verdict(result)}{_paragraphs(result.overview())}"
        + "".join(f"\n<h2>{escape(name)}</h2>{html}" for name, html in sections.items())
        + "</body></html>\n"
    )
    with atomic(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
