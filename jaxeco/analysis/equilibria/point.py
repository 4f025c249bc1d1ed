"""One equilibrium, and all that its Jacobian tells.

Stability is that of the linearised model, and the kinds have their usual names (Strogatz 1994).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxeco.analysis.equilibria import conditions
from jaxeco.analysis.equilibria.spectra import Spectrum, growth_of, spectrum_of
from jaxeco.analysis.linear import Jacobians, delays_of, jacobians_at, names_of, present_in
from jaxeco.analysis.skeleton import Finding
from jaxeco.core.arrays import Numbers
from jaxeco.core.axes.axis import MOST_LISTED
from jaxeco.core.axes.labelled import by_species
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.names import is_traced
from jaxeco.core.results.presentation import Part, Table, cell

_ROOTS_KEPT = 6  # of a delay equation's endless roots, or more if more are unstable
_SPECIES_SHOWN = 8  # beyond which a printed Jacobian is too wide to read
_COMPLEX = 1e-6  # of a root's size; rounding alone splits a double real root by about 1e-8
_MOST_FOR_CONDITIONS = 10  # species; a longer polynomial's coefficients lose too many digits


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium(Finding):
    """An equilibrium, or a map's fixed point.

    `state`, `values`, `leading_eigenvalue`, `growth` and `ok` also work inside JAX transforms.
    `continuum` is 0, or the dimension of the family of equilibria for which this one stands.
    """

    model: Model
    values: Float[Numbers, "*runs species"]
    leading: complex | Complex[Numbers, "*runs"] | None = None  # the eigenvalue, if it was computed in JAX
    ok: bool | Bool[Array, "*runs"] = True
    continuum: int = field(default=0, metadata={"static": True})

    @property
    def state(self) -> dict[str, float | Float[Numbers, "*runs"]]:
        plain = isinstance(self.values, np.ndarray) and self.values.ndim == 1
        columns = self.values.tolist() if plain else jnp.moveaxis(self.values, -1, 0)
        return by_species(self.model.species, list(columns))

    @property
    def leading_eigenvalue(self) -> complex | Complex[Numbers, "*runs"]:
        """The eigenvalue that decides stability; of a pair, the one above the real axis."""
        return complex(self.eigenvalues[0]) if self.leading is None else self.leading

    @property
    def growth(self) -> float | Float[Numbers, "*runs"]:
        """How fast a small disturbance grows: the largest real part, or a map's log modulus a step."""
        if self.leading is None:
            return float(self._spectrum.growth[0])
        return jnp.log(jnp.abs(self.leading)) if self._is_map else self.leading.real

    @property
    def _is_map(self) -> bool:
        return self.model.step_length is not None

    @cached_property
    def _linear(self) -> tuple[Jacobians, Bool[np.ndarray, " rows"]]:
        if is_traced(self) or np.ndim(self.values) != 1 or not self.ok:
            raise ModelError(
                "An equilibrium from inside jax.jit, jax.grad or jax.vmap has only state, values, "
                "leading_eigenvalue, growth and ok. For the rest, call je.equilibrium outside them."
            )
        return jacobians_at(self.model, np.asarray(self.model.vector), np.asarray(self.values)[None])

    @cached_property
    def _spectrum(self) -> Spectrum:
        jacobians = self._linear[0]
        delays = delays_of(self.model, np.asarray(self.model.vector)[None])
        return spectrum_of(jacobians, delays, self._is_map, len(self.model.species) + _ROOTS_KEPT + 2)

    @property
    def present(self) -> tuple[str, ...]:
        flags = present_in(self.model, np.asarray(self.values))
        return names_of(self.model, flags)

    @property
    def jacobian(self) -> Float[np.ndarray, "species species"]:
        """The derivative of each species' rate (row) by each present-time abundance (column)."""
        return self._linear[0][0, 0]

    @property
    def lagged_jacobians(self) -> dict[str, Float[np.ndarray, "species species"]]:
        """For each delay, the derivative by the abundances that long ago."""
        return dict(zip(self.model.delays, self._linear[0][0, 1:], strict=True))

    @cached_property
    def eigenvalues(self) -> Complex[np.ndarray, " roots"]:
        """Most unstable first. For a delay equation, the rightmost characteristic roots."""
        roots = self._spectrum.roots[0]
        roots = roots[~np.isnan(roots)]
        if self.model.delays:
            unstable = (growth_of(roots, self._is_map) > 0).sum()
            roots = roots[: max(len(self.model.species), _ROOTS_KEPT, unstable + 2)]
            roots = np.append(roots, roots[-1].conj()) if roots[-1].imag > 0 else roots
        if self._is_map:
            return roots
        return np.where(np.abs(roots.real) <= self._spectrum.tolerance[0], 0, roots.real) + 1j * roots.imag

    @property
    def stability(self) -> str:
        """ "stable", "unstable", or "neutral" if the linear terms neither damp nor amplify a disturbance."""
        return str(self._spectrum.stability[0])

    @property
    def invasion_rates(self) -> dict[str, float]:
        """The growth rate of each absent species when rare; for a map, the log of its factor a step."""
        rates = dict(zip(self.model.species, self._spectrum.invasion_rates[0].tolist(), strict=True))
        return {name: rate for name, rate in rates.items() if name not in self.present}

    @property
    def description(self) -> str:
        """The kind of equilibrium in words, such as "stable spiral" or "saddle"."""
        roots, count, tolerance = self.eigenvalues, len(self.model.species), self._spectrum.tolerance[0]
        growth = growth_of(roots, self._is_map)
        turning = np.abs(roots.imag) > _COMPLEX * np.abs(roots)
        if self.continuum:
            return {1: "line", 2: "surface"}.get(self.continuum, "family") + " of equilibria"
        if self.stability == "neutral":
            return "neutral centre" if turning[np.abs(growth) <= tolerance].any() else "neutral point"
        spiral = turning[:count].any()
        if growth[0] > 0 and (growth[:count] < -tolerance).any() and not (self.model.delays and turning[0]):
            return "spiral saddle" if spiral else "saddle"
        flips = ", alternating" if self._is_map and not turning[0] and roots[0].real < 0 else ""
        return f"{self.stability} {'spiral' if spiral else 'node' if count > 1 else 'point'}{flips}"

    @property
    def polynomial(self) -> Float[np.ndarray, " coefficients"] | None:
        """The characteristic polynomial's coefficients 1, a1, ..., an. A delay equation has none."""
        return None if self.model.delays else np.poly(self.eigenvalues).real + 0.0

    @property
    def conditions(self) -> list[conditions.Condition]:
        """The Routh-Hurwitz conditions, or Jury's for a map. None apply with delays, or past 10 species."""
        if self.model.delays or len(self.model.species) > _MOST_FOR_CONDITIONS:
            return []
        marginal = (np.abs(growth_of(self.eigenvalues, self._is_map)) <= self._spectrum.tolerance[0]).any()
        criterion = conditions.jury if self._is_map else conditions.routh_hurwitz
        return criterion(self.eigenvalues, bool(marginal))

    @property
    def notes(self) -> list[str]:
        """What limits the verdict."""
        notes = []
        if self.continuum:
            notes.append("This is one point of a continuum of equilibria, along which stability may change.")
        if not self._linear[1][0]:
            notes.append(
                "The rates have no derivative here; the eigenvalues are those that one rare species meets."
            )
        return notes

    def _fields(self) -> dict[str, Any]:
        names = ("state", "stability", "description", "continuum", "eigenvalues", "growth", "invasion_rates")
        more = ("jacobian", "lagged_jacobians", "polynomial", "notes")
        listed = [condition._asdict() for condition in self.conditions]
        return {**{name: getattr(self, name) for name in (*names, *more)}, "conditions": listed}

    def _parts(self) -> Iterator[Part]:
        species = self.model.species
        if is_traced(self) or np.ndim(self.values) != 1 or not self.ok:
            yield f"Equilibrium from a JAX transform, with ok = {self.ok} and values\n{self.values}"
            return
        rates = self.invasion_rates
        yield f"Equilibrium of {self.model.name}: {self.description}"
        rows = [[name, value, rates.get(name)] for name, value in self.state.items()]
        yield Table(["species", "abundance", "invasion rate"], rows[:MOST_LISTED])
        if len(rows) > MOST_LISTED:
            yield f"({MOST_LISTED} of {len(rows)} shown; state has all)"
        yield f"{roots_title(self.model).capitalize()}: {roots_text(self.eigenvalues)}"
        if len(species) <= _SPECIES_SHOWN:
            lagged = {f"lagged by {name}": matrix for name, matrix in self.lagged_jacobians.items()}
            for title, matrix in {"Jacobian": self.jacobian, **lagged}.items():
                lines = zip(species, matrix + 0.0, strict=True)  # Adding 0 takes the sign from -0.
                yield Table([title, *species], ([name, *row] for name, row in lines))
            if self.polynomial is not None:
                yield f"Characteristic polynomial (1, a1, ...): {', '.join(map(cell, self.polynomial))}"
                title = "Jury condition" if self._is_map else "Routh-Hurwitz condition"
                yield Table([title, "value", "holds"], self.conditions)
        yield from self.notes


def roots_title(model: Model) -> str:
    return "largest eigenvalues" if model.has_lags else "rightmost roots" if model.delays else "eigenvalues"


def roots_text(roots: Complex[np.ndarray, " roots"], most: int = 6) -> str:
    """Roots for a table, with a conjugate pair written once."""
    words = [cell(z.real) + (f" ± {cell(z.imag)}i" if z.imag else "") for z in roots if z.imag >= 0]
    return ", ".join([*words[:most], "..."] if len(words) > most else words)
