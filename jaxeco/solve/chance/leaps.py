"""The move of a continuous model with flows: single events while a species is few, and leaps when it is many.

A flow that changes a species of few individuals is *critical* (Cao, Gillespie and Petzold 2006). Its next
event ends the move, as in Gillespie's exact method. All other flows leap by the weak trapezoidal rule
(Anderson and Koyama 2012), which is of second order in the mean and in the variance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.core.arrays import Scalar, State
from jaxeco.core.chance import counted, flows_at
from jaxeco.core.model import Model
from jaxeco.solve.chance import variates
from jaxeco.solve.chance.drift import Along, Arguments, Move, responses
from jaxeco.solve.chance.streams import Stream, branch, spread, uniform

Rates = Float[Array, " flows"]  # a negative one runs its flow backwards
Changes = Float[Array, "species flows"]

FEW = 50  # events that a species must be able to bear for its flows to leap
_TOLERANCE = 0.02  # of the change in the rates over a move, times its length, relative to the state


@jax.custom_jvp
def _undifferentiable(value: Rates) -> Rates:
    return value


_undifferentiable.defjvp(variates.refuse_derivative)


class Leaps:
    """What is left of an equation besides its flows is one more: random if the species is counted."""

    resolution = 0.15

    def __init__(self, model: Model, moment: Scalar) -> None:
        self.model, self.moment, self.counted = model, moment, counted(model.spec)

    def whole(self, state: State) -> State:
        """The individuals. Environmental noise leaves a fraction over, which waits for the next kick."""
        return jnp.where(self.counted, jnp.round(state), state)

    def settled(self, state: State, stream: Stream) -> State:
        """After a start or an event: counts rounded at random, so that their mean is kept."""
        rounded = jnp.floor(jnp.maximum(state, 0) + uniform(spread(stream, state.shape)))
        return jnp.where(self.counted, rounded, state)

    def _flows(self, arguments: Arguments) -> tuple[Rates, Changes]:
        """A flow stops while it would take individuals that are not there."""
        state = arguments[1]
        rates, changes, rest = flows_at(self.model, *arguments)
        rates, changes = jnp.concatenate([rates, rest]), jnp.hstack([changes, jnp.eye(state.size)])
        is_short = self.counted[:, None] & (state[:, None] + changes * jnp.sign(rates) < -1e-9)
        return _undifferentiable(jnp.where(is_short.any(0), 0, rates)), changes

    def _is_random(self, rates: Rates) -> Bool[np.ndarray, " flows"]:
        return np.append(np.ones(rates.size - self.counted.size, bool), self.counted)

    def _is_critical(self, state: State, changes: Changes) -> Bool[Array, " flows"]:
        is_few = state[:, None] < FEW * jnp.maximum(jnp.abs(changes), 1)
        return (self.counted[:, None] & (changes != 0) & is_few).any(0)

    def _sizes(self, state: State, turnover: State) -> State:
        return jnp.maximum(jnp.abs(state), jnp.where(self.counted, 1, turnover * self.moment)) + 1e-300

    def speed(self, arguments: Arguments) -> Scalar:
        """The fastest relative rate at which a species that leaps turns over, or responds to a change."""
        state, (rates, changes) = arguments[1], self._flows(arguments)
        leaping = jnp.abs(rates) * ~self._is_critical(state, changes)
        states = jnp.abs(jnp.concatenate([state[None], arguments[2]]))
        response = (responses(self.model, arguments)[0] * states[:, None]).sum((0, 2))
        turnover = (jnp.abs(changes) * leaping).sum(1) + response * (~self.counted | (state >= FEW))
        return (turnover / self._sizes(state, turnover)).max()

    def _after(self, state: State, changes: Changes, events: Rates, stream: Stream) -> State:
        """An event that changes a count by a fraction, as a meal does, adds one with that probability."""
        wholes = jnp.where(self.counted[:, None], jnp.trunc(changes + 1e-9 * jnp.sign(changes)), changes)
        fractions = jnp.where(jnp.abs(changes - wholes) > 1e-9, changes - wholes, 0)

        def thinned() -> State:
            trials = jnp.broadcast_to(jnp.abs(events), changes.shape)
            made = variates.binomial(spread(stream, changes.shape), trials, jnp.abs(fractions))
            return (made * jnp.sign(fractions * events)).sum(1)

        new = (
            state
            + (wholes * events).sum(1)
            + lax.cond(fractions.any(), thinned, lambda: jnp.zeros_like(state))
        )
        return jnp.where(np.array(self.model.spec.signed), new, jnp.maximum(new, 0))

    def _events(self, means: Rates, stream: Stream) -> Rates:
        drawn = jnp.sign(means) * variates.poisson(spread(stream, means.shape), jnp.abs(means))
        return jnp.where(self._is_random(means), drawn, means)

    def move(self, along: Along, state: State, h: Scalar, stream: Stream) -> Move:
        rates, changes = self._flows(along(0.0, state))
        is_critical = self._is_critical(state, changes)
        foreseen = state + h * (changes * rates * ~is_critical).sum(1)
        later = self._flows(along(h, foreseen))[0]
        turnover = (jnp.abs(changes) * (jnp.abs(rates) + jnp.abs(later))).sum(1)
        error = h * (jnp.abs(changes) * jnp.abs(later - rates)).sum(1) / self._sizes(state, turnover)

        hazards = jnp.abs(rates) * is_critical, jnp.abs(later) * is_critical
        wait = _waiting_time(hazards[0].sum(), hazards[1].sum(), h, uniform(branch(stream, 0)))
        length = jnp.minimum(wait, h)

        early = self._events(rates * ~is_critical * length / 2, branch(stream, 1))
        middle = self._after(state, changes, early, branch(stream, 2))
        halfway, changes = self._flows(along(length / 2, middle))
        ahead = 2 * halfway - rates
        ahead = jnp.where(self._is_random(rates) & (ahead * halfway <= 0), 0, ahead)
        late = self._events(ahead * ~is_critical * length / 2, branch(stream, 3))

        share = length / h
        chosen = _one_of(hazards[0] + share * (hazards[1] - hazards[0]), uniform(branch(stream, 4)))
        single = chosen * (wait < h) * jnp.sign(rates + share * (later - rates))
        end = self._after(middle, changes, late + single, branch(stream, 5))
        return Move(length, middle, jnp.zeros_like(state), end, foreseen, error.max() / _TOLERANCE)


def _waiting_time(first: Scalar, last: Scalar, h: Scalar, share: Scalar) -> Scalar:
    """Until the next event, where the hazard goes from `first` to `last` in a straight line over `h`."""
    needed = -jnp.log(share)
    root = jnp.sqrt(jnp.maximum(first**2 + 2 * needed * (last - first) / h, 0))
    return jnp.where(needed < h * (first + last) / 2, 2 * needed / (first + root), jnp.inf)


def _one_of(weights: Rates, share: Scalar) -> Bool[Array, " flows"]:
    order = np.arange(weights.size)
    cumulative = (weights * (order <= order[:, None])).sum(1)
    return order == (cumulative <= share * cumulative[-1]).sum()
