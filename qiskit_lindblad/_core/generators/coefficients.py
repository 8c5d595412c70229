"""Look-up of h and G by sparse labels."""

from collections.abc import Sequence

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..._algebra.terms import Terms, entry_keys, parse_pauli


class Coefficients:
    """The coefficients of a generator, which need not be a valid one.

    Labels are sparse: in ``h("XZ", [0, 2])``, X acts on qubit 0 and Z on qubit 2.

    Attributes:
        num_qubits: The number of qubits.
    """

    _ABSENT = 0.0
    _SIGNED = True

    def __init__(self, terms: Terms, num_qubits: int) -> None:
        self._terms = terms
        self.num_qubits = num_qubits

    def h(self, label: str, qubits: Sequence[int]) -> float:
        """The coefficient of a Pauli string in H, in rad/s.

        Args:
            label: A letter of ``IXYZ`` for each of ``qubits``.
            qubits: The qubits that the letters act on, in the label's order.
        """
        string = parse_pauli(label, qubits, self.num_qubits)
        return self._terms.get(entry_keys((), string)[1], self._ABSENT) if string else 0.0

    def g(self, left: str, right: str, qubits: Sequence[int]) -> complex:
        """The Kossakowski entry G[P, Q], which multiplies PρQ − ½{QP, ρ}, in 1/s.

        Args:
            left: P, with a letter of ``IXYZ`` for each of ``qubits``. It is not the identity.
            right: Q, likewise.
            qubits: The qubits that the letters act on, in the labels' order.
        """
        p, q = (parse_pauli(label, qubits, self.num_qubits) for label in (left, right))
        if not (p and q):
            raise LindbladError(
                f"G has no entry for the identity; got {left!r} and {right!r}. "
                "Use Lindbladian.chi for those entries."
            )
        real, imag, sign = entry_keys(p, q)
        part = self._terms.get(imag, self._ABSENT) if sign else 0.0
        return complex(self._terms.get(real, self._ABSENT), sign * part if self._SIGNED else part)


class Magnitudes(Coefficients):
    """Errors or limits of coefficients. They are infinite for terms that were not measured."""

    _ABSENT = np.inf
    _SIGNED = False


def terms_of(coefficients: Coefficients) -> Terms:
    """The coefficients by key, which is how the package works on them."""
    return coefficients._terms


def pack_terms(name: str, terms: Terms) -> dict[str, Array]:
    """Flat arrays for storage."""
    blocks = terms.blocks
    return {
        f"{name}_qubits": np.array([q for support in blocks for q in support], np.int64),
        f"{name}_shape": np.array([(len(s), len(b[0])) for s, b in blocks.items()], np.int64),
        f"{name}_codes": np.concatenate([np.zeros(0, np.int64), *(b[0] for b in blocks.values())]),
        f"{name}_values": np.concatenate([np.zeros(0), *(b[1] for b in blocks.values())]),
    }


def unpack_terms(name: str, arrays: dict[str, Array]) -> Terms:
    """The inverse of :func:`pack_terms`."""
    ends = arrays[f"{name}_shape"].reshape(-1, 2).cumsum(axis=0)
    qubits = np.split(arrays[f"{name}_qubits"], ends[:, 0])[:-1]
    codes, values = (np.split(arrays[f"{name}_{x}"], ends[:, 1])[:-1] for x in ("codes", "values"))
    return Terms({tuple(q.tolist()): (c, v) for q, c, v in zip(qubits, codes, values, strict=True)})
