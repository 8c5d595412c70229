"""Every snippet and tutorial runs, every link leads somewhere, and every name is described."""

import inspect
import re

import nbformat
import pytest
from nbclient import NotebookClient
from places import ROOT

import qiskit_lindblad
from qiskit_lindblad import theory

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def name_of(page):
    return page.relative_to(ROOT).with_suffix("").as_posix()


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=name_of)
def test_tutorial_runs(path, tmp_path):
    """Each notebook asserts what it shows."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=name_of)
def test_snippets_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    """Numbers may differ between machines, so only the first word of each output is compared."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    blocks = re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.S)
    for (kind, code), (next_kind, shown) in zip(blocks, [*blocks[1:], ("", "")], strict=True):
        if kind == "python":
            exec(compile(code, str(page), "exec"), names)
            printed = capsys.readouterr().out
            if next_kind == "text":
                assert printed
                assert re.findall(r"[A-Za-z]{3,}|$", shown)[0] in printed


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append((path, anchor))
    assert broken == []


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in qiskit_lindblad.__all__ if f"| `{name}` |" not in reference] == []


def public_callables():
    for module in (qiskit_lindblad, theory):
        for name in module.__all__:
            value = getattr(module, name)
            yield name, value
            for member in dir(value) if inspect.isclass(value) else ():
                found = getattr(value, member)
                own = (getattr(found, "__module__", None) or "").startswith("qiskit_lindblad")
                if own and member[0] != "_" and callable(found):
                    yield f"{name}.{member}", found


def test_every_public_argument_is_described():
    lacking = []
    for name, value in public_callables():
        text = inspect.getdoc(value) or ""
        internal = inspect.isclass(value) and (value.__init__.__doc__ or "").startswith("Internal")
        arguments = () if internal else inspect.signature(value).parameters
        lacking += [name] * (not text) + [
            f"{name}({argument})"
            for argument in arguments
            if argument != "self"
            and argument[0] != "_"
            and not re.search(rf"^ *(\w+, )*\**{argument}(, \w+)*:", text, re.M)
        ]
    assert lacking == []
