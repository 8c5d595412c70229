"""A layout with its counts."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region, SearchSpace, subsets
from ..._core.base import settings
from ..._core.data import ShadowData, circuits_of
from ..._core.parities import parities, shot_noise
from ..._forward import readout
from ..._forward.parameters import Role, crosstalk_entry, role_of
from .layout import Counted, Layout, Model, Subsystem


class Parities:
    """The measured parities of a data set, each computed once."""

    def __init__(self, data: ShadowData) -> None:
        self.data = data
        self._means: dict[Region, Array] = {(): np.ones(len(data))}
        self._signed: dict[Region, Array] = {}
        self.total = np.zeros(0)

    def means(self, parts: Sequence[Region]) -> Array:
        """(circuits, parts); zero where a qubit of the part was not read."""
        parts = [tuple(sorted(part)) for part in parts]
        if new := sorted(set(parts).difference(self._means)):
            for part, column in zip(new, parities(self.data, new).T, strict=True):
                read = (circuits_of(self.data).bases[:, list(part)] != settings.UNREAD).all(axis=1)
                self._means[part] = column.astype(float) * read
        return np.column_stack([self._means[part] for part in parts])

    def count(self, parts: Sequence[Region]) -> None:
        """Go through the shots for all of ``parts`` at once, which is quicker than one by one."""
        if new := sorted({tuple(sorted(part)) for part in parts}.difference(self._signed)):
            self.means(new)
            signed, self.total = shot_noise(self.data, new)
            self._signed.update(zip(new, signed.transpose(1, 0, 2).copy(), strict=True))

    def signed(self, parts: Sequence[Region]) -> Array:
        """(circuits, parts, draws): see ``shot_noise``."""
        self.count(parts)
        return np.stack([self._signed[tuple(sorted(part))] for part in parts], axis=1)


class Problem(Layout):
    """The circuits and parities of a data set, for a list of regions."""

    def __init__(
        self,
        measured: Parities,
        space: SearchSpace,
        regions: Sequence[Region] | None = None,
        used: Array | None = None,
        incoherent: Collection[int] = (),
    ) -> None:
        """Only the circuits ``used`` count, and of ``incoherent`` qubits only Z outcomes."""
        data, self.measured = measured.data, measured
        self._keep = keep = slice(None) if used is None or len(used) == len(data) else used
        circuits = circuits_of(data).take(np.arange(len(data))[keep])
        bases = circuits.bases.copy()
        for q in incoherent:
            bases[bases[:, q] != settings.Z_AXIS, q] = settings.UNREAD
        super().__init__(replace(circuits, bases=bases), data.shots[keep], space, regions)
        self._counted = False

    def means(self, region: Region, model: Model, core: int | None = None) -> Array:
        """A region's parities, less the readout crosstalk from qubits outside its ``core``.

        That crosstalk depends on outcomes which the region does not predict, so it is taken off
        with the measured ones, to first order.
        """
        parts, inside = subsets(region), set(region[:core])
        means = self.measured.means(parts)
        for key, size in model.table.near(region).items():
            if role_of(key) is Role.CROSSTALK and not inside.issuperset(pair := key[0]):
                target, source = (
                    {q for j, q in enumerate(pair) if mask >> j & 1}
                    for mask in readout.CROSSTALK_ENTRIES[crosstalk_entry(key)]
                )
                hit = [j for j, part in enumerate(parts) if set(part) & set(pair) == target]
                if hit:
                    sources = [tuple(set(parts[j]) - target | source) for j in hit]
                    means[:, hit] -= size * self.measured.means(sources)
        return means[self._keep]

    def subsystem(
        self, regions: Sequence[Region], model: Model, window: float = 1.0, threads: int = 1
    ) -> Subsystem:
        """As for a layout, with the counts."""
        if not self._counted:
            self.measured.count(list(self.sharing))
            self._counted = True
        subsystem = super().subsystem(regions, model, window, threads)
        rows, core = np.arange(len(self.measured.data))[self._keep], subsystem.circuits.core
        rows = rows[subsystem.rows]
        for item in subsystem.observed:
            item.counted = Counted(
                self.means(item.region, model, core)[subsystem.rows],
                self.measured.signed(subsets(item.region))[rows],
                self.measured.total[rows],
                circuits_of(self.measured.data).rounds[rows],
            )
        return subsystem
