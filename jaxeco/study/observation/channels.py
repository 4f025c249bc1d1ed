"""How columns of counts relate to a model: which column sees what, and with what noise."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import DataError, ModelError, listing, unknown
from jaxeco.core.layout import Block, Role
from jaxeco.core.model import Model
from jaxeco.core.names import StateFunction
from jaxeco.core.program.frozen import Frozen, Missing, check_signature
from jaxeco.counts.table import Counts
from jaxeco.models.files.expressions import Expression, compile_expression
from jaxeco.study.features import CONFLICTS_IN_A_CHANNEL, Feature, check_together, those
from jaxeco.study.observation.family import Family, Support, family_named

TIME = "t"  # in a formula
_HIGHEST_WHOLE_LIMIT = 1000  # The probability of being under it is a sum with a term for each whole number.


@checked
@dataclass(frozen=True)
class Observed:
    """How one column was observed. Its expected value is `quantity * detection * effort`.

    Args:
        column: the column of the data; by default the one with the species' name.
        noise: its family, such as "lognormal", "normal", "poisson" or "negative_binomial".
        detection: the fraction that is seen, or "estimate" to fit it as `detection_<name>`.
        effort: the column that holds the known effort of each census.
        se: the column that holds known standard errors, in place of a fitted sigma.
        limit: a detection limit; values under it, zeros included, only say "under the limit".
        of: the quantity, if it is not a species: `f(n, p)`, or a formula such as "larvae + pupae", which may
            also read `t` and the model's covariates.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"time": [0, 1, 2], "caught": [3, 9, 4], "traps": [10, 20, 5]})
        >>> seen = je.Observed("caught", noise="poisson", effort="traps", detection="estimate")
        >>> je.Likelihood("ricker", frame, observe={"population": seen}).names
        ('r', 'K', 'population_0', 'detection_population')
    """

    column: str | None = None
    _: dataclasses.KW_ONLY
    noise: str | None = None
    detection: float | str = 1.0
    effort: str | None = None
    se: str | None = None
    limit: float | None = None
    of: str | StateFunction | None = None


Observe = Mapping[str, str | Observed | None]  # each species' column; None ignores one of its name
Families = str | Mapping[str, str]  # of noise, for all species or by name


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
    of: Expression | StateFunction | None

    def sigma_block(self, pooled: bool) -> Block | None:
        """None if the family has no sigma, or each count has a known one."""
        if self.family.sigma_meaning is None or self.se is not None:
            return None
        return Block(Role.SIGMA, ("pooled" if pooled else self.name,))

    @property
    def features(self) -> frozenset[Feature]:
        return those(
            {
                Feature.QUANTITIES: self.of is not None,
                Feature.WHOLE_COUNTS: self.family.support is Support.WHOLE,
                Feature.DETECTION_LIMITS: self.limit is not None,
                Feature.KNOWN_ERRORS: self.se is not None,
                Feature.EFFORT: self.effort is not None,
            }
        )

    @property
    def detection_block(self) -> Block | None:
        return Block(Role.DETECTION, (self.name,)) if self.detection == "estimate" else None


def find_column(data: Counts, name: str) -> str | None:
    """The column of that name, ignoring case unless that is ambiguous."""
    if name in data.columns:
        return name
    matches = [column for column in data.columns if column.casefold() == str(name).strip().casefold()]
    return matches[0] if len(matches) == 1 else None


def _column(data: Counts, name: str) -> str:
    if (column := find_column(data, name)) is None:
        raise DataError(unknown("column", name, data.columns))
    return column


def resolve_channels(
    model: Model, data: Counts, observe: Observe | None, noise: Families | None
) -> tuple[tuple[Channel, ...], list[str]]:
    """The channels in the model's order, and notes on what was chosen or left out."""
    given = {
        name: how if isinstance(how, Observed) else Observed(how) for name, how in (observe or {}).items()
    }
    ignored = [name for name, how in (observe or {}).items() if how is None]
    for name, how in given.items():
        if name not in model.species and how.of is None:
            raise ModelError(
                f"observe goes from species to column. {unknown('species', name, model.species)}"
            )
    claimed = {_column(data, how.column or name) for name, how in given.items() if name not in ignored}
    for name in model.species:
        if name not in given and (column := find_column(data, name)) is not None and column not in claimed:
            _refuse_sample_size(data, name, column)
            given[name] = Observed(column)
    names = [
        name for name in dict.fromkeys([*model.species, *given]) if name in given and name not in ignored
    ]
    if not names:
        first, column = model.species[0], data.species[0]
        raise DataError(
            f"No column ({listing(data.columns)}) has the name of a species ({listing(model.species)}). "
            f"Say which is which, as in observe={{{first!r}: {column!r}}} or --observe {first}={column}."
        )
    families = noise if isinstance(noise, Mapping) else dict.fromkeys(names, noise)
    for name in families:
        if name not in names:
            raise ModelError(f"In noise: {unknown('observed species', name, names)}")
    notes: list[str] = []
    channels = tuple(_channel(model, data, name, given[name], families.get(name), notes) for name in names)
    return channels, notes + _left_out(model, data, channels)


def _refuse_sample_size(data: Counts, species: str, column: str) -> None:
    """Beside a mean, a column n is not the counts of a species that happens to be called N."""
    mean = next(filter(None, (find_column(data, name) for name in ("mean", "average", "median"))), None)
    if mean and column.casefold() == "n":
        raise DataError(
            f"Beside {mean}, the column {column} may be a sample size. Say which holds the counts, as "
            f"in observe={{{species!r}: {mean!r}}} (--observe {species}={mean})."
        )


def _left_out(model: Model, data: Counts, channels: tuple[Channel, ...]) -> list[str]:
    columns = [channel.column for channel in channels]
    if twice := {column for column in columns if columns.count(column) > 1}:
        raise DataError(
            f"The column {listing(twice)} is observed twice. For a total, use je.Observed(of='a + b')."
        )
    used = {name for channel in channels for name in (channel.column, channel.effort, channel.se)}
    used |= {find_column(data, name) for name in model.spec.covariates}
    unseen = [name for name in model.species if name not in [channel.name for channel in channels]]
    unused = [name for name in data.columns if name not in used]
    return [
        *([f"Not observed directly: {listing(unseen)}."] if unseen else []),
        *([f"Columns not used: {listing(unused)}."] if unused else []),
    ]


def _channel(
    model: Model, data: Counts, name: str, how: Observed, family: str | None, notes: list[str]
) -> Channel:
    column = _column(data, how.column or name)
    values = data[column][~np.isnan(data[column])]
    if not values.size:
        raise DataError(f"The column {column} has no values. Leave it out with observe={{{name!r}: None}}.")
    if (family := how.noise or family) is None:
        family, reason = _suitable_family(values, how)
        notes.append(f"Noise for {column}: {family}, since {reason}.")
    if how.detection != "estimate" and (isinstance(how.detection, str) or not 0 < how.detection < np.inf):
        raise ModelError(
            f'The detection of {name} must be a positive number or "estimate", not {how.detection!r}.'
        )
    effort, se = (None if other is None else _column(data, other) for other in (how.effort, how.se))
    limit = None if how.limit is None else float(how.limit)
    channel = Channel(
        name,
        column,
        family_named(family),
        how.detection,
        effort,
        se,
        limit,
        _checked_quantity(model, name, how.of),
    )
    _check_options(channel)
    _check_values(channel, data)
    return channel


def _checked_quantity(
    model: Model, name: str, of: str | StateFunction | None
) -> Expression | StateFunction | None:
    """A function is fixed at what it computes now."""
    if of is None or isinstance(of, Frozen | Missing):
        return of
    if not callable(of):
        return compile_expression(of, [*model.species, *model.layout.by_name, *model.spec.covariates, TIME])
    check_signature(of, ("n", "p"), f"The quantity {name}")
    signature = model.spec.signature("n", "p", covariates=False)
    return Frozen(of, signature, f"The quantity {name}", by_species=False)


def _suitable_family(values: Float[np.ndarray, " counts"], how: Observed) -> tuple[str, str]:
    if how.se is not None:
        return "normal", "standard errors are given"
    if (values < 0).any():
        return "normal", "some values are negative"
    if (values > 0).all():
        return "lognormal", "all values are positive"
    if how.limit is not None:
        return "lognormal", "the zeros lie under the detection limit"
    if (values == values.round()).all():
        return "negative_binomial", "the values are whole numbers with zeros"
    return "normal", "there are both zeros and fractions"


def _check_options(channel: Channel) -> None:
    check_together(channel.features, CONFLICTS_IN_A_CHANNEL, name=channel.name, family=channel.family.name)
    whole = channel.family.support is Support.WHOLE
    if channel.limit is not None and not 0 < channel.limit < (_HIGHEST_WHOLE_LIMIT if whole else np.inf):
        most = f" and, with {channel.family.name} noise, under {_HIGHEST_WHOLE_LIMIT}" if whole else ""
        raise ModelError(f"The detection limit of {channel.name} must be above 0{most}.")


def _check_values(channel: Channel, data: Counts) -> None:
    values = data[channel.column]
    counted = ~np.isnan(values) if channel.limit is None else values >= channel.limit

    def refuse(bad: Bool[np.ndarray, " rows"], column: str, problem: str) -> None:
        for row in np.flatnonzero(bad)[:1]:
            series = f" in series {data.labels[row]}" if len(data.series) > 1 else ""
            others = f" (and {bad.sum() - 1} more like it)" if bad.sum() > 1 else ""
            raise DataError(
                f"{column} is {data[column][row]:g} at {data.time_name} "
                f"{data.times[row]:g}{series}{others}, {problem}"
            )

    for column, what in ((channel.effort, "effort"), (channel.se, "standard error")):
        if column is not None:
            refuse(
                ~np.isnan(values) & ~(data[column] > 0),
                column,
                f"but each count of {channel.column} needs a positive {what}.",
            )
    if channel.family.support is not Support.REAL:
        refuse(
            counted & (values < 0),
            channel.column,
            f"but {channel.family.name} noise has no negative values. If it is a code for missing, blank it; "
            'otherwise use noise="normal".',
        )
    if channel.family.support is Support.POSITIVE:
        refuse(
            counted & (values == 0),
            channel.column,
            f'but {channel.family.name} noise never gives 0. Use noise="negative_binomial" or "poisson" for '
            'whole counts, or "normal"; or treat zeros as under a detection limit, with '
            "je.Observed(limit=...) or --limit "
            f"{channel.name}=LIMIT; or blank them if they mean missing.",
        )
    if channel.family.support is Support.WHOLE:
        refuse(
            counted & (values != values.round()),
            channel.column,
            f"but {channel.family.name} noise needs whole numbers. "
            'Use noise="lognormal" or "normal"; or fit the raw counts with the area or volume as effort, '
            f"je.Observed(effort=...) or --effort {channel.name}=COLUMN.",
        )
