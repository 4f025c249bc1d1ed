"""Counts of composition: each column is expected to hold its quantity's share of the sample's total."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxeco.core.errors import DataError, ModelError, listing
from jaxeco.core.model import Model
from jaxeco.counts.table import Counts
from jaxeco.study.observation.channels import Families, Observe, Observed, find_column
from jaxeco.study.observation.elements import Owners
from jaxeco.study.observation.family import family_named

SAMPLE = "sample"  # the name of a composition whose parts are no array's


def _samples(
    model: Model, data: Counts, observe: Observe, noise: Families | None, owners: Owners
) -> dict[str, dict[str, Observed]]:
    """The parts of each. Those that a saved file holds are worked out already, and read their total."""
    samples = dict[str, dict[str, Observed]]()
    by_column = {name: name for name in model.species if name not in observe and find_column(data, name)}
    for name, given in {**by_column, **observe}.items():
        how = given if isinstance(given, Observed) else Observed(given)
        family = how.noise or (noise.get(name) if isinstance(noise, Mapping) else noise)
        is_done = isinstance(how.of, str) and how.of.startswith(f"`{how.trials}` * ")
        if (
            given is not None
            and isinstance(family, str)
            and family_named(family).is_composition
            and not is_done
        ):
            column = find_column(data, how.column or name) or how.column or name
            own = dataclasses.replace(how, noise=family, column=column)
            samples.setdefault(owners[name].name if name in owners else SAMPLE, {})[name] = own
    return samples


def _check(name: str, parts: Mapping[str, Observed]) -> None:
    if len(parts) < 2:
        raise ModelError(f"A composition needs two or more columns, and {name} has only {listing(parts)}.")
    for part, how in parts.items():
        if callable(how.of) or how.per_interval or how.detection != 1 or how.effort or how.se or how.limit:
            raise ModelError(
                f"{part} is part of a composition, which takes no detection, effort, se, limit, per_interval "
                'or function. Put what makes one part easier to see in a formula, as in of="selectivity * '
                'fish". In a map, a recorded catch is that of the step from each census.'
            )
    if len({(how.noise, how.trials, how.at) for how in parts.values()}) > 1:
        raise ModelError(f"The parts of the composition {name} must all have the same noise, trials and at.")


def _totals(name: str, parts: Mapping[str, Observed], data: Counts) -> np.ndarray:
    counts = np.column_stack([data[str(how.column)] for how in parts.values()])
    is_blank, totals, given = np.isnan(counts), counts.sum(1), next(iter(parts.values())).trials

    def where(row: int) -> str:
        return f"At {data.time_name} {data.times[row]:g}" + f" in series {data.labels[row]}" * (
            len(data.series) > 1
        )

    for row in np.flatnonzero(is_blank.any(1) & ~is_blank.all(1))[:1]:
        raise DataError(
            f"{where(row)}, the composition {name} lacks {listing(np.array(list(parts))[is_blank[row]])}. "
            "Write 0 if there were none, or blank the whole sample."
        )
    stated = data[given] if isinstance(given, str) else np.full(totals.shape, given or np.nan)
    for row in np.flatnonzero(np.abs(stated - totals) > 0)[:1]:
        raise DataError(
            f"{where(row)}, the parts of {name} add up to {totals[row]:g}, not to its trials of "
            f"{stated[row]:g}. Correct them, or leave trials out."
        )
    return totals


def with_compositions(
    model: Model, data: Counts, observe: Observe | None, noise: Families | None, owners: Owners
) -> tuple[Counts, Observe | None]:
    """The data with a column of each sample's total, and `observe` with the formula of each part."""
    if not (samples := _samples(model, data, observe or {}, noise, owners)):
        return data, observe
    found = dict(observe or {})
    for name, parts in samples.items():
        _check(name, parts)
        totals, taken = (
            _totals(name, parts, data),
            {*data.columns, *model.species.spans, *model.layout.by_name, *model.spec.records},
        )
        total = name if name not in taken else f"{name}_total"
        data = dataclasses.replace(data, columns={**data.columns, total: totals})
        quantities = {part: f"({how.of})" if how.of else f"`{part}`" for part, how in parts.items()}
        array = owners.get(next(iter(parts)))
        is_complete = array is not None and array.elements.keys() == parts.keys()
        whole = f"sum({array.text})" if array and is_complete else f"({' + '.join(quantities.values())})"
        for part, how in parts.items():
            found[part] = dataclasses.replace(
                how, of=f"`{total}` * {quantities[part]} / {whole}", trials=total
            )
    return data, found
