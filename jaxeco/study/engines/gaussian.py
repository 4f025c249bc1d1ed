"""The likelihood under process noise, by a Gaussian filter. It knows no draws, no past and no triggers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxeco.batch.workers import map_members
from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import Estimates
from jaxeco.core.model import Model
from jaxeco.solve.settings import Settings
from jaxeco.solve.transitions import goes_by_runs, noise_grid
from jaxeco.study.assessment import Assessment, Terms
from jaxeco.study.engines.gaussian_check import check_gaussian, lowered_check
from jaxeco.study.engines.kalman import Belief, draw_states, run_filter
from jaxeco.study.engines.smooth import SmoothEngine
from jaxeco.study.features import EVERY, Feature
from jaxeco.study.observation.model import Local
from jaxeco.study.packed import Hindcast, PackedStudy, Past
from jaxeco.study.rows import Rows, local_vector, restacked
from jaxeco.study.series import Series, including, with_times
from jaxeco.study.solving import solver_statement
from jaxeco.study.structure import Structure

_ABSENT = 1e-99  # A smoothed abundance under it is the filter's stand-in for 0.


def _beliefs(shared: tuple[PackedStudy, Rows], values: Estimates) -> Belief:
    packed, rows = shared
    local = local_vector(rows, values[rows.positions])
    return run_filter(packed.structure, local, rows, packed.settings, smoothing=True)[1]


@dataclass(frozen=True)
class GaussianFilter(SmoothEngine):
    supports = EVERY - {
        Feature.DRAWS,
        Feature.DELAYS,
        Feature.TRIGGERED_EVENTS,
        Feature.PARTICLES,
        Feature.LEAVE_ONE_OUT,
        Feature.CHANGED_PAST,
        Feature.CENSUS_PLANS,
    }
    cost = 5

    def with_pauses(self, series: Series) -> Series:
        return with_times(series, noise_grid(series.model, series.times))

    def series_terms(self, structure: Structure, local: Local, rows: Rows, settings: Settings) -> Terms:
        return run_filter(structure, local, rows, settings)[0]

    def can_reverse(self, model: Model, settings: Settings) -> bool:
        return super().can_reverse(model, settings) and not goes_by_runs(model)

    def assess(self, packed: PackedStudy, values: Estimates, seed: int, names: Sequence[str]) -> Assessment:
        assessment = super().assess(packed, values, seed, names)
        return assessment._replace(gaussian_check=check_gaussian(packed, values, seed))

    def programs(self, packed: PackedStudy) -> Iterator[Lowered]:
        yield from super().programs(packed)
        yield lowered_check(packed)

    def past(self, packed: PackedStudy, request: Hindcast, rng: np.random.Generator) -> Past:
        times = np.append(request.times, request.series.times[-1])
        series = self.with_pauses(including(request.series, times))
        rows = restacked(packed.rows, [request.row], [series]).padded().take(0)
        beliefs = map_members(_beliefs, (packed.for_paths(), rows), request.draws)
        log_paths = draw_states(Belief(*(part[:, : len(series.times)] for part in beliefs)), rng)
        states = np.exp(log_paths[:, series.places_of(times)])
        states = np.where(states < _ABSENT, 0, states)
        return Past(states[:, :-1], last_states=states[:, -1])

    def overview(self, packed: PackedStudy, assessment: Assessment) -> list[str]:
        return [] if assessment.gaussian_check is None else [str(assessment.gaussian_check)]

    def statement(self, packed: PackedStudy) -> str:
        dynamics = (
            "The dynamics had environmental noise, and the likelihood was approximated by a Gaussian filter."
        )
        return " ".join([dynamics, *solver_statement(packed)])
