"""The manual's links lead somewhere, and imports point one way."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LEVELS = ["_algebra", "_core", "_forward _simulation _theory", "_estimators", "_tools", "_views"]
LEVEL = {name: j for j, names in enumerate([*LEVELS, "_frontend"]) for name in names.split()}


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))])
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append((path, anchor))
    assert broken == []


def test_imports_point_down_and_no_estimator_sees_the_simulator():
    uses = set()
    for folder in LEVEL:
        for path in (ROOT / "qiskit_lindblad" / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level:
                    uses.add((folder, (node.module or "").split(".")[0]))
    assert ("_estimators", "_forward") in uses and ("_estimators", "_simulation") not in uses
    assert [(a, b) for a, b in uses if LEVEL.get(b, 0) > LEVEL[a]] == []
