"""What `solver=` takes: "explicit", "stiff", or one of diffrax's solvers or its name.

diffrax is imported only when it is asked for, since that takes a sixth of a short command's time.
"""

import inspect
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from jaxeco.core.errors import ModelError, unknown, warn_of

if TYPE_CHECKING:
    import diffrax

    DiffraxSolver: TypeAlias = diffrax.AbstractSolver[Any]

Solver: TypeAlias = Union[str, "DiffraxSolver"]

EXPLICIT, STIFF = "explicit", "stiff"
SECOND_OPINION = "Dopri5"  # by its name, so that code which is already compiled needs no diffrax


def checked_solver(given: Solver) -> Solver:
    """One of our two words, or a diffrax solver that can control its error on a deterministic model."""
    if isinstance(given, str) and given in (EXPLICIT, STIFF):
        return given
    import diffrax

    solver = _named(given) if isinstance(given, str) else given
    if isinstance(solver, type) and issubclass(solver, diffrax.AbstractSolver):
        raise ModelError(f"{solver.__name__} is a class. Call it: solver=diffrax.{solver.__name__}().")
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ModelError(
            'solver must be "explicit", "stiff" or a diffrax solver such as diffrax.Dopri8(), '
            f"not {given!r:.60}."
        )
    if flaw := _flaw(solver):
        raise ModelError(f"The solver {type(solver).__name__} {flaw} Choose one such as Dopri8 or Kvaerno5.")
    if solver.order(diffrax.ODETerm(lambda t, y, _: y)) == 1:
        message = (
            f"The solver {type(solver).__name__} is of first order, so its errors add up to the square root "
            "of rtol or more. Choose one such as Dopri8 or Kvaerno5."
        )
        warn_of([message])
    return solver


def _flaw(solver: "DiffraxSolver") -> str:
    """Why a solver does not suit, or "" if it does."""
    import diffrax

    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm) and not is_imex(solver):
        return "is for equations of another form, such as stochastic or Hamiltonian ones."
    if isinstance(solver, diffrax.ReversibleHeun | diffrax.LeapfrogMidpoint):
        return "is unstable on a population that settles."
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        return "does not estimate its error, so it cannot keep to rtol."
    try:
        hash(solver)
    except TypeError:
        return "holds arrays, where its options must be plain numbers."
    return ""


def is_imex(solver: "DiffraxSolver") -> bool:
    """Whether a solver takes the rates in two parts, the first for explicit steps and the second implicit."""
    import diffrax

    return solver.term_structure == diffrax.KenCarp4.term_structure


def _built_in() -> dict[str, "DiffraxSolver"]:
    """By name, each of diffrax's solvers that needs no arguments."""
    import diffrax

    solvers = {}
    for name, kind in vars(diffrax).items():
        if inspect.isclass(kind) and issubclass(kind, diffrax.AbstractSolver):
            with suppress(TypeError):  # It is abstract, or wraps another.
                solvers[name] = kind()
    return solvers


def _named(name: str) -> "DiffraxSolver":
    solvers = _built_in()
    wanted = name.strip().removeprefix("diffrax.").removesuffix("()").casefold()
    for known, solver in solvers.items():
        if known.casefold() == wanted:
            return solver
    suitable = sorted(known for known, solver in solvers.items() if not _flaw(solver))
    raise ModelError(unknown("solver", name, [EXPLICIT, STIFF, *suitable], most=20))


def solver_name(solver: Solver) -> str | None:
    """The text that `checked_solver` turns into this solver; None if it is one of the user's own making."""
    if isinstance(solver, str):
        return solver
    name = type(solver).__name__
    return name if solver == _built_in().get(name) else None


def is_implicit(solver: Solver) -> bool:
    if isinstance(solver, str):
        return solver == STIFF
    import diffrax

    return isinstance(solver, diffrax.AbstractImplicitSolver)
