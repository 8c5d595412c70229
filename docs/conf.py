"""The manual as a site. The pages stay plain Markdown, and what Sphinx needs is added here."""

import inspect
import re
import shutil
from pathlib import Path

import qiskit_lindblad
from qiskit_lindblad import theory

DOCS = Path(__file__).parent

project = "qiskit-lindblad"
release = qiskit_lindblad.__version__
html_title = f"{project} {release}"
html_theme = "qiskit-ecosystem"
html_theme_options = {"sidebar_qiskit_ecosystem_member": False, "disable_ecosystem_logo": True}
html_show_copyright = False

extensions = ["myst_nb", "qiskit_sphinx_theme", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tutorials are stored with their outputs, and the tests run them
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
python_use_unqualified_type_names = True
default_role = "literal"


def write_reference(folder):
    """A page for each public name, from its docstrings."""
    folder.mkdir(exist_ok=True)
    for name in qiskit_lindblad.__all__:
        value = getattr(qiskit_lindblad, name)
        directive = f".. autofunction:: qiskit_lindblad.{name}\n"
        if inspect.isclass(value):
            # Members of the package's own bases are listed, and those of Qiskit's are not.
            foreign = [c.__name__ for c in value.__mro__ if not c.__module__.startswith("qiskit_l")]
            directive = f".. autoclass:: qiskit_lindblad.{name}\n   :members:\n"
            directive += f"   :inherited-members: {', '.join(foreign)}\n"
        (folder / f"{name}.rst").write_text(f"{name}\n{'=' * len(name)}\n\n{directive}", "utf-8")
    entries = "".join(f".. autofunction:: {theory.__name__}.{name}\n" for name in theory.__all__)
    (folder / "theory.rst").write_text(f"theory\n======\n\n{entries}", "utf-8")


def toctree(pages, caption=""):
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return "\n```{toctree}\n" + options + "".join(f"{page}\n" for page in pages) + "```\n"


def adapt(app, name, source):
    """Point links at the copied tutorials and the reference, and derive the navigation."""
    text = re.sub(r"\]\((?:\.\./)+tutorials/", "](/_tutorials/", source[0])
    text = text.replace("](../docs/", "](../")
    if name == "index":
        for caption, body in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", text, re.MULTILINE):
            pages = re.findall(r"^- \[[^]]*\]\(([^)#]*)\)", body, re.MULTILINE)
            text += toctree(pages, caption) if pages else ""
    elif name == "benchmarks":
        text += toctree(dict.fromkeys(re.findall(r"\]\((benchmarks/[^)#]*)\)", text)))
    elif name == "api":
        names = [*qiskit_lindblad.__all__, "theory"]
        for public in names:
            text = text.replace(f"| `{public}` |", f"| [`{public}`](_reference/{public}.rst) |")
        text += toctree(f"_reference/{public}" for public in names)
    source[0] = text


def escape_bars(app, what, name, value, options, lines):
    """A bar opens a ket or an absolute value here, and never a substitution."""
    for j, line in enumerate(lines):
        parts = line.split("``")
        if not line.lstrip().startswith((":type", ":rtype", ":vartype", ">>>")):
            parts[::2] = [re.sub(r"(?<!\\)\|", r"\\|", part) for part in parts[::2]]
        lines[j] = "``".join(parts)


def setup(app):
    for generated in ("_reference", "_tutorials"):
        shutil.rmtree(DOCS / generated, ignore_errors=True)
    write_reference(DOCS / "_reference")
    shutil.copytree(
        DOCS.parent / "tutorials", DOCS / "_tutorials", ignore=shutil.ignore_patterns("*.py", ".*")
    )
    app.connect("source-read", adapt)
    app.connect("autodoc-process-docstring", escape_bars)
