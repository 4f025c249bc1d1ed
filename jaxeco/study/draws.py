"""The uncertainty of a result, as draws of its parameters. Every band and probability is made of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.analysis.one_period import for_the_long_run
from jaxeco.batch.scenario import Change, changed
from jaxeco.core.arrays import Estimates, Free, ParameterSets
from jaxeco.core.axes.labelled import aligned
from jaxeco.core.errors import ModelError, warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.diagnostics import Diagnostic, announce
from jaxeco.study.features import Feature
from jaxeco.study.study import Study

Source = Callable[[int, np.random.Generator], ParameterSets]

_MOST_DRAWS = 10_000_000  # Their runs would fill the memory.


def resample(pool: ParameterSets, count: int, rng: np.random.Generator) -> ParameterSets:
    """From a finite pool, such as a posterior's. No draw comes twice before all have come once."""
    return pool[np.resize(rng.permutation(len(pool)), count)]


class Ensemble(NamedTuple):
    model: Model
    vectors: Float[np.ndarray, "draws numbers"]
    caveats: list[str]  # what any answer from these must say of them


@dataclass(frozen=True, eq=False)
class Draws:
    """A fit's or a posterior's, whichever algorithm found them."""

    study: Study
    estimates: Estimates
    source: Source
    prior_precision: Free  # of any normal priors on the free coordinates that lie behind them
    diagnostics: Sequence[Diagnostic] = ()  # of what the draws leave out, which each use of them repeats
    independence: float = 1.0  # what one is worth for a tail's probability, since those of a chain are alike

    def take(self, count: int, rng: np.random.Generator) -> ParameterSets:
        if not 1 <= count <= _MOST_DRAWS:
            raise ModelError(f"draws must be at least 1 and at most {_MOST_DRAWS:,}, not {count:,}.")
        announce(self.diagnostics)
        return self.source(count, rng)

    def ensemble(self, row: int, change: Mapping[str, Change] | None, count: int, seed: int) -> Ensemble:
        """A series' model for a long-run analysis, after a lasting change."""
        study = self.study
        model, notes = for_the_long_run(study.model_at(self.estimates, row), study.series[row].times[-1])
        if model.period is None:
            warn_of(notes)
        if study.structure.has_process_noise:
            notes.append("This is for the model without its process noise.")
        if Feature.PERIODS in study.features:
            notes.append(
                "This is for the series' mean treatments, without the random effects of its periods."
            )
        local = study.unknowns.local(self.take(count, np.random.default_rng(seed)), row)
        vectors = np.vstack([model.vector, study.vectors(local)])
        for name, new in (change or {}).items():
            if name not in model.spec.covariates:
                where = model.positions(name)
                vectors[:, where] = changed(
                    vectors[:, where], aligned(name, new, model.layout.shape_of(name))
                )
            elif callable(new) or isinstance(new, Mapping):
                raise ModelError(f"Give the covariate {name} a number to hold it at.")
            else:
                model = model.replace(**{name: new})
        return Ensemble(model.with_vector(vectors[0]), vectors[1:], [*notes, *map(str, self.diagnostics)])
