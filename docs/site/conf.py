"""Settings of the site that `make docs` builds. Neither the build nor the site needs a network."""

import os
import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "upsell-mdp"
release = metadata.version(project)
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "api_pages",
    "mathml",
    "plain_markdown",
]
exclude_patterns = ["site", ".ipynb_checkpoints"]
highlight_language = "text"
smartquotes_action = "D"  # dashes only, since quoted names get copied into code

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 6
myst_dmath_allow_space = False  # so that "$5 or $10" is money
myst_dmath_allow_digits = False
myst_dmath_double_inline = True

nb_execution_mode = "off"  # the tests run them, and `make notebooks` refreshes their results
nb_merge_streams = True
os.environ["IPYKERNEL_CELL_NAME"] = "cell"  # in warnings, in place of a temporary path
os.environ.pop("MPLBACKEND", None)  # so that figures show

default_role = "py:obj"
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say in words what each argument takes
autosummary_generate = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_numpy_docstring = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
copybutton_exclude = ".linenos, .gp"
