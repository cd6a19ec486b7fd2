"""A Sphinx extension that makes the README the front page, with a table of contents.

Every page is listed: in the order of the links under the README's heading "Pages", then the rest.
"""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

SECTIONS = {
    "Walkthroughs": ["vignettes/*.md"],
    "Manual": ["docs/*.md", "data/README.md"],
    "Docstrings": ["docs/api/index.rst"],
}


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    if name != app.config.root_doc:
        return
    root = Path(app.srcdir)
    links = re.findall(r"\]\(([^)#]+)", source[0].split("\n## Pages")[-1])
    for caption, patterns in SECTIONS.items():
        pages = {page.relative_to(root).as_posix() for p in patterns for page in root.glob(p)}
        ordered = dict.fromkeys([*(link for link in links if link in pages), *sorted(pages)])
        lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", *ordered, "```", ""]
        source[0] += "\n".join(lines)


def reread_every_page(app: Sphinx, *_: object) -> list[str]:
    """Each page shows the contents, which may have changed since the last build."""
    return list(app.env.found_docs)


def write_index(app: Sphinx, error: Exception | None) -> None:
    front = Path(app.outdir) / f"{app.config.root_doc}.html"
    if error is None and front.exists():
        shutil.copy(front, front.with_name("index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("env-get-outdated", reread_every_page)
    app.connect("build-finished", write_index)
