"""Noise that an array's elements share: sizes that are equal, and one correlation along an axis."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

from jaxeco.core.axes.axis import axes_of, element_name
from jaxeco.core.axes.species import Species
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.layout import Role
from jaxeco.core.names import as_names
from jaxeco.solve.chance.environment import along
from jaxeco.study.observation.channels import Channel

Equal = Sequence[str] | Mapping[str, str | None]  # names, each perhaps with the one axis along which it is


def _pools(species: Species, array: str, axis: str | None, elements: Sequence[str]) -> dict[str, str]:
    """The name that each element's number goes under: the array's, with the labels of any other axis."""
    if axis is None:
        return dict.fromkeys(elements, array)
    if not (places := dict(along(species, axis)).get(array)):
        raise ModelError(f"In equal: {array} is no species with the axis {axis}.")
    every = itertools.product(*(one.labels for one in axes_of(species.arrays[array])))
    kept = ([label for i, label in enumerate(labels) if i not in places] for labels in every)
    return {
        name: element_name(array, labels) for name, labels in zip(species.elements(array), kept, strict=True)
    }


def with_pools(
    species: Species, channels: Sequence[Channel], noisy: Sequence[str], equal: Equal | None
) -> tuple[tuple[Channel, ...], tuple[str, ...]]:
    """The channels with what they share, and the name under which each species has its process noise."""
    owners = {
        Role.PROCESS: noisy,
        Role.SIGMA: [one.name for one in channels if one.sigma_block(False) and not one.sample],
        Role.DETECTION: [one.name for one in channels if one.detection_block],
    }
    members = dict[str, tuple[Role, str, list[str]]]()
    for role, names in owners.items():
        for name in (name for name in names if name.endswith("]")):
            array = name.partition("[")[0]
            members.setdefault(role.value.format(array), (role, array, []))[2].append(name)
    pools: dict[Role, dict[str, str]] = {role: {} for role in owners}
    for name, axis in (equal if isinstance(equal, Mapping) else dict.fromkeys(as_names(equal))).items():
        if name not in members:
            raise ModelError(f"In equal: {unknown('noise of an array', name, members)}")
        role, array, elements = members[name]
        pools[role] |= _pools(species, array, axis, elements)

    def pooled(channel: Channel) -> Channel:
        own = tuple((role, names[channel.name]) for role, names in pools.items() if channel.name in names)
        return dataclasses.replace(channel, pools=own)

    return tuple(map(pooled, channels)), tuple(pools[Role.PROCESS].get(name, name) for name in species)
