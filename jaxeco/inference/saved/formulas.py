"""Formulas as a saved file holds them: their text, or for a Python function only the names that it reads."""

from collections.abc import Mapping
from typing import cast

from jaxeco.core.formulas.given import Formula, FormulaLike, PythonFormula
from jaxeco.core.program.frozen import Missing


def formula_record(formula: Formula) -> str | dict[str, object]:
    return {"python": True, "reads": formula.names} if isinstance(formula, PythonFormula) else formula.text


def is_function(saved: object) -> bool:
    return isinstance(saved, Mapping) and saved.get("python") is True


def restored(saved: object, given: object, what: str, argument: str) -> FormulaLike:
    """The saved text; or the function that was `given` again as that `argument`; or else a stand-in."""
    if not is_function(saved):
        return cast(str, saved)
    if callable(given):
        return cast(FormulaLike, given)
    return PythonFormula(
        Missing(what, argument), tuple(cast(Mapping[str, list[str]], saved).get("reads", ()))
    )
