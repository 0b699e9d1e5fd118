"""Sphinx's settings, for `make docs`."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

project = "pointmass"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "pointmass", False
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
# Browsers draw MathML themselves. Sphinx's default, MathJax, would be fetched from another host.
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["formulas.css"]
autodoc_member_order, autodoc_typehints = "bysource", "none"
# The usual styles cannot give several names one entry.
napoleon_use_param, napoleon_use_rtype, napoleon_custom_sections = False, False, [("Attributes", "params_style")]
default_role = "literal"


def write_inline_formula(page: HTML5Translator, formula: nodes.math) -> None:
    page.body.append(convert(formula.astext()))
    raise nodes.SkipNode


def write_displayed_formula(page: HTML5Translator, formula: nodes.math_block) -> None:
    page.body.append(f'<div class="math"><p>{convert(formula.astext(), display="block")}</p></div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_inline_formula, None), (write_displayed_formula, None))
