"""Terms beside the counts' likelihood that read the parameters alone, such as that of other data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeco.core.arrays import Estimates, Free, Numbers, Scalar
from jaxeco.core.errors import ModelError
from jaxeco.core.formulas.given import Formula
from jaxeco.core.layout import Layout
from jaxeco.study.parameters.unknowns import Unknowns
from jaxeco.study.rows import Filling, local_vector

Read = Float[Array, " read"]  # the estimated parameters that a term depends on
Square = Float[Array, "read read"]


class OfEstimates(Protocol):
    """One number as a function of the estimated parameters, of which it reads those at `where`."""

    @property
    def where(self) -> Int[Numbers, " read"]: ...

    def __call__(self, values: Estimates) -> Scalar: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OfParameters:
    """A formula of a study's numbers. `sources` has each name's place in `fillings`, and its name there."""

    where: Int[Numbers, " read"]
    fillings: tuple[Filling, ...]
    formula: Formula = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})
    sources: tuple[tuple[int, str], ...] = field(metadata={"static": True})

    def __call__(self, values: Estimates) -> Scalar:
        local = [local_vector(own, jnp.asarray(values)[own.positions]) for own in self.fillings]
        numbers = (self.layout.read(local[i], [name])[name] for i, name in self.sources)
        return self.formula(dict(zip(self.formula.names, numbers, strict=True)))


def names_of_numbers(unknowns: Unknowns) -> dict[str, tuple[int, ...]]:
    """What a formula of the parameters may read, with its shape: blocks, elements, and such as K[B]."""
    keys, shapes = (*unknowns.layout.keys, *unknowns.keys), unknowns.layout.shapes
    names = dict.fromkeys(
        [*(key.name for key in keys if not key.block.is_inner), *_in_one_series(unknowns)], ()
    )
    return names | {name: shapes[name] for name in unknowns.slots.names}


def _in_one_series(unknowns: Unknowns) -> dict[str, tuple[int, str]]:
    """The series and the number for which a name such as K[B] stands, where K has effects."""
    targets = (
        [unknowns.layout.names[one.slot] for one in unknowns.effects.actions] if unknowns.effects else []
    )
    return {
        f"{name}[{series}]": (row, name)
        for name in targets
        for row, series in enumerate(unknowns.series_names)
    }


def of_parameters(unknowns: Unknowns, formula: Formula, row: int | None, title: str) -> OfParameters:
    """A plain name is that number in the series `row`. Without one, it is the intercept that all share."""
    places, layout = list[tuple[int, bool, str]](), unknowns.layout
    for name in formula.names:
        if layout.positions(name).size:
            if row is None and unknowns.varies(name):
                raise ModelError(
                    f"{title} reads {name}, which differs between series. Name one series' own, as in "
                    f"p['{name}[{unknowns.series_names[0]}]'], or in backticks in a formula."
                )
            places.append((row or 0, row is not None, name))
        elif name in unknowns.names:
            own, slot = np.argwhere(unknowns.place == unknowns.names.index(name))[0].tolist()
            places.append((own, False, layout.names[slot]))
        else:
            own, plain = _in_one_series(unknowns)[name]
            places.append((own, True, plain))
    used = sorted({place[:2] for place in places})
    behind = (unknowns.behind(own, name, with_effects) for own, with_effects, name in places)
    where = np.unique(np.concatenate([np.zeros(0, int), *behind]))
    sources = tuple((used.index(place[:2]), place[2]) for place in places)
    return OfParameters(where, tuple(Filling.of(unknowns, *pair) for pair in used), formula, layout, sources)


def around(function: OfEstimates, values: Estimates) -> tuple[Callable[[Read], Scalar], Read]:
    """The function of only what it reads, and those values."""
    whole = jnp.asarray(values)
    return lambda read: function(whole.at[function.where].set(read)), whole[function.where]


class SideTerm(ABC):
    """It is added to the log posterior wherever that is searched or sampled."""

    function: OfEstimates

    @abstractmethod
    def log(self, values: Estimates) -> Scalar: ...

    @abstractmethod
    def quadratic(self, values: Estimates, slopes: Free) -> tuple[Read, Square]:
        """Its gradient and information. `slopes` turn what it reads into free coordinates."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OtherData(SideTerm):
    """Their log-likelihood adds to that of the counts, as in an integrated model (Besbeas et al. 2002)."""

    function: OfParameters

    def log(self, values: Estimates) -> Scalar:
        log = self.function(values)
        return jnp.where(jnp.isfinite(log), log, -jnp.inf)

    def quadratic(self, values: Estimates, slopes: Free) -> tuple[Read, Square]:
        """The observed information, less any part that curves the wrong way."""
        log, read = around(self.function, values)
        curvatures, axes = jnp.linalg.eigh(-jax.hessian(log)(read) * slopes * slopes[:, None])
        return jax.grad(log)(read) * slopes, (axes * jnp.maximum(curvatures, 0)) @ axes.T
