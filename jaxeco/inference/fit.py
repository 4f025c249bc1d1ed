"""`fit`: maximum likelihood, or the posterior mode."""

from typing import Unpack

import numpy as np

from jaxeco.checks.identifiability import assess
from jaxeco.core.errors import warn_of
from jaxeco.counts.read import CountsLike
from jaxeco.estimation.levenberg_marquardt import settle
from jaxeco.estimation.multistart import OptimizerChoice, search
from jaxeco.estimation.optima import spike
from jaxeco.estimation.particle.search import particle_search
from jaxeco.estimation.polish import polish
from jaxeco.estimation.progress import Progress, Watch
from jaxeco.estimation.routes import Point
from jaxeco.inference.calls import as_called
from jaxeco.inference.fit_result import Fit, Optimum
from jaxeco.inference.particle_fit import ParticleFit
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.study.solving import lowered_opinions
from jaxeco.study.study import Study, StudyOptions, with_model_priors


def fit(
    model: ModelLike,
    data: CountsLike,
    *,
    starts: int | None = None,
    optimizer: OptimizerChoice = None,
    seed: int = 0,
    progress: Progress = None,
    time_limit: float | None = None,
    **options: Unpack[StudyOptions],
) -> Fit:
    """Estimate a model's parameters, initial values and noise from counts. It needs no good guess.

    Args:
        model: a model, a catalogue name, or the path of a model file.
        data: `Counts`, a DataFrame, a path or a bundled name.
        observe: for each species, its column or an `Observed` (None to ignore a column of its name).
        noise: "lognormal", "normal", "poisson" or "negative_binomial", for all or by species. By default
            it is chosen from the data, and the result's notes say how.
        pool_noise: one `sigma_pooled` for all species, in place of a `sigma_<species>` for each.
        fixed: names to hold at the model's values, or a dict of values; `K[B]` is K in series B only.
        priors: numpyro distributions or text, by name. With any, the result is the posterior mode.
        separate: parameters that differ between series. Initial values do, unless named in `shared`.
        absent: for each series, the species that it lacks. By default, those whose counts are all 0.
        events: additions and removals, as one list or by series, in place of the model's.
        process_noise: True, or a list of species, for environmental noise `process_<species>`.
        correlation: True to estimate `correlation_<first>_<second>` of that noise, for each pair.
        particles: their number, or True to have it chosen. The likelihood is then by a particle filter, as
            it always is for a model with draws, and for process noise with delays or events with `when`.
        history: for a model with delays, the length of the first stretch of data to use as its history.
        start: the time at which the run starts, for all series or by name; by default, the first count's.
        starts: how many starts to descend from. By default up to 24, and more while few agree.
        optimizer: an optax optimiser, such as `optax.adam(0.05)`, for the descent from each start. It
            moves positive parameters on the log scale. By default the descent is Levenberg-Marquardt.
        progress: False for no bar, or a function that is given lines of text instead, such as `print`.
        time_limit: the seconds after which to return the best so far, marked `timed_out`.
        rtol, solver, max_steps, history_size: as in `simulate`; `rtol` is 1e-8.
    """
    call = as_called(fit, locals())
    with Watch(progress, time_limit) as watch:
        model = as_model(model)
        study = Study(model, data, with_model_priors(model, options))
        result = (_by_particles if study.structure.particles else _by_descent)(
            study, starts, optimizer, seed, watch
        )
        result._call = call
        watch.begin("Checking the fit")
        doubts = result._search_warnings()
    warn_of(doubts)
    return result


def _by_particles(
    study: Study, starts: int | None, optimizer: OptimizerChoice, seed: int, watch: Watch
) -> Fit:
    found = particle_search(study, starts, optimizer, seed, watch)
    free, _, _, information, gain = found.point
    optimum = Optimum(
        free, information, float(gain), found.starts, found.reached, found.peaks, watch.timed_out
    )
    return ParticleFit(study, optimum, seed)


def _by_descent(study: Study, starts: int | None, optimizer: OptimizerChoice, seed: int, watch: Watch) -> Fit:
    found = search(study, starts, optimizer, seed, watch, lowered_opinions(study))
    watch.begin("Polishing the best optimum")
    point = polish(study.packed, found.point, watch)
    optimum = Optimum(
        point.free,
        point.information,
        float(point.gain),
        found.starts,
        found.reached,
        found.peaks,
        watch.timed_out,
        _gain_off_ridges(study, point),
        float(spike(study.packed, point.free)),
    )
    return Fit(study, optimum, seed)


def _gain_off_ridges(study: Study, point: Point) -> float:
    """What is left to gain while the parameters that the data do not determine are held."""
    undetermined = assess(study.names, point.information, study.packed.transform.is_real).undetermined
    if not undetermined:
        return float(point.gain)
    return float(settle(study.packed, point.free, 1, moving=~np.isin(study.names, undetermined)).gain)
