"""Variants of a layer: the Pauli pulses that follow each repeat, their labels and their timing.

A qubit's *role* is its place in its cluster, in rising physical order. All qubits of one role get
the same pulses, and qubits without a gate get none. Labels are stored with counts, so their
meaning is fixed:

``fixed-ZX@32``
    The Pauli of each role, the first role first. Z is ``rz(π)``, X is ``x``, and Y is ``x`` and
    then ``rz(π)``. Roles beyond the letters get I.
``random-17@32``
    Every role gets ``rz(−φ)``, ``x``, ``rz(φ)``: a π pulse about the axis at the angle φ. After
    repeat k, role r has φ = π/2 times bits 2r and 2r + 1 of byte k of the SHAKE-128 hash of the
    draw's digits.
``bare-fixed-XX@32``, ``bare-random-17@32``
    The same pulses, with the layer left out.

A backend without ``x`` plays two ``sx`` for it. The number after ``@`` is the nanoseconds that the
pulses take; it is left out if they take none.
"""

import hashlib
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from qiskit.transpiler import Target

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Ints
from ..._backend.facts import BackendFacts
from .clusters import MAX_CLUSTER, WAITS, Operation
from .layer import Layer

_LABEL = re.compile(r"(bare-)?(?:fixed-([IXYZ]{1,3})|random-(\d+))(?:@(\d+(?:\.\d+)?))?")

_MOSTLY_WAITING = 0.5  # of a layer's duration: one-qubit gates then decouple a wait


@dataclass(frozen=True)
class Variant:
    """What follows each repeat of a layer. The default is plain repetition.

    Attributes:
        paulis: The letter of each role, in a fixed variant.
        draw: The number from which the axes follow, in a random one.
        bare: Whether the layer itself is left out, so that the pulses' own errors show.
        seconds: How long the pulses take.
    """

    paulis: str = ""
    draw: int | None = None
    bare: bool = False
    seconds: float = 0.0

    @property
    def label(self) -> str:
        """The text that data records."""
        if not (self.paulis or self.random):
            return ""
        kind = f"random-{self.draw}" if self.random else f"fixed-{self.paulis}"
        length = f"{self.seconds * 1e9:.6f}".rstrip("0").rstrip(".")
        return "bare-" * self.bare + kind + f"@{length}" * bool(self.seconds)

    @property
    def random(self) -> bool:
        """Whether the axes of the pulses are drawn anew for each repeat."""
        return self.draw is not None

    @property
    def flips(self) -> tuple[bool, ...]:
        """Whether each role gets an ``x``."""
        return tuple(self.random or x in "XY" for x in self.paulis.ljust(MAX_CLUSTER, "I"))

    def quarter_turns(self, depth: int) -> Ints:
        """The ``rz`` before and after each ``x``, in units of π/2: (depth, 2, roles)."""
        if self.draw is None:
            after = [2 * (x in "YZ") for x in self.paulis.ljust(MAX_CLUSTER, "I")]
            return np.broadcast_to([[0] * MAX_CLUSTER, after], (depth, 2, MAX_CLUSTER))
        drawn = np.frombuffer(hashlib.shake_128(b"%d" % self.draw).digest(depth), np.uint8)
        axes = drawn[:, None] >> 2 * np.arange(MAX_CLUSTER) & 3
        return np.stack([-axes % 4, axes], axis=1)


@lru_cache(maxsize=2**14)
def parse_variant(label: str) -> Variant:
    """The variant that a label names."""
    if not label:
        return Variant()
    if (match := _LABEL.fullmatch(label)) is None:
        raise LindbladError(
            f"{str(label)!r} is not the label of a variant. Use those that the experiment's data "
            "lists in `variants`, such as 'fixed-XZ@32' or 'random-7@32', or '' for none."
        )
    bare, paulis, draw, length = match.groups()
    number = None if draw is None else int(draw)
    return Variant(paulis or "", number, bool(bare), float(f"{length or 0}e-9"))


def roles(layer: Layer) -> dict[int, int]:
    """The role of each physical qubit that has a gate."""
    return {q: role for cluster in layer.clusters for role, q in enumerate(cluster.qubits)}


def num_roles(layer: Layer) -> int:
    """The size of the layer's largest cluster."""
    return max((len(cluster.qubits) for cluster in layer.clusters), default=0)


def is_decoupling(layer: Layer) -> bool:
    """Whether a layer is a wait with one-qubit gates in it, such as an echo."""
    waited = dict.fromkeys(layer.qubits, 0.0)
    for op in layer.operations:
        if op.name == "delay":
            waited[op.qubits[0]] += op.params[0]
        elif op.name not in WAITS and len(op.qubits) > 1:
            return False
    return all(seconds > _MOSTLY_WAITING * layer.step for seconds in waited.values())


def flip(qubit: int, target: Target | None) -> list[Operation]:
    """A π pulse about X: an ``x``, or two ``sx`` on a backend that has none."""
    if target is None or target.instruction_supported("x", (qubit,)):
        return [Operation("x", (qubit,))]
    return [Operation("sx", (qubit,))] * 2


def pulse_time(layer: Layer, target: Target | None) -> float | None:
    """The seconds that a variant's pulses take; None if the layer can have no variants.

    It has none if the backend cannot flip its qubits or lacks ``rz``, or if it is a decoupling
    sequence, which further pulses would change into another.
    """
    flips = [flip(q, target) for q in roles(layer)]
    if not flips or is_decoupling(layer):
        return None
    if target is not None and not all(
        target.instruction_supported(name, op.qubits)
        for op, *_ in flips
        for name in (op.name, "rz")
    ):
        return None
    facts = BackendFacts(target)
    longest = max(len(ops) * (facts.duration(*ops[0][:2]) or 0.0) for ops in flips)
    return 0.0 if layer.duration is None else facts.on_grid(longest, up=True)
