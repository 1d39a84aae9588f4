"""Sphinx configuration."""

import arviz_nksd

project = "arviz_nksd"
author = "The arviz_nksd developers"
copyright = f"2026, {author}"
release = arviz_nksd.__version__

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.mathjax"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme = "pydata_sphinx_theme"
html_theme_options = {"header_links_before_dropdown": 4}
html_sidebars = {"**": []}
