"""What a function does, as numbers that a file can hold and that do not depend on how it is written.

A function is tried at scattered times, states, covariates and parameters. It is also followed along lines on
which one of these changes, and tried on both sides of each *edge* at which it switches, since scattered
points would miss a brief season. Saved files rely on these points, so a change to them needs a new format.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.arrays import Numbers, State
from jaxeco.core.model import Model
from jaxeco.core.program.draws import Draws
from jaxeco.core.program.frozen import Layout, trace
from jaxeco.core.program.switches import Switches

Points = Float[np.ndarray, "points inputs"]  # all of a program's inputs, end to end
Shares = Float[np.ndarray, " points"]  # how far along its line each is, from 0 to 1
Lines = Int[np.ndarray, " points"]
Flags = Bool[np.ndarray, " points"]
Record = Mapping[str, Any]

_SCATTERED, _NEAR = 384, 192  # points; the first are near the fit, and the rest reach further
_DECADES, _NEAR_DECADES = 4.0, 0.7  # either side of a species' size
_FUTURE = 3  # lengths of the study for which it is tried after its end
_BASES = 3  # points through which the lines pass
_TIME_NODES, _OTHER_NODES = 1024, 24
_HALVINGS, _MOST_EDGES = 36, 2048
_BESIDE = 1e-9  # of its line, how far from an edge the function is tried
_ROUNDING, _JUMP = 1e-8, 1e-4  # differences in `_summary`, which is about 1 for ordinary values
_BATCH = 1024  # points in each compiled call
_GOLDEN = (5**0.5 - 1) / 2  # as an offset, it keeps a grid off round numbers


class Region(NamedTuple):
    """Where a model was used: with these numbers and covariates, at about these sizes, between two times."""

    model: Model
    sizes: State
    start: float
    end: float


class _Axis(NamedTuple):
    """One input, and its value at each share of the way through its range."""

    column: int
    at: Callable[[Shares], Float[np.ndarray, " points"]]
    is_time: bool = False


def _abundance(size: float, is_signed: bool, shares: Shares) -> Float[np.ndarray, " points"]:
    reach = np.log(10) * _DECADES * (2 * shares - 1)
    return (abs(size) or 1) * (np.sinh(reach) if is_signed else np.exp(reach))


def _between(low: float, high: float, shares: Shares) -> Float[np.ndarray, " points"]:
    return low + (high - low) * shares


def _time(region: Region, is_history: bool, shares: Shares) -> Float[np.ndarray, " points"]:
    model, _, start, end = region
    if is_history:
        elapsed = -2 * (np.max(model.delay_values) or 1) * shares
    else:
        elapsed = (1 + _FUTURE) * max(end - start, model.period or 0) * shares
    return start + (
        elapsed if model.step_length is None else model.step_length * np.round(elapsed / model.step_length)
    )


def _axes(region: Region, layout: Layout) -> list[_Axis]:
    """The inputs that change during a run."""
    model, axes = region.model, list[_Axis]()
    if "t" in layout.arguments:
        axes.append(_Axis(0, partial(_time, region, "n" not in layout.arguments), is_time=True))
    for _ in layout.states:
        for size, is_signed in zip(region.sizes, model.spec.signed, strict=True):
            axes.append(_Axis(len(axes), partial(_abundance, size, is_signed)))
    covariates = [name for name in model.spec.covariates if name in dict(layout.params)]
    for column, name in enumerate(covariates, len(axes) + len(model.names)):
        values = np.asarray(model.curves()[name].values)
        margin = (np.ptp(values) or abs(values[0]) or 1) / 2
        axes.append(_Axis(column, partial(_between, values.min() - margin, values.max() + margin)))
    return axes


def _scattered(model: Model, layout: Layout, axes: list[_Axis]) -> Points:
    rng = np.random.RandomState(0)  # NumPy promises never to change this stream.
    is_near = np.arange(_SCATTERED) < _NEAR
    points = np.zeros((_SCATTERED, sum(int(np.prod(shape)) for shape in layout.shapes)))
    first = layout.states.start + len(layout.states) * len(model.species)
    vector, nudges = np.asarray(model.vector), rng.uniform(-0.1, 0.1, (_SCATTERED, len(model.names)))
    nudges[: _SCATTERED // 4] = 0
    nudged = np.where(vector == 0, np.abs(nudges), vector * (1 + nudges))
    points[:, first : first + vector.size] = np.clip(nudged, *model.spec.limits)
    for axis in axes:
        shares = rng.uniform(size=_SCATTERED)
        if axis.is_time:
            shares = np.where(
                is_near, shares / (1 + _FUTURE), shares * 30.0 ** rng.randint(2, size=_SCATTERED)
            )
        elif axis.column < first:
            shares = np.where(is_near, 0.5 + (shares - 0.5) * _NEAR_DECADES / _DECADES, shares)
        points[:, axis.column] = axis.at(shares)
    return points


def _in_batches(function: Callable[[Points], Array], points: Points) -> Float[np.ndarray, "points values"]:
    padded = np.resize(points, (max(1, -(-len(points) // _BATCH)), _BATCH, points.shape[1]))
    return np.concatenate([function(batch) for batch in padded])[: len(points)]


def _differ(found: Numbers, saved: Numbers, tolerance: float) -> bool:
    """One way of writing may overflow where another does not, so a few such points are passed over."""
    found, saved = np.asarray(found, float), np.asarray(saved, float)
    is_lost = np.isfinite(found) != np.isfinite(saved)
    with np.errstate(invalid="ignore"):
        is_apart = (np.abs(found - saved) > tolerance) & ~is_lost
    return bool(is_apart.any() or is_lost.sum() > found.size / 10)


class Behaviour:
    """That of a function which takes this layout's arguments. Use it where JAX computes in float64."""

    def __init__(self, function: Callable[..., object], layout: Layout, region: Region) -> None:
        self._layout, self._region, spec = layout, region, region.model.spec
        self._program = trace(function, layout, (np.dtype(float),) * len(layout.shapes))
        covariates = [name for name in spec.covariates if name in dict(layout.params)]
        self._switches = Switches(self._program, layout, covariates, spec.signed)
        self._draws = Draws(self._program)
        self._axes = _axes(region, layout)
        self._points = _scattered(region.model, layout, self._axes)
        self._values = partial(_in_batches, jax.jit(jax.vmap(self._values_at)))
        self._readings = partial(_in_batches, jax.jit(jax.vmap(self._reading_at)))

    def record(self) -> Record:
        sizes = np.abs(self._values(self._points[:_NEAR])).T
        scales = np.array([np.median(own[(own > 0) & (own < np.inf)].tolist() or [1.0]) for own in sizes])
        lines, shares, is_complete = self._edges()
        return {
            "scales": scales,
            "edges": (lines, shares),
            "has every edge": is_complete and not self._switches.unfollowed,
            "values": self._summary(self._witnesses(lines, shares), scales).round(11),
            "families": sorted(set(self._draws.families)),
            "spread": self._spread(scales).round(9) if self._region.model.spec.draws else None,
        }

    def difference(self, saved: Record) -> str | None:
        """In words, how the function differs from one whose `record` is given."""
        scales, (lines, shares) = np.array(saved["scales"]), saved["edges"]
        lines, shares = np.array(lines, int), np.array(shares)
        if _differ(self._summary(self._witnesses(lines, shares), scales), saved["values"], _ROUNDING):
            return "gives other values"
        if saved["has every edge"] and self._jumps_apart_from(lines, shares, scales):
            return "switches at other times or levels"
        if saved["spread"] is not None and (
            sorted(set(self._draws.families)) != saved["families"]
            or _differ(self._spread(scales), saved["spread"], 100 * _ROUNDING)
        ):
            return "makes other random draws"
        return None

    def _inputs(self, point: Float[Array, " inputs"]) -> list[Array]:
        shapes = self._layout.shapes
        parts = jnp.split(point, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def _values_at(self, point: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        return self._switches.listing.run(self._inputs(point), {})[0].ravel().astype(float)

    def _reading_at(self, point: Float[Array, " inputs"]) -> Float[Array, " modes+margins"]:
        read = partial(self._switches.read, self._inputs(point))
        modes = read(jnp.zeros(self._switches.mode_count), False, "outputs").modes
        return jnp.concatenate([jnp.nan_to_num(modes), read(modes, True, "margins").margins])

    def _summary(self, points: Points, scales: Numbers) -> Float[np.ndarray, " points"]:
        """One number for each point, in which every output counts, whatever its unit and size."""
        with np.errstate(all="ignore"):
            return np.arcsinh(self._values(points) / scales) @ _weights(scales.size)

    def _spread(self, scales: Numbers) -> Float[np.ndarray, " near"]:
        """How far the outputs move as each draw in turn leaves its mean, by up to 4 standard deviations.

        It is a sum of squares, so neither the order of the draws nor their signs count.
        """
        count, weights = self._draws.count, _weights(scales.size) / scales

        def spread(point: Float[Array, " inputs"], score: Array) -> Array:
            def result(scores: Array) -> Array:
                return self._draws.at_scores(self._inputs(point), scores) @ weights

            def both_ways(number: Array) -> Array:
                scores = score * (jnp.arange(count) == number)
                moves = jnp.stack([result(scores), result(-scores)]) - result(0 * scores)
                return jnp.nansum(moves**2)

            return jnp.log(1e-8 + lax.map(both_ways, jnp.arange(count)).sum())

        return np.asarray(
            jax.jit(jax.vmap(spread))(self._points[:_NEAR], 4 * (_GOLDEN * np.arange(_NEAR) % 1))
        )

    def _on_lines(self, lines: Lines, shares: Shares) -> Points:
        bases, axes = np.divmod(lines, len(self._axes))
        points = self._points[bases]
        for number, axis in enumerate(self._axes):
            points[axes == number, axis.column] = axis.at(shares[axes == number])
        return points

    def _beside(self, lines: Lines, shares: Shares) -> Points:
        """The points just before each edge, and then those just after."""
        return self._on_lines(np.tile(lines, 2), np.concatenate([shares - _BESIDE, shares + _BESIDE]))

    def _witnesses(self, lines: Lines, shares: Shares) -> Points:
        """The scattered points, those beside these edges, and a close row of times."""
        times = _grid(_TIME_NODES if self._axes[0].is_time else 0)
        row = self._on_lines(np.zeros(times.size, int), times)
        return np.concatenate([self._points, self._beside(lines, shares), row])

    def _edges(self) -> tuple[Lines, Shares, bool]:
        """By halving every piece of a line that may hold one. Also whether there was room for all of them."""
        if not self._switches:
            return np.zeros(0, int), np.zeros(0), True
        grids = [_grid(_TIME_NODES if axis.is_time else _OTHER_NODES) for axis in self._axes] * _BASES
        lines = np.concatenate([np.full(grid.size - 1, line) for line, grid in enumerate(grids)])
        low = np.concatenate([grid[:-1] for grid in grids])
        high = np.concatenate([grid[1:] for grid in grids])
        is_complete = True
        for _ in range(_HALVINGS):
            kept = np.flatnonzero(np.logical_or(*self._examined(lines, low, high)))
            is_complete &= kept.size <= _MOST_EDGES
            kept = kept[np.linspace(0, kept.size - 1, min(kept.size, _MOST_EDGES)).astype(int)]
            lines, middle = np.tile(lines[kept], 2), (low[kept] + high[kept]) / 2
            low, high = np.append(low[kept], middle), np.append(middle, high[kept])
        is_edge, _ = self._examined(lines, low, high)
        return lines[is_edge], low[is_edge], is_complete

    def _examined(self, lines: Lines, low: Shares, high: Shares) -> tuple[Flags, Flags]:
        """For each piece, whether its modes change, and whether a margin bends enough to dip under 0."""
        readings = [self._readings(self._on_lines(lines, at)) for at in (low, (low + high) / 2, high)]
        modes, margins = np.split(np.array(readings), [self._switches.mode_count], axis=-1)
        with np.errstate(invalid="ignore"):
            bend = margins[0] - 2 * margins[1] + margins[2]
        return (modes != modes[0]).any((0, 2)), (margins.min(0) < bend).any(1)

    def _jumps_apart_from(self, known_lines: Lines, known_shares: Shares, scales: Numbers) -> bool:
        """Whether the function jumps where one with these edges does not."""
        lines, shares, _ = self._edges()
        is_known = (lines[:, None] == known_lines) & (np.abs(shares[:, None] - known_shares) < _BESIDE)
        is_new = ~is_known.any(1)
        if self._region.model.step_length is not None:  # A map has no time between its steps to jump in.
            is_new &= ~np.array([axis.is_time for axis in self._axes])[lines % len(self._axes)]
        before, after = self._summary(self._beside(lines[is_new], shares[is_new]), scales).reshape(2, -1)
        with np.errstate(invalid="ignore"):
            return bool(((np.abs(after - before) > _JUMP) & np.isfinite(after - before)).any())


def _grid(nodes: int) -> Shares:
    return (np.arange(nodes) + _GOLDEN) / max(nodes, 1)


def _weights(count: int) -> Float[np.ndarray, " count"]:
    return 1 + _GOLDEN * np.arange(count) % 1
