"""The part of a model that is not numbers. Models with equal specs share compiled code."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.axes.species import Species
from jaxeco.core.events import Trigger
from jaxeco.core.formulas.given import Formula
from jaxeco.core.layout import Block, Layout, Role
from jaxeco.core.names import HistoryFunction, Returned
from jaxeco.core.program.frozen import Signature
from jaxeco.core.terms.unknown import Unknown

EVENTS = "(events)"


class Origin(NamedTuple):
    """How to build a model again without running code from a file."""

    kind: str = "python"  # or "catalogue" or "toml"
    name: str = "model"
    text: str = ""  # a catalogue model's options as JSON, or a model file's text
    meanings: tuple[tuple[str, str], ...] = ()  # of a Python model's parameters and species
    tables: str = ""  # the cells of the files that a model file names, as JSON


@dataclass(frozen=True)
class Spec:
    """A model's function, names and domains."""

    function: Callable[..., Returned]
    species: Species
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    bounds: tuple[tuple[str, tuple[float, float]], ...] = ()
    priors: tuple[tuple[str, str], ...] = ()
    covariates: tuple[str, ...] = ()
    stepwise: tuple[bool, ...] = ()  # for each covariate: held between readings, not interpolated
    delays: tuple[str, ...] = ()
    history: HistoryFunction | None = None
    step_length: float | None = None
    program: str = ""  # a digest of what the functions compute
    uses_time: bool = False  # the function reads `t` itself
    vanishing: tuple[bool, ...] = ()  # for each species: once absent, it stays absent
    log_scale: tuple[bool, ...] = ()
    signed: tuple[bool, ...] = ()
    origin: Origin = Origin()  # noqa: RUF009
    triggers: tuple[Trigger, ...] = ()
    period: float | None = None  # of a seasonal model
    recurring: tuple[str, ...] = ()  # the covariates, and EVENTS, that are given for one period and repeat
    most_periods: int = 64  # that a run with those may last
    draws: tuple[str, ...] = ()  # the families that a run draws from; none in a skeleton
    memory: int = 0  # the past steps that a map with lags keeps
    terms: tuple[tuple[str, Unknown], ...] = ()  # each under the name of the array of its coefficients
    changing: tuple[str, ...] = ()  # the parameters that take new values in mid-run
    changing_events: str = ""  # "times" or "amounts", if those set them in events that are not yet laid out
    starts: tuple[tuple[str, Formula], ...] = ()  # of initial values, each after those that it reads
    records: tuple[str, ...] = ()  # the quantities that the function names
    record_shapes: tuple[tuple[str, tuple[int, ...]], ...] = ()  # of those that are arrays
    tallies: int = 0  # how many of the last species only add up a quantity over each interval
    derived: tuple[tuple[str, str], ...] = ()  # the formulas that a fit reports
    extra_likelihood: str = ""  # a model file's formula for other data

    def signature(self, *arguments: str, covariates: bool = True) -> Signature:
        """What a function of these arguments takes; by default, the model's own function."""
        own = ("t", "n", "past", "p") if self.delays else ("t", "n", "p")
        params = [(block.name, block.shape) for block in self.layout.blocks]
        params += [(name, ()) for name in self.covariates if covariates]
        return Signature(arguments or own, self.species, self.delays, tuple(params))

    @cached_property
    def recorded(self) -> Species:
        """The records, laid out as species are."""
        return Species.of(dict.fromkeys(self.records, ()) | dict(self.record_shapes))

    @cached_property
    def has_lookups(self) -> bool:
        """Whether one of the functions gives NaN where an index is out of range."""
        functions = filter(None, (self.function, self.history, *(trigger.when for trigger in self.triggers)))
        return any(getattr(inspect.unwrap(function), "has_lookups", False) for function in functions)

    @cached_property
    def layout(self) -> Layout:
        """Of the model's vector."""
        parameters = (Block(Role.PARAMETER, (name,), shape) for name, shape in self.shapes)
        initial = (Block(Role.INITIAL, (name,), shape) for name, shape in self.species.shapes.items())
        return Layout((*parameters, *initial))

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each number in the vector; elements of an array are named as in `A[0,1]`."""
        return self.layout.names

    @cached_property
    def limits(self) -> tuple[Float[np.ndarray, " numbers"], Float[np.ndarray, " numbers"]]:
        """The lowest and highest value that each number in the vector may take."""
        low, high = np.full(self.layout.size, -np.inf), np.full(self.layout.size, np.inf)
        for name, (lowest, highest) in self.bounds:
            where = self.layout.positions(name)
            low[where], high[where] = lowest, highest
        unsigned = self.layout.initial.start + np.flatnonzero(np.logical_not(self.signed))
        for where in (*map(self.layout.positions, self.delays), unsigned):
            low[where] = np.maximum(low[where], 0)
        return low, high

    @cached_property
    def is_coefficient(self) -> Bool[np.ndarray, " numbers"]:
        """Which numbers in the vector shape an unknown function, and mean nothing singly."""
        return np.isin([key.block.name for key in self.layout.keys], list(dict(self.terms)))
