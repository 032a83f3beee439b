"""Sphinx settings. The vignettes are copied in, and run as notebooks."""

import shutil
from pathlib import Path

import jcltmle

project, release = "jcltmle", jcltmle.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "conf.py", "refresh.py", "jupyter_execute"]
html_theme, html_title, html_show_copyright = "furo", project, False
html_static_path, html_css_files = ["_static"], ["notebooks.css"]

myst_heading_anchors = 3
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 900, True
nb_execution_in_temp = True

autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar, napoleon_use_rtype = True, False
napoleon_use_param = False  # parameters that share a description stay on one line
smartquotes = False  # so that option values can be pasted into code

here = Path(__file__).parent
shutil.copytree(here.parent / "vignettes", here / "vignettes", dirs_exist_ok=True)
