"""The parameters that one region's residuals ask for."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...._algebra.paulis import Array
from ...._algebra.regions import Region, subsets
from ...._algebra.terms import G_Z_Z, H_ZZ, Key, key_paulis
from ...._core.base import settings
from ...._forward import parameters as codes
from ...._forward.frequency_noise import FrequencyNoise
from ...._forward.idling.idle_model import IdleModel
from ...._forward.parameters import TILT, Role, Selection, groups_on, kind_of, role_of
from ...thresholds import Thresholds, families
from .. import tuning
from ..layout import Observed, Subsystem
from ..solving.equations import Scatter
from ..solving.linear import LinearisedRegion
from ..solving.matrices import ROUNDING, Conditioned, refitted

_GROUP_LENIENCY = 0.85  # a region holds only part of what the joint fit knows of a qubit
_ALL_OF_A_QUBIT = 12  # terms; a region with fewer columns is only trying the likely ones
_ALL_TERMS_RIDGE = 1e-4  # hundreds of columns at once need more than their rounding errors
_MOSTLY = 0.5  # the share of χ² that terms must remove, with at most this share of the rows
_DEPHASING_DOUBT = 0.25  # it fits this much of what an exchange does of zz during the pulses
_JUST_BELOW = 0.99  # a scale below 1 also says that the bar has been lowered

# Radians over the window. Closer lines pass for one that is broad, and cannot have a rate apart.
_TWO_LINES, _RESOLVED_LINES = 1.5, 3.0
_NOTICEABLE_PHASE = 1e-3  # radians: about what a million shots resolve

_EVIDENT, _POSSIBLE = 4.0, 2.0  # σ of the misfit at zero delay
_LEAST_ROWS = 2.0  # for each column of the instrument; with fewer, nothing is left to judge by


def is_unlikely(key: Key, qubits: Collection[int] | None = None) -> bool:
    """Whether a key is a term that idling transmons lack, and lies on any of ``qubits``."""
    return role_of(key) is Role.OTHER_TERM and (qubits is None or any(q in qubits for q in key[0]))


def _is_diagonal(key: Key) -> bool:
    """Whether a term has only Z and the identity."""
    return all(x == 3 for string in key_paulis(key) for _, x in string)


@dataclass
class Rules:
    """What may be proposed in a subsystem.

    Attributes:
        thresholds: The bar for each class.
        limits: Bars that differ from those; infinite for what is not to be proposed.
        common: The names of the kinds of group that many qubits have shown.
        terms: Whether terms of the generator may be proposed at all.
        pulses: Likewise the groups.
        plain: The qubits that get no terms but the likely ones.
    """

    thresholds: Thresholds
    limits: Mapping[Key, float]
    common: Collection[str]
    terms: bool = True
    pulses: bool = True
    plain: Collection[int] = ()

    def groups(self, item: Observed) -> list[tuple[Key, ...]]:
        """The groups of pulse and readout errors that a region may propose."""
        supports = subsets(item.region, 2) if item.owners and self.pulses else []
        found = (group for support in supports for group in groups_on(support))
        return [group for group in found if self.limits.get(group[0]) != np.inf]

    def rare(self, item: Observed, subsystem: Subsystem, dense: bool) -> list[Key]:
        """The rarer effects, which are tried with all terms, or at once if no term is tried."""
        tried = item.owners and (dense or not self.terms) and subsystem.circuits.delays[-1] == 1
        return effects(subsystem, item, self.terms) if tried else []

    def likely(self, item: Observed) -> list[Key]:
        """What gets a column in every pass: those groups, ZZ and correlated dephasing."""
        pairs = [s for s in item.owners if len(s) == 2 and self.terms]
        terms = [(pair, code) for pair in pairs for code in (H_ZZ, G_Z_Z)]
        allowed = [key for key in terms if item.candidates is None or key in item.candidates]
        return allowed + [key for group in self.groups(item) for key in group]


class Proposer:
    """Forward selection in one region. Terms and groups of pulse or readout errors compete."""

    def __init__(
        self,
        region: LinearisedRegion,
        subsystem: Subsystem,
        fit: Scatter,
        precision: Array,
        rules: Rules,
    ) -> None:
        self._region, self._rules, self._root = region, rules, fit.root
        jacobian, residual = region.jacobian, region.residual
        if fit.root is not None:
            jacobian = jacobian * fit.root[:, :, None].astype(np.float32)
            residual = residual * fit.root
        matrix = jacobian.reshape(residual.size, -1)
        whole = vars(region).get("information") if fit.root is None else None  # if examined
        self._state = Conditioned(matrix, residual.ravel(), fit.columns, precision, whole)
        self._start = self._state.chi2
        self._at = {key: j for j, key in enumerate(region.keys)}
        self._fitted = fit.columns
        self._needed, self._groups = self._term_bars(), self._open_groups()
        self._doubt = cache(lambda: doubtful_gain(region, subsystem, precision, fit.root))
        self._scale, self._largest = 1.0, 0.0
        self.added: list[int] = []

    def _term_bars(self) -> Array:
        """The z score that each column needs alone; infinite for all but the open terms."""
        region, rules = self._region, self._rules
        needed, own = np.full(len(region.keys), np.inf), region.keys[: region.own]
        needed[: region.own] = [rules.limits.get(k) or rules.thresholds(k) for k in own]
        needed[self._fitted] = np.inf
        if rules.plain:
            needed[[j for j, k in enumerate(own) if is_unlikely(k, rules.plain)]] = np.inf
        return needed

    def _open_groups(self) -> list[list[int]]:
        region, rules = self._region, self._rules
        rare = [
            (key,)
            for key in region.keys[region.own :]
            if kind_of(key).selection is Selection.RARE and rules.limits.get(key) != np.inf
        ]
        groups = ([self._at[key] for key in group] for group in rules.groups(region.item) + rare)
        return [columns for columns in groups if columns[0] not in self._fitted]

    def run(self) -> list[int]:
        """The columns to add."""
        while self._add_best() or self._lower_bar():
            pass
        self._add_families()
        self._add_common_noise()
        return self.added

    def _bar(self, chi2: float) -> float:
        return max(chi2 * self._scale, tuning.LARGEST_FIRST * self._largest)

    def _add_best(self) -> bool:
        gains = self._state.gains()
        best = int(np.argmax(gains - self._needed**2))
        options = [(gains[best], self._needed[best] ** 2, [best])]
        options += [(*self._group_test(columns), columns) for columns in self._groups]
        gain, needed, columns = max(options, key=lambda option: option[0] - option[1] * self._scale)
        self._largest = max(self._largest, gain if needed < np.inf else 0)
        if gain < self._bar(needed):
            return False
        self._needed[columns] = np.inf
        if columns in self._groups:
            self._groups.remove(columns)
        elif self._could_be_pulses(columns, gain):
            return True
        for column in columns:
            self._state.add(column)
        self.added += columns
        return True

    def _group_test(self, columns: list[int]) -> tuple[float, float]:
        """A group's drop in χ², and its bar. What cannot be negative gains nothing by being so."""
        kind = kind_of(self._region.keys[columns[0]])
        gain, dof = self._state.joint_gain(columns, ROUNDING)
        if kind.bounds[0] == 0 and self._state.score[columns[0]] < 0:
            gain = 0.0
        common = kind.name in self._rules.common
        return gain, _GROUP_LENIENCY * self._rules.thresholds.for_group(dof, common, kind.level)

    def _add_common_noise(self) -> None:
        """Correlated dephasing must hold with the covariance of its qubits' slow noise free."""
        taken = {*self._fitted, *self.added}
        for j, key in enumerate(self._region.keys):
            if role_of(key) is Role.COVARIANCE and self._at.get((key[0], G_Z_Z)) in taken:
                self.added += [] if j in taken else [j]

    def _could_be_pulses(self, columns: list[int], gain: float) -> bool:
        """Whether errors of the pulses that the model lacks would explain some terms as well."""
        keys = self._region.keys
        support = keys[columns[0]][0]
        if _is_diagonal(keys[columns[0]]):
            return role_of(keys[columns[0]]) is Role.CORRELATED_DEPHASING and self._doubtful(gain)
        if gain < len(columns) * self._doubt():
            return True
        tilts = [
            column
            for group in self._groups
            if kind_of(keys[group[0]]) is TILT and keys[group[0]][0][0] in support
            for column in group
        ]
        if not tilts:
            return False
        with_term, without = (self._state.joint_gain(c + tilts, ROUNDING)[0] for c in (columns, []))
        return with_term - without < tuning.BEYOND_PULSES**2 * self._scale

    def _doubtful(self, gain: float) -> bool:
        """Whether correlated dephasing with this drop in χ² may be a zz during the pulses."""
        return tuning.DEPHASING_HINT**2 <= gain < _DEPHASING_DOUBT * self._doubt()

    def _lower_bar(self) -> bool:
        """Scatter raises the bar, but only the scatter that none of the region's terms removes."""
        if self._root is None or self._scale < 1 or self._region.own < _ALL_OF_A_QUBIT:
            return False
        open_terms = np.flatnonzero(np.isfinite(self._needed)).tolist()
        gain, dof = (
            self._state.joint_gain(open_terms, _ALL_TERMS_RIDGE) if open_terms else (0.0, 0.0)
        )
        rows = self._region.valid.sum()
        if dof > _MOSTLY * rows or self._state.chi2 - gain > _MOSTLY * self._start * (
            1 - dof / rows
        ):
            return False
        least = (self._state.chi2 - gain) / self._start / (1 - dof / rows)
        self._scale = min(max(least, float(np.mean(self._root**2))), _JUST_BELOW)
        return True

    def _add_families(self) -> None:
        own = self._region.keys[: self._region.own]
        for pair in sorted({key[0] for key in own if len(key[0]) == 2}):
            for family in families(pair):
                rest = [self._at[k] for k in family if k in self._at]
                rest = [j for j in rest if np.isfinite(self._needed[j])]
                bar = self._bar(self._rules.thresholds.for_family(len(family)))
                if rest and (gain := self._state.joint_gain(rest)[0]) > bar:
                    self.added += [] if self._could_be_pulses(rest, gain) else rest

    def dephasing(self) -> dict[Key, float]:
        """The z score of correlated dephasing, on the pairs where it is not fitted."""
        gains = self._state.gains()
        return {
            key: 0.0 if self._doubtful(gains[j]) else float(np.sqrt(gains[j]))
            for j, key in enumerate(self._region.keys[: self._region.own])
            if role_of(key) is Role.CORRELATED_DEPHASING and np.isfinite(self._needed[j])
        }


def effects(subsystem: Subsystem, item: Observed, dynamics: bool) -> list[Key]:
    """The rarer effects that a region's circuits could show. Each is one parameter.

    They are those of the instrument, and with ``dynamics`` those of the slow noise. They are tried
    only beside the unlikely terms, for which they could be mistaken.
    """
    found: list[Key] = [((q,), code) for q in item.region for code in _of_instrument(subsystem, q)]
    found += [
        (pair, codes.PAIR_PHASE) for pair in subsets(item.region, 2) if _strong(subsystem, pair)
    ]
    if dynamics:
        found += [((q,), code) for q in item.region for code in _of_noise(subsystem, q)]
        found += [(pair, codes.COVARIANCE) for pair in _noisy_pairs(subsystem, item)]
    return found


def _of_instrument(subsystem: Subsystem, qubit: int) -> Iterator[int]:
    circuits = subsystem.circuits
    pulses = circuits.pulses(qubit)
    if pulses.any():
        yield from (codes.ECHO_LOSS, codes.ECHO_ROTATION)
    if pulses.max() > 2:
        yield codes.ECHO_SQUARE
    if (pulses % 2).any():
        yield codes.ECHO_PHASE
    # With fewer preparations, a reset's memory could stand in for a decay that is not exponential.
    if len(np.unique(circuits.preps[:, circuits.qubits.index(qubit)])) == len(settings.BLOCH):
        yield codes.MEMORY


def _strong(subsystem: Subsystem, pair: Region) -> bool:
    """Whether a pair's zz could turn it noticeably during the pulses."""
    coupling = subsystem.parameters.get((pair, H_ZZ), 0.0)
    return abs(coupling) * subsystem.pulse_time > _NOTICEABLE_PHASE


def _of_noise(subsystem: Subsystem, qubit: int) -> Iterator[int]:
    noise = FrequencyNoise.of(subsystem.parameters, qubit)
    if noise.splitting > _TWO_LINES:
        yield codes.IMBALANCE
    if noise.splitting > _RESOLVED_LINES:
        yield codes.SWITCHING


def _noisy_pairs(subsystem: Subsystem, item: Observed) -> list[Region]:
    noisy = tuple(q for q in item.region if subsystem.parameters.get(((q,), codes.VARIANCE)))
    return [pair for pair in subsets(noisy, 2) if len(pair) == 2]


def zz_in_pulses(subsystem: Subsystem, qubits: tuple[int, ...]) -> float:
    """About the RMS change of an outcome that the qubits' couplings can make during the pulses."""
    model = IdleModel(subsystem.parameters)
    return subsystem.pulse_time * max(
        np.linalg.norm([*model.neighbours(q).values()]) for q in qubits
    )


def doubtful_gain(
    region: LinearisedRegion, subsystem: Subsystem, precision: Array, root: Array | None
) -> float:
    """The drop in χ² below which a term may only be fitting pulses that involve two qubits.

    A zz also acts while its qubits are prepared and measured. No tilt of one qubit's axes describes
    that, and a weak exchange fits part of it. It is there at zero delay, before any term has acted.

    Args:
        region: Its columns include the tilts.
        subsystem: The parameters.
        precision: The damping of each column.
        root: The roots of the weights that allow for scatter, if there are any.
    """
    size = zz_in_pulses(subsystem, region.region) ** 2 * float(region.effective.mean())
    seen, error = _excess_at_start(region, precision)
    size = seen if seen > _EVIDENT * error else min(size, max(seen, 0.0) + _POSSIBLE * error)
    rows = np.sum(region.valid * (1 if root is None else root**2))
    return float(tuning.FITTED_PULSES * size * rows)


def _excess_at_start(region: LinearisedRegion, precision: Array) -> tuple[float, float]:
    """What no errors of single qubits' pulses remove from a squared residual, and its error."""
    count = int(np.searchsorted(region.delays, 0, "right"))
    columns = [j for j, key in enumerate(region.keys) if not kind_of(key).power]
    rows = int(region.valid[:count].sum())
    if not columns or rows < _LEAST_ROWS * len(columns):
        return 0.0, np.inf
    left = refitted(
        region.jacobian[:count, :, columns], region.residual[:count], precision[columns]
    )
    surplus = np.sum(left**2) - region.expected[:count].sum()
    return float(surplus / rows), float(np.sqrt(region.variance[:count].sum()) / rows)
