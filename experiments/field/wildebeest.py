"""Serengeti wildebeest, driven by dry-season rain and poaching (Hilborn and Mangel 1997)."""

from typing import Any

import numpy as np
from common import present, tidy

import jaxeco as je


def step(t: Any, n: Any, p: Any) -> dict[str, Any]:
    """Logistic growth to a capacity in proportion to the year's rain, less the catch."""
    return {"abundance": n.abundance * (1 + p.r * (1 - n.abundance / (p.k * p.rain))) - p.catch}


def main() -> None:
    model = je.Map(
        step, {"abundance": 0.3}, {"r": 0.1, "k": 1.0}, covariates=["rain", "catch"], name="wildebeest"
    )
    fit = je.fit(model, tidy("serengeti_wildebeest"), observe={"abundance": je.Observed(se="abundance_se")})
    rain = float(np.mean(fit.data["rain"]))
    forecast = fit.predict(until=2010, covariates={"rain": rain, "catch": 0.08})
    outlook = fit.stability(change={"rain": rain, "catch": 0.04})
    present(
        "wildebeest", fit, **{"with the catch doubled": forecast, "at mean rain and today's catch": outlook}
    )


if __name__ == "__main__":
    main()
