import re
import warnings
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.inference.prior_densities import prior_density
from jaxeco.report import lettering

NOTEBOOK = Path(__file__).parents[2] / "docs" / "counts_to_forecast.ipynb"


def titles(path):
    return re.findall("<h2>(.*?)</h2>", path.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def posterior(regression, geometric):
    model = je.Map(geometric.spec.function.source, {"x": 5}, {"growth": 1.1}, bounds={"growth": (1, 2)})
    with warnings.catch_warnings(action="ignore"):
        return je.sample(
            model, regression[0].data, priors={"growth": "normal(1, 0.5)"}, warmup=200, draws=200
        )


@pytest.mark.slow
def test_the_extras_of_another_fit_are_not_kept(regression, posterior, tmp_path):
    fit, page = regression[0], tmp_path / "report.html"
    je.write_report(fit, page, extras={"<later>": fit.predict(until=20)})
    je.write_report(posterior, page, keep=page, figures="pdf")
    assert "&lt;later&gt;" not in titles(page)
    assert (tmp_path / "report_figures" / "priors.pdf").read_bytes().startswith(b"%PDF")
    assert "chains kept 200 draws after 200 of warm-up" in page.read_text(encoding="utf-8")


def test_the_stated_call_repeats_the_fit(regression, geometric, tmp_path):
    data, observe = regression[0].data, {"x": je.Observed("x", detection=0.5)}
    fit = je.fit(geometric, data, observe=observe, seed=np.int64(3), progress=False)
    fit.save(tmp_path / "fit.nc")
    call = je.load(tmp_path / "fit.nc").call
    assert call == "je.fit(model, data, observe={'x': je.Observed(column='x', detection=0.5)}, seed=3)"
    assert eval(call, {"je": je, "model": geometric, "data": data}).estimates == fit.estimates


def test_priors_are_drawn_as_the_densities_that_they_are(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.nc")
    loaded, values = je.load(tmp_path / "posterior.nc"), np.array([-1, 0.5, 1.2, 1.9, 2.5])
    cut = stats.truncnorm(0, 2, loc=1, scale=0.5).pdf(values)
    np.testing.assert_allclose(prior_density(loaded, "growth", values), cut, rtol=0.02)
    default = stats.lognorm(1.5, scale=0.3).pdf(values)
    np.testing.assert_allclose(prior_density(loaded, "sigma_x", values), default, rtol=1e-4)


def test_the_phase_portrait_has_the_counts_and_the_equilibrium(lynx_hare_fit):
    lines = [line.get_xydata() for line in lynx_hare_fit.plot(kind="phase").axes[0].lines]
    p, counts = (
        lynx_hare_fit.estimates,
        np.column_stack([lynx_hare_fit.data[name] for name in ("hare", "lynx")]),
    )
    for expected in (counts, [[p["gamma"] / p["delta"], p["alpha"] / p["beta"]]]):
        assert any(line.shape == np.shape(expected) and np.allclose(line, expected) for line in lines)


def test_the_pairs_plot_gives_the_correlation_of_a_regression(regression):
    figure = regression[0].plot(kind="pairs", parameters=["growth", "x_0"])
    times = np.arange(15.0)
    linear = -times.mean() / np.sqrt(np.mean(times**2))
    assert float(figure.axes[1].texts[0].get_text()) == pytest.approx(
        6 / np.pi * np.arcsin(linear / 2), abs=0.03
    )


def test_a_wrong_option_of_a_plot_is_named(regression):
    with pytest.raises(je.ModelError, match="Did you mean 'log'"):
        regression[0].plot(logy=True)


def run_of(name):
    return je.simulate(je.Map(lambda t, n, p: n[:], {name: 1}), [0, 1])


def test_letters_come_from_another_font_or_earn_one_warning(tmp_path):
    with warnings.catch_warnings(action="error"):
        figure = run_of("x\N{SCRIPT SMALL G}\N{SEGMENT}").plot()  # Only matplotlib's other fonts have these.
        figure.savefig(tmp_path / "run.png")
    with pytest.warns(je.JaxecoWarning, match="No installed font") as caught:
        run_of("\N{TANGUT COMPONENT-001}").plot(tmp_path / "run.png")
    assert len(caught) == 1


def test_an_older_matplotlib_warns_of_letters_that_must_join(monkeypatch):
    monkeypatch.setattr(lettering, "_JOINS_LETTERS", False)
    with pytest.warns(je.JaxecoWarning, match="from left to right"):
        run_of("أرنب").plot()


def test_a_result_shows_all_that_it_prints(lynx_hare_fit):
    for result in (lynx_hare_fit, lynx_hare_fit.data, je.equilibria(lynx_hare_fit.model)):
        html = result._repr_html_()
        shown = unescape(re.sub("<.*?>", " ", html.partition("</style>")[2]))
        assert "<table>" in html and shown.split() == str(result).split()
    assert '<p class="warning">Warning: Residuals are autocorrelated' in lynx_hare_fit._repr_html_()


@pytest.mark.slow
def test_the_notebook_runs_and_shows_each_plot_once(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, 4)
    further = ["figure = fit.plot()", "import matplotlib.pyplot as plt\nfit.plot()", "fit.plot()\nplt.show()"]
    notebook.cells += map(nbformat.v4.new_code_cell, further)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = {
        cell.source: [output.get("data", {}) for output in cell.outputs]
        for cell in notebook.cells
        if "outputs" in cell
    }
    for source, outputs in shown.items():
        assert sum("image/png" in output for output in outputs) == source.count(".plot("), source
    html = "".join(output.get("text/html", "") for outputs in shown.values() for output in outputs)
    assert "<mfrac>" in html and "std error" in html and (tmp_path / "report.html").exists()
