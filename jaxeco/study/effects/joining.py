"""The steps of `building.py` that a study with effects adds."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jaxeco.core.errors import ModelError
from jaxeco.core.layout import Role
from jaxeco.core.varying.periods import Varying
from jaxeco.counts.table import Counts
from jaxeco.study.effects.confounding import check_design
from jaxeco.study.effects.design import Design, design_of
from jaxeco.study.effects.formula import SERIES, Predictor
from jaxeco.study.effects.numbers import varied
from jaxeco.study.effects.table import table_of
from jaxeco.study.features import Feature, those
from jaxeco.study.observation.channels import Channel
from jaxeco.study.parameters.slots import Slots
from jaxeco.study.series import Series

ROW = "(row)"  # the column by which each census finds its period


def with_row_numbers(data: Counts) -> Counts:
    return dataclasses.replace(data, columns={**data.columns, ROW: np.arange(len(data.times), dtype=float)})


def join_design(
    predictors: Mapping[str, Predictor],
    hierarchical: Sequence[str],
    data: Counts,
    series: Sequence[Series],
    channels: Sequence[Channel],
    slots: Slots,
    informed: Collection[str],
) -> tuple[Design, tuple[Series, ...]]:
    """The series' last column is their `ROW`. It becomes their period if the noise needs one, or goes."""
    names = dict.fromkeys([SERIES, *(name for one in predictors.values() for name in one.columns)])
    counted = [channel.column for channel in channels]
    for name in names.keys() & counted:
        raise ModelError(
            f"{name} holds the counts, so it cannot be a treatment. Let the model read the abundance."
        )
    table, periods = table_of(data, series, counted, names)
    design = design_of(predictors, hierarchical, slots, table)
    check_design(design, [one.model for one in series], informed)

    def joined(row: int, one: Series) -> Series:
        own = [periods[one.columns[:, -1].astype(int)]] if varying_noise(design) else []
        columns = np.column_stack([one.columns[:, :-1], *own])
        return dataclasses.replace(one, model=varied(one.model, design, row), columns=columns)

    return design, tuple(joined(*pair) for pair in enumerate(series))


def varying_noise(design: Design | None) -> tuple[Varying, ...]:
    varying = design.varying if design else ()
    return tuple(Varying(one.key, one.link) for one in varying if one.key.block.role is not Role.PARAMETER)


def features_of_design(design: Design) -> frozenset[Feature]:
    return those(
        {
            Feature.TREATMENTS: any(one.term is None for one in design.every_coefficient),
            Feature.RANDOM_EFFECTS: design.batches,
            Feature.PERIODS: design.varying,
        }
    )
