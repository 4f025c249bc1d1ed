"""Draw the manual's pictures, by running the Python examples of the pages that show them."""

import re
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

ROOT = Path(__file__).parents[1].resolve()
BLOCK = re.compile(r"^```(\w+)(?: title=\"([^\"]+)\")?\n(.*?)^```", re.MULTILINE | re.DOTALL)


def main() -> None:
    for page in ("README.md", "docs/tutorial.md", "docs/gallery.md"):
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
