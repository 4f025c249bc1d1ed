"""The long-run growth rate of a rare species in a community that cycles or is chaotic.

The model is given one more state, the logarithm of the invader's size, while the invader's own states hold
only its make-up by stage and never act on the residents. The ordinary solver then follows seasons, events and
delays. The rate is a weighted Birkhoff average (Das and others 2017), which on a cycle or a torus converges
faster than any power of the run's length.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.analysis.linear import BYSTANDER_SHARE, INVADER_SHARE
from jaxeco.analysis.long_run import windows
from jaxeco.core.arrays import TINY, SpeciesSizes
from jaxeco.core.events import Events
from jaxeco.core.model import Model
from jaxeco.core.names import Named, Returned, named_state, species_vector
from jaxeco.solve.settings import Settings

_SIZE, _WEIGHTS, _ABSENT, _PACE = "(log size)", "(weights)", "(absent)", "(pace)"
_LONGER = 2  # times that a run is made eight times as long; once more for a map, whose steps are cheap

_TURNS = 64  # of the residents in the first window, which leaves 32 samples for each
_ON_CYCLE = 1e-6  # the relative error wanted on a cycle, where the average converges fast
_ON_CHAOS = 1e-3  # and elsewhere, where it falls only as the root of the run's length
_FOR_SIGN = 0.25  # four standard errors from 0
_LEAST_ERROR = 1e-7  # in the log size over a turn, that is claimed; it stands for the solver's error


@dataclass(frozen=True)
class _WithInvader:
    """The invader's size is the sum of its states times their weights, and is kept near 1."""

    function: Callable[..., Returned]
    species: tuple[str, ...]
    delays: tuple[str, ...]
    names: tuple[str, ...]
    is_map: bool

    def __call__(self, t: Array, n: Named[Array], *rest: Any) -> Float[Array, " species+1"]:
        *past, p = rest
        rows = jnp.stack([n[:], *(past[0][name][:] for name in self.delays)])
        weights, states, log_sizes = p[_WEIGHTS], rows[:, :-1], rows[:, -1:]
        is_invader = weights > 0
        own = Named("parameter", {name: p[name] for name in self.names})

        def function(states: Float[Array, "lags species"]) -> Float[Array, " species"]:
            now, *lagged = (named_state(self.species, row) for row in states)
            earlier = [Named("delay", dict(zip(self.delays, lagged, strict=True)))] if lagged else []
            return jnp.asarray(
                species_vector(self.species, self.function(t, now, *earlier, own), "The function")
            )

        invader = is_invader * states * jnp.exp(log_sizes - log_sizes[0])
        actual = jnp.where(p[_ABSENT] > 0, INVADER_SHARE * invader + BYSTANDER_SHARE, states)
        residents, change = jax.jvp(function, (actual,), (invader,))
        residents = jnp.where(p[_ABSENT] > 0, 0, residents)
        change = jnp.where(is_invader, change, 0)
        if self.is_map:
            size = weights @ change + TINY
            return jnp.append(residents + change / size, log_sizes[0] + jnp.log(size))
        size = weights @ states[0]
        rate = weights @ change / size + p[_PACE] * jnp.log(size)
        return jnp.append(residents + change - rate * invader[0], rate)


def _with_invader(model: Model) -> Model:
    spec, count = model.spec, len(model.species)
    function = _WithInvader(
        spec.function,
        spec.species,
        spec.delays,
        (*spec.layout.by_name, *spec.covariates),
        spec.step_length is not None,
    )
    wider = model.without_history().with_spec(
        function=function,
        species=spec.species.extended([_SIZE]),
        shapes=(*spec.shapes, (_WEIGHTS, (count,)), (_ABSENT, (count,)), (_PACE, ())),
        bounds=(),
        vanishing=(*spec.vanishing, False),
        log_scale=(*spec.log_scale, False),
        signed=(*spec.signed, True),
    )
    if (events := model.drivers.events) is not None:
        add, multiply = (np.insert(part, count, same, 1) for same, part in enumerate(events[1:3]))
        sources = (
            None if events.sources is None else np.insert(events.sources, [1 + count, 1 + 2 * count], -1, 1)
        )
        wider = wider.with_drivers(events=Events(events.times, add, multiply, sources))
    return wider.with_vector(np.ones(len(wider.names)))


def _mean_rise(log_sizes: Float[np.ndarray, "*rows times"]) -> Float[np.ndarray, "*rows"]:
    shares = (np.arange(log_sizes.shape[-1] - 1) + 0.5) / (log_sizes.shape[-1] - 1)
    bump = np.exp(-1 / (shares * (1 - shares)))
    return np.diff(log_sizes) @ bump / bump.sum()


class Trials(NamedTuple):
    """Invasions to try. Each vector starts a run that is on the attractor after the transient."""

    vectors: Float[np.ndarray, "rows numbers"]
    absent: Bool[np.ndarray, "rows species"]
    invaders: Bool[np.ndarray, "rows species"]
    transients: Float[np.ndarray, " rows"]
    turns: Float[np.ndarray, " rows"]  # the time that the residents take to go round once
    is_periodic: Bool[np.ndarray, " rows"]


@np.errstate(all="ignore")
def rare_growth(
    model: Model, trials: Trials, scale: SpeciesSizes, settings: Settings, precise: bool
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """Each rate (NaN if its run fails) and its standard error. Unless `precise`, only its sign is sure."""
    wider, unit = _with_invader(model), model.step_length or 1
    weights = trials.invaders / scale
    starts = np.where(trials.absent, trials.invaders * scale, trials.vectors[:, model.layout.initial])
    vectors = np.column_stack(
        [
            trials.vectors[:, model.layout.parameters],
            weights,
            trials.absent,
            1 / trials.turns,
            starts,
            np.ones(len(starts)),
        ]
    )
    rates = np.zeros(len(vectors))
    errors = np.zeros(len(vectors))
    live = np.arange(len(vectors))
    spacing = _TURNS * trials.turns / (windows.SAMPLES - 1)
    for _ in range(1 + _LONGER + (model.step_length is not None and model.period is None)):
        spacing = np.maximum(np.round(spacing / unit), 1) * unit if model.step_length else spacing
        transients = trials.transients[live] + spacing[live] * (windows.SAMPLES // 4)
        values = np.asarray(windows.watch(wider, vectors[live], transients, spacing[live], settings).values)
        log_sizes = values[..., -1] + np.log(np.einsum("rts,rs->rt", values[..., :-1], weights[live]) + TINY)
        halves, pieces = (_mean_rise(log_sizes[:, 1:].reshape(len(live), parts, -1)) for parts in (2, 16))
        scatter = np.where(trials.is_periodic[live], np.ptp(halves, axis=1) / 2, pieces.std(1, ddof=1) / 4)
        rates[live] = _mean_rise(log_sizes) * unit / spacing[live]
        errors[live] = scatter * unit / spacing[live]
        wanted = np.where(trials.is_periodic[live], _ON_CYCLE, _ON_CHAOS) if precise else _FOR_SIGN
        if not (live := live[errors[live] > wanted * np.abs(rates[live])]).size:
            break
        spacing = 8 * spacing
    return rates, np.maximum(errors, _LEAST_ERROR * unit / trials.turns)
