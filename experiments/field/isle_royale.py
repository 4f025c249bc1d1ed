"""Wolves and moose on Isle Royale, 1959-2019 (Vucetich and Peterson).

Disease, inbreeding and hard winters drove much of this series, and no two-species model has them. The
output shows how such a misfit is reported, and how little the forecasts gain over assuming no change.
"""

from common import present, tidy

import jaxeco as je


def main() -> None:
    counts, model = tidy("isle_royale_wolf_moose"), je.models.lotka_volterra()
    observe = {"prey": "moose", "predator": "wolves"}
    smooth = je.fit(model, counts, observe=observe)
    present("isle_royale_deterministic", smooth)
    noisy = je.fit(model, counts, observe=observe, process_noise=True)
    both = {"deterministic": smooth, "process noise": noisy}
    present("isle_royale", noisy, forecasts=je.compare(both, method="forecast", origins=20))


if __name__ == "__main__":
    main()
