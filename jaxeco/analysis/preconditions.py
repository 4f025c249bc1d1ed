"""What a model and an argument must be before they can be analysed."""

import numpy as np

from jaxeco.analysis.one_period import over_one_period
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.names import as_numbers, is_traced
from jaxeco.solve.checked_inputs import checked_model

UNFOLD = "Make each lagged abundance a species of its own, which takes the next younger one at each step."


def undriven(model: Model, lacks: str) -> Model:
    """The model, refused if events or changing covariates act on it."""
    if checked_model(model).drivers.events is not None or model.spec.triggers:
        message = f"{model.name} has events, so it has no {lacks}. Remove them: model.with_events([])."
        if model.period is None:
            message += " If they come every year, build the model with period=."
        raise ModelError(message)
    for name, curve in model.curves().items():
        if len(curve.times) > 1 and (is_traced(curve) or np.ptp(curve.values) > 0):
            raise ModelError(
                f"The covariate {name} changes with time, so {model.name} has no {lacks}. "
                f"Hold it constant with model.replace({name}=value) or --set {name}=VALUE."
            )
    held = tuple(c._replace(times=c.times[:1], values=c.values[:1]) for c in model.curves().values())
    return model.with_drivers(covariates=held)


def unforced(model: Model, lacks: str = "equilibria") -> Model:
    """The model, refused if anything in it depends on the time."""
    if checked_model(model).period is not None:
        raise ModelError(
            f"{model.name} is seasonal, so it has no {lacks}. je.equilibria lists its annual cycles."
        )
    model = undriven(model, lacks)
    if model.spec.uses_time:
        raise ModelError(
            f"{model.name} reads the time t, so it has no {lacks}. If it repeats every year, build it with "
            "period= and the length of the year. Otherwise put a parameter in place of the term that holds "
            "t, or study the forced model with je.simulate and je.lyapunov_exponents."
        )
    return model


def repeating(model: Model, lacks: str = "equilibria") -> Model:
    """The model with its numbers in NumPy, refused unless it is seasonal or nothing depends on the time."""
    if checked_model(model).period is None:
        return concrete(unforced(model, lacks))
    if model.has_lags:
        raise ModelError(f"The annual cycles of a map with lags are not solved for. {UNFOLD}")
    return over_one_period(concrete(model))


def concrete(model: Model) -> Model:
    """The model with its numbers in NumPy, refused inside a JAX transform."""
    if is_traced(model):
        raise ModelError(
            "This analysis cannot run inside jax.jit, jax.grad or jax.vmap, since the size of its answer "
            "depends on the numbers. Use je.equilibrium(model, guess), which can."
        )
    return model.with_vector(np.asarray(model.vector, dtype=float))


def whole_number(name: str, value: int, least: int, most: int) -> int:
    if not least <= value <= most:
        raise ModelError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


def length_of_time(name: str, given: float | None, default: float) -> float:
    value = as_numbers(name, default if given is None else given)
    if value.shape or not 0 <= value < np.inf:
        raise ModelError(f"{name} must be a length of time, not {given!r}.")
    return float(value)
