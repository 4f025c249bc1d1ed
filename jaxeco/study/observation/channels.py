"""How a column of counts relates to a model: what it sees, and with what noise."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from jaxeco.core.arguments.checking import checked
from jaxeco.core.formulas.given import Formula, FormulaLike
from jaxeco.core.layout import Block, Role
from jaxeco.counts.table import Counts
from jaxeco.solve.recorded.tallies import Tally
from jaxeco.study.features import Feature, those
from jaxeco.study.observation.family import Family, Support
from jaxeco.study.observation.own_noise import NoiseFunction, OwnNoise

NoiseLike: TypeAlias = str | NoiseFunction | OwnNoise


@checked
@dataclass(frozen=True)
class Observed:
    """How one column was observed. Its expected value is `quantity * detection * effort`.

    Args:
        column: the column of the data; by default the one with the species' name. For an array, it is what
            the names of its columns share besides a label, or the column of a long table.
        noise: its family, such as "lognormal", "normal", "poisson", "negative_binomial" or "binomial"; or a
            function of (mean, sigma), or of the mean alone, that returns a numpyro distribution. With
            "multinomial" or "dirichlet_multinomial", only the shares of an array's elements are fitted.
        detection: the fraction that is seen, or "estimate" to fit it as `detection_<name>`.
        effort: the column that holds the known effort of each census.
        se: the column that holds known standard errors, in place of a fitted sigma.
        limit: a detection limit; values under it, zeros included, only say "under the limit".
        of: the quantity, if it is not a species: a formula such as "larvae + pupae", or `f(n, p)`. It may
            also read `t`, the model's covariates and recorded quantities, and any column of the data.
        per_interval: True if the column holds the quantity's sum since the census before, as cases do.
        trials: for "binomial" or "beta_binomial" noise, the column that holds the number out of which each
            count was made, or that number.
        at: for a map, the share of the step from each census that had passed when the survey was made.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"time": [0, 1, 2], "caught": [3, 9, 4], "traps": [10, 20, 5]})
        >>> seen = je.Observed("caught", noise="poisson", effort="traps", detection="estimate")
        >>> je.Likelihood("ricker", frame, observe={"population": seen}).names
        ('r', 'K', 'population_0', 'detection_population')
    """

    column: str | None = None
    _: dataclasses.KW_ONLY
    noise: NoiseLike | None = None
    detection: float | str = 1.0
    effort: str | None = None
    se: str | None = None
    limit: float | None = None
    of: FormulaLike | None = None
    per_interval: bool = False
    trials: str | float | None = None
    at: float = 0.0


Observe = Mapping[str, str | Observed | None]  # each species' column; None ignores one of its name
Families = NoiseLike | Mapping[str, NoiseLike]  # of noise, for all species or by name


@dataclass(frozen=True)
class Channel:
    """An `Observed` with every choice made, under the name of its species or quantity."""

    name: str
    column: str
    family: Family
    detection: float | str
    effort: str | None
    se: str | None
    limit: float | None
    of: Formula | None
    trials: str | float | None = None
    at: float = 0.0
    tally: Tally | None = None  # if it is a sum over each interval
    weight: Formula | None = None  # the factors of such a sum that read columns
    columns: tuple[str, ...] = ()  # of the data, that its quantity reads
    pools: tuple[tuple[Role, str], ...] = ()  # the name under which it shares a sigma or a detection

    @property
    def sample(self) -> str | None:
        """Of a composition: the column of its total, which all its parts share."""
        return str(self.trials) if self.family.is_composition else None

    def sigma_block(self, pooled: bool) -> Block | None:
        """None if the family has no sigma, or each count has a known one."""
        if self.family.sigma_meaning is None or self.se is not None:
            return None
        return Block(
            Role.SIGMA, ("pooled" if pooled else self.sample or dict(self.pools).get(Role.SIGMA, self.name),)
        )

    @property
    def features(self) -> frozenset[Feature]:
        return those(
            {
                Feature.QUANTITIES: self.of is not None,
                Feature.WHOLE_COUNTS: self.family.support is Support.WHOLE,
                Feature.DETECTION_LIMITS: self.limit is not None,
                Feature.KNOWN_ERRORS: self.se is not None,
                Feature.EFFORT: self.effort is not None,
                Feature.INTERVALS: self.tally,
                Feature.TRIALS: self.trials is not None,
                Feature.COMPOSITION: self.sample,
                Feature.COLUMNS: self.columns,
                Feature.MID_STEP: self.at,
                Feature.OWN_NOISE: isinstance(self.family, OwnNoise),
            }
        )

    @property
    def detection_block(self) -> Block | None:
        return (
            Block(Role.DETECTION, (dict(self.pools).get(Role.DETECTION, self.name),))
            if self.detection == "estimate"
            else None
        )


def find_column(data: Counts, name: str) -> str | None:
    """The column of that name, ignoring case unless that is ambiguous."""
    if name in data.columns:
        return name
    matches = [column for column in data.columns if column.casefold() == str(name).strip().casefold()]
    return matches[0] if len(matches) == 1 else None
