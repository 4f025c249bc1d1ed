"""The first step of `building.py`: a request about whole arrays, as one about their elements."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np

from jaxeco.core.axes.labelled import aligned
from jaxeco.core.axes.masks import masked
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.names import as_names
from jaxeco.counts.table import Counts
from jaxeco.study.observation.composition import with_compositions
from jaxeco.study.observation.elements import by_elements
from jaxeco.study.study import StudyOptions


class Request(NamedTuple):
    model: Model
    counts: Counts
    options: StudyOptions
    notes: list[str]


def by_element_throughout(model: Model, counts: Counts, given: StudyOptions) -> Request:
    """Its result needs none of this again, as when a saved file is opened."""
    options, noise = given.copy(), given.get("noise")
    for name in as_names(options.get("shrink")):
        if model.positions(name).size and name not in model.bounds:  # Or a positive guess would stay so.
            model = model.with_spec(bounds=((name, (-np.inf, np.inf)), *model.spec.bounds))
    model = masked(model, options.pop("masks", None) or {}, values_are_guesses=True)
    counts, observe, owners, notes = by_elements(model, counts, options.get("observe"), noise)
    if isinstance(noise, Mapping) and owners:
        arrays = {whole.name for whole in owners.values()}
        options["noise"] = noise = {name: family for name, family in noise.items() if name not in arrays}
    counts, observe = with_compositions(model, counts, observe, noise, owners)
    if observe is not None:
        options["observe"] = observe
    if isinstance(fixed := options.get("fixed"), Mapping):
        options["fixed"] = {
            name: aligned(name, own, model.layout.shape_of(name)) for name, own in fixed.items()
        }
    if absent := options.get("absent"):
        options["absent"] = {series: model.species.each(as_names(names)) for series, names in absent.items()}
    return Request(model, counts, options, notes)


def correlated(options: StudyOptions) -> bool | str:
    """Whether the process noise is, by pairs; or the axis along which it is."""
    if isinstance(given := options.get("correlation", False), bool):
        return given
    if len(names := as_names(cast(str, given))) > 1:
        raise ModelError(
            'correlation is True for every pair, or one axis or array, as in correlation="patch".'
        )
    return names[0] if names else False
