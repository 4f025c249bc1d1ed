"""Four replicate flour beetle cultures under the LPA model (Desharnais 1979; Dennis et al. 1995)."""

from common import present, tidy

import jaxeco as je


def main() -> None:
    counts, model = tidy("flour_beetle_lpa"), je.models.flour_beetle_lpa()
    # Every culture began with the same known numbers, which are the catalogue's initial values.
    options = {"noise": "poisson", "fixed": ["larvae_0", "pupae_0", "adults_0"]}
    present("flour_beetles_deterministic", je.fit(model, counts, **options))
    present("flour_beetles", je.fit(model, counts, process_noise=True, **options))


if __name__ == "__main__":
    main()
