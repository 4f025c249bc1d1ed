import pickle
from pathlib import Path

import numpy as np
import pytest

import jaxeco as je
from jaxeco.models.files.read import parse_model, read_model
from jaxeco.models.lookup import rebuild

VERSION_1 = Path(__file__).parents[2] / "saved" / "version1.toml"
SMALL = 'kind = "ode"\n[species]\nx = 2\n[parameters]\nr = -0.5 # décroît\n[equations]\nx = "r * x"\n'


@pytest.fixture
def read(tmp_path):
    def written(content):
        path = tmp_path / "mine.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_model(path)

    return written


def test_a_version_1_file_keeps_its_meaning():
    model = read_model(VERSION_1)
    assert isinstance(model, je.DDE) and model.name == "version1" and model.delays == ("tau",)
    assert model.initial == {"hare": 30, "lynx": 4}
    assert model.bounds == {"share": (0, 1), "hare_0": (1, 500)}
    assert dict(model.spec.priors) == {"lambda": "lognormal(0, 1)", "hare_0": "lognormal(3, 1)"}
    assert model.spec.log_scale == (True, False)
    assert [part.tolist() for part in model.drivers.events[:3]] == [[4], [[0, 2]], [[0.5, 1]]]
    rates = model.evaluate(7.0, np.array([60.0, 5.0]), np.array([[20.0, 1.0]]))
    np.testing.assert_allclose(rates, [0.55 * 0.5 * 60 * 0.75 - 5 * 2.4 / 1.24, 0.5 * 0.04 * 20 * 5 - 1.5])
    np.testing.assert_allclose(model.spec.history(-2.0, model.named_params({})), [30 * np.exp(0.5), 4])


def test_equal_text_gives_an_equal_spec_even_in_another_process():
    model = read_model(VERSION_1)
    copy = pickle.loads(pickle.dumps(model))
    parse_model.cache_clear()
    again = rebuild(model.spec.origin)
    assert again is not model and len({model.spec, copy.spec, again.spec}) == 1
    assert model.spec.origin.text == VERSION_1.read_text(encoding="utf-8")


def test_a_delay_equation_matches_the_method_of_steps(read):
    model = read(
        'kind="ode"\nscale="signed"\n[species]\nx=1\n[equations]\nx="-x(t - 1)"\n[history]\nx="1 + t"'
    )
    np.testing.assert_allclose(je.simulate(model, [0, 1, 2], rtol=1e-9)["x"], [1, 1 / 2, -1 / 3], atol=1e-7)
    assert model.params == {"delay1": 1} and model.bounds == {"delay1": (1, 1)}


def test_a_map_matches_the_catalogue(read):
    model = read(
        'kind = "map"\nstep_length = 2\n[species]\nn = 10\n[parameters]\nr = 1.5\nK = 100\n'
        '[equations]\nn = "n * exp(r * (1 - n / K))"'
    )
    expected = je.simulate(je.models.ricker(), np.arange(11.0)).values
    np.testing.assert_allclose(je.simulate(model, 2 * np.arange(11.0)).values, expected)


@pytest.mark.parametrize(
    ("equation", "closed"),
    [
        ("r * x + if(10 < t < 11, 5, 0)", False),
        ("r * x + pulse", False),
        ("r * x - pulse * x", True),
        ("if(t > 3, r * x, 0) - holling_ii(x, 1, 1)", True),
    ],
)
def test_a_brief_pulse_of_immigration_keeps_a_species_off_the_log_scale(read, equation, closed):
    model = read(SMALL.replace("r * x", equation) + '[helpers]\npulse = "max(0, 1 - abs(t - 12))"')
    assert model.spec.log_scale == model.spec.vanishing == (closed,)


def test_a_covariate_can_wait_for_its_values(read):
    model = read(SMALL.replace("r * x", "rain * x") + "[covariates]\nrain = {}")
    assert model.drivers.covariates == (None,)
    assert model.replace(rain=([0, 2], [1, 3])).evaluate(1.0, np.array([2.0])) == 4


def test_helpers_that_double_up_do_not_swell(read):
    helpers = "\n".join(f'h{i + 1} = "(h{i} + h{i}) / 2"' for i in range(100))
    model = read(SMALL.replace("r * x", "h100") + f'[helpers]\nh0 = "r * x"\n{helpers}')
    assert model.evaluate(0.0, np.array([2.0])) == -1


@pytest.mark.parametrize(
    "content",
    [
        *(SMALL.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(SMALL.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")),
        SMALL.replace('"ode"', "“ODE”").replace('"r * x"', "‘r × x’"),
        SMALL.replace("-", "−"),
        f"```toml\n{SMALL}```\n",
        SMALL.replace(" ", "\u00a0") + "\x1a",
    ],
    ids=range(12),
)
def test_files_as_people_save_them(read, content):
    assert read(content).evaluate(0.0, np.array([2.0])) == -1


def test_a_legacy_code_page_is_read_with_a_warning(read):
    with pytest.warns(je.JaxecoWarning, match="Windows-1252"):
        assert read(SMALL.encode("cp1252")).params == {"r": -0.5}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kind", "version = 6\nnovelty = 1\nkind", "format version 6.*Upgrade"),
        ("kind", 'version = "1"\nkind', "Write version = 5"),
        ('kind = "ode"', "", "Missing kind"),
        ('"ode"', '"mpa"', "Did you mean 'map'"),
        ('"ode"', '"dde"', "no equation has a delay"),
        ("kind", "step_length = 2\nkind", "Only a map"),
        ("r = ", "step_length = 2\nr = ", "Move step_length to the top"),
        ("[parameters]", "[paramters]", "Did you mean 'parameters'"),
        (
            "-0.5",
            "{ value = 1, bonds = [0, 2] }",
            "parameters: r: Unknown key 'bonds'. Did you mean 'bounds'",
        ),
        ("-0.5", "{ bounds = [0, 2] }", "Missing value"),
        ("-0.5", "{ value = 3, bounds = [0, 2] }", "from 0 to 2, not 3"),
        ("-0.5", '"0.5"', "without quotes"),
        ("-0.5", "true", "Expected a number"),
        ("-0.5", "nan", "finite number"),
        ("-0.5", "9" * 400, "too large"),
        ("-0.5", "9" * 5000, "too long"),
        ("-0.5", "0,5", "line 5.*decimals with a point"),
        ("-0.5", ".5", "digit on both sides"),
        ("-0.5", "[" * 5000, "nested too deeply"),
        ("r = ", "a." * 5000 + "r = ", "too deeply nested"),
        ("r = ", "r = 1\nr = ", "given twice"),
        ("r = ", "t = 1\nr = ", "t is already time"),
        ("r = ", "x_0 = 1\nr = ", "initial value of x"),
        ("r = ", "x = 1\nr = ", r"x is already in \[species\]"),
        ("r = ", "α = 1\nr = ", "Greek letters in quotes"),
        ("x = 2", "x = 2\ny = 1", "no equation for y"),
        ("x = 2", "\n".join(f"x{i} = 1" for i in range(51)), "1 to 50 species"),
        ('x = "r', 'X = "r', "Unknown species 'X'. Did you mean 'x'"),
        ('x = "r', 'dx/dt = "r', "only the species on the left"),
        ('"r * x"', "r * x", "equations in quotes"),
        ("r * x", "R * x", "equation for x: Unknown name 'R'. Did you mean 'r'"),
        ("r * x", "x(1 - x)", r"To multiply, write x \* "),
        ("r * x", "x(t + 1)", "For a delay"),
        ("r * x", "x(t - x)", "For a delay"),
        ("r * x", "x(t - r)", "r must be a finite number from 0"),
        ("r * x", "+".join(f"x(t - {i + 1})" for i in range(21)), "20 different delays"),
        ('"r * x"', '"a"\n[helpers]\na = "b"\nb = "a"', "circle"),
        ('"r * x"', '"x"\n[helpers]\n' + "".join(f'h{i} = "{"x+" * 4000}x"\n' for i in range(3)), "terms"),
        ('"r * x"', '"x"\n[covariates]\nrain = { times = [1] }', "times and values"),
        ('"r * x"', '"x"\n[[events]]\ntime = 1\nadd = { y = 1 }', "Unknown species 'y'"),
        ("kind", "#" * 600_000 + "\nkind", "too large"),
    ],
    ids=lambda text: text[:16],
)
def test_mistakes_are_named(read, old, new, message):
    with pytest.raises(je.ModelError, match=message) as error:
        read(SMALL.replace(old, new))
    assert "mine.toml" in str(error.value)


def test_a_maps_lag_is_a_whole_number_of_steps(read):
    with pytest.raises(je.ModelError, match="whole number of its steps"):
        read(SMALL.replace("ode", "map").replace("r * x", "x(t - 1.5)"))


def test_what_is_no_model_file_is_refused(read, tmp_path):
    with pytest.raises(je.ModelError, match="not a text file"):
        read(b"PK\x03\x04\x00\xff\xfe")
    with pytest.raises(je.ModelError, match="There is no file"):
        read_model(tmp_path)
