"""How often each diagnostic fires where the model is true, and where it has the defect that it names."""

import argparse
import sys
import time
import warnings
from collections import Counter

from generated.alarms import DEFECTIVE, SOUND, Study, raised

import jaxeco as je
from jaxeco.core.results.diagnostics import Code

MOST_FALSE = 0.05


def fired(name: str, study: Study, seeds: range) -> Counter[Code]:
    began, found = time.monotonic(), Counter(code for seed in seeds for code in raised(study, seed))
    told = ", ".join(f"{code} {count}" for code, count in found.items())
    print(f"{name}, of {len(seeds)} in {time.monotonic() - began:.0f} s: {told}", flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the studies' names; by default, all")
    parser.add_argument("--first", type=int, default=2000, help="the first seed")
    parser.add_argument("--share", type=float, default=1, help="of each study's usual number of seeds")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", je.JaxecoWarning)
    false, true = {code: [] for code in Code}, dict.fromkeys(Code, "")
    for name, study in (SOUND | DEFECTIVE).items():
        if not chosen.names or any(part in name for part in chosen.names):
            seeds = range(chosen.first, chosen.first + max(2, round(chosen.share * study.size)))
            found = fired(name, study, seeds)
            for code in study.codes:
                if name in SOUND:
                    false[code].append((found[code], len(seeds)))
                else:
                    true[code] = f"{found[code]} of {len(seeds)} | {name}"
    worst = 0.0
    for code, tallies in false.items():
        count, size = max(tallies, key=lambda tally: (tally[0] / tally[1], tally[1]), default=(0, 1))
        worst = max(worst, count / size)
        print(f"| `{code}` | {count} of {size} | {true[code]} |")
    sys.exit(0 if worst <= MOST_FALSE else "A target was missed.")
