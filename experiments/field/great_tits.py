"""Great tits in Wytham Wood: logistic growth with Poisson counts (McCleery and Perrins 1991)."""

from common import present, tidy

import jaxeco as je


def main() -> None:
    counts, model = tidy("parus_major"), je.models.logistic()
    options = {"observe": {"population": "pop"}, "noise": "poisson"}
    smooth = je.fit(model, counts, **options)
    present("great_tits_deterministic", smooth)
    noisy = je.fit(model, counts, process_noise=True, **options)
    forecast = noisy.predict(until=2000)
    extras = {"profiles": noisy.profile(), "forecast": forecast, "risk": forecast.risk(120)}
    present(
        "great_tits",
        noisy,
        **extras,
        comparison=je.compare({"deterministic": smooth, "process noise": noisy}),
    )
    # pomp writes the noise as an Ito equation for N, in which r and K are both larger by this factor.
    factor = 1 + noisy.estimates["process_population"] ** 2 / (2 * noisy.estimates["r"])
    print(
        f"In pomp's convention K is {factor * noisy.estimates['K']:.0f}, against its estimate of about 210."
    )


if __name__ == "__main__":
    main()
