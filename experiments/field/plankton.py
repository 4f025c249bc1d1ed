"""Plankton of West Long Lake (Ives et al. 2003): a Gompertz community with correlated process noise."""

from pathlib import Path

from common import present, tidy

import jaxeco as je

MODEL = Path(__file__).with_suffix(".toml")
SIGMAS = {"large_phyto": 0.2, "small_phyto": 0.2, "daphnia": 0.4, "other_zoo": 0.4}


def fit(counts: je.Counts) -> je.Fit:
    fixed = {f"sigma_N[{name}]": sigma for name, sigma in SIGMAS.items()}
    return je.fit(MODEL, counts, fixed=fixed, process_noise=True, correlation=True)


def main() -> None:
    present("plankton", fit(tidy("ives_west_long_lake")))


if __name__ == "__main__":
    main()
