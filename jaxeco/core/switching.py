"""The switches of a whole model: those of its function, and the conditions of its events."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.core.errors import warn_of
from jaxeco.core.events import Condition, Event, Trigger, amounts_of, event_table
from jaxeco.core.names import Returned, species_vector
from jaxeco.core.program.frozen import Frozen, Missing, Signature, check_signature, trace
from jaxeco.core.program.lookups import spoilt_by
from jaxeco.core.program.switches import Switches
from jaxeco.core.spec import Spec


def _drifting(spec: Spec) -> tuple[str, ...]:
    return tuple(name for name, held in zip(spec.covariates, spec.stepwise, strict=True) if not held)


def switches_of(spec: Spec) -> Switches:
    """Its program gives the rates, and for each of the `triggers` whether its condition is above 0."""
    conditions = tuple(trigger.when for trigger in spec.triggers)
    dtype = jax.dtypes.canonicalize_dtype(float)
    return _find(
        spec.function, conditions, spec.signature(), _drifting(spec), spec.signed, spec.has_lookups, dtype
    )


@lru_cache(maxsize=1024)
def _find(
    function: Callable[..., Returned],
    conditions: tuple[Condition, ...],
    signature: Signature,
    drifting: tuple[str, ...],
    signed: tuple[bool, ...],
    has_lookups: bool,
    dtype: np.dtype,
) -> Switches:
    def whole(*arguments: Any) -> tuple[Array, Array]:
        t, n, *_, p = arguments
        rates = species_vector(signature.species, function(*arguments), "The function")
        levels = [when(t, n, p) for when in conditions]
        rates = spoilt_by(levels, rates) if has_lookups else rates
        return jnp.asarray(rates, dtype), jnp.array([level > 0 for level in levels], bool)

    program = trace(whole, signature, (dtype,) * len(signature.shapes))
    return Switches(program, signature, drifting, signed)


def trigger_of(event: Event, spec: Spec, place_of: Callable[[str], int]) -> Trigger:
    """An event that waits on the state, checked. `place_of` finds a parameter in the model's vector."""
    when = event.when
    assert when is not None
    event_table([replace(event, time=0)], spec.species, place_of)  # This refuses amounts that are not valid.
    if not isinstance(when, Frozen | Missing):
        check_signature(when, ("t", "n", "p"), "An event's when")
        when = Frozen(when, spec.signature("t", "n", "p"), "An event's when", by_species=False)
        warn_of(switch_warnings(when, spec))
    return Trigger(when, *amounts_of(event, spec.species))


def switch_warnings(function: object, spec: Spec) -> list[str]:
    """Warnings of what one of a model's functions may do without the solver's knowing."""
    if not isinstance(function, Frozen):
        return []
    skipped = (
        f"{function.name} may write beyond the end of an array with .at[...], and JAX skips such a write. "
        "Unless that is meant, keep the index in range with % or jnp.clip."
    )
    messages = [skipped] if function.may_skip_a_write else []
    if spec.step_length is None:
        messages += _unfollowed(function, spec)
    return messages


def _unfollowed(function: Frozen, spec: Spec) -> list[str]:
    drifting = [name for name in _drifting(spec) if name in dict(function.signature.params)]
    switches = Switches(function.program, function.signature, drifting, spec.signed)
    if function is spec.history and (switches.jumps.any() or switches.unfollowed):
        return [
            f"The history of {spec.origin.name} switches with time, which the solver does not follow. "
            "A brief switch may be missed, and derivatives by a delay may be wrong. "
            "Give the history as a table of (times, values), or start the run earlier."
        ]
    return [
        f"{function.name} may switch {place}, where the solver cannot find the switch. A brief one may be "
        "missed, and derivatives may be wrong. If it does switch there, write that part in the function "
        "itself, with plain Python loops and jnp.where, jnp.maximum or jnp.minimum."
        for place in dict.fromkeys(switches.unfollowed)
    ]
