"""A valid Lindblad generator."""

import math
import warnings
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any, Self

from qiskit.quantum_info import PTM, DensityMatrix, PauliLindbladMap, SparsePauliOp, SuperOp
from qiskit.transpiler import Target

from .._algebra.errors import LindbladError, positive
from .._algebra.paulis import Array
from .._algebra.regions import Region, qubit_list
from .._algebra.terms import Terms, encode, entry_keys, key_paulis, parse_pauli, term_name
from .._backend.properties import coherence_times
from .base.storage import Stored
from .dynamics import exports, prediction
from .generators import jumps as operators
from .generators import linear_forms
from .generators.coefficients import Coefficients
from .generators.jumps import PauliSum

if TYPE_CHECKING:
    import pandas as pd
    from qutip import Qobj

MAX_DENSE_QUBITS = 6
_PRINTED_TERMS = 40
_HERMITIAN = 1e-10  # the share of H's largest coefficient that rounding may leave imaginary


def _jump_list(jumps: object) -> list[SparsePauliOp]:
    if jumps is None:
        return []
    if isinstance(jumps, SparsePauliOp):
        return [jumps]
    if not isinstance(jumps, Iterable):
        raise LindbladError(f"jumps must be a list of SparsePauliOp; got {jumps!r}.")
    return list(jumps)


def _hermitian(hamiltonian: object) -> PauliSum:
    """A user's Hamiltonian, without its trace."""
    h = operators.from_operator(hamiltonian, "The Hamiltonian")
    h.pop((), None)
    if h and max(abs(v.imag) for v in h.values()) > _HERMITIAN * max(map(abs, h.values())):
        raise LindbladError("The Hamiltonian is not Hermitian; its coefficients must be real.")
    return h


class Lindbladian(Coefficients, Stored):
    """The generator dρ/dt = −i[H, ρ] + Σ (LρL† − ½{L†L, ρ}).

    Equivalently dρ/dt = −i[H, ρ] + Σ G[P,Q] (PρQ − ½{QP, ρ}), over unnormalised Paulis. The
    identity part of a jump operator is moved into H, so h and G are unique.

    Models on the same qubits add with ``+``, print as a table of their largest terms, and have
    ``save`` and ``load``. Labels are sparse: in ``h("XZ", [0, 2])``, X acts on qubit 0. A fit's
    model omits the fit's slow noise, and its exports warn of that; ``digital_twin(fit)`` has it.

    Args:
        hamiltonian: H in rad/s, or None.
        jumps: The jump operators L, in 1/√s, on as many qubits as H.

    Raises:
        LindbladError: If H is not Hermitian, or the operators differ in width.
    """

    _FORMAT = "qiskit_lindblad.Lindbladian"
    _omits_slow_noise = False  # set by the fit that it is the Markovian part of

    def __init__(
        self, hamiltonian: SparsePauliOp | None = None, jumps: Iterable[SparsePauliOp] | None = ()
    ) -> None:
        listed = _jump_list(jumps)
        h = {} if hamiltonian is None else _hermitian(hamiltonian)
        sums = [operators.from_operator(jump, f"Jump {j}") for j, jump in enumerate(listed)]
        widths = {op.num_qubits for op in (hamiltonian, *listed) if op is not None}
        if len(widths) != 1:
            raise LindbladError(
                "Give a Hamiltonian or jump operators, all on the same number of qubits; "
                f"got widths {sorted(widths)}."
            )
        self._build(widths.pop(), h, sums)

    def _build(self, num_qubits: int, h: PauliSum, jumps: Sequence[PauliSum]) -> None:
        coherent = ((entry_keys((), string)[1], value.real) for string, value in h.items())
        terms = Terms.from_items(chain(coherent, operators.kossakowski(jumps)))
        Coefficients.__init__(self, terms, num_qubits)
        traceless = ({s: v for s, v in jump.items() if s} for jump in jumps)
        self._jumps = [jump for jump in traceless if jump]

    @classmethod
    def _from_sums(cls, num_qubits: int, h: PauliSum, jumps: Sequence[PauliSum]) -> Self:
        model = cls.__new__(cls)
        model._build(num_qubits, h, jumps)
        return model

    @property
    def _h(self) -> PauliSum:
        pairs = ((key_paulis(key), value) for key, value in self._terms.items())
        return {row: value for (row, column), value in pairs if not column}

    @property
    def hamiltonian(self) -> SparsePauliOp:
        """The traceless Hamiltonian, in rad/s."""
        return operators.to_operator(self._h, self.num_qubits)

    @property
    def jumps(self) -> list[SparsePauliOp]:
        """The traceless jump operators, in 1/√s."""
        return [operators.to_operator(jump, self.num_qubits) for jump in self._jumps]

    def __add__(self, other: "Lindbladian") -> Self:
        if not isinstance(other, Lindbladian):
            return NotImplemented
        if other.num_qubits != self.num_qubits:
            raise LindbladError(
                f"Cannot add models of {self.num_qubits} and {other.num_qubits} qubits; "
                "build both on the same qubits."
            )
        mine, theirs = self._h, other._h
        h = {string: mine.get(string, 0) + theirs.get(string, 0) for string in mine | theirs}
        return self._from_sums(self.num_qubits, h, self._jumps + other._jumps)

    def chi(self, left: str, right: str, qubits: Sequence[int]) -> complex:
        """The entry χ[P, Q] in L = Σ χ[P,Q] P·Q, in 1/s.

        Args:
            left: P, with a letter of ``IXYZ`` for each of ``qubits``. It may be the identity.
            right: Q, likewise.
            qubits: The qubits that the letters act on, in the labels' order.
        """
        p, q = (parse_pauli(label, qubits, self.num_qubits) for label in (left, right))
        if p and q:
            return self.g(left, right, qubits)
        if not p and not q:
            return complex(-self._terms.trace())
        real, imag, _ = entry_keys((), p or q)
        value = complex(self._terms.anticommutator().get(real), self._terms.get(imag))
        return value.conjugate() if p else value

    def ptm_generator(self, qubits: Sequence[int] | None = None) -> Array:
        """The matrix Tr(A·L(B))/2ⁿ over Paulis, in 1/s and in the order of Qiskit's ``PTM``.

        Args:
            qubits: Up to six qubits, with the rest maximally mixed. By default all.
        """
        return self._terms.ptm(self._dense(qubits))

    def ptm_entry(self, left: str, right: str, qubits: Sequence[int]) -> float:
        """One entry Tr(A·L(B))/2ⁿ of the generator's Pauli transfer matrix, in 1/s.

        Args:
            left: A, with a letter of ``IXYZ`` for each of ``qubits``.
            right: B, likewise.
            qubits: Up to six qubits, with the rest maximally mixed.
        """
        strings = (parse_pauli(label, qubits, self.num_qubits) for label in (left, right))
        row, column = (encode(string, list(qubits)) for string in strings)
        return float(self.ptm_generator(qubits)[row, column])

    def _quantity(self, name: str, *qubits: int) -> float:
        region = qubit_list("qubits", qubits, self.num_qubits)
        return linear_forms.from_linear(name, linear_forms.linear(name, region, self._terms))[0]

    def t1(self, qubit: int) -> float:
        """The relaxation time in seconds, from the generator reduced to the qubit.

        Args:
            qubit: Its index in the model. All others are maximally mixed.
        """
        return self._quantity("T1", qubit)

    def t2(self, qubit: int) -> float:
        """The coherence time in seconds, without the beating that ZZ couplings cause.

        Args:
            qubit: Its index in the model. All others are maximally mixed.
        """
        return self._quantity("T2", qubit)

    def detuning(self, qubit: int) -> float:
        """The frequency shift in Hz with the neighbours in |0⟩: −(h[Z] + Σ h[ZZ])/π.

        Args:
            qubit: Its index in the model.
        """
        return self._quantity("detuning", qubit)

    def zz(self, first: int | Sequence[int], second: int | None = None) -> float:
        """2·h[ZZ]/π in Hz, as ``ZZRamsey`` reports it.

        Args:
            first: One qubit, or the pair.
            second: The other qubit, unless ``first`` is the pair.
        """
        pair = (first, second) if second is not None else first
        if len(region := qubit_list("The pair", pair, self.num_qubits)) != 2:
            raise LindbladError(f"zz needs two qubits; got {list(region)}.")
        return self._quantity("zz", *region)

    def subsystem(self, qubits: Sequence[int], others: str = "mixed") -> Self:
        """The generator reduced to ``qubits``, which become qubits 0, 1, 2, ...

        Args:
            qubits: The qubits to keep, in their new order.
            others: The fixed state of the rest. With ``"mixed"`` a ZZ coupling to them drops
                out; with ``"ground"`` it becomes a detuning.
        """
        keep = qubit_list("qubits", qubits, self.num_qubits)
        return self._from_sums(len(keep), *exports.reduce(self._h, self._jumps, keep, others))

    def _note_omission(self) -> None:
        if self._omits_slow_noise:
            warnings.warn(
                "This is the fit's Lindbladian alone, which omits its slow noise. That suits an "
                "echoed qubit; for a free one use fit.predict or digital_twin(fit).",
                stacklevel=3,
            )

    def _dense(self, qubits: Sequence[int] | None) -> Region:
        chosen = range(self.num_qubits) if qubits is None else qubits
        region = qubit_list("qubits", chosen, self.num_qubits)
        if len(region) > MAX_DENSE_QUBITS:
            raise LindbladError(
                f"A matrix on {len(region)} qubits is past the limit of {MAX_DENSE_QUBITS}; "
                "name fewer in `qubits`, or use predict() or reduced_state()."
            )
        return region

    def ptm(self, t: float, qubits: Sequence[int] | None = None, others: str = "mixed") -> PTM:
        """The channel of :meth:`channel`, as a Pauli transfer matrix.

        Args:
            t: The time in seconds.
            qubits: The qubits of the channel; by default all.
            others: How the rest start: ``"mixed"`` or ``"ground"``.
        """
        time = positive("t", t, or_zero=True)
        self._note_omission()
        return PTM(exports.transfer_matrix(self._terms, self._dense(qubits), time, others))

    def channel(
        self, t: float, qubits: Sequence[int] | None = None, others: str = "mixed"
    ) -> SuperOp:
        """The channel exp(tL).

        Args:
            t: The time in seconds.
            qubits: Up to six qubits, or four if they couple to others; by default all. The rest
                evolve with them and are then traced out.
            others: How the rest start: ``"mixed"`` or ``"ground"``.
        """
        return exports.superop(self.ptm(t, qubits, others).data.real)

    def predict(
        self, observable: SparsePauliOp, prep: str, t: float, tolerance: float = 1e-4
    ) -> prediction.Prediction:
        """The expectation of a local observable, ``t`` seconds after a product state.

        Only a neighbourhood of the observable evolves. It grows until the truncation error is
        below ``tolerance``; where that is out of reach, a ``RuntimeWarning`` says so.

        Args:
            observable: A Hermitian operator on all the model's qubits.
            prep: The product state, as a string over ``01+-rl`` with qubit 0 rightmost.
            t: The time in seconds.
            tolerance: The truncation error to aim for.

        Returns:
            A float that also has ``truncation_error``, ``converged``, ``radius`` and ``qubits``.
        """
        return prediction.predict(self._terms, self.num_qubits, observable, prep, t, tolerance)

    def reduced_state(
        self, qubits: Sequence[int], prep: str, t: float, tolerance: float = 1e-4
    ) -> DensityMatrix:
        """The state of up to four qubits, ``t`` seconds after a product state.

        Args:
            qubits: The qubits of the state, in its order.
            prep: The product state of all qubits, over ``01+-rl`` with qubit 0 rightmost.
            t: The time in seconds.
            tolerance: The truncation error to aim for, in each Pauli expectation.

        Returns:
            A ``DensityMatrix`` that also has ``truncation_error`` and ``converged``.
        """
        return prediction.reduced_state(self._terms, self.num_qubits, qubits, prep, t, tolerance)

    def to_qutip(self) -> tuple["Qobj", list["Qobj"]]:
        """``(H, c_ops)`` for ``qutip.mesolve``, exactly, for up to 14 qubits.

        As in Qiskit, qubit 0 is the last tensor factor. It needs the extra ``qutip``.
        """
        self._note_omission()
        return exports.to_qutip(self.hamiltonian, self.jumps)

    def to_pauli_lindblad_map(self, duration: float, coherent: bool = False) -> PauliLindbladMap:
        """Pauli noise for an idle period, with the rates ``duration * G[P, P]``.

        This is the twirled generator. Twirling drops H and every off-diagonal entry of G, and
        with them the pull of amplitude damping towards |0⟩. It is exact when twirls are frequent
        on the scale of the dynamics.

        Args:
            duration: Seconds.
            coherent: Model one twirl around the whole period instead, in which each term h·P of
                H leaves a Pauli error of probability sin²(h·duration). Terms are twirled singly.
        """
        time = positive("duration", duration, or_zero=True)
        self._note_omission()
        return exports.pauli_lindblad_map(self._terms, self.num_qubits, time, coherent)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each real coefficient, largest first: term, qubits, value and unit."""
        return exports.term_table(self._terms, range(self.num_qubits))

    def __str__(self) -> str:
        ranked = sorted(self._terms.items(), key=lambda item: -abs(item[1]))
        lines = [repr(self)[1:-1], f"{'term':<18}{'qubits':<16}{'value':>12}"]
        for (support, code), value in ranked[:_PRINTED_TERMS]:
            name = term_name(code, len(support))
            lines.append(f"{name:<18}{list(support)!s:<16}{value:>12.5g} {exports.unit(name)}")
        if len(ranked) > _PRINTED_TERMS:
            lines.append(f"... and {len(ranked) - _PRINTED_TERMS} smaller; see to_dataframe()")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return (
            f"<Lindbladian on {self.num_qubits} qubits: {len(self._h)} Hamiltonian terms, "
            f"{len(self._jumps)} jump operators>"
        )

    def _pack(self) -> tuple[dict[str, object], dict[str, Array]]:
        def listed(terms: PauliSum) -> list[tuple[str, list[int], float, float]]:
            return [(p, q, v.real, v.imag) for p, q, v in operators.to_sparse_list(terms)]

        jumps = [listed(jump) for jump in self._jumps]
        return {"num_qubits": self.num_qubits, "hamiltonian": listed(self._h), "jumps": jumps}, {}

    @classmethod
    def _unpack(cls, header: dict[str, Any], arrays: dict[str, Array]) -> Self:
        h, *jumps = (
            operators.from_sparse_list((p, q, complex(re, im)) for p, q, re, im in terms)
            for terms in (header["hamiltonian"], *header["jumps"])
        )
        return cls._from_sums(header["num_qubits"], h, jumps)


def from_sums(num_qubits: int, h: PauliSum, jumps: Sequence[PauliSum] = ()) -> Lindbladian:
    """A model from sparse sums of Pauli strings, which are trusted to be valid."""
    return Lindbladian._from_sums(num_qubits, h, jumps)


def published_relaxation(target: Target, qubits: Sequence[int]) -> Lindbladian:
    """The generator of a target's T1 and T2, whose qubit j is ``qubits[j]``."""
    jumps = []
    for j, q in enumerate(qubits):
        t1, t2 = (time or math.inf for time in coherence_times(target, q))
        jumps += operators.relaxation(j, t1, t2)
    return from_sums(len(qubits), {}, jumps)


def hamiltonian_of(model: Lindbladian) -> PauliSum:
    """A model's traceless Hamiltonian, as a new sparse sum."""
    return model._h


def jumps_of(model: Lindbladian) -> list[PauliSum]:
    """A model's traceless jump operators, as sparse sums. Do not change them."""
    return model._jumps


def set_omits_slow_noise(model: Lindbladian, omits: bool) -> None:
    """Say whether a model is only the Markovian part of a fit, so that its exports warn."""
    model._omits_slow_noise = omits


def as_model(value: object, name: str = "model") -> Lindbladian:
    """Return a Lindbladian, or the model of a fit."""
    model = getattr(value, "model", value)
    if not isinstance(model, Lindbladian):
        raise LindbladError(
            f"{name} must be a Lindbladian or a LindbladFit; got {type(value).__name__}."
        )
    return model
