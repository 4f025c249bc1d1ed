"""Which number lies where in a vector: named blocks with shapes, and a structured key for each number.

A name such as `A[0,1]`, `hare_0` or `K[B]` is made from its key, and is never taken apart again. A model's
layout holds its parameters and then its initial values; a study adds the numbers of its noise.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.arrays import Numbers
from jaxeco.core.axes.axis import Shape, axes_of, element_name, element_names


class Role(Enum):
    """What a number does. The value is the pattern of its name."""

    PARAMETER = "{}"
    INITIAL = "{}_0"
    SIGMA = "sigma_{}"
    DETECTION = "detection_{}"
    PROCESS = "process_{}"
    CORRELATION = "correlation_{}_{}"
    INITIAL_SD = "initial_sd_{}"
    EXTRA = "{0}"  # a parameter of other data alone
    EFFECT = "{}:{}"  # of a treatment on a number
    GROUP = "{}|{}"  # the random effect of a series' group
    SPREAD = "{}_sd{}"  # the standard deviation of those
    GROUP_CORRELATION = "{}correlation_{}_{}_{}"
    DEPARTURE = "{} (by period)"  # from a number's lasting value


# These set the counts' spread, and not their mean.
OF_GROUPS = (Role.SPREAD, Role.GROUP_CORRELATION)
NOISE = (Role.SIGMA, Role.PROCESS, Role.CORRELATION, Role.INITIAL_SD, *OF_GROUPS)
OF_EFFECTS = (Role.EFFECT, Role.GROUP, *OF_GROUPS)  # the numbers that `effects` add
ADDED = (*NOISE, Role.DETECTION, Role.EXTRA)  # the numbers that a study adds to a model's
_BY_SPECIES = (Role.SIGMA, Role.DETECTION, Role.PROCESS, Role.INITIAL_SD)


def _unspaced(name: str) -> str:
    return name.replace(" ", "")


class Block(NamedTuple):
    """One number, or an array of them. `of` names the parameter, or the species that it belongs to."""

    role: Role
    of: tuple[str, ...]
    shape: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return self.role.value.format(*self.of)

    @property
    def is_inner(self) -> bool:
        """Whether it only carries effects to a run, and has no meaning for a user."""
        return self.role is Role.GROUP or self.name.endswith(Role.DEPARTURE.value.format(""))


class Key(NamedTuple):
    """One number: an element of a block, and in a study perhaps its value in one series or group alone."""

    block: Block
    element: tuple[int, ...] = ()
    series: str | None = None

    @property
    def name(self) -> str:
        shape, labels = self.block.shape, list(map(str, self.element))
        if isinstance(shape, Shape):
            labels = [axis.labels[i] for axis, i in zip(shape.axes, self.element, strict=False)]
        name = element_name(self.block.name, labels)
        return name if self.series is None else f"{name}[{self.series}]"


@dataclass(frozen=True)
class Layout:
    """Blocks end to end, each array in row-major order."""

    blocks: tuple[Block, ...]

    def extended(self, *blocks: Block) -> "Layout":
        return Layout((*self.blocks, *blocks))

    @cached_property
    def keys(self) -> tuple[Key, ...]:
        return tuple(Key(block, index) for block in self.blocks for index in np.ndindex(block.shape))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for block in self.blocks for name in element_names(block.name, block.shape))

    @cached_property
    def _sizes(self) -> list[int]:
        return [math.prod(block.shape) for block in self.blocks]

    @property
    def size(self) -> int:
        return sum(self._sizes)

    @cached_property
    def _elements(self) -> dict[str, list[int]]:
        """The places that a name stands for, if it is no block's. Spaces do not count."""
        places = dict[str, list[int]]()
        for block, start in self.starts.items():
            # The noise of each element of a species is a block of its own, and the species names them all.
            if block.role in _BY_SPECIES and (whole := block.of[0].partition("[")[0]) != block.of[0]:
                places.setdefault(_unspaced(block.role.value.format(whole)), []).append(start)
            labels = (label for axis in axes_of(block.shape) for label in axis.labels)
            if isinstance(block.shape, Shape) and not any(map(str.isdecimal, labels)):
                by_position = element_names(_unspaced(block.name), tuple(block.shape))
                places |= {name: [start + i] for i, name in enumerate(by_position)}
        return places | {_unspaced(name): [i] for i, name in enumerate(self.names)}

    @cached_property
    def starts(self) -> dict[Block, int]:
        """Where each block begins."""
        starts, start = {}, 0
        for block in self.blocks:
            starts[block] = start
            start += math.prod(block.shape)
        return starts

    @cached_property
    def by_name(self) -> dict[str, Block]:
        return {block.name: block for block in self.blocks}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {block.name: block.shape for block in self.blocks}

    def has_role(self, *roles: Role) -> Bool[np.ndarray, " numbers"]:
        return np.repeat(np.array([block.role in roles for block in self.blocks], bool), self._sizes)

    @cached_property
    def parameters(self) -> slice:
        """The model's parameters, which come first."""
        return slice(0, int(self.has_role(Role.PARAMETER).sum()))

    @cached_property
    def initial(self) -> slice:
        """The initial state, which follows them."""
        first = self.parameters.stop
        return slice(first, first + int(self.has_role(Role.INITIAL).sum()))

    @property
    def model(self) -> slice:
        """Both of those: the model's own vector."""
        return slice(0, self.initial.stop)

    def positions(self, name: str) -> Int[np.ndarray, " places"]:
        """The places of a block or of one element, by a user's name for it; empty if there is none."""
        if block := self.by_name.get(name):
            return self.starts[block] + np.arange(math.prod(block.shape))
        return np.array(self._elements.get(_unspaced(str(name)), []), dtype=int)

    def shape_of(self, name: str) -> tuple[int, ...]:
        """That of a block; an element has none."""
        return self.by_name[name].shape if name in self.by_name else ()

    def value(self, vector: Float[Numbers, " numbers"], name: str) -> Float[Numbers, "..."]:
        """A block of the vector, in its own shape."""
        block = self.by_name[name]
        start = self.starts[block]
        if not block.shape:
            return vector[start]
        return vector[start : start + math.prod(block.shape)].reshape(block.shape)

    def unpack(self, vector: Float[Numbers, " numbers"]) -> dict[str, Float[Numbers, "..."]]:
        return {name: self.value(vector, name) for name in self.by_name}

    def read(
        self, vector: Float[Numbers, " numbers"], names: Iterable[str]
    ) -> dict[str, Float[Numbers, "..."]]:
        """The blocks and the elements among these names."""
        return {
            name: self.value(vector, name) if name in self.by_name else vector[self.positions(name)[0]]
            for name in names
            if name in self.by_name or (name.endswith("]") and self.positions(name).size)
        }
