"""Reasons to distrust a result. A program tests the code, which never changes; a person reads the message."""

from collections.abc import Iterable
from enum import StrEnum, auto
from typing import NamedTuple

from jaxeco.core.errors import warn_of


class Code(StrEnum):
    """Each is explained in docs/troubleshooting.md."""

    # Of a search or a sampler.
    NOT_CONVERGED = auto()
    TIMED_OUT = auto()
    UNCONFIRMED_OPTIMUM = auto()
    BETTER_OPTIMUM = auto()
    RIVAL_OPTIMUM = auto()
    MISSED_MODE = auto()
    SPIKE = auto()
    SADDLE = auto()
    FEW_EFFECTIVE_DRAWS = auto()
    DIVERGENCES = auto()
    TREE_DEPTH = auto()
    # Of the computation of a likelihood.
    FAILED_RUNS = auto()
    SOLVER_ERROR = auto()
    PARTICLE_FILTER = auto()
    MONTE_CARLO_ERROR = auto()
    GAUSSIAN_APPROXIMATION = auto()
    LAPLACE_APPROXIMATION = auto()
    # Of what the counts determine.
    FEW_COUNTS = auto()
    INSEPARABLE = auto()
    NO_EFFECT = auto()
    POORLY_DETERMINED = auto()
    PRIOR_LED = auto()
    ROUGH_BANDS = auto()
    UNREPLICATED = auto()
    LEVELS_ALIKE = auto()
    # Of how well the model suits them.
    AUTOCORRELATED = auto()
    OVERDISPERSED = auto()
    LITTLE_EXPLAINED = auto()
    NO_SKILL = auto()
    MISSED_CYCLE = auto()
    UNLIKE_SIMULATIONS = auto()
    CALENDAR = auto()
    TERM_SPAN = auto()
    # Of what is made from a result.
    SAVED_FILE = auto()
    INFLUENTIAL_COUNTS = auto()
    DOUBTFUL_FIT = auto()
    LIMITS_NOT_MET = auto()
    OVERDRAWN = auto()
    ALIASING = auto()


class Diagnostic(NamedTuple):
    """The message names the cause and the cure."""

    code: Code
    message: str

    def __str__(self) -> str:
        return f"Warning: {self.message}"


def announce(diagnostics: Iterable[Diagnostic]) -> None:
    """Raise each as a Python warning."""
    warn_of(diagnostic.message for diagnostic in diagnostics)
