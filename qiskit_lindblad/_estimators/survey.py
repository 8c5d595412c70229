"""A first, model-free look at each qubit's own outcomes."""

from dataclasses import dataclass

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._core.data import ShadowData
from .._core.fit import Finding
from .._core.parities import parities

_GROUP_CIRCUITS = 18
_DEAD_CONTRAST = 0.2


def check_delays(data: ShadowData, needed: int, method: str) -> None:
    """Refuse data with too few distinct delays."""
    found = np.unique(data.delays)
    if len(found) < needed:
        raise LindbladError(
            f"The {method} method needs at least {needed} different delays, and the data has "
            f"{len(found)} ({', '.join(f'{t:.3g} s' for t in found)}). Measure more delays and "
            "merge the data."
        )


def delay_groups(delays: Array) -> Array:
    """Number the circuits by delay, joining neighbouring delays that have few circuits."""
    _, index, counts = np.unique(delays, return_inverse=True, return_counts=True)
    needed = min(_GROUP_CIRCUITS, max(1, len(delays) // 8))
    group, held, labels = 0, 0, []
    for count in counts:
        labels.append(group)
        held += count
        if held >= needed:
            group, held = group + 1, 0
    return np.array(labels)[index]


@dataclass
class Survey:
    """Each qubit's response to its own preparation, with everything else averaged over."""

    outcomes: Array  # (circuits, qubits): the mean of ±1
    groups: Array  # the delay group of each circuit
    times: Array  # the longest delay of each group
    response: Array  # (groups, qubits, measured axis, prepared axis); NaN where not measured
    error: Array
    idle: Array  # the qubits that were always prepared and measured alike

    @classmethod
    def of(cls, data: ShadowData) -> "Survey":
        """Survey a data set."""
        n = data.num_qubits
        outcomes = parities(data, [(q,) for q in range(n)])
        groups = delay_groups(data.delays)
        shape = (groups[-1] + 1, n, 3, 3, 2)
        cell = ((groups[:, None] * n + np.arange(n)) * 3 + data._bases) * 6 + data._preps
        count, total, variance = (
            np.bincount(
                cell.ravel(), np.broadcast_to(x, cell.shape).ravel(), np.prod(shape)
            ).reshape(shape)
            for x in (1.0, outcomes, 1 / data.shots[:, None])
        )
        with np.errstate(invalid="ignore"):
            mean, error = total / count, np.sqrt((variance / count**2).sum(axis=-1)) / 2
        times = data.delays[np.searchsorted(groups, np.arange(shape[0]), "right") - 1]
        idle = (np.ptp(data._preps, axis=0) == 0) & (np.ptp(data._bases, axis=0) == 0)
        return cls(outcomes, groups, times, (mean[..., 0] - mean[..., 1]) / 2, error, idle)

    @property
    def retention(self) -> Array:
        """(groups, qubits): the most that any axis has kept, at least. 1 where unknown."""
        diagonal = np.diagonal(self.response + 2 * self.error, axis1=2, axis2=3)
        return np.nan_to_num(diagonal, nan=1.0).min(axis=2).clip(max=1)

    def erratic(self, qubit: int) -> bool:
        """Whether a qubit's response jumps about, as it does when the delays are too coarse.

        Either it is lost within the first delays, or its phase follows no frequency that they
        resolve. The phase is doubled, so that the sign changes of beating do not count.
        """
        kept, later = self.retention[:, qubit], self.times > 0
        early = later & ((self.times <= 0.1 * self.times[-1]) | (np.cumsum(later) == 1))
        if (kept[early][:2] < 0.3 * max(kept[0], 0.6)).any():
            return True
        m, times = np.nan_to_num(self.response[later, qubit]), self.times[later]
        doubled = (m[:, 0, 0] + m[:, 1, 1] + 1j * (m[:, 1, 0] - m[:, 0, 1])) ** 2
        rates = np.linspace(-1, 1, min(int(10 * times[-1] / times[0]), 20_000) + 3) / times[0]
        coherence = np.abs(np.exp(-2j * np.outer(rates, times)) @ doubled).max()
        return bool(coherence < 0.9 * np.abs(doubled).sum())

    def _silent(self) -> Array:
        """Whether each qubit's outcomes say nothing."""
        seen = np.isfinite(self.response[:3]).any(axis=(0, 2, 3))
        excess = np.nan_to_num(np.abs(self.response[:3]) - 4 * self.error[:3])
        sharp = (
            np.nan_to_num(np.diagonal(self.error[0], axis1=1, axis2=2), nan=1).min(axis=1) < 0.06
        )
        return self.idle | (seen & sharp & (excess.max(axis=(0, 2, 3)) < _DEAD_CONTRAST))

    def unusable(self) -> list[int]:
        """The qubits to leave out. If all are silent, none is singled out."""
        silent = self._silent()
        return [] if silent.all() else np.flatnonzero(silent).tolist()

    def findings(self, names: tuple[int, ...]) -> list[Finding]:
        """Say which qubits are left out, and why."""
        found = []
        if self._silent().all() and not self.idle.all():
            message = (
                "No qubit's outcomes depend on its preparation, even at the shortest delay. The "
                "dynamics is faster than the delays resolve, or the readout or labels are wrong."
            )
            found.append(Finding("too_fast", (), message))
        for q in self.unusable():
            reason = (
                "it was prepared and measured in one way only"
                if self.idle[q]
                else "its outcomes hardly depend on its preparation, even at the shortest delay, "
                "so it is dead, its readout is near 50%, or it decays faster than the delays "
                "resolve"
            )
            message = f"Qubit {names[q]} is left out: {reason}."
            found.append(Finding("left_out", (names[q],), message, bad=not self.idle[q]))
        return found
