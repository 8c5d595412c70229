"""A layer's noise in the form that IBM's error mitigation takes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit.circuit import CircuitInstruction
from qiskit.quantum_info import PTM, Operator, PauliLindbladMap

from ..._algebra.errors import LindbladError
from ..._algebra.regions import qubit_list, unname
from ..dynamics.exports import pauli_lindblad_map
from ..generators.coefficients import terms_of
from ..layers.clusters import box_qubits
from ..layers.layer import Layer

if TYPE_CHECKING:
    from ..fit import LindbladFit


def layer_map(fit: "LindbladFit", layer: Layer | None, qubits: Any = None) -> PauliLindbladMap:
    """The Pauli noise of one twirled layer. Its qubit j is the j-th lowest of ``qubits``.

    The rate of P is T·G[P,P] − ln cos(2T·h[P])/2, where T is the layer's duration; slow noise adds
    (π·rms·T)² to Z. This assumes that every layer is Pauli-twirled, and that a Pauli error and its
    image under the gate are equally likely, as a cycle shows only their sum. Coherent terms that
    the cycle averages out are missing.

    Args:
        fit: The fit of a layer.
        layer: Its layer.
        qubits: Physical qubits, or a box of a transpiled circuit; by default all of the fit's.
            Errors that reach beyond them keep the part that lies on them.
    """
    if layer is None:
        raise LindbladError(
            "This fit is of idle qubits and has no layer; use "
            "fit.model.to_pauli_lindblad_map(duration)."
        )
    names = fit.physical_qubits
    if isinstance(qubits, CircuitInstruction):
        qubits = box_qubits(qubits)[0]
    chosen = sorted(names if qubits is None else qubit_list("qubits", qubits))
    keep = unname(chosen, names, "list of qubits")
    measured = {names[q] for q in fit._space.qubits}.difference(fit.left_out)
    if missing := sorted(set(chosen) - measured):
        raise LindbladError(
            f"The fit has no results for qubits {missing}, and a map would call them noiseless; "
            "name the others in `qubits`."
        )
    for cluster in layer.clusters:
        if set(chosen).isdisjoint(cluster.qubits):
            continue
        if not set(chosen).issuperset(cluster.qubits):
            raise LindbladError(
                f"The layer's gates join qubits {list(cluster.qubits)}; a map must cover all of "
                "them or none."
            )
        if np.count_nonzero(PTM(Operator(cluster.unitary)).data.round(6)) > 4 ** len(
            cluster.qubits
        ):
            raise LindbladError(
                f"The layer's gates on qubits {list(cluster.qubits)} are not Clifford, so no Pauli "
                "twirl turns their noise into a Pauli map; use fit.model.channel for one layer."
            )
    whole = pauli_lindblad_map(terms_of(fit.model), len(names), layer.step, True).to_sparse_list()
    whole += [("Z", [q], (np.pi * fit.slow_noise.rms(q) * layer.step) ** 2) for q in keep]
    slot = {q: j for j, q in enumerate(keep)}
    rates: dict[tuple[tuple[int, str], ...], float] = {}
    for label, sites, rate in whole:
        part = tuple(sorted((slot[q], x) for q, x in zip(sites, label, strict=True) if q in slot))
        if part and rate > 0:
            rates[part] = rates.get(part, 0.0) + rate
    listed = [("".join(x for _, x in p), [q for q, _ in p], rates[p]) for p in sorted(rates)]
    return PauliLindbladMap.from_sparse_list(listed, len(keep))
