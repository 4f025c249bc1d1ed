"""Plots of a policy, and of a plan of censuses."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco.checks.prediction import quantile_band
from jaxeco.core.results.presentation import cell
from jaxeco.decisions.census.plan import Plan
from jaxeco.decisions.management.policy import Policy
from jaxeco.report.canvas import colour, log_axis, paint, panels
from jaxeco.report.lettering import shortened

_MOST_SPECIES = 6  # More would crowd the figure.
_LOG_RATIO = 20  # of the largest error to the least, beyond which a linear axis would hide the small ones


def _trade_off(axes: Axes, policy: Policy) -> None:
    values, outcomes, risks = policy.trade_off
    if policy.keep:
        axes.plot(risks, outcomes, ".-", color=colour(0), label="other policies")
        axes.axvline(1 - policy.probability, color="grey", linestyle="--", linewidth=1, label="limit")
        chosen, label = max(policy.risk.values()), "risk to the species most at risk"
    else:
        ((label, value),) = policy.values.items()
        axes.plot(values.ravel(), outcomes, ".-", color=colour(0), label="other policies")
        chosen = float(value)
    axes.plot(chosen, policy.outcome, "o", color=colour(1), label="chosen" if policy.feasible else "safest")
    axes.set(xlabel=cell(label), ylabel="expected objective")
    axes.legend()


@paint.register
def _policy(policy: Policy, log: bool = False) -> Figure:
    """The trade-off, any schedule, and each species under the policy, with the band of 90% of futures."""
    runs, scheduled = policy.runs, policy.values if policy.starts.size > 1 else {}
    names = sorted(runs.species, key=lambda name: name not in policy.keep)[:_MOST_SPECIES]
    has_trade_off = len(policy.trade_off.outcomes) > 1
    figure, all_axes = panels(has_trade_off + len(scheduled) + len(names), columns=2, width=4.4, height=2.9)
    if has_trade_off:
        _trade_off(all_axes.pop(0), policy)
    for name, values in scheduled.items():
        axes = all_axes.pop(0)
        axes.stairs(values, np.append(policy.starts, runs.times[-1]), baseline=None, color="black")
        axes.set(xlabel="time", ylabel=cell(name))
    for i, (axes, name) in enumerate(zip(all_axes, names, strict=True)):
        low, middle, high = quantile_band(np.asarray(runs[name]), 0.9)
        axes.fill_between(runs.times, low, high, color=colour(i), alpha=0.3, linewidth=0)
        axes.plot(runs.times, middle, color=colour(i))
        if name in policy.keep:
            axes.axhline(policy.keep[name], color="grey", linestyle="--", linewidth=1)
        axes.set(xlabel="time", ylabel=cell(name))
        if log:
            log_axis(axes)
    if not policy.feasible:
        figure.suptitle("THE LIMITS CANNOT BE MET", fontsize=10)
    return figure


@paint.register
def _plan(plan: Plan) -> Figure:
    """The censuses, on the curves of what a count is worth; and the errors that follow."""
    figure, (when, errors) = panels(2, height=2.9)
    for i, (name, worth) in enumerate(list(plan.worth.items())[:_MOST_SPECIES]):
        own = plan.times[[name in counted for counted in plan.species]]
        when.plot(
            plan.candidates,
            100 * -np.expm1(-worth),
            color=colour(i),
            linewidth=1,
            label=f" {shortened(name, 24)}",
        )
        when.plot(own, np.interp(own, plan.candidates, 100 * -np.expm1(-worth)), "o", color=colour(i))
    when.set(xlabel="time (dots: the censuses)", ylabel="variance that one more\ncount would remove, %")
    when.legend(loc="upper left", bbox_to_anchor=(1, 1))
    names = list(plan.errors)[:20]
    for label, own_errors, mark in (
        ("now", plan.present_errors, "x"),
        ("even spacing", plan.even_errors, "s"),
        ("this schedule", plan.errors, "o"),
    ):
        if own_errors:
            errors.plot(
                [own_errors[name] for name in names],
                mark,
                fillstyle="none" if mark == "s" else "full",
                label=label,
            )
    rotation = 45 if len(names) > 6 else 0
    errors.set_xticks(range(len(names)), [shortened(name, 20) for name in names], rotation=rotation)
    errors.set(ylabel="relative standard error", xlim=(-0.5, len(names) - 0.5))
    known = [error for error in (*plan.errors.values(), *plan.even_errors.values()) if error < np.inf]
    if known and max(known) > _LOG_RATIO * min(known):
        log_axis(errors)
    else:
        errors.set_ylim(0, 1.05 * errors.get_ylim()[1])
    errors.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure
