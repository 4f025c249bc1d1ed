"""`limit_cycle`: the periodic orbit that a run settles on.

The period is the time between returns to a Poincaré section of a long run (Parker and Chua 1989). The
multipliers come from `tangents.py`, or with delays or seasons from the orbit solved for in `periodic/`.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxeco.analysis.linear import companions, delays_of, linearise
from jaxeco.analysis.long_run import attractors, tangents, windows
from jaxeco.analysis.long_run.attractors import Fates
from jaxeco.analysis.long_run.unbounded import growth_text, typical_growth
from jaxeco.analysis.long_run.windows import SAMPLES
from jaxeco.analysis.periodic import seeds
from jaxeco.analysis.periodic.cycle import ENOUGH, Cycle, PeriodicOrbit, described
from jaxeco.analysis.periodic.family import Family, Schemes
from jaxeco.analysis.periodic.orbit import UnsolvedError
from jaxeco.analysis.preconditions import repeating
from jaxeco.analysis.skeleton import on_skeleton
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import TINY, SpeciesMask
from jaxeco.core.errors import SolveError, warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import cell
from jaxeco.solve.outcome import explain
from jaxeco.solve.settings import Settings
from jaxeco.solve.solvers import Solver
from jaxeco.solve.trajectory import Trajectory

_WANTED = 1e-7  # relative change between rounds at which a cycle is settled; well above the runs' error

_RTOL = 1e-10  # tighter than in other long runs, since the figures are reported to many digits
_MOST_ROUNDS = 6  # of running on; the later ones make the transient 2.5 times as long
_WINDOW = 2.3  # periods; enough to hold two returns at any phase
_LEAST_SWING = 1e-3  # of a species' size, against which a change is measured if it hardly moves
_LARGEST_JUMP = 0.01  # of the range between samples, so that a spike is resolved
_MOST_PIECES = 48  # windows in a period, each of which is a run of its own
_RELIABLE = 1e-2  # error of the trivial multiplier, beyond which the others are not reported
_SAME_HALVES = 1e-5  # of the range; halves this alike are one cycle gone round twice
_BEST_PRECISION = 1e-9  # that is claimed; ten times the runs' tolerance


def _refusal(model: Model, fate: Fates, settings: Settings) -> SolveError:
    kind, after = fate.kinds[0], fate.transients[0]
    if kind == "failed":
        solution = windows.watch(model, model.vector[None], after, after / SAMPLES, settings)
        return SolveError(explain(model, fate.status[0], solution.last_time[0], solution.last_state[0], 0.0))
    state = ", ".join(f"{name} = {cell(x)}" for name, x in zip(model.species, fate.lowest[0], strict=True))
    reasons = {
        "equilibrium": f"the run settles at the equilibrium {state}. je.survey tries other starts",
        "irregular": "the run goes on without repeating. je.lyapunov_exponents tells if that is chaos",
        "unbounded": " and ".join(growth_text(*one) for one in typical_growth(model, fate.growth).items()),
        "unsettled": f"the run had not settled by t = {after:.3g}. It may be close to a bifurcation, or have "
        "ever longer cycles; look at it with je.simulate",
    }
    return SolveError(f"{model.name} reaches no limit cycle from its initial state: {reasons[kind]}.")


def _extremes(
    values: Float[np.ndarray, "times species"], logs: Float[np.ndarray, "times species"]
) -> Float[np.ndarray, "2 species"]:
    """The lowest and highest value of each species over a window that holds whole periods."""
    ends = np.stack([values.min(0), values.max(0)])
    for i in range(values.shape[1]):
        is_log = np.isfinite(logs[:, i]).all()
        for row, sign in enumerate((-1, 1)):
            if (tops := windows.peaks(sign * (logs if is_log else values)[:, i])).size:
                ends[row, i] = np.exp(sign * tops.max()) if is_log else sign * tops.max()
    return ends


class _Sampler:
    """Samples the settled run, in as many windows as its sharpest spike needs."""

    def __init__(self, model: Model, fate: Fates, settings: Settings) -> None:
        self.model, self.settings, self.alive = model, settings, fate.persists[0]
        self.transient, self.pieces = float(fate.transients[0]), 1

    def sample(
        self, length: float
    ) -> tuple[Float[np.ndarray, "times species"], Float[np.ndarray, "times species"], float]:
        """Values, their logarithms and their spacing over `length` of time, both ends included."""
        each, model = length / self.pieces, self.model
        starts = self.transient + each * np.arange(self.pieces)
        spacing = model.step_length or each / (SAMPLES - 1)
        solution = windows.watch(
            model, np.tile(model.vector, (self.pieces, 1)), starts, spacing, self.settings
        )
        if solution.status[-1]:
            raise SolveError(
                explain(model, solution.status[-1], solution.last_time[-1], solution.last_state[-1], 0.0)
            )
        values, logs = (
            np.concatenate([x[0, :1], *x[:, 1:]])[: round(length / spacing) + 1] for x in solution[:2]
        )
        return np.where(self.alive, values, 0), np.where(self.alive, logs, -np.inf), spacing

    def sharpen(self, period: float) -> tuple[float, Float[np.ndarray, "2 species"], float]:
        """Run on until the period and the extremes stop changing; also the change that is left."""
        ends = np.zeros((2, len(self.alive)))
        change = np.inf
        for turn in range(_MOST_ROUNDS):
            self.transient *= 2.5 if turn > 1 else 1.2
            values, logs, spacing = self.sample(_WINDOW * period)
            shape = attractors.shape_of(self.model, values, logs, self.alive)
            times = spacing * windows.rises(shape, 0.5)[0]
            if times.size < 2:
                break
            returns = times[1:] - times[0]
            new_period = returns[np.abs(returns - period).argmin()]
            new_ends = _extremes(values, logs)
            sizes = np.ptp(new_ends, axis=0) + _LEAST_SWING * np.abs(new_ends[1]) + TINY
            change = max(abs(new_period / period - 1), (np.abs(new_ends - ends) / sizes).max())
            period, ends = new_period, new_ends
            if change < _WANTED:
                break
            if not turn:
                self.pieces = int(
                    np.clip((np.abs(np.diff(values, axis=0)) / sizes).max() / _LARGEST_JUMP, 1, _MOST_PIECES)
                )
        return float(period), ends, float(change)


def _multipliers(
    model: Model,
    values: Float[np.ndarray, "times species"],
    spacing: float,
    alive: SpeciesMask,
    settings: Settings,
) -> Complex[np.ndarray, " species"] | None:
    if model.step_length is not None:
        states = tangents.lifted(model, values[:-1])
        lags = delays_of(model, model.vector)
        with_past = np.stack([np.roll(states, int(lag), axis=0) for lag in (0, *lags)], axis=1)
        steps = companions(linearise(model, model.vector, with_past).jacobians, lags)
        found = np.linalg.eigvals(tangents.product(steps))
        return found[np.argsort(-np.abs(found))].astype(complex)
    found, is_neutral = tangents.floquet(model, values, spacing, alive, settings)
    if is_neutral:
        raise SolveError(
            f"{model.name} has no limit cycle here: its orbits are neutral, and each start keeps its own. "
            f"The one through the initial state has period {spacing * (len(values) - 1):.6g}; "
            "je.simulate shows it."
        )
    if not abs(found[0] - 1) < _RELIABLE:
        warn_of(["The cycle is too abrupt for its Floquet multipliers to be found."])
        return None
    return found


def _solved_for(model: Model, fate: Fates, period: float, settings: Settings) -> PeriodicOrbit:
    sizes = np.maximum(np.abs(fate.lowest[0]), np.abs(fate.highest[0]))
    vector = np.asarray(model.vector)
    scheme = Schemes(model, np.where(sizes > 0, sizes, 1)).of(fate.persists[0], vector, period)
    guess = seeds.from_run(scheme, vector, fate.transients[0], period, settings)
    return described(Family.fixed(scheme, vector).held_at(guess, 0.0))


def _delay_multipliers(
    model: Model, fate: Fates, period: float, settings: Settings
) -> Complex[np.ndarray, " roots"] | None:
    try:
        return _solved_for(model, fate, period, settings).multipliers
    except UnsolvedError as error:
        warn_of([f"The cycle's Floquet multipliers could not be found: {error}."])
        return None


@checked
@on_skeleton
def limit_cycle(model: Model, *, solver: Solver = "explicit") -> Cycle:
    """The cycle that a run from the initial state settles on, for an ODE, a delay equation or a map.

    Raises `SolveError`, saying what happens instead, if the run comes to rest, never repeats, or lies
    on one of a family of neutral orbits.

    Args:
        model: the model, whose initial state decides which cycle is reached.
        solver: as in `simulate`.

    Examples:
        >>> cycle = je.limit_cycle(je.models.ricker().replace(r=2.2))
        >>> round(cycle.period), cycle.converged
        (2, True)
    """
    model = repeating(model, "limit cycle of its own")
    model = model.with_vector(attractors.nudged(model, model.vector))
    settings = windows.long_settings(_RTOL, solver)
    fate = attractors.settle(model, model.vector[None], windows.scales_of(model), settings, rounds=6)
    if fate.kinds[0] != "cycle":
        raise _refusal(model, fate, settings)
    sampler = _Sampler(model, fate, settings)
    period = float(fate.periods[0])
    if model.period is not None:
        try:
            return _solved_for(model, fate, period, settings)
        except UnsolvedError as error:
            raise SolveError(
                f"The run of {model.name} repeats after {period:g}, but that cycle cannot be solved for: "
                f"{error}. je.simulate shows it."
            ) from None
    if model.step_length is None:
        period, ends, precision = sampler.sharpen(period)
    else:
        sampler.transient *= 4
    values, logs, spacing = sampler.sample(period)
    half = len(values) // 2
    sizes = np.ptp(values, axis=0) + _LEAST_SWING * np.abs(values).max(0) + TINY
    # Near a period doubling, a slow alternation passes for a cycle twice as long until it has died away.
    if (
        len(values) % 2
        and half > 1
        and (np.abs(values[half:] - values[: half + 1]) < _SAME_HALVES * sizes).all()
    ):
        period, values, logs = period / 2, values[: half + 1], logs[: half + 1]
    if model.step_length is not None:
        ends = np.stack([values.min(0), values.max(0)])
        precision = (np.abs(values[-1] - values[0]) / sizes).max()
    if model.delays and not model.has_lags:
        multipliers = _delay_multipliers(model, fate, period, settings)
    else:
        multipliers = _multipliers(model, values, spacing, sampler.alive, settings)
    if not precision < ENOUGH:
        message = (
            f"The cycle was still changing by {precision:.0e} of its size; it may be close to a bifurcation."
        )
        warn_of([message])
    low, high, mean = (
        dict(zip(model.species, x.tolist(), strict=True)) for x in (*ends, values[:-1].mean(0))
    )
    orbit = Trajectory(np.linspace(0, period, len(values)), values, logs, 0, model.species)
    return Cycle(model, period, low, high, mean, multipliers, max(float(precision), _BEST_PRECISION), orbit)
