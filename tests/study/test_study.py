import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.core.layout import Role
from jaxeco.core.spec import Spec
from jaxeco.estimation.estimators import estimator_for
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.search.multistart import SearchRequest
from jaxeco.inference.saved.model_schema import model_record
from jaxeco.study.building import build_study


def test_a_search_leaves_its_study_as_it_was():
    model = je.Map(lambda t, n, p: {"x": n.x * jnp.exp(p.rate)}, {"x": 5}, {"rate": -1e-3})
    study = build_study(model, je.simulate_counts(model.replace(rate=0.3), np.arange(10.0)), {})
    scale = study.packed.transform.scale.copy()
    after, _ = estimator_for(study).maximise(study, SearchRequest(2, None, 0, Watch()))
    assert (study.packed.transform.scale == scale).all() and after.packed.transform.scale[0] > 100 * scale[0]
    with pytest.raises(dataclasses.FrozenInstanceError):
        study.notes = ()
    with pytest.raises(ValueError, match="read-only"):
        study.unknowns.guess[0] = 1


def test_a_number_is_known_by_its_key_whatever_its_name_looks_like():
    params = {"process_rate": np.array([1.1, 1.0]), "sigma_like": 2.0}
    model = je.Map(lambda t, n, p: {"x": n.x * p.process_rate.prod() + p.sigma_like}, {"x": 5}, params)
    frame = pd.DataFrame({"site": list("000111"), "time": [0, 1, 2] * 2, "x": [5.0, 7, 9, 4, 6, 9]})
    counts = je.read_counts(frame, time="time", series="site")
    unknowns = build_study(
        model, counts, {"separate": ["process_rate"], "fixed": {"process_rate[1]": 1}}
    ).unknowns
    assert unknowns.names == (
        "process_rate[0][0]",
        "process_rate[0][1]",
        "sigma_like",
        "x_0[0]",
        "x_0[1]",
        "sigma_x",
    )
    assert [(key.element, key.series) for key in unknowns.keys[:3]] == [((0,), "0"), ((0,), "1"), ((), None)]
    assert unknowns.has_role(Role.SIGMA, Role.PROCESS).tolist() == [False] * 5 + [True]


def test_a_saved_model_holds_every_field_of_its_spec():
    """A new field must be entered in the schema, with a new format, or it would be lost in saving."""
    fields = {field.name for field in dataclasses.fields(Spec)} - {"tallies"}  # Only a run adds those.
    assert set(model_record(je.models.ricker())["spec"]) == fields - {"record_shapes"} | {"labels"}


def test_a_fit_that_has_made_draws_can_be_pickled(lynx_hare_fit):
    draws = lynx_hare_fit.uncertainty.take(3, np.random.default_rng(0))
    copied = pickle.loads(pickle.dumps(lynx_hare_fit))
    assert (copied.uncertainty.take(3, np.random.default_rng(0)) == draws).all()


def test_a_diagnostic_has_one_code_and_one_message_everywhere(lynx_hare_fit):
    ((code, message),) = lynx_hare_fit.diagnostics
    assert code == "autocorrelated" and lynx_hare_fit.warnings == [message]
    assert lynx_hare_fit.to_dict()["diagnostics"] == [{"code": "autocorrelated", "message": message}]
    assert str(lynx_hare_fit).endswith(f"Warning: {message}") and message in lynx_hare_fit._repr_html_()
