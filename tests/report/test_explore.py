import http.client
import json
import signal
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.core.errors import unsaid
from jaxeco.report.explore.scene import Scene
from jaxeco.report.explore.server import serving


@pytest.fixture(scope="module")
def address():
    with serving(Scene(je.models.logistic(), {}, until=10)) as address:
        yield address


def ask(address, name="run", body=None, host=None, token=None):
    parts = urlsplit(address)
    connection = http.client.HTTPConnection(parts.netloc)
    path = (parts.path if token is None else f"/{token}/") + name
    connection.request("GET" if body is None else "POST", path, body, {"Host": host or parts.netloc})
    answer = connection.getresponse()
    return answer.status, answer.read()


def test_the_run_and_the_equilibria_follow_the_numbers(address):
    run = json.loads(ask(address, "run", "[0.8, 50, 5, 20]")[1])
    times = np.array(run["times"])
    np.testing.assert_allclose(run["values"][0], 50 / (1 + 9 * np.exp(-0.8 * times)), rtol=1e-4)
    points = json.loads(ask(address, "equilibria", "[0.8, 50, 5, 20]")[1])["points"]
    assert times[-1] == 20 and [point["stability"] for point in points] == ["unstable", "stable"]
    assert points[1]["values"] == [[pytest.approx(50)]]


@pytest.mark.parametrize("name", ["", "page.js", "outline", "run"])
def test_a_request_needs_the_host_and_the_token(address, name):
    body = "[1, 1, 1, 1]" if name == "run" else None
    assert ask(address, name, body)[0] == 200
    assert ask(address, name, body, host=f"example.test:{urlsplit(address).port}")[0] == 403
    assert ask(address, name, body, token="guess")[0] == ask(address, name, body, token="%C3%A9")[0] == 403
    assert urlsplit(address).hostname == "127.0.0.1"


@pytest.mark.parametrize(
    "body",
    [
        '["1", 1, 1, 1]',
        "[true, 1, 1, 1]",
        "[NaN, 1, 1, 1]",
        "[1e999, 1, 1, 1]",
        "[1, 1]",
        '{"r": 1}',
        "[" * 5000,
        b"\xff",
    ],
    ids=range(8),
)
def test_nothing_but_numbers_is_taken(address, body):
    assert ask(address, "run", body)[0] == 400


def test_impossible_numbers_get_a_reason(address):
    assert ask(address, "run", " " * 20_000)[0] == 413
    for body, words in (("[1, 1, -1, 1]", "population_0 must be"), ("[1, 1, 1, 1e300]", "length of the run")):
        answer = json.loads(ask(address, "run", body)[1])
        assert words in answer["warnings"][0] and "values" not in answer


def test_a_lag_moves_in_whole_steps_without_new_code(compilations):
    model = je.Map(lambda t, n, past, p: [n.x + past.lag.x], {"x": 1}, {"lag": 1}, delays=["lag"])
    scene = Scene(model, {}, until=6)
    assert scene.sliders[0][3:] == (1, 4, False, 1)
    assert scene.run([1, 1, 6])["values"] == [[1, 2, 3, 5, 8, 13, 21]]
    compilations.clear()
    assert scene.run([2, 1, 5])["values"] == [[1, 2, 3, 4, 6, 9]] and not compilations


def test_counts_set_the_start_and_bring_their_covariates():
    model = je.ODE(lambda t, n, p: [p.r * p.rain * n.x], {"x": 1}, {"r": 0.1}, covariates=["rain"])
    table = pd.DataFrame({"year": [2001, 2002, 2003, 2004], "x": [7.5, 8.5, 9.5, 11.5], "rain": 2.0})
    scene = Scene.with_counts(model, je.read_counts(table), {}, {}, {})
    run = scene.run([slider.value for slider in scene.sliders])
    assert run["times"][0] == 2001 and run["values"][0][-1] == pytest.approx(7.5 * np.exp(0.6), rel=1e-5)
    assert Scene.with_counts(model, je.read_counts(table), {}, {"x_0": 3}, {}).sliders[1].value == 3


def cycling(speed):
    return je.ODE(lambda t, n, p: [p.w * n.y, -p.w * n.x], {"x": 0, "y": 1}, {"w": speed}, scale="signed")


@pytest.mark.parametrize("cycles", [10, 300, 999, 1500])
def test_a_fast_cycle_is_never_drawn_as_a_slow_one(cycles):
    scene = Scene(cycling(2 * np.pi * cycles), {}, until=1)
    with unsaid() as said:
        run = scene.run([slider.value for slider in scene.sliders])
    times, x = np.array(run["times"]), np.array(run["values"][0])
    np.testing.assert_allclose(x, np.sin(2 * np.pi * cycles * times), atol=0.05)
    assert run["isScattered"] == any("too fast" in one for one in said)
    assert run["isScattered"] or np.count_nonzero(np.diff(x[1:-1] > 0)) == 2 * cycles - 1
    assert run["isScattered"] or cycles < 1500
    assert cycles > 300 or not said


def test_a_failed_run_keeps_its_good_part():
    scene = Scene(je.ODE(lambda t, n, p: [p.r * n.x**2], {"x": 1}, {"r": 0.5}), {}, until=4)
    with unsaid() as said:
        run = scene.run([0.5, 1, 4])
    times = np.array(run["times"])
    assert 1.99 < times[-1] <= 2 and "t = 2" in said[0]
    np.testing.assert_allclose(1 / np.array(run["values"][0]), 1 - times / 2, atol=1e-4)


def test_set_values_are_kept_and_any_move_is_told():
    model = je.ODE(lambda t, n, p: [p.r * p.rain * n.x], {"x": 1}, {"r": 0.1}, covariates=["rain"])
    settings = {"r": 3, "rain": 2.5}
    scene = Scene(model.replace(**settings), {"r": (0.5, 1), "x_0": (5, 9)}, settings=settings)
    assert [slider[2:5] for slider in scene.sliders[:2]] == [(3, 0.5, 3), (5, 5, 9)]
    assert "widened" in scene.warnings[0] and "starts at 5" in scene.warnings[1]
    assert scene.outline()["held"] == "--set rain=2.5"


def test_a_mistake_is_told_before_any_page(command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for option, words in (
            (["--port", taken.getsockname()[1]], "Cannot listen on port"),
            (["--slider", "r=2:1"], "from low to high"),
            (["--slider", "r=2"], "LOW:HIGH"),
            (["--slider", "k"], "Did you mean 'K'"),
            (["--until", "-1"], "after the start"),
        ):
            done = command("explore", "logistic", "--no-browser", *option)
            assert done.code == 1 and words in done.err


@pytest.mark.slow
def test_the_page_in_a_browser(browser, tmp_path):
    name = "<img>"
    (tmp_path / "model.py").write_text(
        "import jaxeco as je\n"
        "rates = lambda t, n, p: [n[0] * (p.a - 0.03 * n[1]), n[1] * (0.02 * n[0] - 0.8)]\n"
        f"model = je.ODE(rates, {{'hare': 30, {name!r}: 4}}, {{'a': 0.6}}, name={name!r})\n"
    )
    start = (
        "import signal; signal.signal(2, signal.default_int_handler); from jaxeco.cli.app import main; main()"
    )
    arguments = ["explore", tmp_path / "model.py", "lynx_hare", "--observe", f"{name}=lynx", "--no-browser"]
    with subprocess.Popen(
        [sys.executable, "-c", start, *arguments], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            address, page, requests, errors = child.stdout.readline().strip(), browser.new_page(), [], []
            page.on("request", lambda request: requests.append(request.url))
            page.on("pageerror", lambda error: errors.append(error))
            page.on("console", lambda message: errors.append(message.text))
            page.goto(address)
            page.wait_for_selector("#equilibria td:text-is('20')")  # a / 0.03
            pictures = "[...document.querySelectorAll('canvas')].map((canvas) => canvas.toDataURL())"
            before = page.evaluate(pictures)
            page.get_by_label("a", exact=True).press("End")
            page.wait_for_selector("#equilibria td:text-is('200')")
            page.wait_for_selector("#plots:not(.stale)")
            assert len(before) == 3 and not set(before) & set(page.evaluate(pictures))
            page.reload()
            page.wait_for_selector("#equilibria td:text-is('200')")
            assert page.inner_text("#settings").startswith('--set a=6 --set hare_0=30 --set "<img>_0=4"')
            page.get_by_label("value of hare_0").fill("-1")
            page.keyboard.press("Enter")
            page.wait_for_selector("#run-warnings :text('hare_0 must be')")
            page.click("#reset")
            page.check("#log")
            page.wait_for_selector("#equilibria td:text-is('20')")
            assert page.inner_text("h1") == name and not page.locator("img").count() and not errors
            assert all(url.startswith(address) for url in requests)
            child.send_signal(signal.SIGINT)
            assert child.wait(30) == 130
        finally:
            child.kill()
