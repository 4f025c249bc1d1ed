"""The distinct optima that a search found, and how far they can be believed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxeco.core.arrays import Free
from jaxeco.core.errors import listing
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.estimation.search import starts as kinds
from jaxeco.study.matrices.algebra import Matrix
from jaxeco.study.observation.family import Support
from jaxeco.study.packed import PackedStudy

_SPIKE = np.log(100)  # A first count that is foreseen 100 times as sharply as the rest is no chance.
SAME_HEIGHT = 0.05  # in log-likelihood; well above the error of a loose solve
_MANY_STARTS = 16  # from which several kinds have had their chance


class Peak(NamedTuple):
    """One distinct optimum: how far its log-likelihood lies under the best, and the starts that got there."""

    behind: float
    starts: dict[str, int]  # by kind
    estimates: dict[str, float]
    is_apart: bool = False  # whether a dip in the likelihood is known to lie between it and the best

    def free(self, packed: PackedStudy) -> Free:
        return packed.transform.free(np.array(list(self.estimates.values())))


def _may_be_exact(packed: PackedStudy) -> Bool[np.ndarray, "series channels"]:
    """Whether a count's density can grow without bound, as its sigma shrinks."""
    rows, observation = packed.rows, packed.structure.observation
    is_estimated = np.asarray(rows.source) >= rows.base.shape[1]
    may_shrink = [
        is_estimated[:, observation.layout.starts[sigma]] if sigma else np.zeros(len(rows.base), bool)
        for sigma in observation.sigma_blocks
    ]
    is_density = [channel.family.support is not Support.WHOLE for channel in observation.channels]
    return np.transpose(may_shrink) & is_density


def spike(packed: PackedStudy, free: Free, is_settled: bool = True) -> float:
    """The log-likelihood that a filter gains by predicting first counts far more sharply than the rest.

    A fixed first state has no process noise in it, and a free one has next to none where a hidden species
    magnifies faint noise. Sigma can then shrink towards 0 while some parameter matches the first count, so
    that the likelihood grows without bound, and means nothing. A descent that is still gaining is on its way
    there at a lesser sharpness.
    """
    if not (packed.structure.has_process_noise and (may_be_exact := _may_be_exact(packed)).any()):
        return 0.0
    spreads = np.asarray(packed.terms(packed.transform.values(free)).density.log_spread)
    is_seen, gain = ~np.isnan(packed.rows.counts), 0.0
    for row, i in np.argwhere(may_be_exact & is_seen[:, 0] & is_seen[:, 1:].any(1)):
        sharpness = np.median(spreads[row, 1:, i][is_seen[row, 1:, i]]) - spreads[row, 0, i]
        gain += sharpness if sharpness > (_SPIKE if is_settled else _SPIKE / 2) else 0
    return gain


class Optimum(NamedTuple):
    """Where the search ended, in free coordinates."""

    free: Free
    information: Matrix
    gain: float
    starts: int
    reached: int
    peaks: Sequence[Peak] = ()
    timed_out: bool = False
    gain_off_ridges: float | None = None
    spike: float = 0.0


def diagnose_search(starts: int, reached: int, peaks: Sequence[Peak]) -> Iterator[Diagnostic]:
    """Where the agreement between starts is too thin to rely on."""
    cure = "so a better one may exist. Raise starts, or try another seed."
    twins = [peak for peak in peaks[1:] if peak.behind < SAME_HEIGHT]  # They confirm the height.
    reached += sum(sum(peak.starts.values()) for peak in twins)
    agreeing = {kind for peak in (*peaks[:1], *twins) for kind in peak.starts} - {kinds.NEARBY}
    if reached == 1 and starts > 1:
        yield Diagnostic(Code.UNCONFIRMED_OPTIMUM, f"Only 1 of {starts} starts reached this optimum, {cure}")
    elif len(peaks) > 1 + len(twins) and starts >= _MANY_STARTS and len(agreeing) < 2:
        yield Diagnostic(
            Code.UNCONFIRMED_OPTIMUM, f"No two independent kinds of start agree on this optimum, {cure}"
        )


def rivals_of(peaks: Sequence[Peak], cutoff: float) -> list[Peak]:
    return [peak for peak in peaks if peak.is_apart and 2 * peak.behind < cutoff]


def place_text(packed: PackedStudy, best: Free, other: Peak) -> str:
    """The estimates in which another optimum differs most."""
    distances = np.abs(other.free(packed) - best)
    for group in packed.groups:
        distances[group.members] = 0
    names, order = list(other.estimates), np.argsort(-distances)[:3]
    farthest = (names[i] for i in order if distances[i] >= distances.max() / 3)
    return listing(f"{name} = {other.estimates[name]:.3g}" for name in farthest)


def diagnose_rivals(packed: PackedStudy, best: Free, rivals: Sequence[Peak]) -> Iterator[Diagnostic]:
    if not rivals:
        return
    behind = rivals[0].behind
    how = (
        "equally well"
        if behind < SAME_HEIGHT
        else f"almost as well (its log-likelihood is {behind:.2g} lower)"
    )
    more = f", and so do {len(rivals) - 1} more" if len(rivals) > 1 else ""
    yield Diagnostic(
        Code.RIVAL_OPTIMUM,
        f"Another optimum, at {place_text(packed, best, rivals[0])}, fits {how}{more}. The intervals and "
        "forecasts take in each, but the estimates and standard errors are of one. If you know which is "
        "right, rule the others out with bounds or priors.",
    )
