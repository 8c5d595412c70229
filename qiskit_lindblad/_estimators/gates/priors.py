"""What is assumed of a cluster's parameters before its counts are seen.

The assumptions are weak. They settle what no circuit can tell apart, and keep a short run stable.
"""

import numpy as np

from ..._algebra.paulis import Bools, Floats, Ints, pauli_matrices, transfer_matrix
from ..._forward.gates import spam
from ..._forward.gates.errors import errors_of_size
from .tasks import ClusterTask

# Standard deviations, for one gate.
ANY = 1.0  # of a faulty gate's H and rates: no assumption at all
_WORKING_FIELD, _WORKING_TOTAL = (
    0.03,
    0.02,
)  # of each term of a working gate's H, and its total rate
_RARE = 0.02  # of leakage, of a turning error's θ², and of a pulse's rates
_PULSE_FIELD = 0.03  # half an angle: three times what ibm_kingston's x pulses show
_WAIT_FIELD = 5e-3  # half the phase of 50 kHz in 32 ns
_KNOWN_WAIT = 2e-4  # the same where the idle generator is known, but for 2 kHz of drift
_WAIT_RATE = 3e-4  # of depolarising in a wait as long as a pulse
_TILT = 0.03  # rad, of each preparation and basis: ibm_cusco's median is 0.02
_PREP_LOSS = 0.02  # and its mean: twice the usual preparation error
_READOUT = 0.3
_SEEPAGE = 3e-4  # beyond doubt about the third level's decay, which is twice that of |1⟩
_UNEVEN = 0.3  # of any term of G about depolarising noise, as a share of the total rate
_UNPAIRED = 0.02  # likewise between a Pauli error and its image under the gate, which act alike
_LEAST_TOTAL = 1e-4  # taken for that total while it is smaller
_GAUGE = 1e-4  # rad: fixes the frame about Z, which no circuit can


class Prior:
    """A Gaussian prior, and which parameters are fitted.

    Attributes:
        working: Whether the gate's error is taken to be small.
        centre: Its mean.
        start: Where the fit starts.
        free: The parameters that are always fitted.
        candidates: Those that are fitted if the counts call for them.
        strays: Those that are fitted if plain repetition misfits, so that it gives only phases.
    """

    def __init__(self, task: ClusterTask, working: bool) -> None:
        self.working = working
        self._task, self._errors = task, errors_of_size(len(task.qubits))
        errors = self._errors
        self.centre = np.concatenate([np.zeros(errors.count), task.field_prior[0]])
        self._widths = np.concatenate([np.full(errors.count, _RARE), task.field_prior[1]])
        self._images = transfer_matrix(task.circuits.unitary)[1:, 1:] ** 2
        self._set_gate()
        self._set_instrument()
        self.start = self.centre.copy()
        if not task.apart:
            self.start[errors.fields] = task.h
            total = -np.trace(task.dissipator) / len(task.dissipator)
            self.start[errors.rates] = total / len(errors.rates)
        self.candidates = np.zeros(len(self.centre), bool)
        self.candidates[errors.others] = True
        self.candidates[errors.damping] = task.apart
        self.candidates[errors.turning] = True
        self.candidates[list(errors.swaps.values())] = False
        if errors.size > 1:  # a pair leaks mostly from |11⟩
            self.candidates[
                np.concatenate([errors.own_leaks, *(p.leak for p in errors.pulses)])
            ] = True
        self.free: Bools = ~self.candidates
        self.free[errors.strayed.places] = False
        self.strays = self._strays()
        if not any(batch.random and not batch.bare for batch in task.circuits.batches):
            self.free[errors.turning] = self.candidates[errors.turning] = False
            self.strays = self.strays[:0]

    def _strays(self) -> Ints:
        """All the rates, and the terms of a pair's H that a Z field detunes."""
        errors, size = self._errors, self._errors.size
        detuned = pauli_matrices(size)[1:, 0, 0] == 0
        for (a, b), (first, second) in self._task.axes.items():
            detuned[(first << 2 * a | second << 2 * b) - 1] = False
        return np.concatenate([errors.stray_rates, errors.stray_fields[detuned & (size > 1)]])

    def _set_gate(self) -> None:
        errors, widths = self._errors, self._widths
        widths[errors.fields] = _WORKING_FIELD if self.working else ANY
        widths[errors.rates] = ANY
        decay = 2 * self._task.decay[: len(errors.seepage)]
        self.centre[errors.seepage], widths[errors.seepage] = decay, decay / 2 + _SEEPAGE

    def _set_instrument(self) -> None:
        errors, widths = self._errors, self._widths
        waiting = _KNOWN_WAIT if self._task.apart else _WAIT_FIELD
        for pulse, (prep, read) in zip(errors.pulses, errors.spam, strict=True):
            widths[pulse.fields] = _PULSE_FIELD
            widths[pulse.wait_field], widths[pulse.wait_rate] = waiting, _WAIT_RATE
            widths[prep] = widths[read] = _TILT
            self.centre[prep[0]] = widths[prep[0]] = _PREP_LOSS
            widths[read[:2]] = _READOUT
        for coupling in errors.pulse_couplings.values():
            widths[coupling.places] = waiting

    def precision(self, values: Floats) -> Floats:
        """The inverse covariance. Its parts on dissipation scale with the present total rate."""
        errors, widths = self._errors, self._widths.copy()
        total = max(values[errors.rates].sum(), _LEAST_TOTAL)
        idle = -np.trace(self._task.dissipator) / len(self._task.dissipator) * self._task.apart
        widths[errors.others] = widths[errors.damping] = _UNEVEN * (total + idle)
        widths[errors.stray_rates] = _UNEVEN * (total + idle)
        matrix = np.diag(widths**-2.0)
        for rates in (errors.rates, *(pulse.rates for pulse in errors.pulses)):
            width = _UNEVEN * max(values[rates].sum(), _LEAST_TOTAL)
            matrix[np.ix_(rates, rates)] += (np.eye(len(rates)) - 1 / len(rates)) / width**2
        matrix[np.ix_(errors.rates, errors.rates)] += self.working / _WORKING_TOTAL**2
        moved = (np.eye(len(errors.rates)) - self._images) / (_UNPAIRED * total)
        matrix[np.ix_(errors.rates, errors.rates)] += moved.T @ moved
        for places, weights in self._gauges():
            matrix[np.ix_(places, places)] += np.outer(weights, weights) / _GAUGE**2
        return matrix

    def _gauges(self) -> list[tuple[Ints, Floats]]:
        """Combinations that are zero by the choice of each qubit's X axis.

        An ``sx`` defines that axis. Otherwise preparations and bases do, which are made of ``sx``.
        """
        if self._task.gate.name == "sx":
            turn = np.eye(4) - transfer_matrix(self._task.circuits.unitary)
            return [(self._errors.fields, turn[1:, 3])]
        weights = np.concatenate([x / x.sum() for x in (spam.PREP_ABOUT_Z, spam.READ_ABOUT_Z)])
        return [(np.concatenate(places), weights) for places in self._errors.spam]
