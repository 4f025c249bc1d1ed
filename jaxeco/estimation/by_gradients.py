"""Estimation where the likelihood is smooth: descents, differences of the gradient, and NUTS."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxeco.checks.identifiability import assess
from jaxeco.core.arrays import Curvature, Free, Numbers
from jaxeco.estimation.curvature import hessian
from jaxeco.estimation.descent import levenberg_marquardt
from jaxeco.estimation.descent.levenberg_marquardt import evaluate_each, settle
from jaxeco.estimation.descent.polish import polish
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.estimator import Estimator, Moving
from jaxeco.estimation.intervals import Ends, checked_ends
from jaxeco.estimation.profiles.result import Side
from jaxeco.estimation.profiles.smooth import Profiler, Way
from jaxeco.estimation.search.groups import search_with_groups
from jaxeco.estimation.search.multistart import SearchRequest
from jaxeco.estimation.search.optima import Optimum, spike
from jaxeco.estimation.search.strategy import DETERMINISTIC, STATE_SPACE, Strategy
from jaxeco.estimation.small_samples import Allowance
from jaxeco.estimation.wald import Wald
from jaxeco.study.assessment import MonteCarlo
from jaxeco.study.laplace.curvature import marginal_hessian
from jaxeco.study.matrices.algebra import Matrix
from jaxeco.study.packed import PackedStudy
from jaxeco.study.study import Study

if TYPE_CHECKING:
    from jaxeco.estimation.sampler.chains import Sampled, SamplingRequest

# The normal approximation holds if, at 4 in 5 of 40 draws, it foresees the drop in log-likelihood to a factor
# of 2.
_PROBES, _MISJUDGED, _MOSTLY = 40, 2.0, 0.8
_NULL = 1e-12  # of the greatest variance: only rounding
# Fewer refits could not give a 90% band, and more work would take minutes.
_FEWEST_REFITS, _MOST_REFITS, _MOST_WORK = 100, 600, 1.5e6
_ROUGH_GAIN = 1e-4  # under which a marginal likelihood's own error would undo a polish
_NEAR_GOAL = 1e-5  # in log-likelihood, far under what a profile shows


def _strategy(study: Study) -> Strategy:
    return STATE_SPACE if study.is_stochastic else DETERMINISTIC


def _gain_off_ridges(study: Study, point: Point) -> float:
    """What is left to gain while the parameters that the data do not determine are held."""
    undetermined = assess(study, point.information).undetermined
    if not undetermined:
        return float(point.gain)
    return float(settle(study.packed, point.free, 1, moving=~np.isin(study.names, undetermined)).gain)


class ByGradients(Estimator):
    search_method = ""
    sampling_method = "the No-U-Turn sampler (Hoffman and Gelman 2014)"

    def maximise(self, study: Study, request: SearchRequest) -> tuple[Study, Optimum]:
        found = search_with_groups(study, request, _strategy(study), study.engine.programs(study.packed))
        request.watch.begin("Polishing the best optimum")
        study = found.study
        point = found.point
        if not study.packed.groups or point.gain > _ROUGH_GAIN:
            point = polish(study.packed, point, request.watch)
        optimum = found._replace(point=point).optimum(request.watch)
        return study, optimum._replace(
            gain_off_ridges=None if request.watch.timed_out else _gain_off_ridges(study, point),
            spike=float(spike(study.packed, point.free)),
        )

    def sample(self, study: Study, searching: SearchRequest, request: "SamplingRequest") -> "Sampled":
        from jaxeco.estimation.sampler.by_nuts import sample_by_nuts

        return sample_by_nuts(study, searching, _strategy(study), request)

    def refit(
        self,
        packed: PackedStudy,
        sets: Iterable[Float[Numbers, "series times channels"]],
        start: Free,
        goal: float,
    ) -> list[Point]:
        return levenberg_marquardt.refit(packed, sets, start, goal)

    def highest_near(
        self,
        packed: PackedStudy,
        start: Free,
        information: Callable[[], Curvature],
        rng: np.random.Generator,
        is_moving: Moving,
    ) -> tuple[Free, MonteCarlo]:
        point = settle(packed, start, goal=_NEAR_GOAL, moving=is_moving)
        return point.free, MonteCarlo(-float(point.value))

    def profile_sides(
        self, study: Study, optimum: Optimum, chosen: Sequence[int], cutoffs: Free, rng: np.random.Generator
    ) -> tuple[MonteCarlo, list[Side]]:
        profiler, ways = (
            Profiler(study, optimum.free, float(cutoffs.min())),
            [Way(i, sign, float(cutoffs[i])) for i in chosen for sign in (-1, 1)],
        )
        sides = profiler.with_other_optima(optimum.peaks, ways, profiler.sides(ways))
        return MonteCarlo(-float(profiler.best.value)), sides

    def ends(self, wald: Wald, level: float) -> Ends:
        return checked_ends(wald, level)

    def hessian(self, study: Study, optimum: Optimum) -> Matrix:
        if study.packed.integrates_groups:
            return marginal_hessian(study.packed, optimum.free)
        return hessian(study.packed, optimum.free, optimum.information)

    def allowance(self, study: Study, optimum: Optimum) -> Allowance:
        return Allowance.of(study, optimum.free)

    def is_near_normal(self, wald: Wald) -> bool:
        """The noise is held, since its likelihood is skewed in a way that is allowed for."""
        if wald.covariance is None:
            return False
        study, free = wald.study, wald.optimum.free
        variances, axes = wald.covariance.root.in_units(~study.unknowns.is_noise).components()
        is_probed, scores = variances > _NULL * variances.max(), np.zeros((_PROBES, free.size))
        scores[:, is_probed] = np.random.default_rng(0).standard_normal((_PROBES, is_probed.sum()))
        probes = free + axes.combined(scores * np.sqrt(np.abs(variances)))
        peak, *points = evaluate_each(study.packed, (free, *probes))
        drops, foreseen = np.array([point.value for point in points]) - peak.value, (scores**2).sum(1) / 2
        if study.packed.integrates_groups:  # The random effects have gone back to their modes.
            ways = np.array([point.free for point in points]) - peak.free
            foreseen = np.array([way @ (wald.hessian @ way) for way in ways]) / 2
        ratios = (drops + 0.5) / (foreseen + 0.5)  # The offset spares drops too small to matter.
        return bool(np.mean((ratios < _MISJUDGED) & (ratios > 1 / _MISJUDGED)) >= _MOSTLY)

    def affordable_refits(self, study: Study) -> int:
        """Priors, or other data, would hold every refit to one value. Its groups would be other units."""
        if study.packed.groups:
            return 0
        count = min(_MOST_REFITS, int(_MOST_WORK / study.packed.work))
        return count if count >= _FEWEST_REFITS and not study.is_informed_elsewhere.any() else 0
