"""Environmental noise: random kicks to the log abundances, which may be correlated between species."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.core.arrays import Numbers, NumbersLike, SpeciesMask, State
from jaxeco.core.axes.axis import axes_of
from jaxeco.core.axes.species import Species
from jaxeco.core.errors import ModelError, listing, unknown, warn_of
from jaxeco.core.model import Model
from jaxeco.core.names import as_numbers, is_traced
from jaxeco.core.program.frozen import Frozen
from jaxeco.core.program.switches import Switches
from jaxeco.solve.checked_inputs import BySpecies, checked_process_noise

Square = Float[Numbers, "species species"]
# By pair of species or along an axis, for every pair, or a matrix.
Correlation = Mapping[tuple[str, str], float] | Mapping[str, float] | NumbersLike

_SINGULAR = 1e-10  # an eigenvalue that counts as 0, as a correlation of 1 has


class Environment(NamedTuple):
    sizes: State  # standard deviations, per step of a map or per square root of time
    mixing: Square | None = None  # a square root of the correlation matrix

    def kicks(self, normals: Float[Array, "*kicks species"]) -> Float[Numbers, "*kicks species"]:
        """Changes of the log abundances over one unit, from independent standard normal numbers."""
        mixed = normals if self.mixing is None else (normals[..., None, :] * self.mixing).sum(-1)
        return self.sizes * mixed

    def covering(self, species: int) -> "Environment":
        """For a model with further species, its tallies, which have no noise of their own."""
        if not (extra := species - self.sizes.size):
            return self
        return Environment(
            jnp.pad(self.sizes, (0, extra)), None if self.mixing is None else jnp.pad(self.mixing, (0, extra))
        )

    @property
    def covariance(self) -> Square:
        if self.mixing is None:
            return jnp.diag(self.sizes**2)
        root = self.sizes[:, None] * self.mixing
        return (root[:, None] * root).sum(-1)


def kicked(state: State, kicks: State, is_counted: SpeciesMask, shares: State) -> State:
    """The state times exp(kicks). A whole count is rounded by uniform `shares`, which keeps its mean."""
    exact = state * jnp.exp(kicks)
    if not is_counted.any():
        return exact
    is_whole = is_counted & (state % 1 == 0)
    return jnp.where(is_whole, jnp.floor(exact + shares), exact)


def mixing_of(correlations: Square) -> Square:
    """Cholesky's factor, which holds NaN if the correlations contradict each other."""
    xp = jnp if is_traced(correlations) else np
    return xp.linalg.cholesky(correlations + 2 * _SINGULAR * np.eye(len(correlations)))


def checked_environment(
    model: Model, process_noise: BySpecies | None, correlation: Correlation | None
) -> Environment | None:
    if process_noise is None:
        if correlation is not None:
            raise ModelError("correlation is that of the process noise. Give process_noise too.")
        return None
    sizes = checked_process_noise(model, process_noise)
    warn_of(_restless_events(model, sizes))
    return Environment(sizes, None if correlation is None else mixing_of(_matrix(model, correlation)))


def _restless_events(model: Model, sizes: State) -> Iterator[str]:
    """A Brownian path that meets a level crosses it again without end, unless the event moves it away."""
    if model.step_length is not None or is_traced(sizes):
        return
    for when, add, multiply in model.spec.triggers:
        if not isinstance(when, Frozen):
            continue
        read = Switches(when.program, when.signature, (), model.spec.signed).species_read
        changed = {i for i, amounts in enumerate(zip(add, multiply, strict=True)) if amounts != (0, 1)}
        noisy = [model.species[i] for i in sorted(read) if sizes[i] > 0]
        if noisy and read.isdisjoint(changed) and any(multiply[i] != 0 for i in changed):
            yield (
                f"An event waits on {listing(noisy)}, which noise carries to and fro across its level, so "
                "how often it happens depends on the solver's steps. Let it change what it waits on, or "
                "write it as a rate that acts beyond the level."
            )


def along(species: Species, name: str) -> list[tuple[str, list[int]]]:
    """The arrays that have this axis, each with its place. An array's name stands for all its axes."""
    if name in species.arrays:
        return [(name, list(range(len(species.arrays[name]))))]
    found = [
        (array, places)
        for array, shape in species.arrays.items()
        if (places := [i for i, axis in enumerate(axes_of(shape)) if axis.name == name])
    ]
    if not found:
        raise ModelError(
            unknown("axis or array", name, [*(axis.name for axis in species.axes), *species.arrays])
        )
    return found


def neighbours(species: Species, name: str) -> Bool[np.ndarray, "species species"]:
    """The pairs of elements of one array that differ only along that axis."""
    groups = -1 - np.arange(len(species))
    for array, places in along(species, name):
        shape, span = species.arrays[array], species.spans[array]
        firsts = np.reshape(span, shape).min(tuple(places), keepdims=True)
        groups[span.start : span.stop] = np.broadcast_to(firsts, shape).ravel()
    return (groups[:, None] == groups) & ~np.eye(len(species), dtype=bool)


def _matrix(model: Model, given: Correlation) -> Square:
    count = len(model.species)
    if isinstance(given, Mapping):
        matrix: Numbers = np.eye(count)
        for pair, value in given.items():
            if isinstance(pair, str) and model.species.arrays:
                places = neighbours(model.species, pair) * 1.0
                matrix = matrix * (1 - places) + places * as_numbers("correlation", value)
                continue
            if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
                raise ModelError('Give correlations by pairs of species, as in {("hare", "lynx"): 0.5}.')
            for name in (name for name in pair if name not in model.species):
                raise ModelError(f"In correlation: {unknown('species', name, model.species)}")
            first, second = np.eye(count)[list(map(model.species.index, pair))]
            places = np.outer(first, second) + np.outer(second, first)
            matrix = matrix * (1 - places) + places * as_numbers("correlation", value)
    else:
        matrix = as_numbers("correlation", given)
        matrix = matrix if matrix.shape else matrix + (1 - matrix) * np.eye(count)
    is_square = matrix.shape == (count, count)
    if is_square and is_traced(matrix):
        return matrix
    if not (is_square and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise ModelError(
            f"correlation must be one number, a dict by pairs of species, or a symmetric {count} by {count} "
            "matrix with ones on its diagonal."
        )
    if not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix)[0] < -_SINGULAR:
        raise ModelError(
            "No noise has these correlations. Each must lie from -1 to 1, and they must agree: three species "
            "cannot all be strongly opposed, for example. Bring them nearer to 0."
        )
    return matrix
