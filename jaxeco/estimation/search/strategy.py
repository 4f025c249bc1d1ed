"""The search's strategy: rounds of unlike starts, until several kinds agree on one optimum.

Each round descends from a set number of starts, loosely solved. The first round is made from the counts and
the guess; later ones also from the best optima so far, as in basin hopping (Wales and Doye 1997). The leader
is then solved properly. `experiments/hard_series.py --without NAME` shows what a row of the table is worth.
"""

from collections.abc import Mapping
from typing import NamedTuple


class Strategy(NamedTuple):
    """How many starts each method of `Proposer` gives to a round. `scattered` gives any that are lacking."""

    size: int  # of a round
    most_rounds: int
    rtol: float  # of the loose solves
    first_round: Mapping[str, int]
    later_rounds: Mapping[str, int]
    follows_counts: bool = False  # whether the likelihood is a filter's, which forgets an error of phase
    nested: "Strategy | None" = None  # for the same model without its process noise


DETERMINISTIC = Strategy(
    size=24,
    most_rounds=8,
    rtol=1e-5,
    first_round={"segments": 4, "cycles": 7, "later_stretches": 2},
    later_rounds={"valleys": 4, "segments": 4, "cycles": 7, "later_stretches": 3},
)
# A filter has fewer optima and dearer steps, and it forgets the solver's errors.
STATE_SPACE = Strategy(
    size=16,
    most_rounds=6,
    rtol=1e-4,
    first_round={"deterministic_fits": 3, "segments": 3, "cycles": 2},
    later_rounds={"deterministic_fits": 3, "segments": 2, "cycles": 4},
    follows_counts=True,
    nested=DETERMINISTIC,
)

# A dear study whose counts show no clear cycle gets a small round first, of the slopes' match, the guess and
# some scattered starts. If every one of those reaches the same optimum, the search ends there.
DEAR_WORK = 5e4  # in `PackedStudy.work`, from which a full round takes about a second
TRIAL_SIZE, WIDE_TRIAL_SIZE = 6, 2  # starts; with very many unknowns, the regression and the guess alone

_AGREEING_STARTS, _AGREEING_KINDS = 3, 2  # the fewest that must reach the best optimum
_COMMON = 1 / 3  # of all the starts: so wide a basin is seldom beaten
_PATIENCE = 2  # rounds with no clear gain, for each sign that optima abound


class Evidence(NamedTuple):
    """For the best optimum so far."""

    starts: int  # that reached it
    share: float  # of all the starts
    kinds: int  # of those starts, leaving out any made from an optimum
    quiet_rounds: int  # since the last clear gain
    has_many_cycles: bool  # in the counts, so that optima differ in phase
    is_poor: bool  # whether the counts are many, could cycle, and are mostly left unexplained


def is_confirmed(evidence: Evidence) -> bool:
    """Whether to stop. Where a model that can cycle explains little, each way to ring is a narrow optimum."""
    is_agreed = evidence.starts >= _AGREEING_STARTS and evidence.kinds >= _AGREEING_KINDS
    is_rare = evidence.share < _COMMON and (evidence.has_many_cycles or evidence.is_poor)
    return is_agreed and evidence.quiet_rounds >= _PATIENCE * (is_rare + evidence.is_poor)
