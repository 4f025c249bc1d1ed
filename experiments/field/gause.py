"""Gause's Paramecium: two monocultures and their mixture in one fit (Gause 1934)."""

from common import present, tidy

import jaxeco as je


def main() -> None:
    counts = tidy("gause_competition_volume")
    observe = {"species1": "caudatum", "species2": "aurelia"}
    model = je.models.competition()
    present("gause", je.fit(model, counts, observe=observe, noise="normal", pool_noise=True))


if __name__ == "__main__":
    main()
