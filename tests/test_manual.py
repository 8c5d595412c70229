"""Every snippet and tutorial runs, every link leads somewhere, and every name is described."""

import inspect
import re
import sys
from decimal import Decimal
from itertools import zip_longest

import nbformat
import pytest
from nbclient import NotebookClient
from places import ROOT

import qiskit_lindblad
from qiskit_lindblad import theory

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NUMBER = r"(?<![\w'.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
# Another machine may draw other shots. Words and whole numbers must be the same, and the rest near.
ERRORS = 5  # for a count, or a value with an error: 3.5 errors of the difference of two runs
ERROR_FACTOR = 2  # for an error or an upper limit, which depends on the terms that were selected
SHARE = 0.1  # for any other decimal: the pages show those only where they are good to a few percent


def name_of(page):
    return page.relative_to(ROOT).with_suffix("").as_posix()


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


def shows(cell):
    """Whether a cell has printed text, and how many figures."""
    printed = any(output.get("name") == "stdout" for output in cell.outputs)
    return printed, sum("image/png" in output.get("data", ()) for output in cell.outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=name_of)
def test_tutorial_runs(path, tmp_path):
    """Each notebook asserts its numbers. Every cell must run, with the stored kinds of output."""
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    stored = list(map(shows, cells))
    for cell in cells:
        cell.execution_count, cell.outputs = None, []
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert list(map(shows, cells)) == stored


def agrees(before, shown, error, printed):
    """Whether a number may be the page's with other shots. ``before`` is the text up to it."""
    old, new = float(shown), float(printed)
    digit = 10.0 ** Decimal(shown).as_tuple().exponent
    if before.endswith(("±", "<")):
        return old / ERROR_FACTOR - digit <= new <= old * ERROR_FACTOR + digit
    if re.search(r"'[01]+'[,:]$", before):
        return abs(new - old) <= ERRORS * max(old, new) ** 0.5
    if error:
        return abs(new - old) <= ERRORS * float(error) + digit
    return abs(new - old) <= (SHARE * abs(old) + digit if "." in shown else 0)


def same_line(shown, printed):
    pattern = r"\s*".join(
        f"({NUMBER})" if j % 2 else r"\s+".join(map(re.escape, part.split()))
        for j, part in enumerate(re.split(f"({NUMBER})", shown))
    )
    match = re.fullmatch(rf"\s*{pattern}\s*", printed)
    numbers = re.finditer(rf"({NUMBER})(?=(?: ± ({NUMBER}))?)", shown)
    return bool(match) and all(
        agrees(shown[: number.start()].rstrip(), *number.groups(), found)
        for number, found in zip(numbers, match.groups(), strict=True)
    )


def differences(shown, printed):
    """The pairs of lines that differ. A last line that ends in ``...`` stands for all the rest."""
    if "stderr" in shown:
        shown, printed = (re.sub(r"(\.\d+) +(?=\d+\.)", r"\1 ± ", x) for x in (shown, printed))
    old, new = shown.rstrip().splitlines(), printed.rstrip().splitlines()
    if old[-1].endswith("...") and len(new) >= len(old):
        new[len(old) - 1 :] = [new[len(old) - 1][: len(old[-1]) - 3] + "..."]
    return [pair for pair in zip_longest(old, new, fillvalue="") if not same_line(*pair)]


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=name_of)
def test_snippets_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    """With ``-rP``, pytest shows the output that belongs on the page."""
    monkeypatch.chdir(tmp_path)
    names, outputs = {"__name__": "__main__"}, []
    blocks = re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.S)
    for (kind, code), (next_kind, shown) in zip(blocks, [*blocks[1:], ("", "")], strict=True):
        if kind == "python":
            exec(compile(code, str(page), "exec"), names)
            printed = capsys.readouterr().out
            if next_kind == "text":
                outputs.append((shown, printed))
    sys.stdout.write("\n".join(printed for _, printed in outputs))
    assert [pair for output in outputs for pair in differences(*output)] == []


EXAMPLE = """\
T1 is 69.9 ± 1.2 µs, zz < 80 Hz
name  qubits  value  stderr
phase (0, 1) 0.0120 0.0002
[('00', 400), ('11', 3)]
0.692
warning: ...
"""


@pytest.mark.parametrize(
    ("old", "allowed", "wrong"),
    [
        ("69.9", "74.0", "77.0"),
        ("1.2", "2.0", "0.4"),
        ("80", "130", "300"),
        ("µs,", "µs,  ", "ms,"),
        ("T1", " T1", "T2"),
        ("(0, 1)", "(0,  1)", "(0, 2)"),
        ("0.0120", "0.0128", "0.0132"),
        ("400", "450", "600"),
        ("'11', 3", "'11', 9", "'10', 3"),
        ("0.692", "0.710", "-0.692"),
        ("0.692", "0.650", "0.885"),
        ("0.692", "0.69", "nan"),
        ("0.692\n", "0.692 \n", ""),
        ("0.692\n", " 0.692\n", "0.692\n0.692\n"),
        ("warning: ...", "warning: one\nwarning: two", "error: one"),
    ],
)
def test_other_shots_pass_and_a_wrong_page_does_not(old, allowed, wrong):
    assert not differences(EXAMPLE, EXAMPLE.replace(old, allowed))
    assert differences(EXAMPLE, EXAMPLE.replace(old, wrong))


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
