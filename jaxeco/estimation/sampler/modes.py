"""Whether the chains visited every mode that holds real mass. R-hat cannot tell, since they start at one.

The mass of each optimum of the search is by Laplace's approximation (Tierney and Kadane 1986).
"""

from collections.abc import Sequence

import numpy as np

from jaxeco.core.arrays import ParameterSets
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.descent.steps import regular
from jaxeco.estimation.search.optima import Peak, place_text
from jaxeco.study.matrices.algebra import dense
from jaxeco.study.packed import PackedStudy

_REAL_MASS = 0.01  # Less would hardly move the ends of a 90% interval.
_CORE = 0.99  # of a normal mode's mass: the ellipsoid within which a draw is a visit
_NEGLECTED = 0.05  # of a mode's share; Laplace's approximation is seldom off by so much
_MOST_BEHIND = 15.0  # in log-likelihood, which neither a prior nor a wide mode is likely to make up


def candidates(peaks: Sequence[Peak]) -> list[Peak]:
    """The other optima of a search that may be modes with real mass."""
    return [peak for peak in peaks[1:] if peak.estimates and peak.behind < _MOST_BEHIND]


def missed_modes(
    packed: PackedStudy, names: Sequence[str], modes: Sequence[Point], draws: ParameterSets
) -> list[tuple[float, str]]:
    """The share and the place of each that was missed, the largest first. `draws` are in free coordinates."""
    from scipy import special

    reach = special.chdtri(len(names), 1 - _CORE)

    def is_within(mode: Point, places: ParameterSets) -> np.ndarray:
        ways = places - mode.free
        return np.asarray(((ways @ dense(mode.information)) * ways).sum(1) < reach)

    distinct: list[Point] = []
    for mode in sorted((mode for mode in modes if np.isfinite(mode.value)), key=lambda mode: mode.value):
        if not any(is_within(other, mode.free[None])[0] for other in distinct):
            distinct.append(mode)
    if len(distinct) < 2:
        return []
    log_masses = [-mode.value - np.linalg.slogdet(regular(mode))[1] / 2 for mode in distinct]
    missed = []
    for mode, share in zip(distinct, special.softmax(log_masses), strict=True):
        if share > _REAL_MASS and is_within(mode, draws).mean() < _NEGLECTED * share:
            estimates = dict(zip(names, packed.transform.values(mode.free).tolist(), strict=True))
            missed.append(
                (float(share), place_text(packed, np.median(draws, axis=0), Peak(0.0, {}, estimates)))
            )
    return sorted(missed, reverse=True)
