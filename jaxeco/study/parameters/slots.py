"""The places of a series' local vector: its model's vector, then the numbers of the noise."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.arrays import NumbersLike
from jaxeco.core.errors import ModelError, listing, unknown
from jaxeco.core.layout import Block, Layout, Role
from jaxeco.core.model import Model
from jaxeco.core.names import Names, as_names, as_numbers
from jaxeco.solve.chance.environment import neighbours
from jaxeco.solve.transitions import noise_time
from jaxeco.study.observation.channels import Channel
from jaxeco.study.observation.family import Support
from jaxeco.study.series import FIRST_DETECTION, Series, typical_interval

ExtraParams = Mapping[str, NumbersLike]  # each a guess, or that and its two limits

ALONG = "along"  # in the name of the correlation along an axis
_MOST_PAIRED = 300  # species, whose pairs alone come to the most unknowns that a fit takes
_FIRST_SIGMA = 0.3  # as a share of the counts: that of a rough census
_FIRST_PROCESS_NOISE = 0.2  # in the log abundance, over a typical interval between censuses


class Number(NamedTuple):
    guess: float
    low: float
    high: float


class Slots(NamedTuple):
    """A value and limits for each place of the layout."""

    layout: Layout
    values: Float[np.ndarray, " slots"]
    low: Float[np.ndarray, " slots"]
    high: Float[np.ndarray, " slots"]

    def find(self, option: str, name: str) -> Int[np.ndarray, " places"]:
        """The places of a parameter, of an array's element, or of a noise parameter."""
        if not (where := self.layout.positions(name)).size or self.layout.keys[where[0]].block.is_inner:
            raise ModelError(f"In {option}: {unknown('parameter', name, self.names)}")
        return where

    @property
    def names(self) -> list[str]:
        """Of the blocks that a user may name."""
        return [block.name for block in self.layout.blocks if not block.is_inner]

    def extended(self, numbers: Mapping[Block, Number]) -> "Slots":
        added = np.reshape([one for block, one in numbers.items() for _ in np.ndindex(block.shape)], (-1, 3))
        return Slots(self.layout.extended(*numbers), *np.hstack([self[1:], added.T]))

    def mask(self, option: str, names: Names) -> Bool[np.ndarray, " slots"]:
        chosen = np.zeros(self.values.size, dtype=bool)
        for name in as_names(names):
            chosen[self.find(option, name)] = True
        return chosen


def lay_out(
    model: Model,
    channels: Sequence[Channel],
    series: Sequence[Series],
    *,
    pooled: bool,
    noisy: Mapping[str, str],
    correlated: bool | str,
    longest_delay: float | None,
    uncertain: Iterable[str],
    extra: ExtraParams,
) -> Slots:
    """`noisy` has the species with process noise, each with the name that it goes under. It is `correlated`
    by pairs, or along an axis. The first state of those that are `uncertain` has its own sd."""
    noise = _observation_numbers(channels, series, pooled)
    process = _FIRST_PROCESS_NOISE / np.sqrt(noise_time(model, typical_interval(series)))
    noise |= {Block(Role.PROCESS, (name,)): Number(process, 0.0, np.inf) for name in noisy.values()}
    if isinstance(correlated, str):
        others = neighbours(model.species, correlated).sum(1).max()
        noise[Block(Role.CORRELATION, (ALONG, correlated))] = Number(0.0, -1 / max(others, 1), 1.0)
    elif correlated:
        if len(noisy) > _MOST_PAIRED:
            raise ModelError(
                f"A correlation for each pair takes up to {_MOST_PAIRED} species, not {len(noisy)}. Name an "
                'axis along which there is one, as in correlation="patch".'
            )
        noise |= {Block(Role.CORRELATION, pair): Number(0.0, -1.0, 1.0) for pair in combinations(noisy, 2)}
    noise |= {Block(Role.INITIAL_SD, (name,)): Number(0.0, 0.0, np.inf) for name in uncertain}
    for name in extra.keys() & {*model.layout.by_name, *(block.name for block in noise)}:
        raise ModelError(f"In extra_params: {name} is a parameter already, and needs no entry there.")
    noise |= {Block(Role.EXTRA, (name,)): _extra_number(name, given) for name, given in extra.items()}
    if clash := [block.name for block in noise if block.name in model.layout.by_name]:
        raise ModelError(f"{listing(clash)} is the name of a noise parameter. Rename the model's parameter.")
    return Slots(model.layout, *_model_numbers(model, longest_delay)).extended(noise)


def _extra_number(name: str, given: NumbersLike) -> Number:
    numbers = as_numbers(name, given).ravel().tolist()
    if len(numbers) == 1:
        numbers += [0 if numbers[0] > 0 else -np.inf, np.inf]
    if len(numbers) != 3 or not numbers[1] < numbers[0] < numbers[2]:
        raise ModelError(f"In extra_params, give {name} a first guess, or (guess, lowest, highest).")
    return Number(*numbers)


def _model_numbers(model: Model, longest_delay: float | None) -> Float[np.ndarray, "3 numbers"]:
    """A parameter that is given a positive value, and no bounds, stays positive."""
    vector, (low, high) = np.asarray(model.vector, dtype=float), model.spec.limits
    stays_positive = (vector > 0) & model.layout.has_role(Role.PARAMETER)
    for name in model.bounds:
        stays_positive[model.positions(name)] = False
    if longest_delay is not None:
        is_delay = np.isin(model.names, model.delays)
        high = np.where(is_delay, np.minimum(high, longest_delay), high)
    return np.array([vector, np.where(stays_positive, 0, low), high])


def _observation_numbers(
    channels: Sequence[Channel], series: Sequence[Series], pooled: bool
) -> dict[Block, Number]:
    numbers = {}
    blocks = [channel.sigma_block(pooled) for channel in channels]
    for channel, sigma in zip(channels, blocks, strict=True):
        if sigma and sigma not in numbers:
            unit = 1.0
            if channel.family.support is Support.REAL:
                sharing = [pooled or block == sigma for block in blocks]
                counts = np.concatenate([one.counts[:, sharing].ravel() for one in series])
                unit = np.nanstd(counts) or np.nanmax(np.abs(counts)) or 1.0
            numbers[sigma] = Number(_FIRST_SIGMA * unit, channel.family.least_sigma * unit, np.inf)
        if detection := channel.detection_block:
            numbers[detection] = Number(FIRST_DETECTION, 0.0, 1.0)
    return numbers
