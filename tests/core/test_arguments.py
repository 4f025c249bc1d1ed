"""An argument is honoured, or refused by name before any work is done."""

import inspect
import runpy
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.core.errors import ArgumentError

DOCUMENTED = runpy.run_path(str(Path(__file__).parents[1] / "test_docstrings.py"))
# The terms of an equation, and a model's own methods, check their numbers where they are traced.
# A diagram checks a value against its span.
PUBLIC = {
    name: item
    for name, item in DOCUMENTED["EXAMPLES"].items()
    if not name.startswith(("random.", "responses.", "record", "Model.", "Diagram.cycles_at"))
}
ANYTHING = {"data", "source", "client", "results", "solver", "optimizer", "options"}  # or a foreign object


def annotations(item):
    for name, parameter in inspect.signature(item).parameters.items():
        if typing.get_origin(parameter.annotation) is typing.Unpack:
            yield from typing.get_args(parameter.annotation)[0].__annotations__.items()
        elif name != "self":
            yield name, parameter.annotation


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_argument_refuses_what_is_not_of_its_type(name):
    item = PUBLIC[name]
    for argument, annotation in annotations(item):
        if argument in ANYTHING or name == "Counts.select":
            continue
        wrong = [object(), b"1"]
        wrong += {bool: ["no", 2], int: [2.5, "3", True, [1, 2]], float: ["3", [1, 2], 1j]}.get(
            annotation, []
        )
        for value in wrong[: 4 if argument == "seed" else None]:
            with pytest.raises(ArgumentError, match=f"^{argument} must be"):
                item(**{argument: value})


@pytest.mark.parametrize(
    ("verb", "option"),
    [
        (je.fit, {"separate": {"r": "community"}}),
        (je.sample, {"hierarchical": {"r": "fish"}}),
        (je.fit, {"shared": {"population_0": False}}),
        (je.Likelihood, {"fixed": {"r": {"A": 1}}}),
        (je.fit, {"absent": {"A": {"population": "later"}}}),
    ],
)
def test_a_dict_whose_values_would_be_ignored_is_refused(verb, option):
    with pytest.raises(je.ModelError, match=f"^{next(iter(option))}.* must be .*The help on|must be"):
        verb("ricker", pd.DataFrame({"time": [0, 1, 2], "population": [1, 2, 3]}), **option)


def test_the_message_gives_the_cause_and_the_cure():
    with pytest.raises(TypeError, match="Unknown option 'procces_noise'. Did you mean 'process_noise'"):
        je.fit("ricker", "lynx_hare", procces_noise=True)
    with pytest.raises(je.ModelError, match="a list of names, not .*differ between series"):
        je.fit("ricker", "lynx_hare", separate=3)
    with pytest.raises(je.ModelError, match=r"ranges\['r'\] must be a pair of numbers, not \(1, 2, 3\)"):
        je.regime_map(je.models.ricker(), {"r": (1, 2, 3)})


def test_other_spellings_of_an_argument_are_honoured(geometric):
    times = np.arange(4)
    plain = je.simulate_counts(geometric, times, series=2, seed=3, sigma={"x": 0.2}, observe=["x"])
    for spelt in (
        {"series": 2.0, "seed": np.int8(3), "sigma": pd.Series({"x": 0.2}), "observe": "x"},
        {
            "series": np.array([2]),
            "seed": 3.0,
            "sigma": np.float64(0.2),
            "observe": iter(["x"]),
            "noise": None,
        },
    ):
        assert je.simulate_counts(geometric, range(4), **spelt)["x"].tolist() == plain["x"].tolist()
    with pytest.warns(je.JaxecoWarning, match="values in its dict were not used") as told:
        je.simulate_counts(geometric, times, observe=geometric.initial)
    assert told[0].filename == __file__
    cull = je.Event(1, multiply={"x": 0.5})
    culled = je.Map(lambda t, n, p: [n.x], {"x": 4}, events=cull, scale={"x": None}, bounds=[], priors=False)
    assert je.simulate(culled, [0, 2])["x"].tolist() == [4, 2]
    rng = np.random.default_rng(0)
    seeds = (None, None, rng, rng, -1, [1, 2])
    assert len({je.simulate_counts(geometric, times, seed=seed)["x"][0] for seed in seeds}) == len(seeds)
