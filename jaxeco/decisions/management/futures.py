"""The futures that a policy may meet: draws of the parameters, of the present state and of chance.

Every policy meets the same futures (common random numbers; Law and Kelton 2000), so that the difference
between two policies is not lost in chance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxeco.batch.futures import Futures, copies, keys_from
from jaxeco.batch.scenario import Span, Stage, with_scenario
from jaxeco.checks.prediction import predict
from jaxeco.core.arrays import ParameterSets
from jaxeco.core.drivers import Curve
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.names import Names
from jaxeco.counts.table import Label
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.recorded.tallies import summing, widened
from jaxeco.study.draws import Draws
from jaxeco.study.features import Feature, check_question
from jaxeco.study.forecast import environments_of

_PAST_KNOTS = 257  # for each delay. More would follow the past more closely, but each future holds them all.
_SHORTEST_PAST = 1e-9  # of the starting time, so that the knots of a delay near 0 still differ
_PAST_SLACK = 1e-6  # share by which the past is longer than its delay, so that rounding never reads beyond it


class Outlooks(NamedTuple):
    """No draw of the parameters is in both sets. Each is worth so many independent futures."""

    model: Model
    tuning: Futures
    fresh: Futures
    tuning_worth: int
    fresh_worth: int

    def summing(self, names: Names, times: Float[np.ndarray, " times"]) -> "Outlooks":
        """The same futures, with these recorded quantities summed from each of the times to the next."""
        model = summing(self.model, names, times)
        tuning, fresh = (
            own._replace(vectors=widened(own.vectors, model.spec.tallies))
            for own in (self.tuning, self.fresh)
        )
        return self._replace(model=model, tuning=tuning, fresh=fresh)

    def under(self, stages: Sequence[Stage], span: Span) -> "Outlooks":
        """The same futures in a scenario."""
        both = np.concatenate([self.tuning.vectors, self.fresh.vectors])
        model, vectors = with_scenario(self.model, both, stages, span)
        tuning, fresh = np.split(vectors, [self.tuning.size])
        return self._replace(
            model=model, tuning=self.tuning._replace(vectors=tuning), fresh=self.fresh._replace(vectors=fresh)
        )


def of_model(
    model: Model, environment: Environment | None, counts: tuple[int, int], rng: np.random.Generator
) -> Outlooks:
    """Without chance, there is only one future."""
    counts = counts if environment is not None or model.spec.draws else (1, 1)
    tuning, fresh = (
        Futures(*copies((model.vector, environment), count), keys_from(rng, count)) for count in counts
    )
    return Outlooks(model, tuning, fresh, *counts)


def _apart(
    draws: ParameterSets, counts: tuple[int, int], rng: np.random.Generator
) -> tuple[ParameterSets, ParameterSets]:
    """Two sets with no value in common, though a posterior has only so many draws, and repeats some."""
    labels = np.unique(draws, axis=0, return_inverse=True)[1].ravel()
    if (distinct := labels.max() + 1) == 1:
        return draws[:1], draws[:1]
    draws, labels = draws[:distinct], labels[:distinct]  # After these, they only come round again.
    is_tuning = rng.permutation(distinct)[labels] < min(counts[0], distinct // 2)
    return draws[is_tuning][: counts[0]], draws[~is_tuning][: counts[1]]


def _past_times(model: Model, start: float, delays: Sequence[float]) -> Float[np.ndarray, " knots"]:
    """A short delay beside a long one has knots of its own."""
    if not model.delays:
        return np.array([start])
    if step := model.step_length:
        return start - step * np.arange(max(model.spec.memory, 1), -1, -1)
    shortest = _SHORTEST_PAST * max(abs(start), 1)
    reaches = np.maximum([delay for delay in delays if delay] or [0], shortest) * (1 + _PAST_SLACK)
    return np.unique(start - np.outer(reaches, np.linspace(0, 1, _PAST_KNOTS)))


def of_draws(
    draws: Draws,
    series: Label | None,
    start: float,
    stages: Sequence[Stage],
    environment: Environment | None,
    longest_delay: float,
    counts: tuple[int, int],
    rng: np.random.Generator,
) -> Outlooks:
    """Each future begins where its own draw of the fitted model is at `start`, and has that past."""
    study = draws.study
    check_question(Feature.POLICIES, study.features)
    row = study.row(series)
    first, last = study.series[row].times[[0, -1]]
    if start < first:
        raise ModelError(
            f"times are on the data's clock, which starts at {first:g}. To manage the population from its "
            f"last census on, start them at {last:g}."
        )
    drawing = np.random.default_rng(int(rng.integers(2**31)))
    parts = _apart(draws.take(sum(counts), drawing), counts, rng)
    worths = [max(1, int(len(part) * draws.independence)) for part in parts]
    if study.is_stochastic or environment is not None:
        # With chance, a draw that is used again gives another future.
        parts = (
            parts[0][np.arange(counts[0]) % len(parts[0])],
            parts[1][np.arange(counts[1]) % len(parts[1])],
        )
    alike = study.engine.paths_per_draw
    used = [part[np.arange(len(part)) // alike] for part in parts]
    local = study.unknowns.local(np.concatenate(used), row)
    model = study.series[row].model
    vectors = local[:, model.layout.model].copy()
    pasts = None
    if start > first or study.is_stochastic:
        delays = vectors[:, [model.index(name) for name in model.delays]]
        knots = _past_times(model, start, [longest_delay, *delays.max(0)])
        earlier = [stage for stage in stages if stage[0] < start]
        paths = (predict(study, row, part, np.maximum(knots, first), rng, earlier) for part in parts)
        states = np.concatenate(
            [np.stack([path.states[name] for name in model.species], 1) for path in paths]
        )
        if (early := knots < first).any():
            before = jax.vmap(lambda vector: jax.vmap(model.with_vector(vector).history_at)(knots[early]))
            states[..., early] = np.swapaxes(before(vectors), 1, 2)
        vectors[:, model.layout.initial] = states[..., -1]
        if model.delays:
            pasts = states
            model = model.with_spec(history=None).with_drivers(
                history=tuple(Curve(knots, own) for own in states[0])
            )
    environments = environments_of(study, local) if environment is None else copies(environment, len(local))
    futures = Futures(vectors, environments, keys_from(rng, len(local)), pasts)
    worths = [min(worth, math.ceil(len(part) / alike)) for worth, part in zip(worths, used, strict=True)]
    cut = len(used[0])
    return Outlooks(model, futures.take(slice(cut)), futures.take(slice(cut, None)), *worths)
