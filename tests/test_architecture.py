"""Imports point one way, no module is in a circle, and folders and functions stay small."""

import ast
from collections import Counter
from graphlib import TopologicalSorter

from places import ROOT

ORDER = [
    "_algebra",
    "_backend",
    "_core",
    "_forward _simulation _theory",
    "_noise",
    "_circuits",
    "_engines",
    "_estimators",
    "_tools _design",
    "_device",
    "_views",
    "_frontend",
    "_cli",
]
LEVEL = {name: j for j, names in enumerate(ORDER) for name in names.split()}
PACKAGE = ROOT / "qiskit_lindblad"
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.glob("_*/**/*.py")
    if path.stem != "__init__"
}
MOST_FILES, MOST_BRANCHES = 14, 20


def imports(module):
    """The package's modules that one imports anywhere, also for annotations or in a function."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            yield from {base, *((*base, alias.name) for alias in node.names)} & TREES.keys()


GRAPH = {module: set(imports(module)) for module in TREES}


def test_imports_point_down_and_no_estimator_sees_the_simulator():
    uses = {(module[0], used[0]) for module in GRAPH for used in GRAPH[module]}
    assert ("_estimators", "_forward") in uses
    reached = {module for module in GRAPH if module[0] in ("_estimators", "_forward")}
    while more := set().union(*map(GRAPH.get, reached)) - reached:
        reached |= more
    assert not [module for module in reached if module[0] == "_simulation"]
    assert [(a, b) for a, b in uses if LEVEL[b] > LEVEL[a]] == []


def test_answers_read_the_description_of_noise_and_no_record_of_a_gate():
    answering = ("_circuits", "_engines", "prediction", "twin", "compensation", "exports")
    readers = [m for m in GRAPH if ("_core", "layers", "gate_noise") in GRAPH[m]]
    assert ("_device", "rules") in readers
    assert [module for module in readers if set(module) & set(answering)] == []


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in tree.body)
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_modules_import_each_other():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(TREES)


def test_a_folder_holds_about_a_dozen_files():
    sizes = Counter(module[:-1] for module in TREES)
    assert {folder: n for folder, n in sizes.items() if n > MOST_FILES} == {}


def branches(function):
    """McCabe's count, with each clause of a comprehension and each `and` and `or`."""
    count = 1
    for node in ast.walk(function):
        count += isinstance(node, ast.If | ast.IfExp | ast.For | ast.While | ast.ExceptHandler)
        count += len(node.values) - 1 if isinstance(node, ast.BoolOp) else 0
        count += 1 + len(node.ifs) if isinstance(node, ast.comprehension) else 0
    return count


def test_no_function_has_more_than_twenty_branches():
    assert [
        ("/".join(module), node.name, branches(node))
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef) and branches(node) > MOST_BRANCHES
    ] == []
