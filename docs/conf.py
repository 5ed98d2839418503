"""How `make docs` builds the site. The pages stay plain Markdown, and `tools/` adds what a site needs."""

import sys
from pathlib import Path

import nessfp

sys.path.insert(0, str(Path(__file__).parent / "tools"))

project = "nessfp"
release = nessfp.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "site_pages",
    "site_reference",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes only
default_role = "code"

add_module_names = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
autosummary_generate = False
napoleon_attr_annotations = False  # or an attribute's type would pass for that of the parameter
napoleon_google_docstring = False
napoleon_attr_annotations = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"nessfp {release}"
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # a browser cannot fetch the excerpts from files
html_static_path = ["tools/site.css"]
html_css_files = ["site.css"]
