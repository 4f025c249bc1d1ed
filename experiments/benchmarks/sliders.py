"""How long `jaxeco explore` takes from a slider's move to the finished picture, measured in Chromium."""

import shutil

import numpy as np
from playwright.sync_api import sync_playwright
from timing import row

import jaxeco as je
from jaxeco.report.explore.scene import Scene
from jaxeco.report.explore.server import serving

# The run, the phase portrait and the equilibria are all in place, and the browser has painted them.
MOVE = """async ([index, notch]) => {
  const slider = document.querySelectorAll("input[type=range]")[index];
  const drawn = new Promise((done) => document.addEventListener("drawn", done, { once: true }));
  const began = performance.now();
  slider.value = notch;
  slider.dispatchEvent(new Event("input"));
  await drawn;
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  return performance.now() - began;
}"""
MODELS = (
    "hastings_powell",
    "holling_scavenger",
    "intraguild_predation",
    "discrete_scavenger",
    "delayed_scavenger",
)


def main() -> None:
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        for name in MODELS:
            scene, rng = Scene(getattr(je.models, name)(), {}), np.random.default_rng(0)
            with serving(scene) as address:
                page.goto(address)
                page.wait_for_selector("#equilibria table", timeout=120_000)
                times = []
                for index in rng.integers(len(scene.sliders) - 1, size=60).tolist():
                    start = int(page.locator("input[type=range]").nth(index).input_value())
                    notch = start + int(rng.integers(5, 60)) * (1 if start < 500 else -1)
                    times += [page.evaluate(MOVE, [index, own]) for own in (notch, start)]
            row(
                f"a slider of {name}",
                f"{np.median(times):.0f} ms",
                f"95% within {np.quantile(times, 0.95):.0f} ms",
            )


if __name__ == "__main__":
    main()
