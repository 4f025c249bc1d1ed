"""The trial of a policy on futures that it was not tuned to, from which all that is reported comes.

On the futures that chose it, a policy looks better than it is (Mak, Morton and Wood 1999).
"""

import numpy as np
from jaxtyping import Float

from jaxeco.batch.futures import Futures
from jaxeco.core.errors import listing
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.decisions.management import futures
from jaxeco.decisions.management.outcomes import Runner, Scores, Shared, in_each
from jaxeco.decisions.management.policy import Policy, TradeOff
from jaxeco.decisions.management.search import Found, mean_objective
from jaxeco.inference.base_result import InferenceResult
from jaxeco.solve.trajectory import Trajectory

_COMPARED, _SHOWN = 500, 200  # futures in the trade-off, and in the plot
_RANGE_POINTS, _LEG_POINTS = 21, 7  # policies in the trade-off: over a lone choice's range, or on each leg
_ROUNDING = 1e-12  # lets a risk equal its limit, though 1 - probability is rounded
_TOLERATED_ERRORS = 2  # sampling errors by which a policy that met a limit may exceed it in fresh futures


def _risks(scores: Scores) -> Float[np.ndarray, " kept"]:
    """A run that failed has no margin, and counts as a fall."""
    return np.mean(~(scores.margins >= 0), axis=0)


def _trade_off(runner: Runner, shared: Shared, found: Found, fresh: Futures) -> TradeOff:
    kept = len(runner.levels)
    some = fresh.take(slice(_COMPARED))
    if found.best.size == 1:
        policies = np.union1d(np.linspace(0, 1, _RANGE_POINTS), found.best)[:, None]
    else:
        to_best = np.linspace(found.safest, found.best, _LEG_POINTS)
        beyond = np.linspace(found.best, found.unlimited, _LEG_POINTS)[1:]
        policies = np.concatenate([to_best, beyond]) if kept else found.best[None]
    scores = [in_each(runner.scores, shared, policy, some) for policy in policies]
    risks = np.array([_risks(own).max(initial=0) for own in scores])
    values = np.array([runner.controls.values(policy) for policy in policies])
    return TradeOff(values, np.array([mean_objective(own.objective) for own in scores]), risks)


def tried(
    runner: Runner,
    shared: Shared,
    found: Found,
    outlooks: futures.Outlooks,
    probability: float,
    result: InferenceResult | None,
) -> Policy:
    """The policy, with what comes of it in the fresh futures."""
    controls, species = runner.controls, shared[0].own_species
    fresh, worth = outlooks.fresh, outlooks.fresh_worth
    limit = 1 - probability + _ROUNDING
    scores = in_each(runner.scores, shared, found.best, fresh)
    is_sound = np.isfinite(scores.objective)
    objectives = scores.objective[is_sound] if is_sound.any() else np.full(1, np.nan)
    levels = runner.levels.by_name()
    risks = _risks(scores)
    emptied = dict(zip(species, np.mean(scores.emptied == 1, axis=0).tolist(), strict=False))
    errors = np.sqrt(risks * (1 - risks) / worth)
    tolerated = _TOLERATED_ERRORS * errors if found.is_within else 0.0
    feasible = bool((risks <= limit + tolerated).all())
    above = listing(f"{name} {risk:.3g}" for name, risk in zip(levels, risks, strict=True) if risk > limit)
    failed = int((~is_sound).sum())
    inherited = [] if result is None else result.warnings
    diagnostics = []
    if inherited:
        diagnostics.append(
            Diagnostic(
                Code.DOUBTFUL_FIT,
                f"This rests on a fit with a warning, so the outcome and the risk may be off. {inherited[0]}",
            )
        )
    if not (feasible or found.is_within):
        diagnostics.append(
            Diagnostic(
                Code.LIMITS_NOT_MET,
                f"No policy that was found in these ranges meets the limits (risk: {above}). Widen the "
                "ranges, or lower the levels or the probability.",
            )
        )
    if found.is_within and not feasible:
        diagnostics.append(
            Diagnostic(
                Code.LIMITS_NOT_MET,
                "The policy met the limits in the futures that it was tuned to, but not in fresh ones (risk: "
                f"{above}). Raise draws.",
            )
        )
    if found.is_flat:
        diagnostics.append(
            Diagnostic(
                Code.NO_EFFECT,
                f"The objective does not change with {listing(controls.names)}, so any value is as good. "
                "Check that it reads them from p, or that they affect the run.",
            )
        )
    if not found.converged:
        diagnostics.append(
            Diagnostic(
                Code.NOT_CONVERGED,
                "The search ran out of steps, so a somewhat better policy may exist. Try fewer pieces.",
            )
        )
    if found.failed_share:
        diagnostics.append(
            Diagnostic(
                Code.FAILED_RUNS,
                f"Over {found.failed_share:.0%} of these ranges the runs fail or the objective is NaN, so "
                'those policies were ruled out. If they are plausible, try solver="stiff" or raise '
                "max_steps.",
            )
        )
    if failed:
        diagnostics.append(
            Diagnostic(
                Code.FAILED_RUNS,
                f"In {failed} of {fresh.size} futures the run failed or the objective was not finite. Each "
                "counts as the worst of the others, and a failed run as a fall under every level. Simulate "
                "to see why.",
            )
        )
    if often := [name for name, share in emptied.items() if share > limit]:
        diagnostics.append(
            Diagnostic(
                Code.OVERDRAWN,
                f"This policy often takes more of {listing(often)} than there is, so the objective may count "
                "a catch that cannot be had. Give keep, or limit the catch in the objective by the stock.",
            )
        )
    values = np.asarray(controls.values(found.best))
    is_steady = controls.starts.size == 1
    edges = [
        name for name, share in zip(controls.names, found.best, strict=False) if is_steady and share in (0, 1)
    ]
    notes = []
    if edges and feasible:
        notes.append(f"At an end of its range: {listing(edges)}. A wider range may do better.")

    def runs() -> Trajectory:
        whole = np.asarray(in_each(runner.states, shared, found.best, fresh.take(slice(_SHOWN))))
        states = whole[..., : len(species)]
        status = np.isnan(states).any((1, 2)).astype(int)
        with np.errstate(all="ignore"):
            return Trajectory(runner.shown, states, np.log(states), status, species)

    return Policy(
        values=dict(zip(controls.names, values[:, 0].tolist() if is_steady else values, strict=True)),
        starts=controls.starts,
        outcome=mean_objective(scores.objective),
        outcome_error=float(objectives.std() / np.sqrt(worth)),
        outcome_range=tuple(np.quantile(objectives, [0.05, 0.95]).tolist()),
        keep=levels,
        probability=probability,
        risk=dict(zip(levels, risks.tolist(), strict=True)),
        risk_error=dict(zip(levels, errors.tolist(), strict=True)),
        feasible=feasible,
        converged=found.converged,
        tuned_on=outlooks.tuning.size,
        tested_on=fresh.size,
        trade_off=_trade_off(runner, shared, found, fresh),
        notes=notes,
        _diagnostics=diagnostics,
        _runs=runs,
        emptied=emptied,
    )
