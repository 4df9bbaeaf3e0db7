"""Sphinx settings. The site builds without a network."""

import doctest
import sys
from pathlib import Path

import matplotlib

import sparsehinf

matplotlib.use("Agg")
sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "sparsehinf"
release = version = sparsehinf.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
    "keywords",
    "mathml",
    "notebooks",
]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # tutorials/refresh.py stores the outputs

# In a docstring, `name` links to the object of that name if there is one, and is code otherwise.
default_role = "py:obj"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False  # or parameters that share a description each repeat it
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

# Sphinx would otherwise ignore the text of error messages.
doctest_default_flags = doctest.ELLIPSIS | doctest.DONT_ACCEPT_TRUE_FOR_1

html_theme = "furo"
html_title = f"sparsehinf {release}"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["site.css"]
