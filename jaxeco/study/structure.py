"""The state-space model of a study: its process and its observation, at a series' local vector."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.arrays import Numbers, Times
from jaxeco.core.drivers import Drivers
from jaxeco.core.layout import Block, Layout, Role
from jaxeco.core.model import Model
from jaxeco.core.spec import Spec
from jaxeco.solve.chance.environment import Environment, mixing_of, neighbours
from jaxeco.solve.recorded.tallies import tallied, widened
from jaxeco.study.observation.model import Local, ObservationModel
from jaxeco.study.parameters.slots import ALONG
from jaxeco.study.rows import Rows


@dataclass(frozen=True)
class Structure:
    """What compiled code is specialised on."""

    kind: type[Model]
    spec: Spec
    layout: Layout  # of a local vector
    observation: ObservationModel
    from_zero: bool  # whether a state in continuous time starts at 0 and is then produced
    is_bent: bool = False  # whether a Gaussian filter's mean is of second order
    pools: tuple[str, ...] = ()  # if some species share their process noise, the name of each one's

    def model(self, local: Local, drivers: Drivers) -> Model:
        return self.kind.tree_unflatten(self.spec, (local[self.layout.model], drivers))

    def tallied(self, model: Model, ends: Times) -> Model:
        """A series' model, with whatever the counts need to have summed."""
        return tallied(model, self.observation.tallies, ends)

    def process(self, local: Local, rows: Rows) -> Model:
        """The model whose states the observation model takes."""
        return self.tallied(self.model(local, rows.drivers), rows.since)

    def widened(self, array: Float[Numbers, "..."]) -> Float[Numbers, "..."]:
        """Vectors or states of the model, with the tallies at 0."""
        return widened(array, len(self.observation.tallies))

    @property
    def has_process_noise(self) -> bool:
        return bool(self.layout.has_role(Role.PROCESS).any())

    def _slots(self, role: Role, owners: Iterable[tuple[str, ...]]) -> Int[np.ndarray, " owners"]:
        """-1 where the study has no such number."""
        return np.array([self.layout.starts.get(Block(role, owner), -1) for owner in owners], int)

    @property
    def process_names(self) -> tuple[str, ...]:
        """Under which each species has its process noise."""
        return self.pools or self.spec.species

    def _process_sizes(self, local: Local) -> Float[Numbers, "*draws species"]:
        return _at(local, self._slots(Role.PROCESS, zip(self.process_names)))

    def start_variance(self, local: Local, rows: Rows) -> Float[Numbers, "*draws species"]:
        """The variance of each estimated initial value's logarithm: one census interval's process noise.

        Without it, a free initial value would match the first count exactly and send sigma to 0. The mean
        over species serves for all, so that no single species' noise can take it to 0 either. An
        `initial_sd` takes its place.
        """
        variance = (self._process_sizes(local) ** 2).mean(-1, keepdims=True) * rows.start_noise
        own = self._slots(Role.INITIAL_SD, zip(self.spec.species))
        return variance * (own < 0) + _at(local, own) ** 2 if (own >= 0).any() else variance

    @cached_property
    def _correlations(self) -> Int[np.ndarray, "species species"]:
        """The place of each pair's."""
        species = self.spec.species
        for block, slot in self.layout.starts.items():
            if block.role is Role.CORRELATION and block.of[0] == ALONG and ALONG not in species:
                return np.where(neighbours(species, block.of[1]), slot, -1)
        slots = self._slots(Role.CORRELATION, product(species, species)).reshape(len(species), -1)
        return np.maximum(slots, slots.T)

    def environment(self, local: Local) -> Environment | None:
        """The process noise at one local vector."""
        if not self.has_process_noise:
            return None
        sizes = jnp.asarray(self._process_sizes(local))
        if not self.layout.has_role(Role.CORRELATION).any():
            return Environment(sizes)
        return Environment(sizes, mixing_of(jnp.eye(sizes.size) + _at(local, self._correlations)))


def _at(local: Local, slots: Int[np.ndarray, "*shape"]) -> Float[Numbers, "..."]:
    """0 where the slot is -1."""
    return local[..., np.maximum(slots, 0)] * (slots >= 0)
