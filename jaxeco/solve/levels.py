"""Levels that a species, or a formula of several, should stay above; and what a run shows of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.core.arrays import TINY, FlagLike, Numbers, Quantity, ScalarLike, State
from jaxeco.core.axes.labelled import by_element
from jaxeco.core.change import as_at
from jaxeco.core.errors import ModelError, unknown, warn_of
from jaxeco.core.formulas.expressions import Expression
from jaxeco.core.formulas.given import as_formula
from jaxeco.core.model import Model
from jaxeco.core.names import Named, NamedParams, NamedState, as_numbers, named_state
from jaxeco.core.program.frozen import Frozen, check_signature

OfState = Callable[[NamedState, NamedParams], Quantity]
# One level for every species, or levels by species, by formula or by a function of (n, p).
LevelsLike = float | Mapping[str, float] | Mapping[OfState, float] | Mapping[str | OfState, float]
Watched = int | Expression | Frozen  # a species by its position, or a quantity that is computed
ByLevel = Float[Array, " levels"]

_MOST_SINGLY = 8  # levels of species, beyond which they are worked out as one array
_LOWEST_LOG = -700.0  # of an abundance, which an absent species is given too
_ROUNDING = 1e-12  # by which what is exactly at its level stays above it


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Levels:
    """A *margin* is how far a quantity is above its level, as a share of it. Under the level it is negative.

    An abundance's margin is a difference of logarithms, which still tells how deep a deep trough is.
    """

    values: Float[Numbers, " levels"]
    names: tuple[str, ...] = field(default=(), metadata={"static": True})
    quantities: tuple[Watched, ...] = field(default=(), metadata={"static": True})

    def __len__(self) -> int:
        return len(self.names)

    def by_name(self) -> dict[str, float]:
        return dict(zip(self.names, np.asarray(self.values).tolist(), strict=True))

    def margins(self, model: Model, t: ScalarLike, state: State, logs: State) -> ByLevel:
        places = [i for i, quantity in enumerate(self.quantities) if isinstance(quantity, int)]
        is_signed, levels, parts = np.array(model.spec.signed), jnp.asarray(self.values), []
        if at_once := places if len(places) > _MOST_SINGLY else []:
            chosen = np.array([self.quantities[i] for i in at_once])
            parts.append(
                _of_species(is_signed[chosen], state[chosen], logs[chosen], levels[np.array(at_once)])
            )
        singly = sorted(set(range(len(self))).difference(at_once))
        margins = []
        for quantity, level in ((self.quantities[i], levels[i]) for i in singly):
            if isinstance(quantity, int):
                margins.append(_of_species(is_signed[quantity], state[quantity], logs[quantity], level))
            else:  # A sum of abundances is never under 0, so to reach 0 counts.
                slack = jnp.where(level == 0, -TINY, _ROUNDING)
                margins.append((_computed(quantity, model, t, state) - level) / _unit(level) + slack)
        found = jnp.array(margins, state.dtype)
        return (
            jnp.concatenate([*parts, found], dtype=state.dtype)[np.argsort(at_once + singly)]
            if parts
            else found
        )


def _unit(level: Array) -> Array:
    return jnp.where(level == 0, 1, jnp.abs(level))


def _of_species(is_signed: Bool[np.ndarray, "*levels"], state: Numbers, logs: Numbers, level: Array) -> Array:
    plain = (state - level) / _unit(level)
    # An absent species is under a level of 0, and above a negative one.
    log_level = jnp.where(level > 0, jnp.log(_unit(level)), _LOWEST_LOG + jnp.where(level == 0, 1, -1))
    by_logs = jnp.where(logs > _LOWEST_LOG, logs, _LOWEST_LOG) - log_level + _ROUNDING
    return jnp.where(is_signed, plain, by_logs) if is_signed.any() else by_logs


def _computed(quantity: Expression | Frozen, model: Model, t: ScalarLike, state: State) -> Array:
    n = named_state(model.own_species, state[: len(model.own_species)])
    p = as_at(model, t).named_params(model.covariates_at(t))
    if isinstance(quantity, Frozen):
        value = quantity(n, Named("parameter", {name: p[name] for name, _ in quantity.signature.params}))
    else:
        value = quantity(
            {name: n[name] if name in model.species.spans else p[name] for name in quantity.names}
        )
    if np.size(value) != 1:
        raise ModelError(f"A level is set on one number, not on an array of shape {np.shape(value)}.")
    return jnp.reshape(value, ())


def _watched(model: Model, key: object, option: str) -> tuple[str, Watched]:
    if callable(key):
        name = getattr(key, "__name__", "quantity").replace("<lambda>", "quantity")
        check_signature(key, ("n", "p"), f"A function in {option}")
        return name, Frozen(key, model.spec.signature("n", "p"), f"A function in {option}", by_species=False)
    if key in model.species:
        return str(key), model.species.index(str(key))
    if not isinstance(key, str) or key.isidentifier():
        raise ModelError(f"In {option}: {unknown('species', key, model.species)}")
    shapes = model.layout.shapes | dict.fromkeys(model.spec.covariates, ())
    return key, cast(Expression, as_formula(key, shapes, f"In {option}", model.own_species))


def checked_levels(model: Model, given: LevelsLike | None, option: str) -> Levels:
    """The levels that a user gave as that `option`."""
    pairs = (
        given
        if isinstance(given, Mapping)
        else dict.fromkeys(() if given is None else model.own_species, given)
    )
    watched: dict[str, Watched] = {}
    values = []
    for key, level in by_element(model.species, cast(Any, pairs), option).items():
        name, quantity = _watched(model, key, option)
        value = as_numbers(f"The level of {name}", level)
        if value.shape or not np.isfinite(value):
            raise ModelError(
                f"In {option}, the level of {name} must be one finite number, not {level!r:.60}."
            )
        if value < 0 and isinstance(quantity, int) and not model.spec.signed[quantity]:
            warn_of([f"{name} is an abundance, so it is never under {float(value):g}."])
        watched[f"{name} {len(watched) + 1}" if name in watched else name] = quantity
        values.append(float(value))
    return Levels(np.array(values, dtype=float), tuple(watched), tuple(watched.values()))


class Lookout(NamedTuple):
    """What makes a run a future. From `since` on its levels are watched, and a stock may be emptied."""

    levels: Levels
    since: ScalarLike  # one of the run's times


class Watch(NamedTuple):
    """What a future has shown so far."""

    lowest: Float[Numbers, "*runs levels"]  # margin, since the last of the run's times
    crossed: Float[Numbers, "*runs levels"]  # when each margin was first negative; infinite until it is
    emptied: Bool[Numbers, "*runs species"]  # whether more was ever taken than there was

    @classmethod
    def starting(cls, levels: Levels, species: int) -> "Watch":
        never = jnp.full(len(levels), np.inf, float)
        return cls(never, never, jnp.zeros(species, bool))

    def seeing(self, margins: ByLevel, when: Quantity, counts: FlagLike) -> "Watch":
        """With these margins noted, if the moment `counts`."""
        is_first = counts & (margins < 0) & jnp.isinf(self.crossed)
        return self._replace(
            lowest=jnp.where(counts & (margins < self.lowest), margins, self.lowest),
            crossed=jnp.where(is_first, jax.lax.stop_gradient(when), self.crossed),
        )

    def emptying(self, species: Bool[Numbers, " species"]) -> "Watch":
        return self._replace(emptied=self.emptied | species)
