"""Checks of a result that was made before format 5, for faults that its file may hold.

The release that wrote format 4 could reuse compiled code with a prior's numbers exchanged, and older files
hold too little of a model to tell it from one with, say, another season.
"""

import jax
import numpy as np

from jaxeco.core.errors import ModelError
from jaxeco.core.formulas.given import is_missing
from jaxeco.core.program.frozen import Missing
from jaxeco.estimation.curvature import hessian
from jaxeco.estimation.descent.levenberg_marquardt import evaluate
from jaxeco.inference.fit_result import Fit
from jaxeco.inference.posterior import Posterior
from jaxeco.study.features import Feature
from jaxeco.study.likelihood import log_prior, prior_terms
from jaxeco.study.matrices.algebra import dense
from jaxeco.study.packed import PackedStudy
from jaxeco.study.parameters.transform import Transform
from jaxeco.study.priors import PlacedPrior, UnsavedPrior, as_prior
from jaxeco.study.study import Study

WITH_KEPT_CODE = 4  # that format
_NOTICEABLE = 0.02  # in a log density; it moves an estimate by a fifth of its standard error
_LIKE_CURVATURE = 0.05  # the share by which two ways of computing a curvature may differ
_PRIOR_DRAWS = 20_000  # A sound estimate is less likely than all of them about once in as many fits.

_EXCHANGED = (
    "This result does not agree with its priors. The release that made it could exchange a prior's numbers "
    "when a script ran a second time, so do not use it. Run the fit again."
)
_UNCHECKED = (
    "The release that made this result could exchange a prior's numbers when a script ran a second time. "
    "That could not be fully checked, which needs the model and a likelihood without particles. If in doubt, "
    "fit again."
)


def _can_be_solved(study: Study) -> bool:
    spec = study.model.spec
    functions = (spec.function, *(one.when for one in spec.triggers))
    is_lacking = any(isinstance(one, Missing) for one in functions) or any(
        map(is_missing, study.formulas.values())
    )
    return Feature.EXACT_TERMS in study.engine.supports and not is_lacking


def check_likelihood(result: Fit | Posterior) -> list[str]:
    """A warning if the model, as it was given, does not repeat the saved likelihood."""
    if not _can_be_solved(study := result._study):
        return []
    saved, found = result._assessment.fitted.log.sum(), study.packed.terms(result._values).density.log.sum()
    if abs(found - saved) <= _NOTICEABLE + result._assessment.solver_shift:
        return []
    return [
        f"This model gives the counts a log-likelihood of {found:.2f}, and the one that was fitted gave "
        f"{saved:.2f}, so it is probably not that model. Pass the original, or fit again."
    ]


def check_priors(result: Fit | Posterior) -> tuple[list[str], list[str]]:
    """The warnings and the notes that a result of format 4 earns."""
    study = result._study
    if isinstance(result, Fit):
        has_priors = bool(study.packed.priors)
    else:
        has_priors = any(not text.endswith(("(default)", "_sd)")) for text in result.priors.values())
    if not has_priors:
        return [], []
    verdict = None
    if not any(isinstance(prior, UnsavedPrior) for _, prior in study.packed.priors):
        verdict = _fit_agrees(result) if isinstance(result, Fit) else _posterior_agrees(result)
        verdict = False if verdict is None and _is_far_out(result) else verdict
    if verdict is None:
        return [], [_UNCHECKED]
    return ([] if verdict else [_EXCHANGED]), []


def _fit_agrees(fit: Fit) -> bool | None:
    """Whether the estimates are the mode under the priors, with the saved curvature; None if unknown."""
    packed, (free, information, saved_gain, *_) = fit._study.packed, fit._optimum
    if Feature.EXACT_TERMS not in fit.study.engine.supports:
        return None
    if not _can_be_solved(fit._study):
        # The saved information is that of the counts plus that of the priors, so it is at least the latter.
        from_priors = np.diag(np.maximum(-np.asarray(prior_terms(packed, free)[2]), 0))
        from_counts = (1 + _LIKE_CURVATURE) * dense(information) - from_priors
        return None if np.linalg.eigvalsh(from_counts).min() > -_NOTICEABLE else False
    point = evaluate(packed, free)
    curvatures = hessian(packed, free, point.information).diagonal(), fit._hessian.diagonal()
    is_as_curved = np.allclose(*curvatures, rtol=_LIKE_CURVATURE, atol=_NOTICEABLE, equal_nan=True)
    return bool(point.gain <= saved_gain + _NOTICEABLE / 10 and is_as_curved)


def _posterior_agrees(posterior: Posterior) -> bool | None:
    """Whether each draw's saved log density is its saved log-likelihood plus the priors' log density."""
    if Feature.EXACT_TERMS not in posterior.study.engine.supports:
        return None
    study, chains, size = posterior._study, posterior._chains, len(posterior._study.names)
    try:
        placed = tuple(
            PlacedPrior(np.array([i]), as_prior(name, text))
            for i, name in enumerate(chains.names[size:], size)
            if not (text := chains.priors[name]).endswith("(default)")
        )
    except ModelError:  # A common distribution's prior is saved only as text, which it may lack.
        return None
    # Each hierarchical parameter had a value for each series, and its median and sd came after the study's.
    packed = _as_sampled(study.packed.replace(priors=study.packed.priors + placed), np.array(chains.defaults))
    values = chains.values.reshape(-1, len(chains.names))
    free = packed.transform.free(values)
    expected = np.array(jax.jit(jax.vmap(log_prior, (None, 0)))(packed, free))
    for i in range(size, len(chains.names), 2):
        members = study.unknowns.find("hierarchical", chains.names[i])
        own = packed.transform.take(members[0])
        mean, sd = own.free(values[:, i, None]), values[:, i + 1, None] / own.unit
        expected -= (((free[:, members] - mean) / sd) ** 2 / 2 + np.log(sd)).sum(1)
    excess = (chains.stats["lp"] - posterior._pointwise.sum(-1)).ravel() - np.asarray(expected)
    # A series that was moved by its standard score adds the logarithm of its group's sd.
    allowed = np.column_stack([np.ones(len(values)), np.log(values[:, size + 1 :: 2])])
    return bool(
        np.isfinite(excess).all()
        and np.std(excess - allowed @ np.linalg.lstsq(allowed, excess)[0]) < _NOTICEABLE
    )


def _as_sampled(packed: PackedStudy, defaults: np.ndarray) -> PackedStudy:
    """With the limits and default priors of `Chains.defaults`."""
    *transform, centre, precision = defaults.T
    has_own = np.isin(np.arange(centre.size), [place for where, _ in packed.priors for place in where])
    return packed.replace(
        transform=Transform(*transform), centre=centre, precision=precision, jacobian=1.0 * has_own
    )


def _is_far_out(result: Fit | Posterior) -> bool:
    """Whether an estimate is less likely under its prior than any of very many draws from it."""
    for where, prior in result._study.packed.priors:
        shape = prior.batch_shape + prior.event_shape
        found = prior.log_prob(result._values[where].reshape(-1, *shape))
        if (found < prior.log_prob(prior.sample(jax.random.PRNGKey(0), (_PRIOR_DRAWS,))).min(0)).any():
            return True
    return False
