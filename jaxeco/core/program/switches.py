"""Every place where a traced function switches on the time or the state: `>`, `%`, `maximum` and the like.

Each switch has a *mode*, the way that it goes. With the modes held, the function is smooth, even a little
beyond where they are true. Each also has *margins*, which are 0 or more for as long as its mode is true.
A solver steps with the modes held, and stops where a margin turns negative. This is discontinuity
locking (Park and Barton 1996), with the switches read from the traced program and not declared by the user.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.arrays import Numbers
from jaxeco.core.program.frozen import Signature
from jaxeco.core.program.listing import Listing, Step, Values
from jaxeco.core.program.primitives import (
    CHOICES,
    COMPARISONS,
    CORNERS,
    EQUALITIES,
    LEVELS,
    LOOPS,
    OWN_DERIVATIVES,
    REARRANGING,
    is_inexact,
    is_modulus,
    library_function,
    may_switch,
    truncates,
)

Modes = Float[Array, " modes"]
Margins = Float[Array, " margins"]
Held = bool | Bool[Numbers, " modes"]
Part = Literal["outputs", "rates", "margins"]  # "outputs" gives the modes too

_POSITIVE_ONLY = ("sqrt", "rsqrt", "log", "pow")
_LIMITED_DOMAIN = (*_POSITIVE_ONLY, "log1p", "acos", "asin", "acosh", "atanh")
_TRUE_BELOW = ("lt", "le", "lt_to", "le_to", "signbit", "min")  # their mode is 1 where the left is lower
_KEEPING_TIES = (*REARRANGING, "convert_element_type", "neg", "sub")
# A margin's allowance, in units of the last place of the terms that make it, so that rounding ends no mode.
_ROUNDING = 16


class Reading(NamedTuple):
    outputs: list[Array]
    modes: Modes
    margins: Margins


class _Switch(NamedTuple):
    kind: str
    modes: slice
    margins: slice
    species: frozenset[int]  # whose present abundance it reads
    reads_past: bool
    reads_time: bool
    jumps: bool


def _level(kind: str, step: Step, arguments: Sequence[Array]) -> tuple[Array, Array]:
    """For a switch with a mode for each stretch of a number: that number, and the true mode."""
    if kind == "rem":
        quotient = arguments[0] / arguments[1]
        return quotient, jnp.round(quotient - step.apply(*arguments)[0] / arguments[1])
    return arguments[-1], step.apply(*arguments)[0]


def _stretch(kind: str, mode: Array, knots: Array) -> tuple[Array, Array]:
    """The ends of the stretch in which such a mode is true."""
    match kind:
        case "floor":
            return mode, mode + 1
        case "ceil":
            return mode - 1, mode
        case "round":
            return mode - 0.5, mode + 0.5
        case "sign":
            return jnp.where(mode < 0, -jnp.inf, 0), jnp.where(mode > 0, jnp.inf, 0)
        case "searchsorted":
            edges = jnp.pad(knots.astype(mode.dtype), 1, constant_values=(-np.inf, np.inf))
            return edges[mode.astype(int)], edges[mode.astype(int) + 1]
    return mode - (mode <= 0), mode + (mode >= 0)  # towards 0


def _hiding_place(equation: JaxprEqn) -> str:
    """Where a switch is that cannot be followed, in a user's words."""
    name = equation.primitive.name
    if function := library_function(equation):
        return f"in JAX's {function}"
    if name in LOOPS:
        return "inside a loop of jax.lax"
    if name in OWN_DERIVATIVES:
        return "inside a function with its own derivative"
    return "inside a call back to Python" if "callback" in name else f"in JAX's {name}"


def _candidates(step: Step, array: Array) -> Float[Array, " candidates *choices"]:
    """What a step such as `argmax` chooses from, with the axes that it reduces as the first."""
    assert step.equation is not None
    axes = step.equation.params["axes"]
    first = jnp.moveaxis(array, axes, range(len(axes)))
    return first.reshape(-1, *first.shape[len(axes) :])


class Switches:
    """The switches of a program.

    Args:
        drifting: the names of the parameters that change with time, which interpolated covariates do.
        signed: for each species, whether it can be negative.

    Attributes:
        jumps: for each margin, whether the function may jump where it ends.
        can_slide: for each margin, whether it reads the present state and no lagged one, and the
            rates may jump at it.
        on_state: for each margin, whether it reads the present state and something may jump at it.
        on_time_alone: for each margin, whether it reads no state, present or past.
        fires: for each margin, whether it is that of an event's condition.
        unfollowed: in words, where the program may switch without its being found.
    """

    def __init__(
        self, program: ClosedJaxpr, signature: Signature, drifting: Sequence[str], signed: Sequence[bool]
    ) -> None:
        self.listing = listing = Listing(program)
        states = [listing.inputs[i] for i in signature.states]
        params = dict(zip(dict(signature.params), listing.inputs[signature.states.stop :], strict=True))
        # A value moves if it changes while the modes are held.
        self._moving = {*listing.inputs[: signature.states.stop], *(params[name] for name in drifting)}
        self._lagged = listing.depending_on(states[1:])
        self._steps = {step.outputs[0]: step for step in listing.steps if step.outputs}
        self._timed = listing.depending_on([listing.inputs[0], *(params[name] for name in drifting)])
        self._species = {place: frozenset(range(len(signed))) for place in states[:1]}
        self._states, self._signed = states, signed
        self.found: dict[int, _Switch] = {}
        self.mode_count = self.margin_count = 0
        self.unfollowed: list[str] = []
        self._needed = listing.needed_for(listing.outputs)
        self._fragile: list[int] = []
        for step in listing.steps:
            self._examine(step)
        self.jumps = self._by_margin(lambda switch: switch.jumps)
        in_rates = listing.needed_for(listing.outputs[:1])
        acting = [switch for place, switch in self.found.items() if place in in_rates]
        self.can_slide = self.jumps & self._by_margin(
            lambda s: s in acting and bool(s.species) and not s.reads_past
        )
        self.on_state = self.jumps & self._by_margin(lambda switch: bool(switch.species))
        self.on_time_alone = self._by_margin(lambda switch: not (switch.species or switch.reads_past))
        self.fires = self.jumps & self._by_margin(lambda switch: switch not in acting)

    def __bool__(self) -> bool:
        return bool(self.found)

    @property
    def jumps_on_state(self) -> bool:
        return any(s.jumps and (s.species or s.reads_past) for s in self.found.values())

    @property
    def moves_with_time(self) -> bool:
        """Whether time can end a mode that reads a state: at a moving threshold, or through a delay."""
        on_a_state = (s for s in self.found.values() if s.species or s.reads_past)
        return any(s.reads_time or (s.reads_past and s.jumps) for s in on_a_state)

    @property
    def species_read(self) -> frozenset[int]:
        """Those whose present abundance the program's first result depends on."""
        return self._species.get(self.listing.outputs[0], frozenset())

    @property
    def has_limited_domain(self) -> bool:
        """Whether holding the modes extends a root or a logarithm to where it is not defined."""
        return bool(self._fragile)

    def _by_margin(self, test: Callable[[_Switch], bool]) -> Bool[np.ndarray, " margins"]:
        flags = np.zeros(self.margin_count, bool)
        for switch in self.found.values():
            flags[switch.margins] = test(switch)
        return flags

    @property
    def mode_of_margin(self) -> Int[np.ndarray, " margins"]:
        owners = np.zeros(self.margin_count, int)
        for switch in self.found.values():
            modes = np.arange(self.mode_count)[switch.modes]
            owners[switch.margins] = np.resize(modes, switch.margins.stop - switch.margins.start)
        return owners

    def two_way_modes_apart_from(self, species: int) -> Bool[np.ndarray, " modes"]:
        """The modes that are 0 or 1, of the switches that do not read this species."""
        flags = np.zeros(self.mode_count, bool)
        for switch in self.found.values():
            flags[switch.modes] = switch.kind not in (*LEVELS, *CHOICES) and species not in switch.species
        return flags

    def _picked(self, step: Step) -> range | None:
        """The species that a step picks out of a state."""
        if step.name == "slice" and step.equation and step.inputs[0] in self._states:
            (start,), (stop,) = step.equation.params["start_indices"], step.equation.params["limit_indices"]
            return range(start, stop)
        if step.name == "squeeze" and step.inputs[0] in self._states:  # There is only one.
            return range(1)
        if step.name in ("squeeze", "reshape") and step.inputs[0] in self._steps:
            return self._picked(self._steps[step.inputs[0]])
        return None

    def _kind(self, step: Step) -> str | None:
        first = step.inputs[0]
        if step.equation is None or is_modulus(step.equation):
            return None
        if truncates(step.equation):
            return "truncate"
        if step.name == "abs" and self._is_unsigned_species(first):
            return None
        if step.name == "searchsorted" and len(step.inputs) != 2:
            return None
        return step.name if step.name in (*COMPARISONS, *CORNERS, *LEVELS, *CHOICES) else None

    def _examine(self, step: Step) -> None:
        listing = self.listing
        species = frozenset().union(*(self._species.get(place, ()) for place in step.inputs))
        if species and (picked := self._picked(step)) is not None:
            species = frozenset(picked)
        self._species |= dict.fromkeys(step.outputs, species)
        if self._moving.isdisjoint(step.inputs):
            return
        kind = self._kind(step)
        if kind is None or kind in (*CORNERS, "rem"):
            self._moving.update(place for place in step.outputs if is_inexact(listing.types[place]))
        if kind is None:
            self._examine_other(step)
        else:
            self._add(step, kind, species)

    def _examine_other(self, step: Step) -> None:
        """A step whose inputs move, and that is no switch that can be followed."""
        listing, first = self.listing, step.inputs[0]
        is_made_flag = step.name == "convert_element_type" and listing.types[step.outputs[0]].dtype == bool
        if self._tests_a_domain(step):
            self.unfollowed.append("where a root, logarithm or angle turns NaN")
        if step.name in _POSITIVE_ONLY and first in self._moving and listing.is_real(first):
            self._fragile.append(step.outputs[0])
        elif step.name in EQUALITIES or is_made_flag:
            self._count_corners_as_jumps(step)
        elif step.equation and step.name != "abs" and self._needed.intersection(step.outputs):
            self.unfollowed += [_hiding_place(step.equation)] if may_switch(step.equation) else []

    def _tests_a_domain(self, step: Step) -> bool:
        """Whether a step is `isnan` or `isfinite` of something that is NaN over a whole stretch."""
        is_nan_test = step.name in EQUALITIES and len(set(step.inputs)) == 1
        if not (is_nan_test or step.name == "is_finite") or self.listing.in_library.issuperset(step.inputs):
            return False
        makers = (
            self._steps[place] for place in self.listing.needed_for(step.inputs) if place in self._steps
        )
        limited = (maker.inputs[0] for maker in makers if maker.name in _LIMITED_DOMAIN)
        return any(place in self._moving and not self._is_unsigned_species(place) for place in limited)

    def _is_unsigned_species(self, place: int) -> bool:
        if place in self._states:
            return not any(self._signed)
        species = self._picked(self._steps[place]) if place in self._steps else None
        return species is not None and not any(self._signed[i] for i in species)

    def _count_corners_as_jumps(self, step: Step) -> None:
        """A test such as `x == maximum(x, y)` holds on one whole side of the corner."""
        for place in step.inputs:
            if place in self.found:
                self.found[place] = self.found[place]._replace(jumps=True)
            elif (maker := self._steps.get(place)) and maker.name in _KEEPING_TIES:
                self._count_corners_as_jumps(maker)

    def _add(self, step: Step, kind: str, species: frozenset[int]) -> None:
        listing = self.listing
        modes = math.prod(listing.types[step.outputs[0]].shape)
        if kind in CHOICES:  # one for each candidate
            margins = math.prod(listing.types[step.inputs[0]].shape)
        else:  # A level has one at each end of its stretch.
            margins = 2 * modes if kind in LEVELS else modes
        self.found[step.outputs[0]] = _Switch(
            kind,
            slice(self.mode_count, self.mode_count + modes),
            slice(self.margin_count, self.margin_count + margins),
            species,
            step.outputs[0] in self._lagged,
            step.outputs[0] in self._timed,
            kind not in CORNERS,
        )
        self.mode_count += modes
        self.margin_count += margins

    def read(self, inputs: Sequence[Numbers], modes: Modes, held: Held, part: Part) -> Reading:
        """Run the program with the modes that are `held` as given, and the others as they truly are.

        Asking for one `part` of the reading keeps the rest out of the solver's program, which is many copies
        of this one.
        """
        return _Run(self, modes, held, part).read(inputs)


class _Run:
    """One pass through a program with its switches in hand."""

    def __init__(self, switches: Switches, modes: Modes, held: Held, part: Part) -> None:
        self.switches, self.given, self.held, self.part = switches, modes, held, part
        self.modes: list[Array] = []
        self.margins: list[Array] = []
        self.sizes: Values = {}

    def read(self, inputs: Sequence[Numbers]) -> Reading:
        listing = self.switches.listing
        wanted_for = {"outputs": None, "rates": listing.outputs[:1], "margins": list(self.switches.found)}
        replaced: dict[int, Callable[[Step, Values], Array]]
        replaced = dict.fromkeys(self.switches._fragile, _extended)
        replaced |= {place: partial(self._switch, switch) for place, switch in self.switches.found.items()}
        kinds = (listing.types[place].dtype for place in listing.inputs)
        outputs = listing.run(list(map(jnp.asarray, inputs, kinds)), replaced, wanted_for[self.part])
        modes, margins = (jnp.concatenate(x or [self.given[:0]]) for x in (self.modes, self.margins))
        return Reading(outputs, modes, margins)

    def _mode(self, switch: _Switch, true: Array) -> Array:
        given = self.given[switch.modes].reshape(true.shape)
        if isinstance(self.held, bool):
            mode = given if self.held else true.astype(given.dtype)
        else:
            mode = jnp.where(self.held[switch.modes].reshape(true.shape), given, true.astype(given.dtype))
        self.modes.append(lax.stop_gradient(mode).ravel())
        return lax.stop_gradient(mode)

    def _size(self, place: int, values: Values) -> Array:
        """How large the terms of a value are, and so how large its rounding error is."""
        if place not in self.sizes:
            step = self.switches._steps.get(place)
            own = jnp.abs(values[place] * 1.0)
            name = step.name if step and place in self.switches._moving else ""
            parts = [self._size(i, values) for i in step.inputs] if step and name in _SIZED else []
            self.sizes[place] = lax.stop_gradient(jnp.maximum(own, _SIZED[name](*parts)) if parts else own)
        return self.sizes[place]

    def _switch(self, switch: _Switch, step: Step, values: Values) -> Array:
        kind = switch.kind
        arguments = [jnp.asarray(values[place]) for place in step.inputs]
        result = self.switches.listing.types[step.outputs[0]]
        sizes = [self._size(place, values) for place in step.inputs] if self.part == "margins" else arguments
        if kind in CHOICES:
            candidates = _candidates(step, arguments[0])
            sign = 1 if kind.endswith("max") else -1
            mode = self._mode(switch, jnp.argmax(sign * candidates, axis=0))
            chosen = jnp.take_along_axis(candidates, mode.astype(int)[None], 0, mode="promise_in_bounds")[0]
            value = mode if kind.startswith("arg") else chosen
            margins = [sign * (chosen - candidates)]
            size = _candidates(step, sizes[0]).max(0)
        elif kind in LEVELS:
            number, true = _level(kind, step, arguments)
            mode = self._mode(switch, true)
            low, high = _stretch(kind, mode, arguments[0])
            value = arguments[0] - mode * arguments[1] if kind == "rem" else mode
            margins = [number - low, high - number]
            size = sizes[0] / jnp.abs(arguments[1]) if kind == "rem" else sizes[-1]
        else:
            left, right = (arguments[0], -arguments[0]) if len(arguments) == 1 else arguments
            excess = right - left if kind in _TRUE_BELOW else left - right
            mode = self._mode(switch, step.apply(*arguments)[0] if kind in COMPARISONS else excess >= 0)
            value = mode if kind in COMPARISONS else jnp.where(mode > 0, left, right)
            margins = [jnp.where(mode > 0, excess, -excess)]
            size = sizes[0] + sizes[-1]
        if self.part == "margins":
            allowance = lax.stop_gradient(_ROUNDING * jnp.finfo(self.given.dtype).eps * size)
            self.margins += [(margin + allowance).ravel().astype(self.given.dtype) for margin in margins]
        return value.astype(result.dtype)


# From the sizes of a step's inputs to that of its terms.
_SIZED: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("add", "sub", "max", "min"), jnp.maximum),
    **dict.fromkeys(("neg", "abs", "sin", "cos", "convert_element_type", "rem"), lambda first, *_: first),
    "mul": jnp.multiply,
    "select_n": lambda _, *cases: reduce(jnp.maximum, cases),
}


def _extended(step: Step, values: Values) -> Array:
    """A root, power or logarithm that goes on level below 0, where a held mode may take it."""
    base, *rest = (jnp.asarray(values[place]) for place in step.inputs)
    is_beyond = base <= 0
    if step.name == "pow":
        is_beyond &= rest[0] != jnp.round(rest[0])
    edge = jnp.finfo(base.dtype).tiny if step.name in ("log", "rsqrt") else 0
    at_edge = step.apply(*lax.stop_gradient((jnp.full_like(base, edge), *rest)))[0]
    return jnp.where(is_beyond, at_edge, step.apply(jnp.where(is_beyond, 1, base), *rest)[0])
