"""Effects as compiled code takes them: from the coefficients in a local vector, to the numbers they act on.

A number's *lasting* value has the effects that hold throughout its series, and the mean of those treatments
that change. Whatever is left in each period is its departure.
"""

from dataclasses import dataclass, field
from operator import itemgetter
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Numbers
from jaxeco.core.names import is_traced
from jaxeco.core.varying.link import Link

Local = Float[Numbers, "*rows slots"]


class Action(NamedTuple):
    """Where one number, its coefficients and its departures lie in a local vector."""

    slot: int
    link: Link
    sources: tuple[int, ...]
    strides: tuple[int, ...]  # 1 for a coefficient that has a place for each period, and else 0
    departures: int | None
    is_tied: bool  # whether a formula gives the number, so that the effects come after it

    def read(self, periods: int) -> np.ndarray:
        """The place of each coefficient in each period."""
        return np.array(self.sources, int) + np.arange(periods)[:, None] * np.array(self.strides, int)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Effects:
    """Of one series, or of all on a leading axis."""

    lasting: tuple[Float[Numbers, "*series coefficients"], ...]  # the weights of each action
    passing: tuple[Float[Numbers, "*series periods coefficients"] | None, ...]
    actions: tuple[Action, ...] = field(metadata={"static": True})
    # The places that a run reads and that the unknowns move, and those of the random effects.
    active: tuple[int, ...] = field(default=(), metadata={"static": True})
    random: tuple[int, ...] = field(default=(), metadata={"static": True})

    def take(self, row: int) -> "Effects":
        return jax.tree.map(itemgetter(row), self)

    def applied(self, local: Local, to_tied: bool) -> Local:
        xp: ModuleType = jnp if is_traced(self, local) else np
        slots = np.arange(local.shape[-1])
        for action, lasting, passing in zip(self.actions, self.lasting, self.passing, strict=True):
            if action.is_tied != to_tied or not action.sources:
                continue
            shift = (lasting * local[..., action.read(1)[0]]).sum(-1)
            value = action.link.shifted(local[..., action.slot], shift)
            local = xp.where(slots == action.slot, value[..., None], local)
            if passing is not None and action.departures is not None:
                periods, period = passing.shape[-2], slots - action.departures
                departures = (passing * local[..., action.read(periods)]).sum(-1)
                is_own = (period >= 0) & (period < periods)
                local = xp.where(is_own, departures[..., period.clip(0, periods - 1)], local)
        return local
