"""The profiles that a fit is asked for."""

from collections.abc import Sequence

import numpy as np

from jaxeco.core.arrays import Curvature, Free
from jaxeco.core.errors import ModelError, warn_of
from jaxeco.estimation.levenberg_marquardt import evaluate
from jaxeco.estimation.particle.surface import height
from jaxeco.estimation.profiles.lags import lag_profile
from jaxeco.estimation.profiles.noisy import noisy_side
from jaxeco.estimation.profiles.result import Profiles, profile_from_sides
from jaxeco.estimation.profiles.smooth import smooth_sides
from jaxeco.estimation.small_samples import cutoff
from jaxeco.study.particles.estimate import MonteCarlo
from jaxeco.study.study import Study
from jaxeco.study.unknowns import as_names


def _choice(study: Study, parameters: str | Sequence[str] | None) -> tuple[list[int], list[str]]:
    """The unknowns, and the lags of a map."""
    unknowns, names = study.unknowns, as_names(parameters)
    if not names:
        chosen = np.flatnonzero(
            ~unknowns.is_noise & ~unknowns.is_initial & ~study.penalty.is_coefficient
        ).tolist()
        return chosen or list(range(len(study.names))), study.held_lags
    lags, chosen = [name for name in names if study.model.has_lags and name in study.model.delays], []
    for name in (name for name in names if name not in lags):
        if not (found := unknowns.find("profile", name)).size:
            raise ModelError(f"{name} is fixed, so it has no profile.")
        chosen += found.tolist()
    return list(dict.fromkeys(chosen)), lags


def profile(
    study: Study,
    free: Free,
    information: Curvature,
    parameters: str | Sequence[str] | None,
    level: float,
    seed: int,
) -> Profiles:
    (chosen, lags), target, rng = (
        _choice(study, parameters),
        cutoff(study, level),
        np.random.default_rng([seed, 1]),
    )
    if study.structure.particles:
        top = height(study.packed, free, rng, 16)
        sides = [
            noisy_side(study, free, information, top, i, sign, target, rng)
            for i in chosen
            for sign in (-1, 1)
        ]
    else:
        top, sides = (
            MonteCarlo(-float(evaluate(study.packed, free).value)),
            smooth_sides(study, free, chosen, target),
        )
    profiles = {
        study.names[i]: profile_from_sides(study.packed.transform.take(i), float(free[i]), below, above)
        for i, below, above in zip(chosen, sides[::2], sides[1::2], strict=True)
    }
    profiles |= {name: lag_profile(study, free, information, top, name, target, rng) for name in lags}
    result = Profiles(profiles, level, target)
    warn_of(result.warnings, depth=2)
    return result
