"""What a parameter's code means is known in one place."""

import ast

import pytest
from places import ROOT

from qiskit_lindblad._forward import parameters

PACKAGE = ROOT / "qiskit_lindblad"
HOMES = {"_forward/parameters.py", "_core/dynamics/averaging.py"}  # the second defines V and K
OF_THE_FIT = ("_forward/", "_estimators/likelihood/")
OF_TERMS = {"H_Z", "H_ZZ", "G_XX", "G_YY", "G_ZZ", "G_Z_Z"}


def is_code(value):
    values = value if isinstance(value, tuple) else (value,)
    return all(isinstance(x, int) and x < 0 for x in values)


CODES = {name for name, value in vars(parameters).items() if name.isupper() and is_code(value)}


def compares_a_code(node, names):
    """Whether a comparison has a code on one side and `code` or `key[1]` on the other."""
    sides = [node.left, *node.comparators]
    raw = any(ast.unparse(side) in ("code", "key[1]", "k[1]") for side in sides)
    words = {getattr(x, "id", None) or getattr(x, "attr", None) for s in sides for x in ast.walk(s)}
    return raw and bool(words & names or any(ast.unparse(side) == "0" for side in sides))


@pytest.mark.parametrize("text", ["key[1] >= 0", "code in (DECAY, 3)", "k[1] == codes.PREP"])
def test_such_a_comparison_is_recognised(text):
    assert compares_a_code(ast.parse(text).body[0].value, CODES)


def test_no_other_module_compares_a_code():
    found = []
    for path in PACKAGE.rglob("*.py"):
        name = path.relative_to(PACKAGE).as_posix()
        names = CODES | OF_TERMS if name.startswith(OF_THE_FIT) else CODES
        for node in ast.walk(ast.parse(path.read_text("utf-8"))) if name not in HOMES else ():
            if isinstance(node, ast.Compare) and compares_a_code(node, names):
                found.append(f"{name}:{node.lineno}")
    assert found == []


def test_every_code_is_distinct_and_has_a_kind_and_a_role():
    values = [vars(parameters)[name] for name in CODES if not name.startswith("_")]
    codes = [code for x in values for code in (x if isinstance(x, tuple) else (x,))]
    assert len(set(codes)) == len(codes) > 40
    assert all(parameters.role_of(((0,), code)) is not parameters.Role.TIE for code in codes)
    tied = {code for code in codes if parameters.kind_of(((0,), code)) is parameters.TIED}
    assert tied == {parameters.DECAY, parameters.HEATING}
