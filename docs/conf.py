"""Sphinx's settings for `make docs`.

The source folder is the top of the repository, so that a relative link to a notebook or to the
changelog is the same on the site as in the repository.
"""

import sys
from pathlib import Path

import fs_keras

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "fs_keras"
release = fs_keras.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "site_contents",
    "site_formulas",
    "site_reference",
]

root_doc = "docs/index"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "benchmarks/README.md",
    "data/README.md",
    "docs/**",
    "notebooks/*",
]
exclude_patterns = [".*", "**/.*", "build", "docs/_site"]

myst_enable_extensions = ["dollarmath"]
# A dollar sign beside a space or a digit is money, and not the edge of a formula.
myst_dmath_allow_digits = myst_dmath_allow_space = False
myst_heading_anchors = 4
nb_execution_mode = "off"
smartquotes = False  # they would turn the two hyphens of a flag into a dash

autodoc_typehints = "none"
autodoc_preserve_defaults = True
toc_object_entries_show_parents = "hide"

html_title = f"fs_keras {release}"
html_theme = "pydata_sphinx_theme"
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False
html_show_search_summary = False  # a browser cannot fetch the excerpts of a site read from disk
templates_path = ["_site/templates"]
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_sidebars = {"**": ["contents.html"]}
html_context = {"default_mode": "auto"}
html_theme_options = {
    "navbar_center": [],
    "secondary_sidebar_items": ["page-toc"],
    "show_toc_level": 2,
    "footer_start": [],
    "footer_end": [],
}
