"""A steady field that tips a qubit, found by a scan over its strength and its axis.

A fit from rest finds a field only if some circuit responds to it in first order, and none does if
only Z is read. The Bloch vector follows

    dr/dt = w × r − (Γ₂x, Γ₂y, Γ₁(z − ground)),    w = 2h.

Under an exchange, |01⟩ and |10⟩ of a pair are such a qubit too.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...._algebra import paulis
from ...._algebra.paulis import Floats, Ints
from ...._core.base import settings
from .. import tuning
from .ranges import Range
from .relaxation import TYPICAL_CONTRAST, excess_rms
from .scans import tops

H_X, H_Y = (int(paulis.join(letter, 0, 1)) for letter in (1, 2))
H_XX, H_YY = (int(paulis.join(5 * letter, 0, 2)) for letter in (1, 2))

_POLAR = np.array([0.04, 0.1, 0.2, 0.35, 0.55, 0.8, 1.05, 1.3])  # finest where a field tips least
_AZIMUTHS = np.arange(8) * np.pi / 4
_DAMPINGS = (0.1, 0.7, 2.5)  # over the window; a local fit gets from these to any that shows a turn
_CANDIDATES = 3  # peaks that are fitted in full
_NEAR_BEST = 2.0  # times the least χ² of the scan, within which its coarse steps may mislead
_PROMISING = 0.3  # the RMS residual that the scan's coarse axes and dampings can leave
_READOUT_WIDTHS = np.array([0.04, 0.1])  # of the offset and the contrast, on usual transmons
_RATE_WIDTH = 30.0  # over the window; only keeps a rate that the data leaves open finite
_VISIBLE = 1.5  # radians before it has faded; a field that turns less may be any odd decay
_LEAST_TURN = 0.6  # radians over the window; likewise
_EVALUATIONS = 30  # twice what a start on the right branch needs
_TOLERANCE = 1e-4  # relative; the joint fit does the rest


class FreeScan(NamedTuple):
    """One qubit's circuits without pulses."""

    times: Floats
    preps: Ints
    bases: Ints
    measured: Floats
    shots: Floats

    @property
    def blind(self) -> bool:
        """Whether no circuit links Z with the equator, as a weak field does."""
        return bool(((self.preps >= settings.GROUND) == (self.bases == settings.Z_AXIS)).all())

    @property
    def polar(self) -> bool:
        """Whether all circuits start and end along Z, so that a turn about Z changes nothing."""
        return self.blind and bool((self.bases == settings.Z_AXIS).all())


@dataclass
class SteadyDrive:
    """A field w, the rates Γ₁ and Γ₂ − Γ₁/2, and the readout.

    Attributes:
        chi2: Of the fit, with its priors.
        residual: Its RMS residual beyond shot noise.
        blind: Whether no circuit responds to a weak field in first order.
        rival: Another strength that fits as well, or 0.
        unsigned: The field's components that could have the other sign.
    """

    field: Floats
    decay: float
    dephasing: float
    offset: float
    contrast: float
    chi2: float
    residual: float
    blind: bool
    rival: float = 0.0
    unsigned: tuple[int, ...] = ()

    @property
    def strength(self) -> float:
        """The angular frequency at which it turns the qubit."""
        return float(np.linalg.norm(self.field))


class _Cells:
    """Outcomes, averaged over the circuits that share a delay and a setting."""

    def __init__(self, rows: FreeScan, sign: float, ground: float) -> None:
        self.rows, self.ground, self.usual = rows, ground, np.array([0, sign * TYPICAL_CONTRAST])
        self.times, which = np.unique(rows.times, return_inverse=True)
        used, setting = np.unique(3 * rows.preps.astype(int) + rows.bases, return_inverse=True)
        self.starts, self.bases = settings.BLOCH[used // 3, 1:], used % 3
        self.cell, shape = setting * len(self.times) + which, (len(used), len(self.times))
        self.weight, total = (
            np.bincount(self.cell, x, np.prod(shape)).reshape(shape)
            for x in (rows.shots, rows.shots * rows.measured)
        )
        self.mean = total / np.where(self.weight, self.weight, 1)

    def residual(self, predicted: Floats) -> float:
        """The RMS residual of the circuits beyond shot noise."""
        return excess_rms(self.rows.measured, predicted.ravel()[self.cell], self.rows.shots)

    def predicted(self, values: Floats) -> Floats:
        """(settings, delays), for the numbers of a :class:`SteadyDrive` in their order."""
        (x, y, z), (decay, dephasing, offset, contrast) = values[:3], values[3:]
        fading, pull = dephasing + decay / 2, decay * self.ground
        matrix = [[-fading, -z, y, 0], [z, -fading, -x, 0], [-y, x, -decay, pull], [0, 0, 0, 0]]
        rates, modes = np.linalg.eig(np.array(matrix))
        starts = np.column_stack([self.starts, np.ones(len(self.starts))])
        shares = np.linalg.solve(modes, starts.T).T * modes[self.bases]
        return offset + contrast * (shares @ np.exp(np.outer(rates, self.times))).real

    def scan(self, strengths: Floats, axes: Floats, damping: float) -> Floats:
        """(strengths, axes): χ², if all components fade alike and the readout is the usual one."""
        along = (axes @ self.starts.T) * axes[:, self.bases]
        turned = np.cross(axes[:, None], self.starts)[:, np.arange(len(self.bases)), self.bases]
        own = self.starts[np.arange(len(self.bases)), self.bases]
        final = self.ground * axes[:, 2:] * axes[:, self.bases]
        shares = np.stack([along, own - along, turned, final], axis=2) * self.usual[1]
        left, angles = np.exp(-damping * self.times), np.outer(strengths, self.times)
        each = np.broadcast_arrays(left, left * np.cos(angles), left * np.sin(angles), 1 - left)
        waves = np.stack(each, axis=1)
        pairs = (waves[:, :, None] * waves[:, None]).reshape(len(waves), -1, len(self.times))
        squares = np.einsum("ask,asl,st->aklt", shares, shares, self.weight, optimize=True)
        overlap = np.einsum("ask,st->akt", shares, self.weight * self.mean)
        power = pairs.reshape(len(waves), -1) @ squares.reshape(len(axes), -1).T
        cross = waves.reshape(len(waves), -1) @ overlap.reshape(len(axes), -1).T
        return np.sum(self.weight * self.mean**2) + power - 2 * cross

    def unsigned(self, drive: SteadyDrive) -> tuple[int, ...]:
        """The components of a field that change in some mirror image which fits as well."""
        rest = drive.decay, drive.dephasing, drive.offset, drive.contrast
        signs = np.array(list(product((1, -1), repeat=3)))
        each = (self.predicted(np.append(field, rest)) for field in signs * drive.field)
        chi2 = np.array([np.sum(self.weight * (guess - self.mean) ** 2) for guess in each])
        tied = chi2 < chi2[0] + tuning.RIVAL * max(1.0, chi2[0] / np.count_nonzero(self.weight))
        return tuple(np.flatnonzero((signs[tied] < 0).any(axis=0)).tolist())

    def fit(self, field: Floats, damping: float, free: list[int]) -> SteadyDrive:
        """A local fit, in which the components ``free`` of the field move."""
        values, moving = np.array([*field, damping, damping / 2, *self.usual]), [*free, 3, 4, 5, 6]

        def misses(trial: Floats) -> Floats:
            values[moving] = trial
            own = (self.predicted(values) - self.mean) * np.sqrt(self.weight)
            readout = (values[5:] - self.usual) / _READOUT_WIDTHS
            return np.concatenate([own.ravel(), readout, values[3:5] / _RATE_WIDTH])

        lowest = np.where(np.isin(moving, (3, 4)), 0, -np.inf)
        found = optimize.least_squares(
            misses, values[moving], bounds=(lowest, np.inf), ftol=_TOLERANCE, max_nfev=_EVALUATIONS
        )
        values[moving] = found.x
        residual = self.residual(self.predicted(values))
        decay, dephasing, offset, contrast = values[3:]
        return SteadyDrive(
            values[:3],
            decay,
            dephasing,
            offset,
            contrast,
            2 * found.cost,
            residual,
            self.rows.blind,
        )


def _axes(symmetric: bool) -> Floats:
    """Directions of the field. Where the azimuth does not show, they lie towards X."""
    polar = np.concatenate([[np.pi / 2], _POLAR, np.pi - _POLAR])[:, None]
    across = np.sin(polar) * np.exp(1j * _AZIMUTHS[: 1 if symmetric else None])
    each = np.broadcast_arrays(across.real, across.imag, np.cos(polar))
    return np.stack(each, axis=2).reshape(-1, 3).round(12)


def _candidates(cells: _Cells, axes: Floats, span: Range) -> list[tuple[Floats, float]]:
    """The field and the damping at the best peaks of a scan."""
    strengths = np.arange(span.step, span.reach + span.step, span.step)
    dampings = [damping / span.window for damping in _DAMPINGS]
    table = np.stack([cells.scan(strengths, axes, damping) for damping in dampings], axis=2)
    chi2 = table.min(axis=(1, 2))
    best = tops(-chi2)
    best = best[np.argsort(chi2[best], kind="stable")[:_CANDIDATES]]
    bar = min(_NEAR_BEST * chi2.min() + tuning.RIVAL, _PROMISING**2 * cells.weight.sum())
    places = (
        (j, *np.unravel_index(table[j].argmin(), table.shape[1:])) for j in best[chi2[best] < bar]
    )
    return [(strengths[j] * axes[axis], dampings[damping]) for j, axis, damping in places]


def find_drive(
    rows: FreeScan, sign: float, allowed: float, ground: float = 1.0
) -> SteadyDrive | None:
    """The field that explains some outcomes to the RMS residual ``allowed``, if one does.

    ``sign`` is that of the readout's contrast, and ``ground`` the Z value that decay leads to.
    """
    if not rows.times.any():
        return None
    cells, span = _Cells(rows, sign, ground), Range.of(rows.times)
    if cells.residual(cells.mean) > allowed:  # the outcomes depend on other qubits
        return None
    axes, free = _axes(rows.polar), [0, 2] if rows.polar else [0, 1, 2]
    starts = _candidates(cells, axes, span)
    if rows.blind and not rows.polar:  # only relaxation shows the sign, too faintly for the scan
        starts += [(field * [-1, -1, 1], damping) for field, damping in starts]
    fits = [cells.fit(*start, free) for start in starts]
    resonant = []
    if rows.polar:  # a detuning shows in second order only, so it must earn its place
        resonant = [cells.fit(*start, [0]) for start in _candidates(cells, axes[:1], span)]
    best = _simplest(resonant, fits, int(np.count_nonzero(cells.weight)), span)
    if best is None or best.residual > allowed:
        return None
    least = max(_LEAST_TURN / span.window, _VISIBLE * (best.decay + best.dephasing / 2))
    best.unsigned = cells.unsigned(best)
    return best if best.strength > least else None


def _simplest(
    preferred: list[SteadyDrive], others: list[SteadyDrive], count: int, span: Range
) -> SteadyDrive | None:
    """Of the fits that are about as good as any, the slowest; a ``preferred`` one if possible."""
    if not preferred + others:
        return None
    least = min(fit.chi2 for fit in preferred + others)
    bar = least + tuning.RIVAL * max(1.0, least / count)
    tied = [fit for fit in preferred if fit.chi2 <= bar] or [f for f in others if f.chi2 <= bar]
    slowest = min(fit.strength for fit in tied) + 2 * span.step
    best = min((fit for fit in tied if fit.strength < slowest), key=lambda fit: fit.chi2)
    fastest = max(abs(float(span.wrapped(fit.strength))) for fit in tied)
    best.rival = fastest if fastest - best.strength > 2 * span.step else 0.0
    return best
