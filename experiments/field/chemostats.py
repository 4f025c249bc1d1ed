"""Rotifers and algae in four unforced chemostats, with partial pooling (Blasius et al. 2020).

The first 40 days of each are used. The cycles drift in phase, so the model has process noise; the rotifers'
death rate is drawn for each chemostat from a common distribution.
"""

from common import present, tidy

import jaxeco as je


def main() -> None:
    counts = tidy("blasius_rotifer_algae", species=["algae", "rotifers"]).select("C1", "C2", "C3", "C4")
    observe = {"prey": "algae", "predator": "rotifers"}
    model = je.models.lotka_volterra()
    options = {
        "observe": observe,
        "process_noise": True,
        "hierarchical": ["gamma"],
        "rtol": 1e-4,
        "starts": 6,
    }
    present(
        "chemostats",
        je.sample(model, counts.take(counts.times <= 40), chains=2, warmup=300, draws=700, **options),
    )


if __name__ == "__main__":
    main()
