import io
import signal
import subprocess
import sys
import time

import pytest

import jaxeco as je
from jaxeco.estimation.progress import Watch


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "is_shown"),
    [(Terminal, None, True), (Terminal, False, False), (io.StringIO, None, False)],
)
def test_a_terminal_gets_a_bar_with_the_best_value(monkeypatch, stream, progress, is_shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with Watch(progress) as watch:
        watch.begin("Descending")
        watch.advance(0.5, -12.345)
        watch.advance(0.5, -20)
        time.sleep(0.8)
    text = sys.stderr.getvalue()
    assert ("50% |" in text and "Descending, best so far -12.35" in text) if is_shown else not text


def test_a_time_limit_gives_the_best_so_far_and_says_so(lynx_hare, lynx_hare_fit, tmp_path):
    with pytest.warns(je.JaxecoWarning) as caught:
        fit = je.fit(**lynx_hare, starts=100_000, time_limit=0.5)
    assert fit.timed_out and fit.starts < 100_000 and "time limit" in str(caught[0].message)
    assert -1e4 < fit.log_likelihood <= lynx_hare_fit.log_likelihood + 1e-6 and not lynx_hare_fit.timed_out
    fit.save(tmp_path / "fit.nc")
    loaded = je.load(tmp_path / "fit.nc")
    assert "STOPPED AT THE TIME LIMIT" in str(loaded) and loaded.optima == fit.optima


@pytest.mark.parametrize("limit", [0, -1, "soon", float("nan")])
def test_a_time_limit_is_a_positive_number(lynx_hare, limit):
    with pytest.raises(je.ModelError, match="time_limit is a positive number"):
        je.fit(**lynx_hare, time_limit=limit)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows sends Ctrl-C only through a console")
def test_ctrl_c_ends_a_command_that_is_still_compiling(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXECO_CACHE", str(tmp_path))
    start = (
        "import signal; signal.signal(2, signal.default_int_handler); from jaxeco.cli.app import main; main()"
    )
    arguments = ["sample", "lotka_volterra", "lynx_hare", "--observe", "prey=hare", "--draws", "1000000"]
    with subprocess.Popen(
        [sys.executable, "-c", start, *arguments], stderr=subprocess.PIPE, text=True
    ) as child:
        assert "Compiling" in child.stderr.readline()
        time.sleep(0.5)
        child.send_signal(signal.SIGINT)
        try:
            assert child.wait(30) == 130 and "Traceback" not in child.stderr.read()
        finally:
            child.kill()
