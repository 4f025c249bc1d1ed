"""Which numbers a fit estimates: their names, limits and first guesses, and where each goes in each series.

A series has one local vector: its model's vector, then the numbers of the noise. The estimated
parameters are one vector for the whole fit, in which a shared parameter appears once.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.arrays import Numbers, NumbersLike
from jaxeco.core.errors import ModelError, listing, unknown
from jaxeco.core.model import Model
from jaxeco.core.names import as_numbers
from jaxeco.solve.transitions import noise_time
from jaxeco.study import priors
from jaxeco.study.observation import Channel
from jaxeco.study.priors import Prior, PriorLike
from jaxeco.study.series import Series
from jaxeco.study.transform import Transform

Names = str | Iterable[str] | None
Fixed = Sequence[str] | Mapping[str, NumbersLike | None]  # None holds the model's own value

MOST_UNKNOWNS = 3000
CORRELATION = "correlation_"


def as_names(given: Names) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


def sigma_name(channel: Channel, pooled: bool) -> str:
    return "sigma_pooled" if pooled else f"sigma_{channel.name}"


def correlation_name(first: str, second: str) -> str:
    return f"{CORRELATION}{first}_{second}"


def typical_interval(series: Sequence[Series]) -> float:
    gaps = np.concatenate([np.diff(one.times) for one in series])
    return float(np.median(gaps[gaps > 0]))


class Slots:
    """The places of a series' local vector, with a value and limits for each."""

    def __init__(
        self,
        model: Model,
        channels: Sequence[Channel],
        series: Sequence[Series],
        pooled: bool,
        noisy: Sequence[str],
        correlated: bool,
    ) -> None:
        self.model = model
        extras = _noise_slots(model, channels, series, pooled, noisy)
        if correlated:
            extras |= {correlation_name(*pair): (0.0, -1.0, 1.0) for pair in combinations(noisy, 2)}
        if clash := [name for name in extras if name in model.spec.slots]:
            raise ModelError(
                f"{listing(clash)} is the name of a noise parameter. Rename the model's parameter."
            )
        self.names = (*model.names, *extras)
        values, low, high = np.array(list(extras.values())).reshape(-1, 3).T
        vector, (model_low, model_high) = np.asarray(model.vector, dtype=float), model.spec.limits
        self.is_noise = np.arange(len(self.names)) >= vector.size
        self.is_initial = ~self.is_noise & (np.arange(len(self.names)) >= vector.size - len(model.species))
        positive = (vector > 0) & ~self.is_initial[: vector.size]
        for name in model.bounds:
            positive[model.positions(name)] = False
        self.values = np.concatenate([vector, values])
        self.low = np.concatenate([np.where(positive, 0, model_low), low])
        self.high = np.concatenate([model_high, high])

    def find(self, option: str, name: str) -> Int[np.ndarray, " places"]:
        """The places of a parameter, of an array's element, or of a noise parameter."""
        if (where := self.model.spec.positions(name)).size:
            return where
        if name in self.names:
            return np.array([self.names.index(name)])
        valid = [*self.model.spec.slots, *np.array(self.names)[self.is_noise]]
        raise ModelError(f"In {option}: {unknown('parameter', name, valid)}")

    def mask(self, option: str, names: Names) -> Bool[np.ndarray, " slots"]:
        chosen = np.zeros(len(self.names), dtype=bool)
        for name in as_names(names):
            chosen[self.find(option, name)] = True
        return chosen


def _noise_slots(
    model: Model, channels: Sequence[Channel], series: Sequence[Series], pooled: bool, noisy: Iterable[str]
) -> dict[str, tuple[float, float, float]]:
    """The first guess and the limits of each noise parameter."""
    slots = {}
    if pooled and len({channel.noise for channel in channels if channel.has_sigma}) > 1:
        raise ModelError(
            "pool_noise needs one noise family for all species, since their sigmas mean different things."
        )
    for i, channel in enumerate(channels):
        counts = np.concatenate([one.counts[:, slice(None) if pooled else i].ravel() for one in series])
        unit = (np.nanstd(counts) or np.nanmax(np.abs(counts)) or 1.0) if channel.noise == "normal" else 1.0
        # The floor keeps the likelihood bounded for exact data, and the negative binomial within rounding.
        floor = 1e-3 if channel.noise == "negative_binomial" else 1e-7 * unit
        if channel.has_sigma:
            slots[sigma_name(channel, pooled)] = (0.3 * unit, floor, np.inf)
        if channel.detection == "estimate":
            slots[f"detection_{channel.name}"] = (0.5, 0.0, 1.0)
    for species in noisy:
        slots[f"process_{species}"] = (
            0.2 / np.sqrt(noise_time(model, typical_interval(series))),
            0.0,
            np.inf,
        )
    return slots


class Unknowns:
    """The estimated parameters.

    Attributes:
        names: a name for each, with the series in brackets where it is separate: `K[B]`.
        slot: the place of each in the local vector; `owner` is its series, or -1 if shared.
        base: (series, slot), the local vectors before any estimate is filled in.
        place: (series, slot), the estimated parameter that fills each place, or -1.
        given: each one's value in the model; `guess` has initial values from the counts instead.
        priors: (name, estimated parameters, distribution) for each prior that the user gave.
    """

    def __init__(
        self, slots: Slots, series: Sequence[Series], channels: Sequence[Channel], options: Mapping[str, Any]
    ) -> None:
        self.slots, self.series_names = slots, [one.name for one in series]
        self.base = np.tile(slots.values, (len(series), 1))
        seen = self._initial_from_counts(series, channels)
        free = self._free(series, seen, options.get("fixed"))
        separate = slots.mask("separate", options.get("separate")) | (
            slots.is_initial & ~slots.mask("shared", options.get("shared"))
        )
        self.place = np.full(self.base.shape, -1)
        entries: list[tuple[int, int]] = []
        for slot in np.flatnonzero(free.any(0)).tolist():
            rows = np.flatnonzero(free[:, slot])
            apart = separate[slot] and len(series) > 1
            self.place[rows, slot] = len(entries) + np.arange(rows.size) * apart
            entries += [(slot, row) for row in rows.tolist()] if apart else [(slot, -1)]
        if not 0 < len(entries) <= MOST_UNKNOWNS:
            advice = (
                "Free at least one."
                if not entries
                else "Share or fix more of them, or fit fewer series at once."
            )
            raise ModelError(
                f"A fit estimates from 1 to {MOST_UNKNOWNS:,} numbers, not {len(entries):,}. {advice}"
            )
        self.slot, self.owner = np.array(entries).T
        self.names = tuple(
            slots.names[slot] + (f"[{series[row].name}]" if row >= 0 else "") for slot, row in entries
        )
        self.is_noise, self.is_initial = slots.is_noise[self.slot], slots.is_initial[self.slot]
        self.given = slots.values[self.slot]
        self.guess = self.given.copy()
        for i in np.flatnonzero(self.is_initial):
            values = seen[self.place[:, self.slot[i]] == i, self.slot[i]]
            self.guess[i] = self.given[i] if np.isnan(values).all() else np.nanmean(values)
        sizes = self.largest_in_any_series(np.abs(self.guess))
        self.transform = Transform(
            slots.low[self.slot], slots.high[self.slot], np.where(sizes == 0, 1, sizes)
        )
        self.priors = self._attach(options.get("priors") or {})
        self.given, self.guess = self.transform.inside(self.given), self.transform.inside(self.guess)
        is_early = np.array([one.starts_early for one in series])
        is_early = np.where(self.owner < 0, is_early.any(), is_early[self.owner])
        self.is_counted = (
            self.is_initial & (self.guess != self.given) & ~is_early
        )  # guessed from a count at the start

    def largest_in_any_series(self, sizes: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, " unknowns"]:
        """One size for each parameter, so that its coordinate means the same in every series."""
        largest = np.zeros(len(self.slots.names))
        np.maximum.at(largest, self.slot, sizes)
        return largest[self.slot]

    def _initial_from_counts(
        self, series: Sequence[Series], channels: Sequence[Channel]
    ) -> Float[np.ndarray, "series slots"]:
        model, seen = self.slots.model, np.full(self.base.shape, np.nan)
        for i, (species, signed) in enumerate(zip(model.species, model.spec.signed, strict=True)):
            for row, one in enumerate(series):
                values = one.abundance(channels, species)
                # A later count allows a start at 0, if the model can make this state from nothing.
                if one.starts_early and model.initial_state[i] == 0 and not model.spec.vanishing[i]:
                    continue
                values = values[~np.isnan(values)]
                if values.size and (signed or (values > 0).any()):
                    first = values[0] if signed or values[0] > 0 else values[values > 0].min() / 2
                    seen[row, model.index(f"{species}_0")] = first
        return seen

    def _locate(self, option: str, name: str) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " places"]]:
        """The series (all, unless the name ends in one) and the slots that a name stands for."""
        for row, series in enumerate(self.series_names):
            if name.endswith(f"[{series}]") and name not in self.slots.names:
                return np.array([row]), self.slots.find(option, name[: -len(series) - 2])
        return np.arange(len(self.series_names)), self.slots.find(option, name)

    def _free(
        self, series: Sequence[Series], seen: Float[np.ndarray, "series slots"], fixed: Fixed | None
    ) -> Bool[np.ndarray, "series slots"]:
        slots, model = self.slots, self.slots.model
        # A species that starts at 0 in the model, and has no count to say otherwise, stays so.
        free = ~(slots.is_initial & (self.base == 0) & (slots.low == 0) & np.isnan(seen))
        free &= slots.low < slots.high
        if model.has_lags:  # A lag is a whole number of steps, so only a profile moves it.
            free[:, list(map(model.index, model.delays))] = False
        for row in (row for row, one in enumerate(series) if one.has_known_start):
            self.base[row, slots.is_initial], free[row, slots.is_initial] = (
                series[row].model.initial_state,
                False,
            )
        values = fixed if isinstance(fixed, Mapping) else dict.fromkeys(as_names(fixed))
        for name, value in sorted(values.items(), key=lambda item: len(item[0])):
            rows, where = self._locate("fixed", name)
            free[np.ix_(rows, where)] = False
            if value is None and slots.is_noise[where].any():
                raise ModelError(
                    f"Give {name} a value to fix it at: fixed={{{name!r}: 0.2}} or --fix {name}=0.2."
                )
            if value is not None:
                value = as_numbers(name, value).ravel()
                if value.size not in (1, where.size):
                    raise ModelError(f"{name} has {where.size} values, not {value.size}.")
                if not slots.is_noise[where].any():
                    model.check_limits(where, value)
                elif not (
                    0 < value[0] <= min(slots.high[where[0]], 1e300)
                    or (value[0] == 0 and name.startswith("process_"))
                    or (abs(value[0]) <= 1 and name.startswith(CORRELATION))
                ):
                    raise ModelError(
                        f"{name} cannot be fixed at {value[0]:g}. Give a positive value within its range."
                    )
                self.base[np.ix_(rows, where)] = value
        for row, one in enumerate(series):
            where = np.array([model.index(f"{species}_0") for species in one.absent], dtype=int)
            self.base[row, where], free[row, where] = 0, False
        return free

    def find(self, option: str, name: str) -> Int[np.ndarray, " places"]:
        """The estimated parameters that a name stands for; none if it is fixed."""
        places = self.place[np.ix_(*self._locate(option, name))]
        return np.unique(places[places >= 0])

    def _attach(self, given: Mapping[str, PriorLike]) -> list[tuple[str, Int[np.ndarray, " _"], Prior]]:
        """Pair priors with parameters, and narrow the limits to what each prior allows."""
        attached, taken = [], np.zeros(len(self.names), dtype=bool)
        low, high, _ = self.transform
        # The more specific name wins: K[B] over K.
        for name in sorted(given, key=len, reverse=True):
            where, prior = self.find("priors", name), priors.as_prior(name, given[name])
            if not (where := where[~taken[where]]).size:
                continue
            shape = prior.batch_shape + prior.event_shape
            if int(np.prod(shape)) not in (1, where.size):
                raise ModelError(
                    f"The prior of {name} has shape {shape}, but {name} has {where.size} free values."
                )
            lowest, highest = (np.broadcast_to(limit, shape).ravel() for limit in priors.support(prior))
            low[where], high[where] = np.maximum(low[where], lowest), np.minimum(high[where], highest)
            if (low[where] >= high[where]).any():
                raise ModelError(
                    f"The prior of {name} lies wholly outside the values that {name} may take. "
                    "A parameter given a positive value stays positive, unless the model has other bounds."
                )
            taken[where] = True
            attached.append((name, where, prior))
        return attached

    def local(self, values: Float[Numbers, "*draws unknowns"], row: int) -> Float[np.ndarray, "*draws slots"]:
        """A series' local vectors, from estimated parameters on the last axis."""
        return np.where(self.place[row] >= 0, values[..., self.place[row]], self.base[row])

    def held(self) -> dict[str, float]:
        """The numbers that are not estimated."""
        held = {}
        for slot in np.flatnonzero((self.place < 0).any(0)):
            name, values = self.slots.names[slot], self.base[:, slot]
            if (self.place[:, slot] < 0).all() and (values == values[0]).all():
                held[name] = float(values[0])
            else:
                held |= {
                    f"{name}[{self.series_names[row]}]": float(values[row])
                    for row in np.flatnonzero(self.place[:, slot] < 0)
                }
        return held
