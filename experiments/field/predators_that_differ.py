"""Attack rates and handling times that differ between 49 fish, from the trials of Schröder et al. (2016)."""

from typing import Any

from common import present, tidy
from feeding_trials import rates

import jaxeco as je

FEEDING = je.ODE(rates, {"prey": 10}, {"a": 0.5, "h": 0.03}, name="feeding")
STUDY: dict[str, Any] = {
    "observe": {"eaten": je.Observed(of="offered - prey", noise="binomial", trials="offered")},
    "fixed": {"prey_0": "offered"},
    "start": 0,
}
BY_FISH = {"a": "(1 | fish)", "h": "(1 | fish)"}
WITH_SIZE = {"a": "size + (1 | fish)", "h": "(1 | fish)"}
CORRELATED = {"a": "(1 | p | fish)", "h": "(1 | p | fish)"}


def main() -> None:
    trials = tidy("schroeder_feeding_trials")
    fits = {
        "by fish": je.fit(FEEDING, trials, effects=BY_FISH, **STUDY),
        "with size": je.fit(FEEDING, trials, effects=WITH_SIZE, **STUDY),
    }
    present("predators that differ", fits["with size"], comparison=je.compare(fits))
    present("their posterior", je.sample(FEEDING, trials, effects=CORRELATED, **STUDY))


if __name__ == "__main__":
    main()
