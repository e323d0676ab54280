"""How Sphinx builds the site. The pages are plain Markdown, which also reads well without it."""

import importlib
import re
import shutil

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

import pagnn_lightning

project = "pagnn-lightning"
release = pagnn_lightning.__version__
root_doc = "README"
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # The tests run the notebooks.
# A study's tables have headings of the third level alone, and are in no table of contents.
suppress_warnings = ["myst.header", "toc.not_included"]

autodoc_default_options = {"members": True, "imported-members": True, "show-inheritance": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
add_module_names = False
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_math_renderer = "mathml"

PUBLIC_MODULES = ["", ".radio", ".solvers", ".policies", ".data", ".tasks"]


def add_contents(app, page, source):
    """Make the sidebar from the first page, which lists all others under their parts' headings."""
    if page != root_doc:
        return
    for part in source[0].split("\n## ")[1:]:
        caption = part.partition("\n")[0]
        pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\)", part, re.MULTILINE))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def check_public_names(app, environment):
    """Each public name must have an entry, and a docstring of its own for that."""
    entries = environment.domains["py"].objects
    for suffix in PUBLIC_MODULES:
        module = importlib.import_module(f"pagnn_lightning{suffix}")
        for name in module.__all__:
            if f"{module.__name__}.{name}" not in entries or not getattr(module, name).__doc__:
                logging.getLogger(__name__).warning(f"{module.__name__}.{name} has no entry.")


def write_equation(writer, node):
    """As MathML, which a browser draws without a script from another site."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    if display == "block":
        mathml = f'<div class="math">{mathml}</div>'
    writer.body.append(mathml)
    raise nodes.SkipNode


def add_index(app, error):
    """The first page is a README, so that the repository shows it. A server looks for an index."""
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("build-finished", add_index)
    app.connect("source-read", add_contents)
    app.connect("env-check-consistency", check_public_names)
    app.add_html_math_renderer("mathml", (write_equation, None), (write_equation, None))
