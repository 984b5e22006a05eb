"""Sphinx's settings for the site that build_site.py makes."""

from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import sarflow

project = "sarflow"
release = sarflow.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False  # so that two shell variables in a line are no formula
myst_heading_anchors = 3
myst_fence_as_directive = ["math"]  # which GitHub typesets too
default_role = "code"
autodoc_typehints = "none"
napoleon_use_rtype = False
smartquotes = False  # they would turn the dashes of an option into one
html_theme = "furo"
html_title = f"sarflow {release}"
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False


def typeset(writer: HTML5Translator, formula: nodes.Element) -> None:
    """As MathML, which a browser shows with no script and no network."""
    is_block = isinstance(formula, nodes.math_block)
    markup = tex2mathml(formula.astext(), as_block=is_block)
    writer.body.append(f'<div class="math" style="margin: .6em 0">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def keep_bars(*arguments: Any) -> None:
    """In our docstrings |x| is a magnitude, which reStructuredText would take for markup."""
    lines = arguments[-1]
    lines[:] = [line if line.lstrip().startswith(">>>") else line.replace("|", r"\|") for line in lines]


def setup(application: Sphinx) -> None:
    application.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    application.connect("autodoc-process-docstring", keep_bars)
