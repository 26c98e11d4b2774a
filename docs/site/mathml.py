"""Equations as MathML, made at build time, so that a page needs no script or font to show them."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from sphinx.writers.html5 import HTML5Translator


def _typeset(node: nodes.Element, display: str) -> str:
    # The converter knows `aligned`, which GitHub needs, only under this other name.
    latex = node.astext().replace("{aligned}", "{align*}")
    if display == "block":
        latex = re.sub(r"\\(sum|prod|max|min)(?=_)", r"\\\1\\limits", latex)
    markup = re.sub(r">\\([{}])<", r">\1<", convert(latex, display=display))  # as in \Big\{
    markup = markup.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")  # \sim is a relation
    if unknown := re.search(r">(\\[^<]+)<", markup):
        getLogger(__name__).warning(f"cannot typeset {unknown[1]}", location=node)
    return markup


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_typeset(node, "inline"))
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="equation">{_typeset(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
