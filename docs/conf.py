"""Sphinx's settings, for `make docs`."""

project = "pointmass"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "pointmass", False
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
# The usual styles cannot give several names one entry.
napoleon_use_param, napoleon_use_rtype, napoleon_custom_sections = False, False, [("Attributes", "params_style")]
default_role = "literal"
