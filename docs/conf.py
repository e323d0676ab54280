"""How Sphinx builds the site. The pages are plain Markdown, which also reads well without it."""

import dataclasses
import importlib
import inspect
import re
import shutil

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.pycode import ModuleAnalyzer
from sphinx.util import logging

import pagnn_lightning
from pagnn_lightning.policies.sizing import FROM_DATA, SIZES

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

# Members that only the package itself uses. Others are marked with ``:meta private:``.
INTERNAL_MEMBERS = """
    adapter, after_receiving, average, before_sending, fixed_batch_size, fixed_set, largest_batch,
    loaded_parts, pass_batches, predictor_class, require_axes, restart_with, suggest_batch_size,
    training_batch, training_stream, usual_data, varies_size, weights_to_load
"""
autodoc_default_options = {
    "members": True,
    "imported-members": True,
    "show-inheritance": True,
    "exclude-members": INTERNAL_MEMBERS,
}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
add_module_names = False
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_math_renderer = "mathml"

PUBLIC_MODULES = [
    importlib.import_module(f"pagnn_lightning{suffix}")
    for suffix in ["", ".radio", ".solvers", ".policies", ".data", ".tasks"]
]
# Autodoc lists only what a module holds, and some names are imported only when they are asked for.
for module in PUBLIC_MODULES:
    vars(module).update({name: getattr(module, name) for name in module.__all__})
# The overloads of `estimate` would hide its real signature, which has the options' defaults.
api_source = ModuleAnalyzer.for_module(pagnn_lightning.estimate.__module__)
api_source.analyze()
api_source.overloads.clear()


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
    for module in PUBLIC_MODULES:
        for name in module.__all__:
            if f"{module.__name__}.{name}" not in entries or not getattr(module, name).__doc__:
                logging.getLogger(__name__).warning(f"{module.__name__}.{name} has no entry.")


class Verbatim(str):
    """A default value that is shown without quotes."""

    __repr__ = str.__str__


def shown_default(parameter):
    default = parameter.default
    if parameter.name in SIZES and default == FROM_DATA:
        return Verbatim("FROM_DATA")
    if inspect.isclass(default) and default is not parameter.empty:
        return Verbatim(default.__name__)
    is_long = dataclasses.is_dataclass(default) and repr(default).count("=") > 2
    if is_long or " object at " in repr(default):
        return Verbatim(f"{type(default).__name__}()")
    return default


def write_signature(app, kind, name, subject, options, signature, returned):
    """Autodoc would show the ``(*args, **kwargs)`` of ``Configurable.__new__`` for most classes."""
    if kind != "class":
        return None
    if not getattr(subject.__init__, "__module__", "").startswith("pagnn_lightning"):
        return "", None
    _, *parameters = inspect.signature(subject.__init__).parameters.values()
    shown = [p.replace(annotation=p.empty, default=shown_default(p)) for p in parameters]
    return str(inspect.Signature(shown)), None


def name_public_bases(app, name, subject, options, bases):
    """In place of a base that has no entry, name its nearest ones that have."""
    public = [getattr(module, each) for module in PUBLIC_MODULES for each in module.__all__]
    known = [base for base in subject.__mro__[1:] if base in public]
    nearest = [base for base in known if not any(base in other.__mro__[1:] for other in known)]
    foreign = [base for base in subject.__mro__ if "pagnn_lightning" not in base.__module__]
    bases[:] = nearest or foreign[:1]


def write_equation(writer, node):
    """As MathML, which a browser draws without a script from another site."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    # Browsers have dropped the attribute by which it marks a bold letter.
    bold = 'mathvariant="normal" style="font-weight: bold"'
    mathml = re.sub(r'mathvariant="bold.*?"', bold, mathml)
    if display == "block":
        mathml = f'<div class="math">{mathml}</div>'
    writer.body.append(mathml)
    raise nodes.SkipNode


def add_index(app, error):
    """The first page is a README, so that the repository shows it. A server looks for an index."""
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-signature", write_signature)
    app.connect("autodoc-process-bases", name_public_bases)
    app.connect("env-check-consistency", check_public_names)
    app.connect("build-finished", add_index)
    app.add_html_math_renderer("mathml", (write_equation, None), (write_equation, None))
