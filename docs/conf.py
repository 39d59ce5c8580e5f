"""Build the manual as a site, from the top folder: ``sphinx-build -W -c docs . build/site``."""

import html
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import pwl_numba

project, release = "pwl_numba", pwl_numba.__version__
copyright = "2026, the pwl_numba maintainers"
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]

# The sources are the repository's own files, so that one set of links serves both.
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "notebooks/*"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # CI runs the notebooks itself

default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
html_show_sourcelink = False

CONTENTS = {
    "Getting started": "install which conventions ../notebooks/README",
    "Tasks": "compression confidence large-data joint fitting hermite distribution aggregation "
    "copulas reinsurance capital simulation models command-line",
    "Reference": "api reference/* guarantee tables format limits performance ../CHANGELOG",
    "Internals": "method papers contributing",
}


def add_contents(_app, name, source):
    """Add the site's navigation here, so that the Markdown holds nothing that only Sphinx reads."""
    trees = {
        "README": {k: [f"docs/{page}" for page in v.split()] for k, v in CONTENTS.items()},
        "notebooks/README": {"": ["[0-9]*"]},
    }
    for caption, pages in trees.get(name, {}).items():
        options = [":hidden:", ":glob:", f":caption: {caption}"][: 3 if caption else 2]
        source[0] += "\n".join(["\n\n```{toctree}", *options, *pages, "```\n"])


def write_formula(writer, node):
    """Write MathML, which browsers draw with no script to fetch."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    formula = convert(node.astext(), display=display)
    writer.body.append(
        formula.replace("<math ", '<math style="padding: 0.6em 0" ', display == "block")
    )
    raise nodes.SkipNode


def write_index(app, _error):
    """Lead from the site's address to its first page."""
    target = html.escape(f"{root_doc}.html")
    Path(app.outdir, "index.html").write_text(f'<meta http-equiv="refresh" content="0; {target}">')


def setup(app):
    """Register the hooks above."""
    app.connect("source-read", add_contents)
    app.connect("build-finished", write_index)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
