"""Whether a study's solver suits it: the turn to implicit steps, and a second opinion on the likelihood."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import Estimates
from jaxeco.solve.solvers import STIFF
from jaxeco.solve.stiffness import may_be_stiff, run_carefully
from jaxeco.study.likelihood import lowered_terms, terms_at
from jaxeco.study.particles.gaussian_check import lowered_check
from jaxeco.study.study import Study

_AGREEMENT = 0.1  # in log-likelihood, which can move an estimate by about as many standard errors


def _is_solved(study: Study) -> bool:
    """Whether the likelihood rests on a solver. Maps need none, and particles make their own moves."""
    return study.model.step_length is None and not study.structure.particles


def turn_implicit_if_stiff(study: Study, values: Estimates, budget: int) -> bool:
    """Give the study the stiff solver if, at these values, only that solves it within `budget` steps."""
    packed = study.packed.solving(budget=budget)
    if packed.settings.by_diffrax or not _is_solved(study):
        return False
    if not may_be_stiff(study.model, packed.settings, terms_at(packed, values).status).any():
        return False
    if terms_at(packed.solving(solver=STIFF), values).status.any():
        return False
    study.packed, study.options["solver"] = study.packed.solving(solver=STIFF), STIFF
    study.notes.append("The model is stiff, so the stiff solver was used.")
    return True


def lowered_opinions(study: Study) -> Iterator[Lowered]:
    """The programs of the two solves that `second_opinion` compares, and of the Gaussian filter's check."""
    packed = study.packed
    if _is_solved(study):
        careful = packed.settings.for_second_opinion(study.model.spec.uses_time)
        yield lowered_terms(packed.replace(settings=careful))
    yield lowered_terms(packed)
    yield from lowered_check(study)


def second_opinion(study: Study, values: Estimates, densities: Float[np.ndarray, "..."]) -> float:
    """How far the counts' log `densities` move when diffrax solves again; NaN if it cannot."""
    if not _is_solved(study) or not np.isfinite(densities).all():
        return 0.0
    terms = run_carefully(
        lambda settings: terms_at(study.packed.replace(settings=settings), values),
        lambda terms: terms.status,
        study.model,
        study.packed.settings,
    )
    changes = terms.density.log - densities
    # Changes of either sign can cancel in the total.
    return np.nan if terms.status.any() else float(max(abs(changes.sum()), np.linalg.norm(changes)))


def opinion_warnings(moved: float) -> list[str]:
    if np.isnan(moved):
        return ["A second solver failed at these estimates, so they are not confirmed. Raise max_steps."]
    if moved <= _AGREEMENT:
        return []
    return [
        f"The log-likelihood moves by {moved:.2g} when a second solver takes tighter and shorter steps, so "
        "these estimates rest on the solver's error. Lower rtol. Write a very brief pulse in the rates "
        "with jnp.where, or as an event. If the model is chaotic, fit it with process_noise."
    ]
