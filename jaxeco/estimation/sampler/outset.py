"""From where the chains set out: the best fit, the default priors, and the posterior's rough shape."""

from collections.abc import Callable, Mapping
from concurrent.futures import wait
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeco.batch.workers import compile_ahead, in_background
from jaxeco.core.arrays import Curvature, Free
from jaxeco.estimation.levenberg_marquardt import evaluate, settle
from jaxeco.estimation.multistart import Found, OptimizerChoice, search
from jaxeco.estimation.particle import chains as particle_chains
from jaxeco.estimation.particle.search import particle_search
from jaxeco.estimation.particle.surface import climb
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.routes import Point
from jaxeco.estimation.sampler import nuts, target
from jaxeco.estimation.sampler.default_priors import default_priors, with_default_priors
from jaxeco.study.likelihood import prior_terms
from jaxeco.study.packed import PackedStudy
from jaxeco.study.particles.estimate import particles_for
from jaxeco.study.priors import PriorLike
from jaxeco.study.solving import lowered_opinions
from jaxeco.study.study import FIRST_PARTICLES, Study

Groups = Mapping[str, Int[np.ndarray, " _"]]

_DISPERSION = 2.0  # of the chains' starts, in posterior standard deviations
_FEWEST_PARTICLES = FIRST_PARTICLES // 8


class Outset(NamedTuple):
    found: Found
    explored: target.Target
    beginnings: nuts.Positions
    information: Curvature  # of the data alone, with any penalty on roughness


@dataclass
class Searching:
    starts: int | None
    optimizer: OptimizerChoice
    seed: int
    watch: Watch
    was_cut_short: bool = False

    def run(
        self, method: Callable[[Study, int | None, OptimizerChoice, int, Watch], Found], study: Study
    ) -> Found:
        watch = self.watch
        limit, watch.limit = watch.limit, watch.limit / 2  # The search must leave time to sample.
        found = method(study, self.starts, self.optimizer, self.seed, watch)
        self.was_cut_short, watch.timed_out, watch.limit, watch.best = watch.timed_out, False, limit, -np.inf
        return found


def _dispersed(
    explored: target.Target, packed: PackedStudy, rng: np.random.Generator
) -> Float[np.ndarray, " size"]:
    position = _DISPERSION * rng.standard_normal(explored.origin.size)
    peak = evaluate(packed, explored.unpack(0 * position, np)[0]).value
    for _ in range(12):  # Far from normal, the same distance can be a cliff, or another mode's slope.
        if (
            evaluate(packed, explored.unpack(position, np)[0]).value - peak
            < 10 + 2 * _DISPERSION**2 * position.size
        ):
            break
        position /= 2
    return position


def _with_priors(study: Study, best: Point) -> tuple[PackedStudy, Free]:
    """The study with its default priors, and the fit with any parameter at a limit brought within them."""
    centre, sd = default_priors(study, best)
    packed = with_default_priors(study, centre, sd)
    return packed, np.where(
        packed.precision > 0, np.clip(best.free, centre - 2 * sd, centre + 2 * sd), best.free
    )


def _target(
    packed: PackedStudy, groups: Groups, given: Mapping[str, PriorLike], mode: Point
) -> target.Target:
    return target.build_target(
        packed, target.hyper_priors(packed, groups, given), list(groups.values()), mode
    )


def by_gradients(
    study: Study,
    groups: Groups,
    given: Mapping[str, PriorLike],
    chains: int,
    plan: nuts.Plan,
    searching: Searching,
    rng: np.random.Generator,
) -> Outset:
    compiling = in_background(nuts.prepare, plan, target.outline(study, groups, given), chains)
    found = searching.run(search, study)
    searching.watch.begin("Compiling the sampler")
    packed, tamed = _with_priors(study, found.point)
    mode = min(
        (settle(packed, start, goal=1e-3) for start in (found.point.free, tamed)),
        key=lambda point: point.value,
    )
    explored = _target(packed, groups, given, mode)
    beginnings = np.array([_dispersed(explored, packed, rng) for _ in range(chains)])
    wait(compile_ahead(lowered_opinions(study)))
    compiling.result()
    information = evaluate(packed.replace(prior_weight=0.0), mode.free).information
    return Outset(found, explored, beginnings, information + np.diag(study.packed.precision))


def by_particles(
    study: Study,
    groups: Groups,
    given: Mapping[str, PriorLike],
    chains: int,
    _: nuts.Plan,
    searching: Searching,
    rng: np.random.Generator,
) -> Outset:
    is_choosing = study.chooses_particles
    found = searching.run(particle_search, study)
    searching.watch.begin("Finding the posterior's mode")
    packed, tamed = _with_priors(study, found.point)
    prior_bend = np.diag(np.maximum(-np.asarray(prior_terms(packed, tamed)[2]), 0))
    mode = climb(
        packed, tamed, rng, found.point.information + prior_bend, rounds=(1, 6), watch=searching.watch
    )
    if is_choosing:
        few, values = packed.with_particles(_FEWEST_PARTICLES), packed.transform.values(mode.free)
        packed = packed.with_particles(particles_for(few, values, particle_chains.SPREAD, rng))
        study.notes.append(f"The chains ran with {packed.structure.particles:,} particles.")
    explored = _target(packed, groups, given, mode.point())
    beginnings = _DISPERSION / np.sqrt(2) * rng.standard_normal((chains, explored.origin.size))
    curvatures, axes = np.linalg.eigh(mode.information - prior_bend)
    return Outset(found, explored, beginnings, axes * np.maximum(curvatures, 0.01) @ axes.T)
