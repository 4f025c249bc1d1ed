"""A hook for MkDocs: the pages that live outside this folder, and one made from the docstrings."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import jaxeco

ROOT = Path(__file__).parents[1]
PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "data/README.md": "bundled-data.md",
    "experiments/README.md": "experiments.md",
}
SOURCES = {page: source for source, page in PAGES.items()}
LINK = re.compile(r"(?<=\]\()[^)#:]+\.(?:md|png)(?=[)#])")


def _functions() -> str:
    """Of a class's attributes, only those that the manual shows, since only those are public."""
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    shown = "|".join(sorted(set(re.findall(r"\.([a-z]\w*)", manual))))
    parts = ["# Functions and classes", "After `import jaxeco as je`, each is `je.NAME`."]
    for name, home in sorted(jaxeco._homes().items(), key=lambda pair: pair[0].casefold()):
        options = f"\n    options:\n      filters: ['^({shown})$']" * name[0].isupper()
        parts.append(f"::: {home}.{name}{options}")
    return "\n\n".join(parts)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in PAGES.items():
        files.append(File.generated(config, page, content=(ROOT / source).read_text(encoding="utf-8")))
    files.append(File.generated(config, "functions.md", content=_functions()))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Lead each link from the file that it names to that file's place in the site."""
    own = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(own, f"docs/{own}"))

    def relinked(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[0]))
        return posixpath.relpath(
            PAGES.get(target, target.removeprefix("docs/")), posixpath.dirname(own) or "."
        )

    return LINK.sub(relinked, markdown)
