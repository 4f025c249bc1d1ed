"""Whether a study's solver suits it: the turn to implicit steps, a second opinion, and why it fails."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import Estimates, Numbers
from jaxeco.solve.integrate import integrate
from jaxeco.solve.outcome import explain
from jaxeco.solve.solvers import EXPLICIT, STIFF, solver_name
from jaxeco.solve.stiffness import may_be_stiff, run_carefully
from jaxeco.study.features import Feature
from jaxeco.study.likelihood import lowered_terms
from jaxeco.study.packed import PackedStudy
from jaxeco.study.study import Study

_METHODS = {
    EXPLICIT: "an adaptive Runge-Kutta method of order 5 (Tsitouras 2011)",
    STIFF: "an adaptive implicit Runge-Kutta method",
}


def _is_solved(packed: PackedStudy) -> bool:
    """Whether a solver's error could show. Maps have none, and Monte Carlo error would hide it."""
    return packed.structure.spec.step_length is None and Feature.EXACT_TERMS in packed.engine.supports


def with_stiff_solver(study: Study, values: Estimates, budget: int) -> Study | None:
    """The study with the stiff solver if, at these values, only that solves it within `budget` steps."""
    packed = study.packed.solving(budget=budget)
    if packed.settings.by_diffrax or not _is_solved(packed):
        return None
    if not may_be_stiff(study.model, packed.settings, packed.terms(values).status).any():
        return None
    if packed.solving(solver=STIFF).terms(values).status.any():
        return None
    stiff = study.repacked(study.packed.solving(solver=STIFF), solver=STIFF)
    return stiff.noting("The model is stiff, so the stiff solver was used.")


def lowered_opinions(packed: PackedStudy) -> Iterator[Lowered]:
    """The programs of the two solves that `second_opinion` compares."""
    if _is_solved(packed):
        careful = packed.settings.for_second_opinion(packed.structure.spec.uses_time)
        yield lowered_terms(packed.replace(settings=careful))
    yield lowered_terms(packed)


def second_opinion(packed: PackedStudy, values: Estimates, densities: Float[Numbers, "..."]) -> float:
    """How far the counts' log `densities` move when diffrax solves again; NaN if it cannot."""
    if not _is_solved(packed) or not np.isfinite(densities).all():
        return 0.0
    first = packed.rows.take(0)
    terms = run_carefully(
        lambda settings: packed.replace(settings=settings).terms(values),
        lambda terms: terms.status,
        packed.structure.model(first.base, first.drivers),
        packed.settings,
    )
    changes = terms.density.log - densities
    # Changes of either sign can cancel in the total.
    return np.nan if terms.status.any() else float(max(abs(changes.sum()), np.linalg.norm(changes)))


def why_impossible(study: Study, values: Estimates) -> str:
    """The first failed solve or impossible count at these values, in words."""
    terms, rows = study.packed.terms(values), study.packed.rows
    for row, series in enumerate(study.series):
        model = study.model_at(values, row)
        where = f"In series {series.name}: " if len(study.series) > 1 else ""
        if terms.status[row]:
            path = integrate(model, series.times, study.packed.settings)
            return where + explain(
                model, path.status or terms.status[row], path.last_time, path.last_state, series.times[0]
            )
        for census, i in np.argwhere(~np.isfinite(terms.density.log[row])):
            channel = study.channels[i]
            return (
                f"{where}at t = {rows.times[row, census]:g}, "
                f"{channel.column} is {rows.counts[row, census, i]:g} where the model expects "
                f"{terms.expected[row, census, i]:g}, which {channel.family.name} noise cannot give. "
                f"Check the fixed values, or choose other noise.\n{model}"
            )
    if (other := study.other_data) is not None and not np.isfinite(log := float(other(values))):
        return f"extra_likelihood gives {log} there. Give its parameters bounds, and other guesses."
    return (
        "The likelihood's gradient or a prior is not finite there. Look for a root, power or logarithm of "
        "0 in the model."
    )


def solver_statement(packed: PackedStudy) -> list[str]:
    """A sentence for a paper's methods; none for a map."""
    if not _is_solved(packed):
        return []
    name = solver_name(packed.settings.solver) or type(packed.settings.solver).__name__
    method = _METHODS.get(name, f"diffrax's {name}")
    return [f"The equations were solved by {method}, to a relative tolerance of {packed.settings.rtol:g}."]
