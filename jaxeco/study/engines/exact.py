"""The likelihood of a deterministic model: each count scatters independently around one run.

This is trajectory matching, or single shooting (Bard 1974).
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxeco.solve.integrate import integrate
from jaxeco.solve.settings import Settings
from jaxeco.study.assessment import Terms
from jaxeco.study.engines.smooth import SmoothEngine
from jaxeco.study.features import CHANCE, EVERY, Feature
from jaxeco.study.observation.model import Local
from jaxeco.study.packed import Hindcast, PackedStudy, Past
from jaxeco.study.rows import Rows
from jaxeco.study.simulation import fresh_paths
from jaxeco.study.solving import solver_statement
from jaxeco.study.structure import Structure


@dataclass(frozen=True)
class Exact(SmoothEngine):
    supports = EVERY - CHANCE - {Feature.PARTICLES}

    def series_terms(self, structure: Structure, local: Local, rows: Rows, settings: Settings) -> Terms:
        model, observation = structure.process(local, rows), structure.observation
        run = integrate(model, rows.times, settings)
        local = observation.at_census(local, rows.columns)
        expected = observation.expected(
            model, local, rows.times, run.values, rows.effort, run.log_values, columns=rows.columns
        )
        counts = rows.counts
        if observation.tallies:  # A search may begin the run within an interval, whose sum it then lacks.
            is_sum = np.array([channel.tally is not None for channel in observation.channels])
            counts = jnp.where((rows.since < rows.times[0])[:, None] & is_sum, jnp.nan, counts)
        return Terms(observation.density(local, counts, expected, rows.errors), expected.mean, run.status)

    def past(self, packed: PackedStudy, request: Hindcast, rng: np.random.Generator) -> Past:
        model, vectors, times = request.model, request.vectors, request.times
        if not times.size:
            return Past(np.zeros((len(vectors), 0, len(model.species))))
        if not request.is_changed:  # The model without the scenario shares its code with every forecast.
            model = packed.structure.tallied(request.series.model, request.series.ends)
            vectors = np.asarray(packed.structure.widened(request.local[:, packed.structure.layout.model]))
        from_start = np.append(request.series.times[0], times)
        return Past(fresh_paths(packed, model, vectors, request.local, from_start, rng)[:, 1:])

    def statement(self, packed: PackedStudy) -> str:
        return " ".join(["The dynamics were deterministic.", *solver_statement(packed)])
