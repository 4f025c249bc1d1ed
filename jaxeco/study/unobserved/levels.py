"""Draws of random effects: a known level's are among the estimates, and a new one's from their spread."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxeco.compiling.jit import compiled
from jaxeco.core.arrays import Numbers, ParameterSets
from jaxeco.study.effects.groups import Grouping
from jaxeco.study.study import Study

Drawn = Float[np.ndarray, "draws levels width"]


def _roots(group: Grouping, draws: ParameterSets) -> Float[Numbers, "draws width width"]:
    return jax.vmap(lambda values: group.root(group.numbers(values)))(draws)


def new_levels(group: Grouping, draws: ParameterSets, count: int, rng: np.random.Generator) -> Drawn:
    roots = np.asarray(compiled(_roots, light=True)(group, draws))
    return np.moveaxis(rng.standard_normal((count, *roots.shape[:2])), 0, 1) @ roots.mT


def level_numbers(study: Study, group: Grouping) -> dict[str | None, int]:
    return {study.unknowns.labels[i]: number for number, i in enumerate(np.asarray(group.members)[:, 0])}


def at_levels(
    study: Study, group: Grouping, draws: ParameterSets, levels: Sequence[str], rng: np.random.Generator
) -> Drawn:
    """A level that comes again has the same effects."""
    known = level_numbers(study, group)
    new = {
        level: len(known) + i
        for i, level in enumerate(dict.fromkeys(one for one in levels if one not in known))
    }
    every = np.concatenate([draws[:, group.members], new_levels(group, draws, len(new), rng)], axis=1)
    return every[:, [known[level] if level in known else new[level] for level in levels]]


def with_new_groups(study: Study, draws: ParameterSets, rng: np.random.Generator) -> ParameterSets:
    """As if the study were made again, with other units."""
    draws = np.array(draws)
    for group in study.packed.groups:
        draws[:, group.members] = new_levels(group, draws, len(group.members), rng)
    return draws
