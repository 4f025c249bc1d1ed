"""The profiles that a fit is asked for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxeco.core.errors import ModelError
from jaxeco.core.layout import Role
from jaxeco.core.names import as_names
from jaxeco.core.results.diagnostics import announce
from jaxeco.estimation.estimators import estimator_for
from jaxeco.estimation.profiles.lags import lag_profile
from jaxeco.estimation.profiles.result import Profiles, profile_from_sides
from jaxeco.estimation.search.optima import Optimum
from jaxeco.estimation.small_samples import cutoff
from jaxeco.study.study import Study


def _choice(study: Study, parameters: str | Sequence[str] | None) -> tuple[list[int], list[str]]:
    """The unknowns, and the lags of a map."""
    unknowns, names = study.unknowns, as_names(parameters)
    if not names:
        chosen = np.flatnonzero(
            (~unknowns.is_noise | unknowns.has_role(Role.SPREAD))
            & ~unknowns.is_initial
            & ~unknowns.is_random
            & ~study.penalty.is_coefficient
        ).tolist()
        return chosen or list(range(len(study.names))), study.held_lags
    lags, chosen = [name for name in names if study.model.has_lags and name in study.model.delays], []
    for name in (name for name in names if name not in lags):
        if not (found := unknowns.find("profile", name)).size:
            raise ModelError(f"{name} is fixed, so it has no profile.")
        chosen += found.tolist()
    return list(dict.fromkeys(chosen)), lags


def profile(
    study: Study, optimum: Optimum, parameters: str | Sequence[str] | None, level: float, seed: int
) -> Profiles:
    chosen, lags = _choice(study, parameters)
    estimator, target, rng = estimator_for(study), cutoff(study, level), np.random.default_rng([seed, 1])
    cutoffs = np.full(len(study.names), target)
    if study.packed.groups:  # Some parameters rest on the number of groups, and others on that of the counts.
        cutoffs = np.asarray(estimator.allowance(study, optimum).cutoffs(level))
    top, sides = estimator.profile_sides(study, optimum, chosen, cutoffs, rng)
    profiles = {
        study.names[i]: profile_from_sides(
            study.packed.transform.take(i), float(optimum.free[i]), below, above
        )
        for i, below, above in zip(chosen, sides[::2], sides[1::2], strict=True)
    }
    if study.packed.groups:
        profiles = {
            name: replace(one, cutoff=float(cutoffs[i]))
            for i, (name, one) in zip(chosen, profiles.items(), strict=True)
        }
    profiles |= {name: lag_profile(estimator, study, optimum, top, name, target, rng) for name in lags}
    result = Profiles(profiles, level, target)
    announce(result.diagnostics)
    return result
