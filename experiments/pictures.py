"""Draw the manual's pictures, by running the Python examples of the pages that show them."""

import re
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

ROOT = Path(__file__).parents[1].resolve()
BLOCK = re.compile(r"^```(\w+)(?: title=\"([^\"]+)\")?\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    "README.md",
    *(f"docs/{name}.md" for name in ("tutorial", "gallery", "learning", "deciding")),
    *(f"docs/studies/{name}.md" for name in ("stock", "trials", "epidemic", "jars")),
    *(f"docs/studies/{name}.md" for name in ("stages", "community", "patches")),
]


def sliders() -> None:
    from playwright.sync_api import sync_playwright

    import jaxeco as je
    from jaxeco.report.explore.scene import Scene
    from jaxeco.report.explore.server import serving

    observe = {"prey": "hare", "predator": "lynx"}
    scene = Scene.with_counts(
        je.models.lotka_volterra(), je.datasets.load("lynx_hare"), {"observe": observe}, {}, {}
    )
    with sync_playwright() as driver, serving(scene) as address:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1200, "height": 660})
        page.goto(address)
        for ready in ("#equilibria table", "#plots:not(.stale)"):
            page.wait_for_selector(ready)
        page.screenshot(path=ROOT / "docs" / "pictures" / "explore.png", animations="disabled")


def main() -> None:
    sliders()
    for page in PAGES:
        text, namespace = (ROOT / page).read_text(encoding="utf-8"), {}
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            for language, title, code in BLOCK.findall(text):
                if title:
                    Path(title).write_text(code, encoding="utf-8")
                elif language == "python":
                    exec(code, namespace)
            for name in re.findall(r"pictures/(\w+\.png)", text):
                shutil.copy(name, ROOT / "docs" / "pictures" / name)


if __name__ == "__main__":
    main()
