"""The three kinds of model, and the checks made when one is built."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, Union, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.core import probe
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arguments.kinds import OnlyKeys
from jaxeco.core.axes.declared import declared
from jaxeco.core.axes.labelled import Along, ArrayLike, by_element
from jaxeco.core.axes.masks import Masks, masked
from jaxeco.core.chance import check_draws
from jaxeco.core.drivers import CurveLike, Drivers, make_curve
from jaxeco.core.errors import ModelError, listing, unknown, warn_of
from jaxeco.core.events import Event
from jaxeco.core.formulas.given import FormulaLike
from jaxeco.core.formulas.of_a_model import derived_formulas, initial_formulas, record_names, record_shapes
from jaxeco.core.model import Model
from jaxeco.core.names import DelayFunction, HistoryFunction, ModelFunction, Returned, is_traced
from jaxeco.core.periodicity import check_period
from jaxeco.core.program.draws import DrawCalls, drawing
from jaxeco.core.program.frozen import Frozen, check_signature
from jaxeco.core.spec import Origin, Spec
from jaxeco.core.switching import switch_warnings
from jaxeco.core.terms.binding import WithTerms, as_numbers_and_terms
from jaxeco.core.terms.unknown import Unknown
from jaxeco.core.timing import checked_period, checked_step_length

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Initial = Mapping[str, Along | ArrayLike | FormulaLike]
Params = Mapping[str, Along | ArrayLike | Unknown]
Curves = Mapping[str, CurveLike]
Bounds = Mapping[str, tuple[float | None, float | None]]


class ModelOptions(TypedDict, total=False):
    """Keyword arguments that every kind of model takes."""

    bounds: Bounds | None
    masks: Masks | None
    scale: str | Mapping[str, str] | None
    covariates: Mapping[str, CurveLike | None] | Sequence[str] | None
    interpolation: str | Mapping[str, str]
    events: Iterable[Event]
    priors: Mapping[str, Union[str, "Distribution"]] | None
    name: str | None
    meanings: Mapping[str, str] | None
    period: float | None
    derived: Mapping[str, str] | None


@jax.tree_util.register_pytree_node_class
@checked
class ODE(Model):
    """Ordinary differential equations: `rates(t, n, p)` returns dN/dt for each species, as a dict.

    Args:
        rates: the function, in which `n.hare` is a species and `p.r` a parameter.
        initial: the starting abundance of each species, as a number or a formula of the parameters; its
            keys name the species. One that is an array has a dict by label, such as {"north": 10,
            "south": 4}, a dict of those, a pandas column or table, or a plain array.
        params: each parameter's value, a number or such an array; or an `Unknown` function.
        masks: for an array parameter, a mark for each element: "0", "+", "-", or "?" to leave it free.
        bounds: (lowest, highest) by name, with None for no limit. Without bounds, a parameter
            whose value is positive stays positive in a fit and any other is free to change sign.
        scale: "log", "natural" or "signed", for all species or by name. By default a species
            whose rate vanishes with it is solved as its logarithm.
        covariates: measured drivers that `rates` reads as `p.rain`: names (a fit takes the values
            from the data), or a dict of numbers or pairs (times, values).
        interpolation: "linear" or "step", for all covariates or by name.
        events: known additions and removals, as `Event`s.
        priors: default priors as text, such as {"r": "lognormal(0, 1)"}.
        name: a title for printed results.
        meanings: what each parameter or species stands for, as the report prints it.
        period: the length of the year, which makes the model seasonal. The function must repeat after it,
            and events and covariates that are given for the first period alone repeat in every other.
        derived: formulas by name, such as {"msy": "r * K / 4"}, that every fit then lists in its table.

    Examples:
        >>> def rates(t, n, p):
        ...     return {"hare": p.r * n.hare * (1 - n.hare / p.K)}
        >>> model = je.ODE(rates, {"hare": 10}, {"r": 0.5, "K": 100})
        >>> je.simulate(model, [0, 5, 10])["hare"].round(1).tolist()
        [10.0, 57.5, 94.3]
    """

    def __init__(
        self,
        rates: ModelFunction,
        initial: Initial,
        params: Params | None = None,
        **options: Unpack[ModelOptions],
    ) -> None:
        check_signature(rates, ("t", "n", "p"), "An ODE's rates")
        _build(self, rates, initial, params, options)


@jax.tree_util.register_pytree_node_class
@checked
class Map(Model):
    """A discrete map: `step(t, n, p)` returns the state at `t + step_length`.

    Args:
        step: the function, which returns each species' next value (not its change), as a dict.
        initial: the starting abundance of each species, as a number or a formula of the parameters; its
            keys name the species.
        params: each parameter's value, a number or an array; or an `Unknown` function.
        delays: the names of the parameters that are delays, each a whole number of steps. With any, the
            function is `step(t, n, past, p)`, as for a `DDE`.
        step_length: the time that one step takes, in the unit of the data.
        history: with delays, the state before the start, as for a `DDE`.
        options: those of `ODE`.

    Examples:
        >>> def step(t, n, p):
        ...     return {"moth": n.moth * jnp.exp(p.r * (1 - n.moth / p.K))}
        >>> model = je.Map(step, {"moth": 10}, {"r": 1.5, "K": 100})
        >>> je.simulate(model, [0, 1, 2])["moth"].round(1).tolist()
        [10.0, 38.6, 96.9]
    """

    def __init__(
        self,
        step: ModelFunction | DelayFunction,
        initial: Initial,
        params: Params | None = None,
        delays: Sequence[str] = (),
        *,
        step_length: float = 1.0,
        history: HistoryFunction | Curves | None = None,
        **options: Unpack[ModelOptions],
    ) -> None:
        length = checked_step_length(step_length)
        if delays:
            check_signature(step, ("t", "n", "past", "p"), "With delays, a map's step")
            _build_with_past(self, step, initial, params, options, delays, history, step_length=length)
            return
        if history is not None:
            raise ModelError('A history is for a map with lags. Name them, as in delays=["tau"].')
        check_signature(step, ("t", "n", "p"), "Without delays=, a map's step")
        _build(self, step, initial, params, options, step_length=length)


@jax.tree_util.register_pytree_node_class
@checked
class DDE(Model):
    """Delay equations: `rates(t, n, past, p)`, where `past.tau.hare` is hare at `t - tau`.

    Args:
        rates: the function, which returns dN/dt for each species, as a dict.
        initial: the starting abundance of each species, as a number or a formula of the parameters; its
            keys name the species.
        params: each parameter's value, a number or an array; or an `Unknown` function.
        delays: the names of the parameters that are delays. Give each its value in params.
        history: the state before the start. By default it is the initial state; otherwise a
            function `history(t, p)` that returns a dict by species, or a dict of pairs
            (times, values). The run starts from `initial` in every case, so the two may differ.
        options: those of `ODE`.

    Examples:
        >>> def rates(t, n, past, p):
        ...     return {"vole": p.r * n.vole * (1 - past.tau.vole / p.K)}
        >>> model = je.DDE(rates, {"vole": 50}, {"r": 1.0, "K": 100, "tau": 1.8}, delays=["tau"])
        >>> je.simulate(model, [0, 1])["vole"].round(1).tolist()
        [50.0, 82.4]
    """

    def __init__(
        self,
        rates: DelayFunction,
        initial: Initial,
        params: Params | None = None,
        delays: Sequence[str] = (),
        *,
        history: HistoryFunction | Curves | None = None,
        **options: Unpack[ModelOptions],
    ) -> None:
        check_signature(rates, ("t", "n", "past", "p"), "A delay equation's rates")
        _build_with_past(self, rates, initial, params, options, delays, history)


def _build_with_past(
    model: Model,
    function: Callable[..., Returned],
    initial: Initial,
    params: Params | None,
    options: ModelOptions,
    delays: Sequence[str],
    history: HistoryFunction | Curves | None,
    **kind: Any,
) -> None:
    if isinstance(delays, OnlyKeys):
        raise ModelError(
            'delays lists names, as in delays=["tau"]. Give each its value in params. '
            "A delay is one constant, so it cannot be a function of the time or the state."
        )
    names = tuple(dict.fromkeys([delays] if isinstance(delays, str) else delays))
    if not names:
        raise ModelError('Name the parameters that are delays, as in delays=["tau"], or use je.ODE.')
    for name in names:
        if name not in (params or {}):
            raise ModelError(f"A delay must be one of the params. {unknown('parameter', name, params or {})}")
    past = None if history is None or isinstance(history, Mapping) else history
    if past is not None:
        check_signature(past, ("t", "p"), "A history")
    _build(model, function, initial, params, options, delays=names, history=past, **kind)
    for name in names:
        model.index(name)
    built = model.with_history(history) if isinstance(history, Mapping) else model
    if built.has_lags and is_traced(built.vector):
        raise ModelError("Build a map with lags outside jax.jit, grad and vmap, and use replace inside them.")
    model._fill(built.with_memory().spec, built.vector, built.drivers)


def _build(
    model: Model,
    function: Callable[..., Returned],
    initial: Initial,
    params: Params | None,
    options: ModelOptions,
    **kind: Any,
) -> None:
    numbers, terms = as_numbers_and_terms(params) if isinstance(params, Mapping) else (params, ())
    species, shapes, values, formulas = declared(initial, {} if numbers is None else numbers, dict(terms))
    parts = [value.ravel() for value in values]
    vector = jnp.concatenate(parts) if is_traced(parts) else np.concatenate(parts)
    is_negative = np.concatenate(
        [np.zeros(part.size, bool) if is_traced(part) else part < 0 for part in parts[len(shapes) :]]
    )
    given = options.get("covariates") or {}
    covariates = (
        dict(given)
        if isinstance(given, Mapping)
        else dict.fromkeys([given] if isinstance(given, str) else given)
    )
    taken = [*shapes, *(f"{name}_0" for name in species.shapes), *covariates]
    if repeated := {name for name in taken if taken.count(name) > 1}:
        raise ModelError(
            f"{listing(repeated)} names two things (an initial value is <species>_0). Rename one."
        )
    if isinstance(scale := options.get("scale"), Mapping):
        scale = by_element(species, scale, "scale")
    scales = _choices("scale", scale, list(species), ("log", "natural", "signed"))
    styles = _choices("interpolation", options.get("interpolation"), list(covariates), ("linear", "step"))
    spec = Spec(
        WithTerms(function, terms, tuple(taken)) if terms else function,
        species,
        tuple(shapes.items()),
        priors=tuple((options.get("priors") or {}).items()),
        covariates=tuple(covariates),
        stepwise=tuple(style == "step" for style in styles),
        signed=tuple(
            scale == "signed" or (scale != "log" and bool(negative))
            for scale, negative in zip(scales, is_negative, strict=True)
        ),
        origin=Origin(
            name=options.get("name") or str(getattr(function, "__name__", "model")),
            meanings=_meanings(options.get("meanings") or {}, [*shapes, *species.shapes, *covariates]),
        ),
        period=checked_period(options.get("period"), kind.get("step_length")),
        terms=terms,
        **kind,
    )
    drivers = Drivers(
        tuple(None if curve is None else make_curve(name, curve) for name, curve in covariates.items()),
    )
    draft = model.tree_unflatten(spec, (vector, drivers)).with_spec(starts=initial_formulas(spec, formulas))
    draft = draft.with_vector(vector := draft.started(vector))
    unlimited = dict.fromkeys(dict(terms), (None, None))  # Or a fit would keep positive coefficients so.
    draft = draft.with_spec(bounds=_bounds(draft, {**(options.get("bounds") or {}), **unlimited}))
    if isinstance(vector, np.ndarray):
        vector.flags.writeable = False
        draft.check_limits(np.arange(vector.size), vector)
    draft = masked(draft, options.get("masks") or {})
    frozen = _with_scales(_frozen(draft), draft, scales)
    frozen = frozen.with_events(options.get("events", ())).with_seasons(covariates)
    for own in (frozen.spec.function, frozen.spec.history):
        warn_of(switch_warnings(own, frozen.spec))
    check_draws(frozen)
    frozen = frozen.with_spec(derived=derived_formulas(frozen.spec, options.get("derived") or {}))
    if frozen.period is not None and not is_traced(frozen):
        check_period(frozen)
    model._fill(frozen.spec, draft.vector, frozen.drivers)


def _frozen(model: Model) -> Model:
    spec = model.spec
    function = Frozen(spec.function, spec.signature(), f"The function {model.name}", by_species=True)
    history = spec.history and Frozen(
        spec.history, spec.signature("t", "p", covariates=False), "The history", by_species=True
    )
    program = function.digest + (history.digest if history else "")
    draws = tuple(dict.fromkeys(DrawCalls(function.program).families))
    return model.with_spec(
        function=function,
        history=history,
        program=program,
        uses_time=function.reads_time,
        draws=draws,
        records=record_names(spec, function),
        record_shapes=record_shapes(spec, function),
    )


def _with_scales(model: Model, unfrozen: Model, scales: Sequence[str | None]) -> Model:
    with drawing(is_tracing=False):  # The function itself runs on NumPy's arrays, which needs no compiling.
        found = probe.find_vanishing(model if model.species.arrays else unfrozen)
    vanishing = probe.without_seeded(model, found)
    log_scale = tuple(
        model.step_length is None and not signed and (scale == "log" or (scale is None and vanishes))
        for scale, vanishes, signed in zip(scales, vanishing, model.spec.signed, strict=True)
    )
    return model.with_spec(vanishing=vanishing, log_scale=log_scale)


def _choices(
    option: str, given: str | Mapping[str, str] | None, names: list[str], valid: tuple[str, ...]
) -> list[str | None]:
    """An option given once or by name, as a choice (or None) for each name."""
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    known = set(names)
    for name, choice in by_name.items():
        if name not in known:
            raise ModelError(f"In {option}: {unknown('name', name, names)}")
        if choice is not None and choice not in valid:
            raise ModelError(unknown(option, choice, valid))
    return [by_name.get(name) for name in names]


def _meanings(given: Mapping[str, str], names: list[str]) -> tuple[tuple[str, str], ...]:
    for name in given:
        if name not in names:
            raise ModelError(f"In meanings: {unknown('name', name, names)}")
    return tuple((name, str(text)) for name, text in given.items())


def _bounds(model: Model, given: Bounds) -> tuple[tuple[str, tuple[float, float]], ...]:
    bounds = []
    for name, pair in given.items():
        model.positions(name)
        try:
            low, high = pair
            limits = (-np.inf if low is None else float(low), np.inf if high is None else float(high))
        except (TypeError, ValueError):
            limits = (np.nan, np.nan)
        if not limits[0] < limits[1]:
            raise ModelError(
                f"The bounds of {name} must be (lowest, highest), with None for no limit, not {pair!r}."
            )
        bounds.append((name, limits))
    return tuple(bounds)
