"""The options and the counts that a channel cannot have, each with its cure."""

import numpy as np
from jaxtyping import Bool

from jaxeco.core.errors import DataError, ModelError
from jaxeco.counts.table import Counts
from jaxeco.study.features import CONFLICTS_IN_A_CHANNEL, check_together
from jaxeco.study.observation.channels import Channel
from jaxeco.study.observation.family import Support

_HIGHEST_WHOLE_LIMIT = 1000  # The probability of being under it is a sum with a term for each whole number.


def check_options(channel: Channel) -> None:
    check_together(channel.features, CONFLICTS_IN_A_CHANNEL, name=channel.name, family=channel.family.name)
    name, family, trials = channel.name, channel.family, channel.trials
    if family.has_trials and trials is None:
        raise ModelError(
            f"{family.title.capitalize()} noise needs the number out of which each count of {name} was made. "
            f"Give its column, with je.Observed(trials=...) or --trials {name}=COLUMN."
        )
    if trials is not None and not family.has_trials:
        raise ModelError(f'The trials of {name} need "binomial" or "beta_binomial" noise, not {family.name}.')
    if not isinstance(trials, str | None) and not (1 <= trials < np.inf and trials % 1 == 0):
        raise ModelError(f"The trials of {name} must be a column, or a whole number from 1, not {trials}.")
    if not 0 <= channel.at <= 1:
        raise ModelError(f"For {name}, at is a share of one step, from 0 to 1, not {channel.at:g}.")
    whole = channel.family.support is Support.WHOLE
    if channel.limit is not None and not 0 < channel.limit < (_HIGHEST_WHOLE_LIMIT if whole else np.inf):
        most = f" and, with {channel.family.name} noise, under {_HIGHEST_WHOLE_LIMIT}" if whole else ""
        raise ModelError(f"The detection limit of {channel.name} must be above 0{most}.")


def check_values(channel: Channel, data: Counts) -> None:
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

    column: str | float | None
    for column, what in ((channel.effort, "effort"), (channel.se, "standard error")):
        if column is not None:
            refuse(
                ~np.isnan(values) & ~(data[column] > 0),
                column,
                f"but each count of {channel.column} needs a positive {what}.",
            )
    for column in channel.columns:
        refuse(
            counted & ~np.isfinite(data[column]),
            column,
            f"but {channel.name} reads it. Fill it in, or blank the count.",
        )
    if isinstance(column := channel.trials, str):
        is_whole = (data[column] >= 0) & (data[column] % 1 == 0)
        refuse(
            counted & ~is_whole, column, f"but each count of {channel.column} needs a whole number of trials."
        )
    if channel.trials is not None:
        most = data[channel.trials] if isinstance(channel.trials, str) else channel.trials
        refuse(
            values > most,
            channel.column,
            f"which is more than its trials ({channel.trials}). Correct one of the two, or blank the count.",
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
