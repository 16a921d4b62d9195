"""Sphinx's settings. docs/contributing.md has the command that builds the site."""

import re
import shutil
from pathlib import Path

import cvcistats

DOCS = Path(__file__).parent

project = "cvcistats"
author = "The cvcistats developers"
copyright = f"2026, {author}"
release = cvcistats.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # so that mathematics needs no network
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = False  # earnings are in dollars
myst_heading_anchors = 3
smartquotes = False  # quoted options must survive being copied

autodoc_typehints = "none"  # the docstrings give the types in words
default_role = "py:obj"
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False

html_title = f"{project} {release}"
html_theme = "pydata_sphinx_theme"
html_theme_options = {"header_links_before_dropdown": 6, "footer_end": []}
html_sidebars = {"index": [], "contributing": []}
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_sourcelink = False


def copy_vignettes(app):
    """Sphinx reads nothing outside this folder, and the vignettes' pages lie by their scripts."""
    shutil.rmtree(DOCS / "vignettes", ignore_errors=True)
    caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(DOCS.parent / "vignettes", DOCS / "vignettes", ignore=caches)


def relink(app, page, source):
    """Turn links that work in the repository into links that work in the site."""
    text = re.sub(r"\]\((\.\./)+vignettes/", "](/vignettes/", source[0])
    text = text.replace("](../docs/", "](/")
    source[0] = re.sub(r"\]\([\w./]*api\.md#cvcistats", "](#cvcistats", text)


def setup(app):
    app.connect("builder-inited", copy_vignettes)
    app.connect("source-read", relink)
