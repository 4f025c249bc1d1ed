"""Nicholson's first blowfly population, with the delay free (Nicholson 1957). The literature uses 14 days."""

from common import present, tidy

import jaxeco as je


def main() -> None:
    counts = tidy("nicholson_blowflies_pop1")
    model = je.models.nicholson_blowflies().replace(tau=8.0)  # The start gives no hint of the answer.
    fit = je.fit(model, counts, observe={"adults": "count"}, history=24, starts=96)
    present("blowflies", fit)
    print(
        f"The delay is {fit.estimates['tau']:.2f} days (standard error {fit.std_errors['tau']:.2f}), "
        "against 14."
    )


if __name__ == "__main__":
    main()
