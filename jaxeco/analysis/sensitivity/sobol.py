"""`sobol`: how much of the variance of a run's summary each parameter causes.

The indices are Sobol's (2001). The first-order estimator is that of Saltelli and others (2010), and the total
one is Jansen's (1999). Intervals are percentiles of a bootstrap over the samples.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias, Union, Unpack

import numpy as np
from jaxtyping import Float

from jaxeco.analysis.preconditions import concrete, whole_number
from jaxeco.analysis.ranges import interval
from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.batch.runs import Reduce, RunOptions, simulate_batch
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import NumbersLike, ScalarLike
from jaxeco.core.errors import ModelError, SolveError, warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table, cell
from jaxeco.solve.checked_inputs import checked_model
from jaxeco.solve.outcome import failures_text
from jaxeco.solve.trajectory import Trajectory

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_RESAMPLES = 200  # of the bootstrap, which leaves five beyond each end of a 95% interval
_MOST_RUNS = 20_000_000  # which bounds the memory of the design
_MOST_SUMMARIES = 200  # each of which takes a bootstrap of its own
_CONSTANT = 1e-12  # a relative range that is rounding, and leaves no variance to share out
_LEAST_FINITE = 0.5  # share of the samples; with fewer, the indices would describe other ranges


class SobolOptions(RunOptions, total=False):
    chunk_size: int | None


class SciPyDistribution(Protocol):
    def ppf(self, q: NumbersLike, /) -> NumbersLike: ...


Range: TypeAlias = Union[tuple[float, float], SciPyDistribution, "Distribution"]


class Index(NamedTuple):
    """The share of variance that a parameter causes alone and with others, with 95% intervals."""

    first_order: float
    first_order_interval: tuple[float, float]
    total: float
    total_interval: tuple[float, float]


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices(Finding):
    """`indices[summary][parameter]` is an `Index`. A summary that is a single number is named "summary"."""

    indices: dict[str, dict[str, Index]]
    runs: int
    failed: int
    notes: list[str]

    def _fields(self) -> dict[str, Any]:
        indices = {
            key: {name: one._asdict() for name, one in part.items()} for key, part in self.indices.items()
        }
        return {"indices": indices, "runs": self.runs, "failed": self.failed, "notes": self.notes}

    def _parts(self) -> Iterator[Part]:
        def text(value: float, ends: tuple[float, float]) -> list[str]:
            return ["-", "-"] if np.isnan(value) else [f"{value:6.3f}", f"{ends[0]:6.3f} to {ends[1]:.3f}"]

        rows = [
            [key, name, *text(*one[:2]), *text(*one[2:])]
            for key, part in self.indices.items()
            for name, one in part.items()
        ]
        header = ["summary", "parameter", "first order", "95% interval", "total", "95% interval"]
        yield f"Sobol indices from {self.runs:,} runs"
        yield Table(header, rows)
        yield from self.notes


def _final_state(run: Trajectory) -> dict[str, ScalarLike]:
    return {name: run[name][-1] for name in run.species}


def _quantiles(
    model: Model, name: str, given: Range, shares: Float[np.ndarray, "2 samples"]
) -> Float[np.ndarray, "2 samples"]:
    if (inverse := getattr(given, "ppf", None) or getattr(given, "icdf", None)) is not None:
        values = np.asarray(inverse(shares), dtype=float)
    else:
        low, high = interval(name, given)
        values = low + (high - low) * shares
    model.check_limits(np.full(2, model.index(name)), np.array([values.min(), values.max()]))
    return values


def _estimate(outputs: Float[np.ndarray, "designs samples"]) -> Float[np.ndarray, "2 parameters"]:
    """Saltelli's first-order and Jansen's total indices, from rows A, B, then A with one column of B."""
    centred = outputs - outputs[:2].mean()
    first, second, mixed = centred[0], centred[1], centred[2:]
    sums = np.stack([(second * (mixed - first)).mean(1), ((mixed - first) ** 2).mean(1) / 2])
    return sums / (centred[:2] ** 2).mean()


def _indices(
    outputs: Float[np.ndarray, "designs samples"], names: list[str], rng: np.random.Generator
) -> dict[str, Index]:
    if np.ptp(outputs[:2]) <= _CONSTANT * np.abs(outputs).max():
        return dict.fromkeys(names, Index(np.nan, (np.nan, np.nan), np.nan, (np.nan, np.nan)))
    outputs, count = outputs / np.abs(outputs).max(), outputs.shape[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        again = [_estimate(outputs[:, rng.integers(count, size=count)]) for _ in range(_RESAMPLES)]
    first, total = _estimate(outputs).tolist()
    ends = np.nanquantile(again, [0.025, 0.975], axis=0).T.tolist()
    return {
        name: Index(first[i], tuple(ends[i][0]), total[i], tuple(ends[i][1])) for i, name in enumerate(names)
    }


@checked
@on_skeleton
def sobol(
    model: Model,
    times: NumbersLike,
    ranges: Mapping[str, Range],
    summary: Reduce | None = None,
    *,
    samples: int = 1024,
    seed: int = 0,
    **options: Unpack[SobolOptions],
) -> SobolIndices:
    """First-order and total Sobol indices of a summary of a run, with bootstrap intervals.

    Args:
        model: the model, which gives every number that does not vary.
        times: the times of each run.
        ranges: for each parameter or initial value that varies, (lowest, highest) for a uniform
            distribution, or a SciPy or numpyro distribution.
        summary: a JAX function of one run that returns a number or a dict of them. By default, the
            final abundance of each species.
        samples: the base sample, rounded up to a power of two. It takes (parameters + 2) runs each.
        seed: fixes the samples and the bootstrap.
        **options: those of `simulate_batch`.

    Examples:
        >>> found = je.sobol(je.models.logistic(), [0, 100], {"r": (0.5, 1.5), "K": (50, 150)}, samples=256)
        >>> (final,) = found.indices.values()
        >>> round(final["r"].total, 1), round(final["K"].total, 1)
        (0.0, 1.0)
    """
    from scipy.stats import qmc

    model = concrete(checked_model(model))
    if not ranges:
        raise ModelError(
            'Give the range of each parameter that varies, as in {"r": (0.5, 1.5), "K": (50, 150)}.'
        )
    names, size = list(ranges), len(ranges)
    power = (whole_number("samples", samples, 16, _MOST_RUNS // (size + 2)) - 1).bit_length()
    sequence = qmc.Sobol(2 * size, rng=whole_number("seed", seed, 0, 2**63))
    # Half of the sequence's finest step keeps every share off 0, whose quantile may be infinite.
    points = sequence.random_base2(power) + 2.0**-31
    values = {}
    for i, name in enumerate(names):
        a, b = _quantiles(model, name, ranges[name], points[:, [i, size + i]].T)
        values[name] = np.concatenate([a, b, *(b if j == i else a for j in range(size))])
    runs = simulate_batch(model, times, values, reduce=summary or _final_state, **options)
    if not 1 <= len(columns := runs.columns()) <= _MOST_SUMMARIES:
        raise ModelError(f"summary must return from 1 to {_MOST_SUMMARIES} numbers, not {len(columns)}.")
    indices = {}
    rng = np.random.default_rng(seed)
    notes = [failures_text(runs.status)]
    for key, column in columns.items():
        outputs = np.where(runs.ok, column, np.nan).astype(float).reshape(size + 2, -1)
        sound = np.isfinite(outputs).all(0)
        if sound.mean() < _LEAST_FINITE:
            raise SolveError(
                f"Only {sound.mean():.0%} of the samples gave a finite {cell(key)}, too few for its indices. "
                f"{notes[0]} Narrow the ranges, or try the runs with je.simulate_batch."
            )
        if not sound.all():
            notes.append(
                f"{cell(key)}: {(~sound).sum():,} of {sound.size:,} samples are left out, which may bias it."
            )
        indices[key] = _indices(outputs[:, sound], names, rng)
    if notes := [note for note in notes if note]:
        warn_of([" ".join(notes)])
    return SobolIndices(indices, runs.status.size, int((runs.status != 0).sum()), notes)
