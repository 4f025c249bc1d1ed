"""What every result shares: the parts from which its text and HTML are made, plain data, and a plot."""

import math
import pickle
from collections.abc import Iterable, Mapping
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import ModelError
from jaxeco.core.files import FilePath
from jaxeco.core.results.diagnostics import Diagnostic
from jaxeco.core.results.presentation import Part
from jaxeco.core.runtime import uncollected

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def from_above(module: str) -> ModuleType:
    """A module of the report, which no result imports until it is drawn or shown."""
    with uncollected():
        return import_module(f"jaxeco.report.{module}")


class Result:
    """Subclasses define `_parts`, and `_fields` unless those are their attributes.

    Dataclasses among them pass `repr=False`.
    """

    _raised: tuple[str, ...] = ()

    @property
    def raised(self) -> tuple[str, ...]:
        """The messages of the Python warnings that were raised while it was made."""
        return self._raised

    def _parts(self) -> Iterable[Part]:
        raise NotImplementedError

    def _fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def parts(self) -> list[Part]:
        """The lines, tables and warnings that the result shows, in order."""
        return list(self._parts())

    def to_dict(self) -> dict[str, Any]:
        """The result as dicts, lists, numbers and arrays."""
        return self._fields()

    def __str__(self) -> str:
        return "\n".join(map(str, self.parts())).rstrip("\n")

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return from_above("notebook").result_html(self)

    @checked
    def plot(self, path: FilePath | None = None, **options: object) -> "Figure":
        """Draw the result, and return the matplotlib figure.

        Args:
            path: where to save it as well, in the format of its ending.
            options: those of this kind of plot, such as `log=True`. A wrong one gets a list of them.
        """
        return from_above("plots").draw(self, path=path, **options)


class Diagnosed(Result):
    """A result that is checked. Whatever `_diagnose` finds is in its text, its HTML and its plain data."""

    def _diagnose(self) -> Iterable[Diagnostic]:
        raise NotImplementedError

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Every reason to distrust this result, each with a `code` and a `message`."""
        return list(self._diagnose())

    @property
    def warnings(self) -> list[str]:
        """The messages of the diagnostics."""
        return [diagnostic.message for diagnostic in self.diagnostics]

    def parts(self) -> list[Part]:
        """The lines, tables and warnings that the result shows, in order."""
        return [*super().parts(), *self.diagnostics]

    def to_dict(self) -> dict[str, Any]:
        """The result as dicts, lists, numbers and arrays."""
        found = [{"code": code.value, "message": message} for code, message in self.diagnostics]
        return super().to_dict() | {"warnings": [one["message"] for one in found], "diagnostics": found}


def plain(value: object) -> object:
    """A value that strict JSON can hold: NaN and infinity become None, complex numbers real and imag."""
    if isinstance(value, Result):
        return plain(value.to_dict())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return {"real": plain(value.real), "imag": plain(value.imag)}
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def if_portable(part: object) -> object:
    """None for a part of a result that cannot be pickled, as one that holds a lambda cannot."""
    try:
        pickle.dumps(part)
    except (pickle.PicklingError, AttributeError, ModelError):
        return None
    return part
