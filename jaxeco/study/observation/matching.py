"""Which column of the data sees which species or quantity, with every choice that the user left open."""

from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np
from jaxtyping import Float

from jaxeco.core.errors import DataError, ModelError, listing, unknown
from jaxeco.core.model import Model
from jaxeco.counts.table import Counts
from jaxeco.study.observation.channels import Channel, Families, NoiseLike, Observe, Observed, find_column
from jaxeco.study.observation.family import Family, family_named
from jaxeco.study.observation.own_noise import OwnNoise
from jaxeco.study.observation.quantities import with_quantity
from jaxeco.study.observation.refusals import check_options, check_values

_NOISE_FOR, _MOST_NOTES = "Noise for ", 6


def _column(data: Counts, name: str) -> str:
    if (column := find_column(data, name)) is None:
        raise DataError(unknown("column", name, data.columns))
    return column


def resolve_channels(
    model: Model,
    data: Counts,
    observe: Observe | None,
    noise: Families | None,
    elsewhere: Collection[str] = (),
) -> tuple[tuple[Channel, ...], list[str]]:
    """The channels in the model's order, and notes on what was chosen or left out.

    The columns that are used `elsewhere` are not said to be unused.
    """
    given = {
        name: how if isinstance(how, Observed) else Observed(how) for name, how in (observe or {}).items()
    }
    ignored = [name for name, how in (observe or {}).items() if how is None]
    for name, how in given.items():
        if name not in model.species.spans and name not in model.spec.records and how.of is None:
            known = (*model.species, *model.spec.records)
            raise ModelError(f"observe goes from species to column. {unknown('species', name, known)}")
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
    return channels, _merged(notes) + _left_out(model, data, channels, elsewhere)


def _merged(notes: list[str]) -> list[str]:
    """One note serves for many columns whose noise was chosen alike."""
    columns = dict[str, list[str]]()
    for start, _, choice in (note.partition(": ") for note in notes if note.startswith(_NOISE_FOR)):
        columns.setdefault(choice, []).append(start.removeprefix(_NOISE_FOR))
    if sum(map(len, columns.values())) <= _MOST_NOTES:
        return notes
    merged = [f"{_NOISE_FOR}{listing(own, 3)}: {choice}" for choice, own in columns.items()]
    return merged + [note for note in notes if not note.startswith(_NOISE_FOR)]


def _refuse_sample_size(data: Counts, species: str, column: str) -> None:
    """Beside a mean, a column n is not the counts of a species that happens to be called N."""
    mean = next(filter(None, (find_column(data, name) for name in ("mean", "average", "median"))), None)
    if mean and column.casefold() == "n":
        raise DataError(
            f"Beside {mean}, the column {column} may be a sample size. Say which holds the counts, as "
            f"in observe={{{species!r}: {mean!r}}} (--observe {species}={mean})."
        )


def _left_out(
    model: Model, data: Counts, channels: tuple[Channel, ...], elsewhere: Collection[str]
) -> list[str]:
    columns = [channel.column for channel in channels]
    if twice := [column for column, count in Counter(columns).items() if count > 1]:
        raise DataError(
            f"The column {listing(twice)} is observed twice. For a total, use je.Observed(of='a + b')."
        )
    used = {
        name
        for channel in channels
        for name in (channel.column, channel.effort, channel.se, channel.trials, *channel.columns)
    }
    used |= {find_column(data, name) for name in model.spec.covariates}
    seen = {channel.name for channel in channels}
    unseen = [name for name in model.species if name not in seen]
    unused = [name for name in data.columns if not {name, name.partition("[")[0]} & {*used, *elsewhere}]
    return [
        *([f"Not observed directly: {listing(unseen)}."] if unseen else []),
        *([f"Columns not used: {listing(unused)}."] if unused else []),
    ]


def _channel(
    model: Model, data: Counts, name: str, how: Observed, family: NoiseLike | None, notes: list[str]
) -> Channel:
    column = _column(data, how.column or name)
    values = data[column][~np.isnan(data[column])]
    if not values.size:
        raise DataError(f"The column {column} has no values. Leave it out with observe={{{name!r}: None}}.")
    if (family := how.noise or family) is None:
        family, reason = _suitable_family(values, how)
        notes.append(f"{_NOISE_FOR}{column}: {family}, since {reason}.")
    if how.detection != "estimate" and (isinstance(how.detection, str) or not 0 < how.detection < np.inf):
        raise ModelError(
            f'The detection of {name} must be a positive number or "estimate", not {how.detection!r}.'
        )
    effort, se = (None if other is None else _column(data, other) for other in (how.effort, how.se))
    limit = None if how.limit is None else float(how.limit)
    channel = Channel(
        name,
        column,
        _family(family, name),
        how.detection,
        effort,
        se,
        limit,
        of=None,
        trials=_column(data, how.trials) if isinstance(how.trials, str) else how.trials,
        at=float(how.at),
    )
    channel = with_quantity(channel, how, model, data)
    check_options(channel)
    check_values(channel, data)
    if channel.tally and values.size < data.times.size - len(data.series):
        notes.append(f"A census at which {column} is blank still ends one of its intervals.")
    return channel


def _family(given: NoiseLike, name: str) -> Family:
    if isinstance(given, OwnNoise):
        return given
    return OwnNoise.of(given, name) if callable(given) else family_named(given)


def _suitable_family(values: Float[np.ndarray, " counts"], how: Observed) -> tuple[str, str]:
    if how.trials is not None:
        return "binomial", "the number of trials is given"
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
