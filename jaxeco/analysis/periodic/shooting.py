"""Multiple shooting for ODEs and maps: short runs from each node, which must end on the next.

The runs are the ordinary solver's, so seasons, events and thresholds need nothing more. Each is kept too
short to magnify a disturbance much, which lets the most unstable orbit be found.
"""

from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.analysis.equilibria.spectra import growth_of
from jaxeco.analysis.linear import FLOOR, linearise
from jaxeco.analysis.periodic.breaks import break_times
from jaxeco.analysis.periodic.floquet import Multipliers, product_roots
from jaxeco.analysis.periodic.orbit import (
    Linearised,
    Nodes,
    Numbers,
    Orbit,
    Phases,
    Profile,
    Scheme,
    UnsolvedError,
)
from jaxeco.compiling.jit import compiled
from jaxeco.core.arrays import Integer, SpeciesSizes, State
from jaxeco.core.model import Model
from jaxeco.solve.integrate import integrate
from jaxeco.solve.outcome import Status
from jaxeco.solve.settings import Settings

_SETTINGS = Settings(1e-8, max_steps=20_000)
_PIECES, _AT_ONCE, _MOST_SEGMENTS = 16, 32, 256  # pieces between the samples of one segment
_MOST_GROWTH, _LONGEST_ARC = 3.0, 3.0  # in one segment, as logarithms
_NOISE = -15.0  # the log factor that a run's error swamps

Factors = Float[np.ndarray, "segments species species"]


def _shoot(
    model: Model, settings: Settings, direction: Numbers, rows: Float[Array, "at_once inputs"], count: Integer
) -> Float[Array, "at_once outputs"]:
    """Each row is a segment's times, its first state, and the unit of each species there.

    It gives the samples, the last one's derivatives by the first and along `direction`, and the status.
    """
    size = len(model.species)

    def segment(row: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        times, state, units = jnp.split(row, [_PIECES + 1, _PIECES + 1 + size])

        def run(shift: Float[Array, " species+1"]) -> tuple[State, tuple[Array, Array]]:
            numbers = (model.vector + shift[-1] * direction)[:-size]
            vector = jnp.concatenate([numbers, state + units * shift[:-1]])
            solution = integrate(model.with_vector(vector), times, settings, watched=True)
            return solution.values[-1], (jnp.asarray(solution.values), jnp.asarray(solution.status))

        slopes, (values, status) = jax.jacfwd(run, has_aux=True)(jnp.zeros(size + 1))
        return jnp.concatenate([values.ravel(), slopes.ravel(), status[None]])

    blank = jnp.zeros((len(rows), (_PIECES + size + 2) * size + 1))
    return lax.fori_loop(0, count, lambda i, found: found.at[i].set(segment(rows[i])), blank)


class Shooting(Scheme):
    """The nodes are the states at the start of each interval of the mesh."""

    @cached_property
    def _runner(self) -> Model:
        """A map may change the sign of an absent species' trace, which is no failure."""
        model = self.model
        return model.with_spec(signed=(True,) * len(self.face)) if model.step_length else model

    def phases(self, mesh: Phases) -> Phases:
        return mesh[:-1]

    def weights(self, mesh: Phases) -> Float[np.ndarray, " nodes"]:
        widths = np.diff(mesh)
        return (widths + np.roll(widths, 1)) / 2

    def laid_on_mesh(self, vector: Numbers, period: float, profile: Profile, fine: bool = False) -> Orbit:
        count = 64 if fine else 8 * max(1, round(period / self.model.period)) if self.model.period else 16
        count = max(count, min(int(self._growth(vector, period, profile) / 1.5), _MOST_SEGMENTS))
        if self.model.step_length is not None:
            steps = round(period / self.model.step_length)
            mesh = np.unique(np.linspace(0, steps, max(count, -(-steps // _PIECES)) + 1).round()) / steps
        elif fine and (year := self.model.period):
            years = year * np.arange(round(period / year))[:, None]
            breaks = (break_times(self.model.with_vector(vector)) % year + years).ravel() / period
            mesh = np.unique(np.concatenate([np.linspace(0, 1, count + 1), breaks, breaks + 1e-9]).clip(0, 1))
        else:
            mesh = np.linspace(0, 1, count + 1)
        return Orbit(vector, period, mesh, profile.at(mesh[:-1]))

    @np.errstate(all="ignore")
    def _growth(self, vector: Numbers, period: float, profile: Profile) -> float:
        """How many e-foldings a disturbance would grow by in a period, if the orbit stayed at its mean."""
        state, step = self.chart.decode(profile.values.mean(0), FLOOR), self.model.step_length
        jacobian = np.nan_to_num(
            linearise(self.model, vector, state[None]).jacobians[0, 0][self.face][:, self.face]
        )
        rates = growth_of(np.linalg.eigvals(jacobian).astype(complex), step is not None)
        return float(min(rates.max(initial=0) * period / (step or 1), 1e6))

    def _sample_phases(self, orbit: Orbit) -> Float[np.ndarray, "segments samples"]:
        shares, widths = np.arange(_PIECES + 1) / _PIECES, np.diff(orbit.mesh)[:, None]
        if self.model.step_length is None:
            return np.column_stack([orbit.mesh[:-1, None] + widths * shares[:-1], orbit.mesh[1:]])
        steps = round(orbit.period / self.model.step_length)
        return np.round(steps * (orbit.mesh[:-1, None] + widths * shares)) / steps

    def _run(
        self, orbit: Orbit, direction: Numbers, rows: Float[np.ndarray, "segments inputs"]
    ) -> Float[np.ndarray, "segments outputs"]:
        model, parts = self._runner.with_vector(orbit.vector), []
        for start in range(0, len(rows), _AT_ONCE):
            block, count = np.zeros((_AT_ONCE, rows.shape[1])), min(len(rows) - start, _AT_ONCE)
            block[:count] = rows[start : start + count]
            parts.append(np.asarray(compiled(_shoot)(model, _SETTINGS, direction, block, count))[:count])
        found = np.concatenate(parts)
        if (found[:, -1] == Status.TOO_MANY_STEPS).any():
            raise UnsolvedError("the equations are too stiff there")
        if found[:, -1].any():
            raise UnsolvedError(f"a run along it fails ({Status(int(found[:, -1].max())).name})")
        return found[:, :-1]

    def linearise(self, orbit: Orbit, direction: Numbers, rare: float | SpeciesSizes = FLOOR) -> Linearised:
        chart, face, size = self.chart, self.face, len(self.face)
        starts, phases = chart.decode(orbit.nodes, rare), self._sample_phases(orbit)
        count, units = len(starts), chart.sizes(starts)
        found = self._run(orbit, direction, np.column_stack([orbit.period * phases, starts, units]))
        samples = found[:, : (_PIECES + 1) * size].reshape(count, -1, size)
        levels, end_units = chart.encode(samples), chart.sizes(samples[:, -1])
        slopes = found[:, (_PIECES + 1) * size :].reshape(count, size, -1) / end_units[..., None]
        if not (np.isfinite(levels).all() and np.isfinite(slopes[:, face][..., np.append(face, True)]).all()):
            raise UnsolvedError("a species falls to 0 (or under 1e-300), or the rates have no derivative")
        own, each, present = slopes[:, face][..., :-1][..., face], np.arange(count), face.sum()
        matrix = np.zeros((count, present, count, present))
        matrix[each, :, each] = own
        matrix[each, :, (each + 1) % count] -= np.eye(present)
        flow = arrival = np.zeros_like(orbit.nodes)
        if self.base_period is None:
            rates = linearise(self.model, orbit.vector, np.concatenate([starts, samples[:, -1]])).values
            flow, arrival = (orbit.period * rates.reshape(2, count, -1) / [units, end_units])[..., face]
        arcs = np.abs(np.diff(levels, axis=1)).sum(1) / np.maximum(1, np.ptp(levels, axis=(0, 1)) / 4)
        strain, error = _log_sizes(own) / _MOST_GROWTH, 0.0
        if self.base_period is None:
            own, error = _across_flow(own, flow)
        # Where some segments magnify much, as on a canard, what others shrink must not be lost in their error.
        if face.any() and np.maximum(sizes := _log_sizes(own), _NOISE).sum() > -6:
            strain = np.maximum(strain, sizes / (0.7 * _NOISE) * (self.model.step_length is None))
            error += sizes.min() < _NOISE and self.base_period is None
        return Linearised(
            (levels[:, -1] - np.roll(orbit.nodes, -1, 0)).ravel(),
            matrix.reshape(orbit.nodes.size, orbit.nodes.size),
            (arrival * np.diff(orbit.mesh)[:, None]).ravel(),
            slopes[:, face, -1].ravel(),
            flow,
            np.maximum(strain, arcs.max(1, initial=0) / _LONGEST_ARC),
            partial(_profile, phases, levels),
            partial(self._multipliers, own, slopes[..., :-1], error),
        )

    def _multipliers(self, own: Factors, whole: Factors, error: float) -> Multipliers:
        roots = product_roots(own)[0][: own.shape[-1] - (self.base_period is None)]
        invaders = [product_roots(np.nan_to_num(whole[:, group[:, None], group])) for group in self.groups]
        return Multipliers(roots, [one[0] for one in invaders], np.array([one[1] for one in invaders]), error)

    def remeshed(self, orbit: Orbit, found: Linearised) -> Orbit | None:
        """Equal shares of the strain, with the new nodes among the samples, which lie on the orbit."""
        count, step = len(found.strain), self.model.step_length
        if step is not None and count == round(orbit.period / step):
            return None
        least = 4 * round(orbit.period / self.model.period) if self.model.period else 8
        least = max(least, int(2 * orbit.period / step / _PIECES)) if step else least
        strain = np.maximum(found.strain / 0.6, least * np.diff(orbit.mesh))
        wanted = int(np.ceil(strain.sum()))
        if found.strain.max() <= 1 and count < 1.6 * wanted:
            return None
        if wanted > _MOST_SEGMENTS + least:
            raise UnsolvedError("the orbit becomes too long or too unstable to resolve")
        phases, levels = found.profile
        ideal = np.interp(np.linspace(0, strain.sum(), wanted + 1), np.append(0, strain.cumsum()), orbit.mesh)
        chosen = np.unique(np.interp(ideal, phases, np.arange(phases.size)).round().astype(int))
        if np.array_equal(phases[chosen], orbit.mesh):
            return None
        return orbit._replace(mesh=phases[chosen], nodes=levels[chosen[:-1]])


def _log_sizes(factors: Factors) -> Float[np.ndarray, " segments"]:
    return np.log(np.abs(factors).max((1, 2), initial=1e-300))


def _across_flow(factors: Factors, flow: Nodes) -> tuple[Factors, float]:
    """Each factor from the plane across the flow to the next, which drops the trivial multiplier.

    Also how far the factors are from carrying the flow on, as they should.
    """

    def across(vectors: Nodes) -> Factors:
        units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        return np.eye(units.shape[1]) - units[:, :, None] * units[:, None]

    carried, ahead = (factors @ flow[..., None])[..., 0], np.roll(flow, -1, 0)
    misses = np.linalg.norm(carried - ahead, axis=1) / np.linalg.norm(ahead, axis=1)
    return across(carried) @ factors @ across(flow), float(misses.max())


def _profile(
    phases: Float[np.ndarray, "segments samples"], levels: Float[np.ndarray, "segments samples present"]
) -> Profile:
    distinct, first = np.unique(phases, return_index=True)
    return Profile(distinct, levels.reshape(phases.size, -1)[first] if levels.size else levels[0, first * 0])
