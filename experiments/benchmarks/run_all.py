"""Run every benchmark, each in a fresh process, on whatever device JAX finds. It prints a Markdown table."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    subprocess.run([sys.executable, "-m", "jaxeco", "devices"], check=True)
    print("\n| work | result | detail |\n|---|---|---|", flush=True)
    names = sys.argv[1:] or [
        "batches",
        "delays",
        "patches",
        "sampling",
        "fitting",
        "tmb",
        "gradients",
        "libraries",
        "continuation",
        "particles",
        "analysis_times",
        "start_up",
        "sliders",
    ]
    failed = [
        name
        for name in names
        if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")]).returncode
    ]
    sys.exit(
        f"Failed: {', '.join(failed)}. The peers come with pip install '.[benchmarks]'." if failed else 0
    )
