"""The site that `make docs` builds. Its sources are the README, docs/ and notebooks/, in place."""

import shutil
from pathlib import Path

import ssm_ppl

project, release = "ssm-ppl", ssm_ppl.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.md", "notebooks/*.ipynb"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them, and their outputs are committed
nb_merge_streams = True

default_role = "literal"
autodoc_typehints = "none"  # nearly all are arrays, whose shapes the docstrings give
autodoc_member_order = "bysource"
napoleon_use_rtype = False

# Browsers set MathML by themselves, so the site needs nothing from the network.
katex_options = 'output: "mathml",'
katex_css_path = "site.css"

html_theme, html_title = "furo", project
html_static_path = ["_static"]
html_show_copyright = html_copy_source = False

CONTENTS = {
    "Learn": ["tutorials", "concepts", "migrating"],
    "Models": ["models", "zoo", "structural", "forecasting", "volatility", "calendars", "regimes"],
    "Workflow": [
        "data",
        "engines",
        "results",
        "figures",
        "identifiability",
        "saving",
        "limits",
        "troubleshooting",
    ],
    "Reference": [
        "api",
        "reference/index",
        "performance",
        "calibration",
        "architecture",
        "contributing",
    ],
}
# These would show as stray blocks where the pages are read as plain Markdown.
TREES = {
    root_doc: {caption: [f"docs/{page}" for page in pages] for caption, pages in CONTENTS.items()},
    "docs/tutorials": {"": ["../notebooks/*"]},
    "docs/reference/index": {
        "": [
            "fitting",
            "fit",
            "distributions",
            "handlers",
            "priors",
            "zoo",
            "components",
            "engines",
            "plots",
            "datasets",
        ]
    },
}


def add_trees(app, page, source):
    for caption, entries in TREES.get(page, {}).items():
        options = [":hidden:", ":glob:", *[f":caption: {caption}"] * bool(caption)]
        source[0] += "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def add_front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_trees)
    app.connect("build-finished", add_front_page)
