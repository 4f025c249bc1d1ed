"""The function behind every result's `.plot()`."""

import inspect
import io
import warnings
from collections.abc import Iterable
from pathlib import Path

from matplotlib.figure import Figure

from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import DataError, ModelError, unknown, warn_of
from jaxeco.core.files import FilePath, atomic
from jaxeco.core.results.result import Result, from_above
from jaxeco.report.canvas import paint, style
from jaxeco.report.lettering import letter, wrap_labels

_PLOTS = {
    "counts": "plot_counts",
    "solve": "plot_solve",
    "analysis": "plot_analysis",
    "decisions": "plot_decisions",
}


@checked
def draw(result: Result, path: FilePath | None = None, **options: object) -> Figure:
    _check_options(result, options)
    with style():
        figure = checked(paint.dispatch(type(result)))(result, **options)
        wrap_labels(figure)
        warn_of(letter(figure))
    if path is not None:
        save(figure, path)
    return figure


def options_of(result: Result) -> list[str] | None:
    """The options of a result's plot; None if it passes any on."""
    _import_plots(result)
    listed = list(inspect.signature(paint.dispatch(type(result))).parameters.values())[1:]
    return None if any(one.kind is one.VAR_KEYWORD for one in listed) else [one.name for one in listed]


def _check_options(result: Result, options: Iterable[str]) -> None:
    valid = options_of(result)
    for name in options:
        if valid is not None and name not in valid:
            raise ModelError(f"In the plot of a {type(result).__name__}: {unknown('option', name, valid)}")


def _import_plots(result: Result) -> None:
    """Only the plots for its own room are imported, since each room is slow to import."""
    room, part = type(result).__module__.split(".")[1:3]
    from_above("plot_inference" if part == "large" else _PLOTS.get(room, "plot_inference"))


def render(figure: Figure, kind: str) -> bytes:
    image = io.BytesIO()
    with style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `letter` has said so, once.
        figure.savefig(image, format=kind, dpi=130)
    return image.getvalue()


def save(figure: Figure, path: FilePath) -> None:
    kind, known = Path(path).suffix[1:].lower() or "png", figure.canvas.get_supported_filetypes()
    if kind not in known:
        raise DataError(unknown("image format", kind, known))
    with atomic(path) as draft:
        draft.write_bytes(render(figure, kind))
