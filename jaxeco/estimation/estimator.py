"""What a fit, a posterior and their results ask of the algorithms, whichever the likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.arrays import Curvature, Free, Numbers, ParameterSets
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.intervals import Ends, unchecked_ends
from jaxeco.estimation.profiles.result import Side
from jaxeco.estimation.search.multistart import SearchRequest
from jaxeco.estimation.search.optima import Optimum
from jaxeco.estimation.small_samples import Allowance
from jaxeco.estimation.wald import Wald
from jaxeco.study.assessment import MonteCarlo
from jaxeco.study.matrices.algebra import Matrix
from jaxeco.study.packed import PackedStudy
from jaxeco.study.simulation import whole_replicates
from jaxeco.study.study import Study

if TYPE_CHECKING:
    from jaxeco.estimation.sampler.chains import Sampled, SamplingRequest

Moving = bool | Bool[np.ndarray, " unknowns"]


class Estimator(ABC):
    """`estimators.py` gives the one that suits a study."""

    search_method: ClassVar[str]  # for a paper's methods; empty for an ordinary descent
    sampling_method: ClassVar[str]

    @abstractmethod
    def maximise(self, study: Study, request: SearchRequest) -> tuple[Study, Optimum]:
        """The best optimum, and the study with what the search has learnt of it."""

    @abstractmethod
    def sample(self, study: Study, searching: SearchRequest, request: "SamplingRequest") -> "Sampled":
        """Draws from the posterior."""

    @abstractmethod
    def refit(
        self,
        packed: PackedStudy,
        sets: Iterable[Float[Numbers, "series times channels"]],
        start: Free,
        goal: float,
    ) -> list[Point]:
        """For each set of counts, the optimum nearest to a start. Its value is finite if it was found."""

    @abstractmethod
    def highest_near(
        self,
        packed: PackedStudy,
        start: Free,
        information: Callable[[], Curvature],
        rng: np.random.Generator,
        is_moving: Moving,
    ) -> tuple[Free, MonteCarlo]:
        """The nearest optimum in some of the unknowns, and its log posterior.

        The `information` there is asked for only by a method that cannot find its own.
        """

    @abstractmethod
    def profile_sides(
        self, study: Study, optimum: Optimum, chosen: Sequence[int], cutoffs: Free, rng: np.random.Generator
    ) -> tuple[MonteCarlo, list[Side]]:
        """The log posterior at the optimum, and the lower and then the upper side of each chosen one."""

    @abstractmethod
    def hessian(self, study: Study, optimum: Optimum) -> Matrix:
        """Of the negative log posterior, in the free coordinates."""

    @abstractmethod
    def allowance(self, study: Study, optimum: Optimum) -> Allowance:
        """For estimating the noise from few counts."""

    @abstractmethod
    def is_near_normal(self, wald: Wald) -> bool:
        """Whether that approximation describes the likelihood."""

    def ends(self, wald: Wald, level: float) -> Ends:
        """Of the table's intervals, checked against the likelihood where that is cheap."""
        return unchecked_ends(wald, level)

    def affordable_refits(self, study: Study) -> int:
        """How many can stand in for draws where it does not."""
        return 0

    def limit_warnings(self, study: Study, errors: Callable[[], Free], free: Free, seed: int) -> list[str]:
        """Whether a limit of the computation, and not the counts, may have set the estimates."""
        return []

    def bootstrap_refits(
        self,
        study: Study,
        truths: ParameterSets,
        starts: Sequence[Free],
        goal: float,
        rng: np.random.Generator,
    ) -> tuple[Bool[np.ndarray, " draws"], list[Point]]:
        """Which of the truths gave a whole set of counts, and the best refit to each of those."""
        is_whole, sets = whole_replicates(study, truths, rng)
        by_start = (self.refit(study.packed, sets, start, goal) for start in starts)
        return is_whole, [
            min(points, key=lambda point: point.value) for points in zip(*by_start, strict=True)
        ]
