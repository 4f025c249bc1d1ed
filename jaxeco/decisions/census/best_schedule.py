"""`best_schedule`: from a request to a plan of censuses.

For a model, the design is the best at its own values (locally optimal; Chernoff 1953). For a fit, it is the
best on average over draws of the parameters (Chaloner and Verdinelli 1995).
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.arguments.checking import checked
from jaxeco.core.drivers import CurveLike
from jaxeco.core.errors import ModelError, unknown, warn_of
from jaxeco.core.names import as_names, as_numbers
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.decisions.census.exchange import GAP_ROUNDING, Counted, Design, exchanged, off_the_grid
from jaxeco.decisions.census.information import Sensing
from jaxeco.decisions.census.judging import Knowledge, judged, plan_of, sensed
from jaxeco.decisions.census.plan import Plan
from jaxeco.estimation.descent.levenberg_marquardt import evaluate_each
from jaxeco.inference.base_result import InferenceResult
from jaxeco.inference.synthetic import planned_study
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.solve.checked_inputs import BySpecies
from jaxeco.study.draws import Draws
from jaxeco.study.features import Feature
from jaxeco.study.observation.channels import Families
from jaxeco.study.study import Study

_EVEN, _EARLY = 301, 60  # candidates that are evenly spread, and that crowd towards the start
_EARLY_SHARES = (1e-4, 0.05)  # of the span, between which those lie, to catch a fast start
_DRAWS = 24  # to choose by. More would make a steadier choice, but each adds a run and its derivatives.
_MOST_CENSUSES = 200  # Every pass of the exchange weighs all the candidates for each.
_MOST_CHOICES = 100  # sets of species for one census, each of which multiplies the candidates
_MOST_NUMBERS = 5e7  # derivatives in memory, which is 400 MB
_ROUNDING = 1e-6  # of a map's step or of the span, within which two times are the same
_CLEAR_CHANGE = 1e-4  # of a species' largest change; a smaller one may be the solver's error
_CYCLE_TURNS = 3  # A single overshoot turns once or twice.
_DISTINCT_DIGITS = 3  # of a time as a share of the span, in which two censuses must differ
_COUNTS_PER_PARAMETER = 2  # With fewer distinct counts, another cycle may well pass through them all.
_DEFAULT_SIGMA = 0.1  # as in `identifiability`


def _of_draws(uncertainty: Draws, seed: int) -> tuple[Knowledge, Knowledge]:
    """One set of draws to choose by, and another to report from."""
    packed = uncertainty.study.packed.replace(precision=uncertainty.prior_precision)
    draws = np.asarray(packed.transform.free(uncertainty.take(2 * _DRAWS, np.random.default_rng(seed))))
    known = np.array([point.information for point in evaluate_each(packed, draws)])
    return Knowledge(draws[:_DRAWS], known[:_DRAWS]), Knowledge(draws[_DRAWS:], known[_DRAWS:])


def _wanted(study: Study, parameters: Sequence[str] | None) -> Bool[np.ndarray, " unknowns"]:
    wanted = np.zeros(len(study.names), bool) if parameters else ~study.unknowns.is_added
    for name in as_names(parameters):
        where = study.unknowns.find("parameters", name)
        if not where.size or study.unknowns.is_added[where].any():
            raise ModelError(f"{name} is fixed, or describes the noise, so no schedule is better for it.")
        wanted[where] = True
    if not wanted.any():
        raise ModelError("Every parameter is fixed, so there is nothing for a census to tell.")
    return wanted


def _choices(study: Study, observe: Sequence[str] | None, at_once: int | None) -> Counted:
    names = [channel.name for channel in study.channels]
    for name in (name for name in as_names(observe) if name not in names):
        raise ModelError(f"In observe: {unknown('counted species', name, names)}")
    offered = list(dict.fromkeys(as_names(observe))) or names
    if at_once is not None and not 1 <= at_once <= len(offered):
        raise ModelError(
            f"at_once is how many species a census can count, from 1 to {len(offered)}, not {at_once!r}."
        )
    sets = list(itertools.islice(itertools.combinations(offered, at_once or len(offered)), _MOST_CHOICES + 1))
    if len(sets) > _MOST_CHOICES:
        raise ModelError(
            f"There are over {_MOST_CHOICES} ways to choose {at_once} species. Offer fewer with observe."
        )
    return np.array([np.isin(names, chosen) for chosen in sets])


def _times(
    span: tuple[float, float], count: int, gap: float, origin: float, step: float | None, is_counted: bool
) -> tuple[Float[np.ndarray, " candidates"], Float[np.ndarray, " censuses"]]:
    """The candidates, and even spacing. That leaves out a start that `is_counted` already."""
    low, high = span
    if step:
        first_step = np.ceil((low - origin) / step - _ROUNDING)
        last_step = (high - origin + _ROUNDING * step) // step
        low, high = origin + step * np.array([first_step, last_step])
        if not low < high:
            raise ModelError(f"The span must hold two or more of the map's steps, which are {step:g} apart.")
    if is_counted or count == 1:
        even = np.linspace(low, high, count + 1)[1:]
    else:
        even = np.linspace(low, high, count)
    early = low + (high - low) * np.geomspace(*_EARLY_SHARES, _EARLY)
    grid = np.append(np.linspace(low, high, _EVEN), early)
    if step:
        even, grid = (origin + step * np.round((times - origin) / step) for times in (even, grid))
    if np.diff(even).min(initial=np.inf) < gap * (1 - GAP_ROUNDING):
        raise ModelError(f"{count} censuses with a gap of {gap:g} do not fit in the span. Ask for fewer.")
    is_apart = np.abs(grid[:, None] - even).min(1) > _ROUNDING * (high - low)
    return np.union1d(grid[is_apart], even), even


def _cycles(means: Float[np.ndarray, "times channels"]) -> bool:
    """Whether some species turns three times or more."""
    changes = np.diff(means, axis=0).T
    clear = (own[np.abs(own) > _CLEAR_CHANGE * np.abs(own).max()] for own in changes)
    return any(np.count_nonzero(np.diff(np.sign(own))) >= _CYCLE_TURNS for own in clear)


@checked
def best_schedule(
    model: ModelLike | InferenceResult,
    span: tuple[float, float],
    count: int,
    *,
    parameters: Sequence[str] | None = None,
    at_once: int | None = None,
    gap: float = 0.0,
    noise: Families | None = None,
    sigma: BySpecies | None = None,
    observe: Sequence[str] | None = None,
    series: int | str | None = None,
    fixed: Sequence[str] = (),
    covariates: Mapping[str, CurveLike] | None = None,
    seed: int = 0,
) -> Plan:
    """The `count` census times within `span` that would determine the parameters best.

    Given a model, its values are taken as true, and its run starts where the span does. Given a fit or a
    posterior, the censuses are added to its counts, with its noise, and are chosen to do well on average over
    its uncertainty.

    Args:
        model: a model, a catalogue name, the path of a model file, a fit or a posterior.
        span: the (first, last) time at which a census can be made.
        count: how many censuses to plan.
        parameters: those to determine; by default, all but the noise. The others are still estimated.
        at_once: how many of the observed species one census can count; by default, all.
        gap: the least time between two censuses. Without one, a time may repeat.
        noise, sigma, fixed: for a model, as in `identifiability`. A fit brings its own.
        observe: the species that can be counted; by default, all.
        series: for a model, the number of replicates. For a fit, the one to go on with; by default, all.
        covariates: their values over the span, as in `predict`.
        seed: the seed of the search's starts, and of the draws from a fit.

    Examples:
        >>> plan = je.best_schedule(je.models.logistic(), (0, 20), 3)
        >>> plan.times[:2].round().tolist()
        [0.0, 4.0]
    """
    ends = np.asarray(as_numbers("span", span))
    if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise ModelError(f"span is the (first, last) time at which a census can be made, not {span!r}.")
    if not (1 <= count <= _MOST_CENSUSES and 0 <= gap < np.inf):
        raise ModelError(f"count must be a whole number from 1 to {_MOST_CENSUSES}, and gap 0 or more.")
    low, high = ends.tolist()
    diagnostics: list[Diagnostic] = []
    if isinstance(model, InferenceResult):
        study = model.study
        if noise is not None or sigma is not None or fixed:
            raise ModelError(
                "A fit brings its own noise, sigma and fixed parameters. Leave those out, or give fit.model."
            )
        study.engine.require(Feature.CENSUS_PLANS)
        rows = range(len(study.series)) if series is None else [study.row(str(series))]
        origin, last = (max(study.series[row].times[end] for row in rows) for end in (0, -1))
        if low < origin:
            raise ModelError(
                f"span is on the data's clock, where the last census was at {last:g}. Start it there."
            )
        grid, even = _times((low, high), count, gap, origin, study.model.step_length, low == last)
        choosing, reporting = _of_draws(model.uncertainty, seed)
        cycles = False
        if not model.converged:
            diagnostics.append(
                Diagnostic(Code.DOUBTFUL_FIT, "The fit did not converge, so do not use this schedule.")
            )
    else:
        built = as_model(model).replace(**covariates or {})
        if isinstance(series, str):
            raise ModelError(f"For a model, series is the number of replicates, not {series!r}.")
        grid, even = _times((low, high), count, gap, low, built.step_length, False)
        sigma = _DEFAULT_SIGMA if sigma is None else sigma
        series = 1 if series is None else series
        study, means = planned_study(built, grid, noise or "lognormal", sigma, observe, series, fixed)
        cycles = _cycles(means[0])
        rows = range(series)
        covariates = None  # They are in the model already.
        size = len(study.names)
        truth = np.asarray(study.packed.transform.free(study.unknowns.given))
        choosing = reporting = Knowledge(truth[None], np.diag(study.packed.precision).reshape(1, size, size))
    wanted = _wanted(study, parameters)
    choices = _choices(study, observe, at_once)
    numbers = len(choosing.draws) * grid.size * len(rows) * len(study.channels) * len(study.names)
    if numbers > _MOST_NUMBERS:
        raise ModelError(
            f"{len(rows)} series with {len(study.names)} unknowns are too many to plan. Choose one series."
        )
    sensing = Sensing(study, rows, covariates or {}, grid)
    evenly = Design(even, choices[np.arange(count) % len(choices)])
    criterion, vectors = sensed(sensing, choosing, wanted, grid)
    best = exchanged(criterion, grid, vectors, choices, evenly, gap, np.random.default_rng(seed))
    if study.model.step_length is None:
        moved = off_the_grid(criterion, grid, vectors, best)
        if np.diff(np.sort(moved.times)).min(initial=np.inf) >= gap:
            best = max(best, moved, key=lambda design: judged(sensing, choosing, wanted, design)[0])
    shares = [round(t / (high - low), _DISTINCT_DIGITS) for t in best.times]
    distinct = len({(shares[census], channel) for census, channel in np.argwhere(best.counted)})
    if cycles and distinct < _COUNTS_PER_PARAMETER * study.effective_parameters / len(rows):
        diagnostics.append(
            Diagnostic(
                Code.ALIASING,
                f"The model cycles, and only {distinct} counts differ in time or species, so a faster cycle "
                "may pass through them all. Add censuses, give a gap, or bound the rates when you fit.",
            )
        )
    plan = plan_of(sensing, reporting, wanted, best, evenly, isinstance(model, InferenceResult), diagnostics)
    warn_of(plan.warnings)
    return plan
