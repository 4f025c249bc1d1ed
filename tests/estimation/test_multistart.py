import jax.numpy as jnp
import lineax
import numpy as np
import pandas as pd
import pytest

import jaxeco as je

BEST = -122.92595  # SciPy's greatest log-likelihood for the lynx and hare
TIMES = np.arange(15.0)


@pytest.mark.slow
def test_twenty_bad_guesses_all_reach_the_optimum_without_recompiling(lynx_hare, lynx_hare_fit, compilations):
    rng, model = np.random.default_rng(0), lynx_hare["model"]
    for seed in range(20):
        guess = model.replace(
            **dict(zip(model.names, model.vector * 10 ** rng.uniform(-1, 1, 6), strict=True))
        )
        assert je.fit(**lynx_hare | {"model": guess}, seed=seed).log_likelihood == pytest.approx(
            BEST, abs=1e-3
        )
    assert not compilations


def competition(t, n, p):
    return {
        "caudatum": n.caudatum * (p.r1 + p.a11 * n.caudatum + p.a12 * n.aurelia),
        "aurelia": n.aurelia * (p.r2 + p.a21 * n.caudatum + p.a22 * n.aurelia),
    }


@pytest.mark.slow
def test_gauses_mixture_needs_no_informed_guess(field_data):
    counts = je.read_counts(field_data / "tidy" / "gause_competition_volume.csv").select("Mixture")
    for guess in (0, -1):
        params = {"r1": 1, "r2": 1, **dict.fromkeys(("a11", "a12", "a21", "a22"), guess)}
        fit = je.fit(
            je.ODE(competition, {"caudatum": 1, "aurelia": 1}, params),
            counts,
            noise="normal",
            pool_noise=True,
        )
        residuals = fit.residuals()
        assert np.sum((residuals.counts - residuals.expected) ** 2) <= 3874.3


def test_an_unconverged_fit_says_so(geometric, monkeypatch):
    from jaxeco.estimation.descent import slices

    stack = slices.stacked

    def without_steps(routes):
        whole = stack(routes)
        return whole._replace(stages=whole.stages._replace(iterations=np.minimum(whole.stages.iterations, 1)))

    monkeypatch.setattr(slices, "stacked", without_steps)
    monkeypatch.setattr("jaxeco.estimation.by_gradients.polish", lambda packed, point, watch: point)
    with pytest.warns(je.JaxecoWarning) as caught:
        fit = je.fit(geometric, je.simulate_counts(geometric, TIMES, sigma=0.01), starts=2)
    assert not fit.converged and "NOT CONVERGED" in str(fit) and "did not converge" in str(caught[0].message)


def test_an_impossible_count_is_reported_with_its_time(geometric):
    with pytest.raises(je.FitError, match="at t = 0, x is 3 where the model expects 0"):
        je.fit(geometric, pd.DataFrame({"time": TIMES, "x": TIMES + 3}), fixed={"x_0": 0})


def test_a_start_that_breaks_an_implicit_step_does_not_end_the_others(regression):
    from jaxeco.estimation.descent import slices as descent
    from jaxeco.estimation.descent.levenberg_marquardt import _advance
    from jaxeco.estimation.descent.routes import completed, direct_route

    def fragile(packed, leg):
        rate = leg[0].start[0]
        solved = lineax.linear_solve(lineax.MatrixLinearOperator(jnp.eye(1)), jnp.sqrt(1 - rate)[None]).value
        return _advance(packed, (*leg[:2], leg[2] + (solved[0] > 1e9)))

    fit, line = regression
    packed = fit._study.packed
    routes = [completed(packed, direct_route(np.array([rate, 1, -1]), 100, 1e-9)) for rate in (0, 2.0, 0.2)]
    first, broken, last = descent.follow_routes(fragile, packed, routes, packed.work, None, lambda _: False)
    assert broken.value == np.inf and [first.free[0], last.free[0]] == pytest.approx(
        [line.slope] * 2, abs=1e-5
    )
