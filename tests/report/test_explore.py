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
            assert page.inner_text("#settings").startswith("--set a=6 ")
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
