"""A real posterior that is curved enough to need the sampler's mending."""

import numpy as np

import jaxeco as je


def test_the_protists_competition_converges(field_data):
    def rates(t, n, p):
        return [
            p.r1 * n.Ble * (1 - (n.Ble + p.a1 * n.Tet) / p.K1),
            p.r2 * n.Tet * (1 - (p.a2 * n.Ble + n.Tet) / p.K2),
        ]

    logs = {"r1": (-3, 1), "r2": (-2, 1), "K1": (5, 0.8), "K2": (8, 0.8), "a1": (-3, 1), "a2": (2.5, 1)}
    priors = {name: f"lognormal{pair}" for name, pair in logs.items()}
    priors |= {"Ble_0": "normal(1.64, 5)", "Tet_0": "normal(509.7, 10)"}
    priors |= dict.fromkeys(("sigma_Ble", "sigma_Tet"), "gamma(1, 1)")
    model = je.ODE(rates, {"Ble": 1, "Tet": 500}, {name: np.exp(pair[0]) for name, pair in logs.items()})
    post = je.sample(
        model, field_data / "tidy" / "saade_protist_means.csv", noise="normal", priors=priors, seed=1
    )
    assert post.converged and post.divergences < 20
