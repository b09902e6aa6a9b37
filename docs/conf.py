"""Settings of ``sphinx-build -W docs <folder>``, which needs no network."""

import grouppanel

project, release = "grouppanel", grouppanel.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
templates_path = exclude_patterns = ["_templates"]
default_role = "py:obj"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # as a repository's viewer makes them

autodoc_typehints = "none"  # the docstrings give the types in plain words
numpydoc_class_members_toctree = False
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_copyright = html_show_sourcelink = False
html_sidebars: dict[str, list[str]] = {"index": [], "tutorial/index": []}
html_theme_options = {"show_toc_level": 2}
