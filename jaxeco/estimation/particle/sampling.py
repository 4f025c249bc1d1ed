"""A posterior by particle MCMC, from starts that are scattered around its mode."""

from functools import partial

import numpy as np

from jaxeco.estimation.particle.metropolis import SPREAD, ParticleSampler
from jaxeco.estimation.particle.search import particle_search
from jaxeco.estimation.particle.surface import climb
from jaxeco.estimation.sampler.chains import (
    DISPERSION,
    Sampled,
    SamplingRequest,
    check_time_to_sample,
    in_half_the_time,
    run_until_mixed,
    with_priors,
)
from jaxeco.estimation.sampler.modes import candidates
from jaxeco.estimation.sampler.target import build_target
from jaxeco.estimation.search.groups import penalised, released
from jaxeco.estimation.search.multistart import SearchRequest
from jaxeco.study.likelihood import prior_terms, with_information_of_groups
from jaxeco.study.matrices.algebra import dense
from jaxeco.study.particles.estimate import FIRST_PARTICLES, particles_for
from jaxeco.study.study import Study

_FEWEST_PARTICLES = (
    FIRST_PARTICLES // 8
)  # from which their number is chosen; chains bear more noise than a climb
_MOST_THINNING = 8  # A random walk mixes more slowly than NUTS.
_LEAST_CURVATURE = 0.01  # that a noisy surface is credited with: a standard error of 10 on the log scale


def sample_by_particles(study: Study, searching: SearchRequest, request: SamplingRequest) -> Sampled:
    watch, rng = searching.watch, np.random.default_rng(searching.seed)
    found, was_cut_short = in_half_the_time(partial(particle_search, penalised(study), searching), watch)

    watch.begin("Finding the posterior's mode")
    check_time_to_sample(watch)
    packed, tamed = with_priors(found.study, found.point)
    of_priors = np.diag(np.maximum(-np.asarray(prior_terms(packed, tamed)[2]), 0))
    mode = climb(packed, tamed, rng, dense(found.point.information) + of_priors, rounds=(1, 6), watch=watch)
    check_time_to_sample(watch)
    if study.leaves_particles_open:
        few, values = packed.with_particles(_FEWEST_PARTICLES), packed.transform.values(mode.free)
        packed = packed.with_particles(particles_for(few, values, SPREAD, rng))
        found = found._replace(
            study=found.study.noting(f"The chains ran with {packed.particles:,} particles.")
        )
    curvatures, axes = np.linalg.eigh(mode.information - of_priors)
    of_data, top = axes * np.maximum(curvatures, _LEAST_CURVATURE) @ axes.T, mode.point()
    if study.packed.groups:  # Their own distributions now take the penalty's place.
        whole, free = released(study, found.study, top)
        found, is_random = found._replace(study=whole), study.unknowns.is_random
        packed = packed.replace(groups=whole.packed.groups, precision=packed.precision * ~is_random)
        of_data = dense(with_information_of_groups(packed, free, of_data))
        top = top._replace(free=free, information=of_data + of_priors * ~is_random)
    target = build_target(packed, top)
    positions = DISPERSION / np.sqrt(2) * rng.standard_normal((request.chains, target.origin.size))

    watch.begin("Sampling")
    run = run_until_mixed(
        ParticleSampler(request.settings, target, positions, rng), request, _MOST_THINNING, watch
    )
    # Another mode is taken to have the same shape.
    others = [
        top._replace(free=peak.free(packed), value=peak.behind)
        for peak in candidates(found.peaks)
        if peak.is_apart
    ]
    return Sampled(found, was_cut_short, target, of_data, run, [top, *others])
