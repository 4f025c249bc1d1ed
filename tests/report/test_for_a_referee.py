"""A report's commands repeat it, its warnings all stand in it, and nothing in it is cut off."""

import re
import shlex
import warnings
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.core.results.presentation import Table
from jaxeco.estimation.profiles.result import Profile, Profiles
from jaxeco.models._public import CATALOGUE
from jaxeco.models.files.read import parse_model
from jaxeco.report.markup import html_table, typeset
from jaxeco.report.page.earlier import added_sections
from jaxeco.report.page.figures import Figures
from jaxeco.report.page.repeating import repeating
from jaxeco.report.page.style import STYLE

LONG = "snowshoe_hare_density_per_square_kilometre"


@pytest.fixture
def no_figures(monkeypatch):
    """They are most of a report's time."""
    monkeypatch.setattr(Figures, "html", lambda *_, **__: "")


def text_of(path):
    return Path(path).read_text(encoding="utf-8")


def findings(path):
    """All but how it was made, and the figures."""
    return re.sub("<.*?>", " ", text_of(path).partition("<h2>How this was made")[0])


def blocks(html):
    return [unescape(code) for code in re.findall("<pre>(.*?)</pre>", html, re.DOTALL)]


def run_as_printed(path, command, **variables):
    variables["je"] = je
    for code in blocks(text_of(path)):
        if not code.startswith("jaxeco "):
            exec(code, variables)
            continue
        for line in code.splitlines():
            done = command(*shlex.split(line)[1:])
            assert done.code == 0, done.err


@pytest.fixture
def counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = je.simulate_counts(je.models.ricker().replace(r=0.6), np.arange(20))
    made.to_frame().to_csv("my counts.csv", index=False)
    return "my counts.csv"


@pytest.mark.slow
def test_the_commands_repeat_all_of_it_and_can_be_run_twice(command, counts, no_figures):
    assert command("fit", "ricker", counts, "--forecast", 25, "--out", "first try").code == 0
    halved = ["--forecast", 25, "--change", "K=*0.5", "--threshold", "population=45"]
    assert command("report", "first try", *halved).code == 0
    fit, page = je.load("first try/result.nc"), "first try/report.html"
    je.write_report(fit, page, extras={"later": fit.predict(until=40).risk(70)}, keep=page)
    assert list(added_sections(fit, Path(page))) == [
        "Forecast to 25",
        "Forecast to 25, with K=*0.5",
        "Risk: population under 45, to 25, with K=*0.5",
        "Later",
    ]
    before = text_of(page)
    for _ in range(2):
        run_as_printed(page, command)
        assert findings("first_try_repeated/report.html") == findings(page) and text_of(page) == before
    added = pd.read_csv("first try/forecast_to_25_with_K_x0.5.csv")
    assert added["median"].iloc[-1] == pytest.approx(fit.estimates["K"] / 2, rel=0.05)


@pytest.mark.slow
def test_a_fit_in_python_is_repeated_with_what_a_command_added(command, counts, no_figures):
    fit = je.fit("ricker", counts)
    fit.save("fit.nc")
    assert command("report", "fit.nc", "--forecast", 30).code == 0
    run_as_printed("fit.html", command)
    assert findings("fit_repeated/report.html") == findings("fit.html")
    Path("fit_forecast_to_30.csv").write_text("my notes")
    assert "fit_forecast_to_30-2.csv" in command("report", "fit.nc", "--forecast", 30).err
    Path("fit.html").write_text(edited := text_of("fit.html").replace("</h1>", "</h1>Mine"), encoding="utf-8")
    assert "--force" in command("report", "fit.nc", "--log").err
    assert text_of("fit.html") == edited and text_of("fit_forecast_to_30.csv") == "my notes"


@pytest.mark.parametrize(
    "typed",
    [
        "--out 'my fits/a b' --force --seed 1",
        '--force "--out=C:\\my fits\\a b\\" --seed 1',
        "--seed 1 --out=a.b/",
    ],
)
def test_the_repeat_goes_to_a_folder_of_its_own(regression, monkeypatch, typed):
    monkeypatch.setattr(regression[0], "call", f"jaxeco fit m.toml 'a --out b.csv' {typed}")
    assert blocks(repeating(regression[0], [], [])) == [
        "jaxeco fit m.toml 'a --out b.csv' --seed 1 --out a_b_repeated --force"
    ]


def test_every_parts_warnings_stand_in_it_and_at_its_top(regression, no_figures, tmp_path):
    fit, page = regression[0], tmp_path / "report.html"
    with pytest.warns(je.JaxecoWarning) as caught:
        rising = fit.predict(until=20, change={"growth": lambda t: t})
    lag = Profile(1.0, np.array([1.0, 2.0]), np.array([0.0, -9.0]), (1.0, 2.0), (False, False), is_lag=True)
    je.write_report(fit, page, extras={"rising": rising, "profile": Profiles({"lag": lag}, 0.95, 3.84)})
    je.write_report(fit, page, keep=page)
    top, _, rest = unescape(text_of(page)).partition("</div>")
    assert "2 warnings" in top
    for message in (str(caught[0].message), "fits better at 2 than at 1"):
        assert top.count(message) == rest.count(message) == 1
    assert "How these were made is not recorded: Profile." in rest


def test_a_page_of_an_earlier_release_keeps_its_additions(regression, no_figures, tmp_path):
    fit, page = regression[0], tmp_path / "report.html"
    je.write_report(fit, page, extras={"later": fit.predict(until=20)})
    plain = re.sub(r' needs-\d+| data-of="[^"]*"| style="min[^"]*"|<!-- steps.*?-->', "", text_of(page))
    page.write_text(plain, encoding="utf-8")
    assert list(added_sections(fit, page)) == ["Later"]


def awkward_models():
    rng, names = np.random.default_rng(0), [LONG, "x", "attack_rate", "WWW_MMM_WWW_MMM", "雪兎の密度" * 5]
    shapes = ["{} + {}", "{} * {}", "({}) / ({})", "sqrt({}) * exp({})", "({}) ^ ({})", "if({} > 1, {}, 2)"]

    def formula(depth):
        return (
            rng.choice(shapes).format(formula(depth - 1), formula(depth - 1)) if depth else rng.choice(names)
        )

    for depth in (1, 2, 3, 3, 4, 4, 5):
        numbers = "\n".join(f'"{name}" = 1' for name in names[1:])
        text = f'kind = "ode"\n[species]\n{LONG} = 1\n[parameters]\n{numbers}\n[equations]\n'
        yield parse_model(f'{text}{LONG} = "{formula(depth)}"', "awkward")


# An element that leaves the page, or whose contents can be scrolled.
CLIPPED = """[...document.querySelectorAll("body *")].filter((one) =>
    one.getBoundingClientRect().right > document.body.getBoundingClientRect().right + 1
    || getComputedStyle(one).overflowX !== "visible" && one.scrollWidth > one.clientWidth + 1
).map((one) => one.outerHTML.slice(0, 200))"""


@pytest.mark.slow
def test_nothing_is_cut_off_on_paper_a_phone_or_a_screen(browser, tmp_path):
    model = je.Map(lambda t, n, p: [n[0] * p[f"growth_of_{LONG}"]], {LONG: 5}, {f"growth_of_{LONG}": 1.1})
    days = pd.date_range("2024-03-01", periods=12)
    sites = [
        pd.DataFrame({"site": f"Kluane Lake, {shore} shore", "date": days, LONG: made[LONG]})
        for seed, shore in enumerate(["north", "south"])
        for made in [je.simulate_counts(model, np.arange(12), seed=seed)]
    ]
    with warnings.catch_warnings(action="ignore"):
        fit = je.fit(model, pd.concat(sites))
        later = fit.predict(until="2024-04-01", series=fit.data.series[0])
        extras = {"forecast": later, "risk": later.risk(9)}
        je.write_report(fit, tmp_path / "report.html", extras=extras, figures="svg")
    assert "<svg" in text_of(tmp_path / "report_figures" / "fit.svg")
    models = [*awkward_models(), *(getattr(je.models, name)() for name in CATALOGUE)]
    tables = [Table([LONG[: 3 * n]] * n, [[LONG, *[-1.23456e-123] * (n - 1)]]) for n in range(1, 16)]
    gallery = "".join([*map(typeset, models), *map(html_table, tables)])
    page = browser.new_page()
    for html in (text_of(tmp_path / "report.html"), f"<!doctype html><style>{STYLE}</style>{gallery}"):
        page.set_content(html)
        for media, width in (("screen", 390), ("screen", 1280), ("print", 642)):  # A4, with 2 cm margins
            page.set_viewport_size({"width": width, "height": 800})
            page.emulate_media(media=media)
            assert page.evaluate(CLIPPED) == []
            assert not page.locator("td:not(:empty):not(:visible)").count()
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
