"""Sphinx's settings. The source folder is the checkout, so the pages' links work in both places.

sphinx-build -W -c docs/site . build/site
"""

import sys
from pathlib import Path

import hiercred

sys.path.insert(0, str(Path(__file__).parent))

project, release = "hiercred", hiercred.__version__
root_doc = "README"
include_patterns = ["README.md", "data/README.md", "docs/*.md", "docs/api/*", "vignettes/*.md"]
exclude_patterns = [".*", "build"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # the site carries MathJax, so it needs no network
    "contents",
    "interface",
    "sample",
]

# Markdown as GitHub reads it: ```math blocks, $inline$ mathematics, and links to headings.
myst_fence_as_directive = ["math"]
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes only: docstrings quote arguments, which readers copy

default_role = "py:obj"  # `glmc` in a docstring is a link
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
add_module_names = False
autosummary_generate = False
napoleon_google_docstring = napoleon_use_param = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"hiercred {release}"
html_css_files = ["site.css"]
html_static_path = ["site.css"]
html_copy_source = html_show_copyright = False
