"""The state-space model of a study: its process and its observation, at a series' local vector."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Numbers, Quantity, Times
from jaxeco.core.drivers import Drivers
from jaxeco.core.layout import Block, Layout, Role
from jaxeco.core.model import Model
from jaxeco.core.spec import Spec
from jaxeco.solve.chance.environment import Environment, mixing_of
from jaxeco.solve.recorded.tallies import tallied, widened
from jaxeco.study.observation.model import Local, ObservationModel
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

    def _number(self, local: Local, block: Block) -> Float[Numbers, "*draws"]:
        """0 if the study has no such number."""
        starts = self.layout.starts
        return local[..., starts[block]] if block in starts else 0 * local[..., 0]

    def _process_sizes(self, local: Local) -> list[Float[Numbers, "*draws"]]:
        return [self._number(local, Block(Role.PROCESS, (name,))) for name in self.spec.species]

    def start_variance(self, local: Local, rows: Rows) -> Float[Numbers, "*draws species"]:
        """The variance of each estimated initial value's logarithm: one census interval's process noise.

        Without it, a free initial value would match the first count exactly and send sigma to 0. The mean
        over species serves for all, so that no single species' noise can take it to 0 either. An
        `initial_sd` takes its place.
        """
        first, *others = (size**2 for size in self._process_sizes(local))
        mean = sum(others, first) / len(self.spec.species)
        variance = mean[..., None] * rows.start_noise
        for i, name in enumerate(self.spec.species):
            if (block := Block(Role.INITIAL_SD, (name,))) in self.layout.starts:
                is_own = np.arange(len(self.spec.species)) == i
                variance = variance * ~is_own + is_own * self._number(local, block)[..., None] ** 2
        return variance

    def environment(self, local: Local) -> Environment | None:
        """The process noise at one local vector."""
        if not self.has_process_noise:
            return None
        sizes, species = jnp.stack(self._process_sizes(local)), self.spec.species
        if not self.layout.has_role(Role.CORRELATION).any():
            return Environment(sizes)

        def correlation(i: int, j: int) -> Quantity:
            pair = species[min(i, j)], species[max(i, j)]
            return 1.0 if i == j else self._number(local, Block(Role.CORRELATION, pair))

        places = range(len(species))
        return Environment(sizes, mixing_of(jnp.array([[correlation(i, j) for j in places] for i in places])))
