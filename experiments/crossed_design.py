"""Poisson counts with effects of sites and of years, against lme4's glmer. It needs R with lme4."""

import json
import subprocess
import sys

import numpy as np
from generated.mixed import fit_visits, visits

LME4 = """
suppressMessages(library(lme4))
table <- read.csv(file("stdin"))
fit <- glmer(x ~ I(year - 2000) + (1 | site) + (1 | year), table, poisson, glmerControl(tolPwrss = 1e-12))
spreads <- sqrt(unlist(VarCorr(fit))[c("site", "year")])
found <- c(logLik(fit), fixef(fit)[2], exp(fixef(fit)[1]), spreads, sqrt(vcov(fit)[2, 2]))
cat("[", paste(format(found, digits = 10), collapse = ","), "]")
"""
NAMES = ["r", "x_0", "x_0_sd_site", "q_sd_year"]


def agrees(sites: int, years: int, seed: int) -> bool:
    frame = visits(sites, years, seed)
    done = subprocess.run(
        ["Rscript", "-e", LME4], input=frame.to_csv(index=False), capture_output=True, text=True, check=True
    )
    (log, *theirs, error), fit = json.loads(done.stdout), fit_visits(frame)
    misses = [
        (fit.estimates[name] - value) / fit.std_errors[name]
        for name, value in zip(NAMES, theirs, strict=True)
    ]
    print(
        f"{sites} sites, {years} years: lme4 has {log:.4f} at {np.round(theirs, 5)}.",
        f"Ours has {fit.log_likelihood:.4f}, and is off by {np.round(misses, 4)} standard errors.",
        f"Those of r are {error:.5f} and {fit.std_errors['r']:.5f}.",
        flush=True,
    )
    return abs(fit.log_likelihood - log) < 0.01 and np.abs(misses).max() < 0.05


if __name__ == "__main__":
    passed = [agrees(*design) for design in ((15, 10, 0), (40, 20, 1), (200, 25, 2))]
    sys.exit(0 if all(passed) else "A target was missed.")
