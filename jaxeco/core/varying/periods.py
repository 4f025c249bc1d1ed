"""A model whose parameters depart from their lasting values in each period, as in good and bad years.

A covariate numbers the periods, and each such parameter has an array of departures on its link's scale. A
scenario (`core/change.py`) moves the lasting value, and the departures go on around it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Numbers
from jaxeco.core.drivers import Curve
from jaxeco.core.layout import Key, Role
from jaxeco.core.model import Model
from jaxeco.core.names import Named
from jaxeco.core.varying.link import Link

PERIOD = "(period)"
_FOREVER = 1e15  # longer than any run, yet finite, so that differences of knots are too


class Varying(NamedTuple):
    key: Key
    link: Link

    @property
    def departures(self) -> str:
        return Role.DEPARTURE.value.format(self.key.name)


@dataclass(frozen=True)
class _ByPeriod:
    function: Callable[..., Any]
    varying: tuple[Varying, ...]
    names: tuple[str, ...]  # that the function takes

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.function

    def __call__(self, *arguments: Any) -> Any:
        *rest, p = arguments
        values = {name: p[name] for name in self.names} | in_force(self.varying, p)
        return self.function(*rest, Named("parameter", values))


def varying_in(function: Callable[..., Any]) -> tuple[Varying, ...]:
    """Those of a model's function, whatever has since been wrapped around it."""
    while not isinstance(function, _ByPeriod) and hasattr(function, "__wrapped__"):
        function = function.__wrapped__
    return function.varying if isinstance(function, _ByPeriod) else ()


def in_force(varying: Sequence[Varying], p: Mapping[str, Any] | Named[Any]) -> dict[str, Numbers]:
    """Each parameter that varies, in the period that `p` gives."""
    values = dict[str, Numbers]()
    for one in varying:
        name, departures = one.key.block.name, p[one.departures]
        shift = jnp.where(np.arange(len(departures)) == p[PERIOD], departures, 0).sum()
        whole = jnp.asarray(values.get(name, p[name]))
        value = one.link.shifted(whole[one.key.element], shift)
        values[name] = whole.at[one.key.element].set(value) if one.key.element else value
    return values


def by_period(
    model: Model, varying: Sequence[Varying], starts: Float[np.ndarray, " periods"], count: int
) -> Model:
    """With room for `count` periods, all without a departure. The first and the last have no end."""
    spec = model.spec

    def wrapped(function: Callable[..., Any]) -> _ByPeriod:
        return _ByPeriod(function, tuple(varying), (*spec.layout.by_name, *spec.covariates))

    varied = model.with_spec(
        function=wrapped(spec.function),
        triggers=tuple(trigger._replace(when=wrapped(trigger.when)) for trigger in spec.triggers),
        shapes=(*spec.shapes, *((one.departures, (count,)) for one in varying)),
        covariates=(*spec.covariates, PERIOD),
        stepwise=(*spec.stepwise, True),
    )
    knots = np.concatenate([starts[:1] - _FOREVER, starts[1:], starts[-1:] + _FOREVER])
    periods = Curve(knots, np.minimum(np.arange(knots.size, dtype=float), starts.size - 1))
    vector = np.insert(model.vector, model.layout.initial.start, np.zeros(count * len(varying)))
    return varied.with_vector(vector).with_drivers(covariates=(*model.drivers.covariates, periods))


def steady(model: Model) -> Model:
    """The model from which `by_period` made it, with its lasting values."""
    spec = model.spec
    if not isinstance(function := spec.function, _ByPeriod):
        return model
    plain = model.with_spec(
        function=function.function,
        triggers=tuple(trigger._replace(when=vars(trigger.when)["function"]) for trigger in spec.triggers),
        shapes=spec.shapes[: -len(function.varying)],
        covariates=spec.covariates[:-1],
        stepwise=spec.stepwise[:-1],
    )
    vector = np.append(model.vector[plain.layout.parameters], model.initial_state)
    return plain.with_vector(vector).with_drivers(covariates=model.drivers.covariates[:-1])
