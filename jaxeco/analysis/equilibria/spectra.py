"""Eigenvalues and characteristic roots at equilibria, and the verdicts that follow from them.

Species that do not feed back on one another have separate spectra, so each such block is solved alone.
That is quicker, and an absent species' block holds its invasion rate.

A delay equation's roots are eigenvalues of its infinitesimal generator, collocated on Chebyshev's points
(Breda, Maset and Vermiglio 2005), and then polished by Newton's method.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int, Shaped

from jaxeco.analysis.linear import Delays, Jacobians, companions, delays_of, jacobians_at, present_in
from jaxeco.core.arrays import States, Vectors
from jaxeco.core.errors import SolveError, warn_of
from jaxeco.core.model import Model

RootTable = Complex[np.ndarray, "rows roots"]

_MOST_NODES = 400  # over the past of one species; the eigenvalues' cost grows as the cube

_INFINITE = 1e20  # a slope that is finite only because an absence is evaluated just above 0
_NEUTRAL = 1e-11  # of the Jacobian's size; it leaves room for the error of the equilibrium itself
_MAP_ROUNDING = 1e-14  # of a multiplier beside 1
_DIFFERENCE = 1e-8  # relative step for a slope; the square root of a float's precision
_ARTEFACT = 1e-2  # relative move under polishing that marks a root as the discretisation's own
_SHORTEST_PAST = 1e-3  # of the fastest time scale; a shorter one would make the generator ill-conditioned
_COMPLEX = 1e-6  # of a root's size; rounding alone splits a double real root by about 1e-8


class Spectrum(NamedTuple):
    """For each equilibrium: its roots, most unstable first and padded with NaN, and what they imply."""

    roots: RootTable
    growth: Float[np.ndarray, " rows"]
    tolerance: Float[np.ndarray, " rows"]  # growth closer to 0 than this is neutral
    invasion_rates: Float[np.ndarray, "..."]

    @property
    def stability(self) -> Shaped[np.ndarray, " rows"]:
        calm = np.where(self.growth < -self.tolerance, "stable", "neutral")
        return np.where(self.growth > self.tolerance, "unstable", calm)


def growth_of(roots: Complex[np.ndarray, "*shape"], is_map: bool) -> Float[np.ndarray, "*shape"]:
    """The real part of each root, or for a map the logarithm of its modulus; -inf for padding."""
    with np.errstate(divide="ignore"):
        return np.where(np.isnan(roots), -np.inf, np.log(np.abs(roots)) if is_map else roots.real)


def sort_roots(roots: Complex[np.ndarray, "*shape"], is_map: bool) -> Complex[np.ndarray, "*shape"]:
    order = np.lexsort((-roots.imag, -growth_of(roots, is_map), np.isnan(roots)))
    return np.take_along_axis(roots, order, -1)


def tolerance_of(jacobians: Jacobians, is_map: bool) -> Float[np.ndarray, " rows"]:
    """The growth that rounding alone could cause, from sizes that no unit of abundance changes."""
    sizes = np.abs(jacobians - is_map * np.eye(jacobians.shape[-1])).sum(1)
    sizes = np.where(sizes < _INFINITE, sizes, 0)  # An infinite slope at an absence says nothing of rounding.
    return _NEUTRAL * np.abs(np.linalg.eigvals(sizes)).max(-1) + _MAP_ROUNDING * is_map


def find_blocks(jacobians: Jacobians) -> list[Int[np.ndarray, " _"]]:
    """The groups of species that each reach one another through the Jacobians."""
    reach = (jacobians != 0).any((0, 1)) | np.eye(jacobians.shape[-1], dtype=bool)
    for _ in range(len(reach).bit_length()):
        reach = reach.astype(float) @ reach > 0
    leaders = (reach & reach.T).argmax(1)
    return [np.flatnonzero(leaders == leader) for leader in np.unique(leaders)]


def characteristic(
    jacobians: Jacobians, delays: Delays, roots: Inexact[np.ndarray, "rows roots"]
) -> Inexact[np.ndarray, "rows roots species species"]:
    """λ I - A - sum of B exp(-λ tau), for each equilibrium and each of its λ."""
    lags = np.concatenate([np.zeros((len(delays), 1)), delays], axis=1)
    terms = np.exp(-roots[:, :, None] * lags[:, None]) @ jacobians.reshape(*lags.shape, -1)
    size = jacobians.shape[-1]
    return roots[..., None, None] * np.eye(size) - terms.reshape(*roots.shape, size, size)


@cache
def _chebyshev(degree: int) -> tuple[Float[np.ndarray, "nodes nodes"], Float[np.ndarray, "nodes nodes"]]:
    """On nodes from 1 down to -1: the matrix that differentiates, and the one that gives coefficients."""
    orders = np.arange(degree + 1)
    nodes = np.cos(np.pi * orders / degree)
    weights = np.where(orders % degree == 0, 2, 1) * (-1.0) ** orders
    slopes = np.outer(weights, 1 / weights) / (nodes[:, None] - nodes + np.eye(degree + 1))
    return slopes - np.diag(slopes.sum(1)), np.linalg.inv(np.cos(np.outer(np.arccos(nodes), orders)))


def _collocate(
    jacobians: Jacobians, delays: Delays, span: Float[np.ndarray, " rows"], degree: int
) -> RootTable:
    """Eigenvalues of the system whose state is the present and, for species read with a lag, a past."""
    count, size = len(jacobians), jacobians.shape[-1]
    lagged = np.flatnonzero((jacobians[:, 1:] != 0).any((0, 1, 2)))
    slopes, to_coefficients = _chebyshev(degree)
    angles = np.arccos(1 - 2 * delays / span[:, None])
    weights = np.cos(angles[..., None] * np.arange(degree + 1)) @ to_coefficients
    generator = np.zeros((count, size + degree * lagged.size, size + degree * lagged.size))
    generator[:, :size, :size] = jacobians[:, 0]
    for k, species in enumerate(lagged):
        past = size + k * degree + np.arange(degree)
        nodes = np.append(species, past)
        generator[:, :size, nodes] += np.einsum("pdi,pdn->pin", jacobians[:, 1:, :, species], weights)
        generator[:, past[:, None], nodes] = 2 * slopes[1:] / span[:, None, None]
    return np.linalg.eigvals(generator).astype(complex)


@np.errstate(all="ignore")
def _polish(
    jacobians: Jacobians, delays: Delays, rough: RootTable, unit: Float[np.ndarray, " rows"]
) -> RootTable:
    """Newton's method on the determinant. Values that it moves far were artefacts, and become NaN."""
    roots, reach = rough, np.abs(rough) + unit[:, None]
    for _ in range(3):
        here, near = (
            np.linalg.det(characteristic(jacobians, delays, z)) for z in (roots, roots + _DIFFERENCE * reach)
        )
        step = _DIFFERENCE * reach * here / (near - here)
        roots = roots - np.where(here == 0, 0, step)
    sound = np.abs(roots - rough) < _ARTEFACT * np.minimum(reach, 10 * unit[:, None])
    sound[:, 0] |= ~sound.any(1)
    return np.where(sound, np.where(np.isfinite(roots), roots, rough), np.nan)


def _delay_roots(jacobians: Jacobians, delays: Delays, wanted: int) -> RootTable:
    """Every root with a positive real part, and about `wanted` more."""
    delays = delays * (jacobians[:, 1:] != 0).any((0, 2, 3))
    coupling = np.abs(jacobians).sum(1) - np.abs(jacobians[:, 0]) * np.eye(jacobians.shape[-1])
    # By Gershgorin's theorem no unstable root oscillates faster than this.
    fastest = np.abs(np.linalg.eigvals(coupling)).max(1)
    pace = fastest + np.abs(np.einsum("pii->pi", jacobians[:, 0])).max(1)
    span = np.maximum(delays.max(1), _SHORTEST_PAST / np.where(pace > 0, pace, 1))
    # Enough nodes for the fastest oscillation and the wanted roots, in fours so that rows share a degree.
    degrees = 4 * np.ceil((0.7 * fastest * span + 4 + 2.5 * wanted) / 4)
    if degrees.max() > _MOST_NODES:
        message = (
            "A delay spans too many oscillations to resolve them all, so an unstable root may be missed."
        )
        warn_of([message])
    degrees = np.minimum(degrees, _MOST_NODES).astype(int)
    parts = []
    for degree in np.unique(degrees):
        rows = np.flatnonzero(degrees == degree)
        rough = _collocate(jacobians[rows], delays[rows], span[rows], degree)
        is_resolved = np.abs(rough.imag) * span[rows, None] < 2 * degree
        rough = sort_roots(np.where(is_resolved, rough, np.nan), False)
        rough = rough[:, : (rough.real > 0).sum(1).max() + wanted]
        parts.append((rows, _polish(jacobians[rows], delays[rows], rough, 1 / span[rows])))
    roots = np.full((len(jacobians), max(part.shape[1] for _, part in parts)), np.nan, complex)
    for rows, part in parts:
        roots[rows, : part.shape[1]] = part
    return roots


def block_roots(
    jacobians: Jacobians, delays: Delays, block: Int[np.ndarray, " members"], is_map: bool, wanted: int = 3
) -> RootTable:
    """The sorted roots of one block of species."""
    own = jacobians[:, :, block[:, None], block]
    if not np.isfinite(own).all():
        raise SolveError(
            "The model has no finite derivative at an equilibrium. Smooth any root or jump there."
        )
    if not own[:, 1:].any() or not delays.any():
        return sort_roots(np.linalg.eigvals(own.sum(1)).astype(complex), is_map)
    if is_map:
        return sort_roots(np.linalg.eigvals(companions(own, delays)).astype(complex), is_map)
    return sort_roots(_delay_roots(own, delays, wanted), is_map)


def spectrum_of(jacobians: Jacobians, delays: Delays, is_map: bool, wanted: int = 3) -> Spectrum:
    """Here every species has an invasion rate: the growth of its block."""
    parts = []
    rates = np.empty((len(jacobians), jacobians.shape[-1]))
    for block in find_blocks(jacobians):
        parts.append(block_roots(jacobians, delays, block, is_map, wanted))
        rates[:, block] = growth_of(parts[-1][:, :1], is_map)
    roots = sort_roots(np.concatenate(parts, axis=1), is_map)
    return Spectrum(roots, rates.max(1), tolerance_of(jacobians, is_map), rates)


def spectrum_at(model: Model, vectors: Vectors, states: States, wanted: int = 3) -> Spectrum:
    """The spectra of one or more equilibria that have the same species present."""
    jacobians = jacobians_at(model, vectors, states)[0]
    found = spectrum_of(jacobians, delays_of(model, vectors), model.step_length is not None, wanted)
    return found._replace(invasion_rates=np.where(present_in(model, states), np.nan, found.invasion_rates))


def crossing_kind(root: complex, is_map: bool) -> str:
    """The bifurcation that a root on the edge of stability makes; "" for a fold or a transcritical point."""
    if abs(root.imag) > _COMPLEX * abs(root):
        return "neimark_sacker" if is_map else "hopf"
    return "flip" if is_map and root.real < 0 else ""
