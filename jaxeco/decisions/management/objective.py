"""The user's objective, on one run and the values that were in force during it.

The treatment of integrals is our own. It builds on the trapezoidal rule, and gives that rule the mean of the
values on both sides of each jump.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float

from jaxeco.core.arrays import Numbers, Quantity
from jaxeco.core.change import as_at
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.names import Named, NamedParams
from jaxeco.core.program.frozen import digest_of, in_users_words
from jaxeco.core.program.listing import Listing, Step, Values
from jaxeco.core.program.repeatable import traced_twice
from jaxeco.core.terms.binding import WithTerms
from jaxeco.core.timing import SLACK
from jaxeco.solve.outcome import Solution
from jaxeco.solve.recorded.reading import Known, following_from_the_state, records_at
from jaxeco.solve.trajectory import Trajectory

Objective = Callable[[Trajectory, NamedParams], Quantity]
ByName = dict[str, Numbers]
Inputs = tuple[tuple[Numbers, Numbers, Numbers], ByName, ByName]  # the run, the parameters, and the records

_JUST_BEFORE = 1e-9  # of the run's length: more than rounding, and less than any piece of a schedule


def _in_force(model: Model, times: Float[np.ndarray, " times"], sides: Float[np.ndarray, " times"]) -> ByName:
    """Each covariate and changing parameter at each time, in the piece that holds its side."""

    def at(t: Array, side: Array) -> ByName:
        params = as_at(model, side).params
        return {name: params[name] for name in model.spec.changing} | dict(model.covariates_at(t, side))

    return jax.vmap(at)(jnp.asarray(times), jnp.asarray(sides))


def _recorded(
    model: Model, times: Float[np.ndarray, " times"], sides: Float[np.ndarray, " times"], run: Solution
) -> ByName:
    """Likewise, each recorded quantity that follows from the state."""
    if not (names := following_from_the_state(model.spec)):
        return {}
    found = jax.vmap(lambda t, state, side: records_at(model, t, state, side))(times, run.values, sides)
    return {name: found[name] for name in names}


def _with_fair_trapezoids(program: ClosedJaxpr, after: Inputs, before: Inputs) -> Array:
    """The program's value, with each `jnp.trapezoid` the mean of those from both sides of every jump.

    One side alone would credit each piece of a schedule with half a step of its neighbour's time.
    """
    listing = Listing(program, whole=("trapezoid",), opened_rules="none")
    integrals = [step.outputs[0] for step in listing.steps if step.name == "trapezoid"]
    given_after, given_before = (list(map(jnp.asarray, jax.tree.leaves(side))) for side in (after, before))
    from_before = dict(zip(integrals, listing.run(given_before, {}, integrals), strict=True))

    def fair(step: Step, values: Values) -> Array:
        from_after = step.apply(*(values[place] for place in step.inputs))[0]
        return (from_after + from_before[step.outputs[0]]) / 2

    return listing.run(given_after, dict.fromkeys(integrals, fair))[0]


def objective_of(
    function: Objective,
    model: Model,
    times: Float[np.ndarray, " times"],
    run: Solution,
    steady: tuple[str, ...],
) -> Array:
    """What changes has, at each time, the value that holds from then on.

    The `steady` covariates are held at one value, and so may also be read as one number.
    """
    names = (*model.layout.by_name, *model.spec.covariates)
    states = (run.values, run.log_values, jnp.asarray(run.status))
    start = model.named_params({})
    numbers = {name: start[name] for name in model.layout.by_name}
    later = times + SLACK * (model.step_length or 0)
    after, recorded = numbers | _in_force(model, times, later), _recorded(model, times, later, run)

    def objective(states: tuple[Numbers, Numbers, Numbers], numbers: ByName, recorded: ByName) -> Array:
        seen = Trajectory(times, *states, model.species, _records=Known(recorded, model.spec.recorded))
        p = Named("parameter", numbers)
        return jnp.asarray(WithTerms(function, model.spec.terms, names)(seen, p), dtype=float)

    def trace() -> ClosedJaxpr:
        anew = jax.make_jaxpr(lambda *own: objective(*own))  # or JAX recalls the last
        return anew(states, after, recorded)

    with in_users_words("The objective"):
        program = traced_twice(function, "The objective", trace, digest_of)[0]
        if steady and program.out_avals[0].shape:
            after = after | {name: after[name][0] for name in steady}
            program = trace()
    if shape := program.out_avals[0].shape:
        cure = "Sum it over the times, as with jnp.trapezoid(..., run.times)."
        raise ModelError(f"The objective must return one number, not an array of shape {shape}. {cure}")
    before, recorded_before = after, recorded
    if model.step_length is None:
        sooner = np.maximum(times - _JUST_BEFORE * np.ptp(times), times[0])
        earlier, recorded_before = _in_force(model, times, sooner), _recorded(model, times, sooner, run)
        before = after | {name: values for name, values in earlier.items() if name not in steady}
    return _with_fair_trapezoids(program, (states, after, recorded), (states, before, recorded_before))
