"""Verdicts of permanence and persistence on 200 generated communities, against SciPy from 200 starts."""

import argparse
import sys
import warnings

import pandas as pd
from generated.communities import KINDS, judged

import jaxeco as je

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=200, help="the first seed")
    parser.add_argument("--each", type=int, default=20, help="communities of each kind")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", je.JaxecoWarning)
    rows = []
    for name in KINDS:
        rows += [judged(name, seed) for seed in range(chosen.first, chosen.first + chosen.each)]
        print(name, "done", flush=True)
    found = pd.DataFrame(rows)
    for verdict in ("permanent", "persistent"):
        print(pd.crosstab(found["kind"], found[verdict].map(str), margins=True), end="\n\n")
    has_verdict = found["permanent"].notna() | found["persistent"].notna()
    print(f"{has_verdict.mean():.1%} have a verdict. Refuted:\n{found[found['refuted']]}")
    sys.exit(0 if has_verdict.mean() >= 0.8 and not found["refuted"].any() else "A target was missed.")
