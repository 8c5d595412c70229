"""A first, model-free look at each qubit's own outcomes."""

from dataclasses import dataclass

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Bools, Floats, Ints
from .._core.base import settings
from .._core.base.settings import delay_groups
from .._core.circuits import Circuits
from .._core.data import ShadowData, circuits_of
from .._core.parities import parities
from .._core.results.findings import Finding, qubit_text

_DEAD_CONTRAST = 0.2  # a readout error of 40%: below it, nothing useful can be learned
_CLEAR_CONTRAST = 0.5  # no noise of a usable qubit gives so much with the wrong sign or qubit
_ORDER_MARGIN = 0.3  # by which the mirrored qubit must agree better than a qubit's own outcomes
_DOUBTING_SHOTS = 25  # as if so many more had shown nothing, which keeps a few from deciding
_FIRST_GROUPS = 3  # of delays, at which a qubit that is alive shows some response
_NOISE = 4.0  # σ; the largest of some thirty responses of a dead qubit stays below it
_SHARP_ERROR = 0.06  # with a larger error, a usable contrast could have been missed
_EARLY, _FADED = 0.1, 0.3  # a response that keeps less within that share of the window is lost
USUAL_RESPONSE = 0.6  # the least at zero delay; a lower first value has already faded
_STEADY = 0.9  # the share of a response that one frequency must explain
_TRIALS_PER_RADIAN, _MOST_TRIALS = 5, 20_000


def check_delays(data: ShadowData, needed: int, method: str) -> None:
    """Refuse data with too few distinct delays."""
    found = np.unique(data.delays)
    if len(found) < needed:
        raise LindbladError(
            f"The {method} method needs at least {needed} different delays, and the data has "
            f"{len(found)} ({', '.join(f'{t:.3g} s' for t in found)}). Measure more delays and "
            "merge the data."
        )


def _unpulsed(circuits: Circuits, outcomes: Floats) -> Floats:
    """Outcomes as they would be if echo pulses had not turned Y and Z over."""
    return np.where((circuits.echoes % 2 == 1) & (circuits.bases > 0), -outcomes, outcomes)


def _agreement(data: ShadowData, outcomes: Floats) -> Floats:
    """How far each qubit reports the state that it was prepared in, before it can have changed.

    That is at zero delay, or along Z at the first delays if both states were prepared there.
    """
    circuits = circuits_of(data)
    signs, same_axis = 1.0 - 2 * (circuits.preps & 1), circuits.preps // 2 == circuits.bases
    early = (delay_groups(data.delays) == 0)[:, None] & same_axis
    early &= circuits.bases == settings.Z_AXIS
    both = (early & (signs > 0)).any(axis=0) & (early & (signs < 0)).any(axis=0)
    weights = (early & both | same_axis & (data.delays == 0)[:, None]) * data.shots[:, None]
    total = (weights * signs * _unpulsed(circuits, outcomes)).sum(axis=0)
    return total / (weights.sum(axis=0) + _DOUBTING_SHOTS)


def _by_setting(data: ShadowData, outcomes: Floats, groups: Ints) -> tuple[Floats, Floats, Floats]:
    """The ``means``, ``response`` and ``error`` of a :class:`FirstLook`.

    Echoes hide how a qubit turns, so they count only for a qubit that has nothing else. An added
    turn is not the qubit's, so its circuits do not count.
    """
    circuits, n = circuits_of(data), data.num_qubits
    free, read = circuits.echoes == 0, circuits.bases != settings.UNREAD
    used = (free | ~(free & read).any(axis=0)) & (circuits.osc_freq * data.delays[:, None] == 0)
    shape = (groups[-1] + 1, n, 4, 3, 2)
    cell = ((groups[:, None] * n + np.arange(n)) * 4 + circuits.bases) * 6 + circuits.preps
    count, total, variance = (
        np.bincount(cell.ravel(), (x * used).ravel(), np.prod(shape)).reshape(shape)[:, :, :3]
        for x in (1.0, _unpulsed(circuits, outcomes), 1 / data.shots[:, None])
    )
    with np.errstate(invalid="ignore"):
        means, error = total / count, np.sqrt((variance / count**2).sum(axis=-1)) / 2
    return means, (means[..., 0] - means[..., 1]) / 2, error


@dataclass
class FirstLook:
    """Each qubit's response to its own preparation, with everything else averaged over."""

    outcomes: Floats  # (circuits, qubits): the mean of ±1
    groups: Ints  # the delay group of each circuit
    times: Floats  # the longest delay of each group
    response: Floats  # (groups, qubits, measured axis, prepared axis); NaN where not measured
    error: Floats
    means: Floats  # the same for each preparation alone, on a last axis of its two signs
    idle: Bools  # the qubits that were left in |0⟩ and read along Z, if at all
    unread: Bools  # the qubits that no circuit reports
    agreement: Floats  # (own or mirrored column, qubits): see _agreement

    @classmethod
    def of(cls, data: ShadowData) -> "FirstLook":
        """Look at a data set."""
        circuits, groups = circuits_of(data), delay_groups(data.delays)
        outcomes = parities(data, [(q,) for q in range(data.num_qubits)])
        means, response, error = _by_setting(data, outcomes, groups)
        times = data.delays[np.searchsorted(groups, np.arange(len(response)), "right") - 1]
        resting = (circuits.preps == settings.GROUND) & (circuits.echoes == 0)
        idle = (resting & (circuits.bases >= settings.Z_AXIS)).all(axis=0)
        unread = (circuits.bases == settings.UNREAD).all(axis=0)
        agreement = np.array([_agreement(data, x) for x in (outcomes, outcomes[:, ::-1])])
        return cls(outcomes, groups, times, response, error, means, idle, unread, agreement)

    def inverted(self, qubit: int) -> bool:
        """Whether a qubit reports 1 for |0⟩ and 0 for |1⟩."""
        return bool(self.agreement[0, qubit] < -_DEAD_CONTRAST)

    def starts_blank(self, data: ShadowData) -> bool:
        """Whether most qubits respond under half as much at zero delay as at some later one.

        Zero delay shows the whole contrast, which no evolution exceeds, so its counts are then
        corrupted. At any other delay a response may fade and return, and only a fit can judge.
        """
        _, zero, error = _by_setting(data, self.outcomes, (data.delays > 0).astype(int))
        most = np.fmax.reduce((np.abs(zero) + _NOISE * error)[0].diagonal(0, 1, 2), axis=1)
        later = np.fmax.reduce(np.abs(self.response) - _NOISE * self.error, axis=(0, 2, 3))
        return len(self.times) > 2 and 2 * int((2 * most < later).sum()) > len(most)

    @property
    def retention(self) -> Floats:
        """(groups, qubits): the most that any axis has kept, at least. 1 where unknown."""
        diagonal = np.diagonal(self.response + 2 * self.error, axis1=2, axis2=3)
        return np.nan_to_num(diagonal, nan=1.0).min(axis=2).clip(max=1)

    @property
    def stillness(self) -> Floats:
        """The retention; where too few settings were run for that, what single ones show."""
        own = np.diagonal(self.means * [1, -1], axis1=2, axis2=3)
        across = np.sqrt(1 - self.means[:, :, ~np.eye(3, dtype=bool)].clip(-1, 1) ** 2)
        single = np.minimum(*(np.nan_to_num(x, nan=1.0).min(axis=(2, 3)) for x in (own, across)))
        seen = np.isfinite(np.diagonal(self.response, axis1=2, axis2=3)).sum(axis=0)
        return np.where(seen.all(axis=1), self.retention, single)

    def erratic(self, qubit: int) -> bool:
        """Whether a qubit's response jumps about, as it does when the delays are too coarse.

        Either it is lost within the first delays, or its phase follows no frequency that they
        resolve. The phase is doubled, so that the sign changes of beating do not count.
        """
        kept, later = self.retention[:, qubit], self.times > 0
        early = later & ((self.times <= _EARLY * self.times[-1]) | (np.cumsum(later) == 1))
        if (kept[early][:2] < _FADED * max(kept[0], USUAL_RESPONSE)).any():
            return True
        m, times = np.nan_to_num(self.response[later, qubit]), self.times[later]
        doubled = (m[:, 0, 0] + m[:, 1, 1] + 1j * (m[:, 1, 0] - m[:, 0, 1])) ** 2
        trials = min(int(2 * _TRIALS_PER_RADIAN * times[-1] / times[0]), _MOST_TRIALS)
        rates = np.linspace(-1, 1, trials + 3) / times[0]
        coherence = np.abs(np.exp(-2j * np.outer(rates, times)) @ doubled).max()
        return bool(coherence < _STEADY * np.abs(doubled).sum())

    def _silent(self) -> Bools:
        """Whether each qubit's outcomes say nothing."""
        response, error = self.response[:_FIRST_GROUPS], self.error[:_FIRST_GROUPS]
        seen = np.isfinite(response).any(axis=(0, 2, 3))
        excess = np.nan_to_num(np.abs(response) - _NOISE * error).max(axis=(0, 2, 3))
        least = np.nan_to_num(np.diagonal(error[0], axis1=1, axis2=2), nan=1).min(axis=1)
        return self.idle | self.unread | (seen & (least < _SHARP_ERROR) & (excess < _DEAD_CONTRAST))

    def unusable(self) -> list[int]:
        """The qubits to leave out. If all are silent, none is singled out."""
        silent = self._silent()
        return np.flatnonzero(self.unread if silent.all() else silent).tolist()

    def check_bit_order(self) -> None:
        """Refuse outcomes that follow the preparations of the mirrored qubits."""
        own, mirrored = self.agreement
        if ((mirrored > _CLEAR_CONTRAST) & (own < mirrored - _ORDER_MARGIN)).sum() > (
            len(own) - 1
        ) // 2:
            raise LindbladError(
                "The outcomes are in the opposite bit order to the preparations and bases. Qubit 0 "
                "is rightmost in all three; read the counts with reverse_bits=True "
                "(--reverse-bits)."
            )

    def _swapped(self, names: tuple[int, ...]) -> list[Finding]:
        own = self.agreement[0]
        if swapped := tuple(names[q] for q in np.flatnonzero(own < -_CLEAR_CONTRAST)):
            message = (
                f"Outcomes 0 and 1 are swapped on {qubit_text(swapped)}: |0⟩ reads as 1. The fit "
                "takes that as a readout error near 100%. If all are, use "
                "invert_bits=True (--invert-bits)."
            )
            return [Finding("swapped_outcomes", swapped, message, quantities=("readout_error",))]
        return []

    def findings(self, names: tuple[int, ...]) -> list[Finding]:
        """Say whose outcomes are swapped, and which qubits are left out and why."""
        found = self._swapped(names)
        if self._silent().all() and not (self.idle | self.unread).all():
            message = (
                "No qubit's outcomes depend on its preparation, even at the shortest delay. The "
                "dynamics is faster than the delays resolve, or the readout or labels are wrong."
            )
            found.append(Finding("too_fast", (), message))
        for q in self.unusable():
            reason = (
                "its outcomes hardly depend on its preparation, even at the shortest delay, so it "
                "is dead, its readout is near 50%, or it decays faster than the delays resolve"
            )
            if meant := bool(self.idle[q] or self.unread[q]):
                reason = "no circuit reads it" if self.unread[q] else "it was left in |0⟩"
            message = f"Qubit {names[q]} is left out: {reason}."
            found.append(Finding("left_out", (names[q],), message, bad=not meant))
        return found
