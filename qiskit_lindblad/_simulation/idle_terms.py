"""Idle-device models: Z and ZZ terms, Z-type dephasing, decay and heating."""

from .._algebra.regions import Region
from .._algebra.terms import G_XX, G_YY, IM_G_XY, Key, Terms, key_paulis

Feature = tuple[str, Region]
"""A kind of rate, and its qubits."""


def offending_terms(terms: Terms) -> list[Key]:
    """The coefficients that keep a model from being an idle-device model."""
    found = []
    for key, value in terms.items():
        support, code = key
        row, column = key_paulis(key)
        if len(support) == 1 and code in (G_XX, G_YY):
            twin = terms.get((support, G_XX + G_YY - code))
            fits = abs(value - twin) <= 1e-9 * abs(value)
        elif any(x != 3 for _, x in row + column):
            fits = len(support) == 1 and code == IM_G_XY
        elif not column:
            fits = len(support) <= 2
        else:
            fits = row == column or (len(row) == len(column) == 1 and row < column)
        if not fits:
            found.append(key)
    return found


def jump_rates(terms: Terms, qubit: int) -> tuple[float, float]:
    """The rates at which a qubit leaves |0⟩ and |1⟩."""
    xx, yy, xy = (terms.get(((qubit,), code)) for code in (G_XX, G_YY, IM_G_XY))
    up = xx + yy + 2 * xy
    return (up if up > 1e-12 * (xx + yy) else 0.0), max(xx + yy - 2 * xy, 0.0)


def features(terms: Terms) -> dict[Feature, float]:
    """The rates of an idle-device model.

    The kinds are ``"h"`` for Z and ZZ, ``"up"`` and ``"down"`` for jumps, ``"g"`` for the entry of
    G between two qubits' Z, which may be the same qubit, and ``"string"`` for a jump Z⊗Z⊗...
    """
    found: dict[Feature, float] = {}
    for key, value in terms.items():
        row, column = key_paulis(key)
        if not column:
            found["h", key[0]] = value
        elif row[0][1] != 3:
            found["up", key[0]], found["down", key[0]] = jump_rates(terms, key[0][0])
        elif len(row) == 1:
            found["g", (row[0][0], column[0][0])] = value
        else:
            found["string", key[0]] = value
    return found
