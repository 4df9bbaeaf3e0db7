"""Turn formulas into MathML while the site is built, so that they need no script or network."""

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.util import logging

# Search excerpts are the page's text, where a TeX annotation would repeat each formula.
converter = LatexToMathML(annotation=False, fancy_error=False)


def visit(translator, node):
    block = isinstance(node, nodes.math_block)
    try:
        markup = converter.convert_with_local_state(node.astext(), displaystyle=block)
    except LatexError as error:
        logging.getLogger(__name__).warning("Cannot typeset a formula: %s", error, location=node)
        markup = f"<code>{translator.encode(node.astext())}</code>"
    translator.body.append(f'<div class="math">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
    return {"parallel_read_safe": True}
