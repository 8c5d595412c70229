"""The parameters that one region's residuals ask for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...._algebra.paulis import Array
from ...._algebra.regions import subsets
from ...._algebra.terms import G_Z_Z, H_ZZ, Key, key_paulis
from ...._forward.parameters import TILT, Role, Selection, groups_on, kind_of, role_of
from ...thresholds import Thresholds, families
from .. import tuning
from ..layout import Observed, Subsystem
from ..solving.equations import Scatter
from ..solving.linear import LinearisedRegion
from ..solving.matrices import ROUNDING, Conditioned
from .effects import effects
from .pulse_doubt import doubtful_gain

_GROUP_LENIENCY = 0.85  # a region holds only part of what the joint fit knows of a qubit
_ALL_OF_A_QUBIT = 12  # terms; a region with fewer columns is only trying the likely ones
_ALL_TERMS_RIDGE = 1e-4  # hundreds of columns at once need more than their rounding errors
_MOSTLY = 0.5  # the share of χ² that terms must remove, with at most this share of the rows
_DEPHASING_DOUBT = 0.25  # it fits this much of what an exchange does of zz during the pulses
_JUST_BELOW = 0.99  # a scale below 1 also says that the bar has been lowered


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
