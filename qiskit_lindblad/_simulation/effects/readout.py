"""From the states that a measurement finds to the bits that it reports."""

from collections.abc import Iterable, Mapping

import numpy as np

from ..._algebra.errors import LindbladError, broadcast, error_rates
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, qubit_list
from ..program import SAME_TIME, EventTable, Outcomes


class Readout:
    """Each qubit's P(1|0) and P(0|1), and what a neighbour that is read in |1⟩ adds to them."""

    def __init__(
        self,
        num_qubits: int,
        errors: object,
        crosstalk: object = None,
        neighbours: Iterable[Region] = (),
    ) -> None:
        self.errors = error_rates("readout_error", errors, num_qubits, pair=True)
        self._sources: dict[int, list[tuple[int, Array]]] = {}
        if crosstalk is None:
            return
        if not isinstance(crosstalk, Mapping):
            pairs = [p for a, b in neighbours for p in ((a, b), (b, a))]
            if _shifts(crosstalk).any() and not pairs:
                raise LindbladError(
                    "readout_crosstalk acts between coupled qubits, and there are none; name the "
                    "pairs, as in {(source, victim): 0.004}."
                )
            crosstalk = dict.fromkeys(pairs, crosstalk)
        for key, value in crosstalk.items():
            pair = qubit_list("A key of readout_crosstalk", key, num_qubits)
            if len(pair) != 2:
                raise LindbladError(
                    f"The keys of readout_crosstalk must be pairs (source, victim); got {key!r}."
                )
            self._sources.setdefault(pair[1], []).append((pair[0], _shifts(value)))

    def report(
        self,
        program: EventTable,
        found: Outcomes,
        shots: int,
        rng: np.random.Generator,
    ) -> Array:
        """The classical bits, of shape (rows, clbits, shots), from each measurement's outcomes."""
        clbits = np.zeros((program.rows, program.num_clbits, shots), bool)
        history: dict[int, list[tuple[int, Array]]] = {}
        for reading, bits in found:
            history.setdefault(reading.qubits[0], []).append((program.measurements[reading], bits))
        for reading, bits in found:
            up, down = self.errors[reading.qubits[0]].tolist()
            for source, shifts in self._sources.get(reading.qubits[0], ()):
                for time, excited in history.get(source, ()):
                    if (
                        abs(time - program.measurements[reading])
                        <= SAME_TIME * program.measurements[reading]
                    ):
                        up, down = up + shifts[0] * excited, down + shifts[1] * excited
                        break
            draw = rng.random(bits.shape, np.float32)
            clbits[:, reading.clbit] = (bits & (draw >= down)) | (~bits & (draw < up))
        return clbits


def _shifts(value: object) -> Array:
    shifts = broadcast(value, (2,)).astype(np.float32)
    if not (np.abs(shifts) <= 1).all():
        raise LindbladError(
            "readout_crosstalk must be the rise in a qubit's readout error, from -1 to 1, or a "
            f"pair of rises for P(1|0) and P(0|1), or a dictionary of those; got {value!r}."
        )
    return shifts
