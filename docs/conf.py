"""The manual's settings for Sphinx. `make docs` builds it."""

import os
import sys
from pathlib import Path

import jdiff

sys.path.insert(0, str(Path(__file__).parent / "_tools"))

project = "jdiff"
release = jdiff.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinxarg.ext",
    "running_examples",
    "public_members",
    "offline_formulas",
]
exclude_patterns = ["_tools", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_excludepatterns = ["*.ipynb", "guides/*"] if os.environ.get("JDIFF_TUTORIALS") == "0" else []
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 1800
nb_merge_streams = True

# Docstrings put code between single backticks.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = "jdiff"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
