import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.analysis.equilibria.ensemble import roots_over, tabulate
from jaxeco.analysis.equilibria.root_search import find_faces

M = je.models


@pytest.mark.parametrize("name", ["holling_scavenger", "delayed_scavenger", "discrete_scavenger", "budworm"])
def test_each_draw_agrees_with_its_own_full_search(name, budworm, draws):
    model = budworm if name == "budworm" else getattr(M, name)()
    vectors = draws(model, 100, 0.3)
    over = tabulate(model, vectors, roots_over(model, vectors), find_faces(model, model.vector))
    for row in range(0, 100, 12):
        found = je.equilibria(model.with_vector(vectors[row]))
        assert over.feasible[row].sum() == len({point.present for point in found})
        for column in np.flatnonzero(over.feasible[row]):
            own = [point for point in found if ((point.values > 0) == over.faces[column]).all()]
            best = min(own, key=lambda point: point.growth)
            assert_allclose(over.states[row, column], best.values, rtol=1e-8)
            assert (over.growth[row, column], over.stability[row, column]) == (
                pytest.approx(best.growth),
                best.stability,
            )
            rates = [best.invasion_rates.get(species, np.nan) for species in model.species]
            assert_allclose(over.invasion_rates[row, column], rates, rtol=1e-7)
    assert np.isnan(over.states[~over.feasible]).all() and set(over.stability[~over.feasible]) <= {""}
