"""A Sphinx extension that makes the README the front page, with a table of contents.

Every page is listed. The README's two tables under the heading "Pages" separate the guide from the
reference, and its links set the order. A page that it does not link to comes last.
"""

import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx

CAPTION = re.compile(r"([\w/]+\.py: [\w.]+( and )?)+")


def links(text: str) -> list[str]:
    return re.findall(r"\]\(([^)#]+)", text)


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    if name != app.config.root_doc:
        return
    root, listing = Path(app.srcdir), source[0].split("\n## Pages")[-1]

    def pages(pattern: str) -> list[str]:
        found = sorted(page.relative_to(root).as_posix() for page in root.glob(pattern))
        return list(dict.fromkeys([*(link for link in links(listing) if link in found), *found]))

    guide = links(listing.partition("\n| Reference |")[0])
    reference = [page for page in pages("docs/*.md") if page not in guide]
    sections = {
        "Walkthroughs": pages("vignettes/*.md"),
        "Guide": guide,
        "Reference": [*reference, "data/README.md", "docs/api/index.rst"],
    }
    for caption, listed in sections.items():
        lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", *listed, "```", ""]
        source[0] += "\n".join(lines)


def reread_every_page(app: Sphinx, *_: object) -> list[str]:
    """Each page shows the contents, which may have changed since the last build."""
    return list(app.env.found_docs)


def mark_captions(app: Sphinx, tree: nodes.document) -> None:
    """A paragraph that only names the function of an equation is styled as its caption."""
    for paragraph in tree.findall(nodes.paragraph):
        if CAPTION.fullmatch(paragraph.astext()) and isinstance(paragraph.parent, nodes.section):
            paragraph["classes"].append("computed-by")


def write_index(app: Sphinx, error: Exception | None) -> None:
    front = Path(app.outdir) / f"{app.config.root_doc}.html"
    if error is None and front.exists():
        shutil.copy(front, front.with_name("index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("env-get-outdated", reread_every_page)
    app.connect("doctree-read", mark_captions)
    app.connect("build-finished", write_index)
