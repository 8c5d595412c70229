"""A layer's circuits in batches that differ only in ``rz`` angles, and their evolution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._algebra.paulis import Array, Floats, Ints
from ..._core.layers.variants import parse_variant
from .sloped import Sloped
from .space import Space


@dataclass(frozen=True, eq=False)
class Batch:
    """Circuits of one depth, with ``x`` pulses on the same roles.

    Attributes:
        rows: Their place among all the layer's circuits, once those are sorted by batch.
        depth: The number of repeats.
        flips: Whether each role gets an ``x``.
        random: Whether the pulses' axes are random.
        bare: Whether the layer is left out.
        seconds: How long the pulses take.
        turns: (depth, 2, circuits): the quarter turns before and after the pulses, two bits for
            each role. None if there are neither turns nor pulses.
    """

    rows: slice
    depth: int
    flips: tuple[bool, ...]
    random: bool
    bare: bool
    seconds: float
    turns: Array | None

    @property
    def count(self) -> int:
        """The number of circuits."""
        return int(self.rows.stop - self.rows.start)


def batches_of(depths: Ints, labels: Sequence[str]) -> tuple[Ints, list[Batch]]:
    """The order that sorts circuits by batch, and the batches, the shallowest first."""
    variants = [parse_variant(label) for label in labels]
    members: dict[tuple[int, bool, tuple[bool, ...], bool, bool, float], list[int]] = {}
    for j, (depth, v) in enumerate(zip(depths.tolist(), variants, strict=True)):
        key = (depth, bool(v.label and depth), v.flips, v.random, v.bare, v.seconds)
        members.setdefault(key, []).append(j)
    order: list[int] = []
    batches = []
    for (depth, pulsed, flips, random, bare, seconds), rows in sorted(members.items()):
        turns = None
        if pulsed:
            each = np.stack([variants[j].quarter_turns(depth) for j in rows], axis=2)
            turns = (each @ 4 ** np.arange(each.shape[-1])).astype(np.uint8)
        place = slice(len(order), len(order) + len(rows))
        batches.append(Batch(place, depth, flips, random, bare, seconds, turns))
        order += rows
    return np.array(order), batches


class BatchEvolution:
    """A batch on one cluster: some matrices in turn, each followed by every circuit's own phases.

    Single precision halves the time, and its rounding acts like an error of 1e-7 in each gate.
    """

    def __init__(self, batch: Batch, space: Space) -> None:
        self.gated = not batch.bare
        self.pulsed = batch.turns is not None and any(batch.flips[: space.size])
        self._opening = None
        if batch.turns is None or not (self.gated or self.pulsed):
            # One matrix does it all: a power of the layer, or nothing but the turns.
            turned = [] if batch.turns is None else space.frames[batch.turns % 4**space.size]
            whole = np.prod(turned, axis=(0, 1)) if len(turned) else space.frames[:1]
            self._phases, self.repeats = whole[None], 1
        else:
            self._phases, self.repeats = space.frames[batch.turns % 4**space.size], batch.depth
            before, after = self._phases[:, 0], self._phases[:, 1]
            if self.gated and self.pulsed:
                self._phases = self._phases.reshape(-1, *after.shape[1:])
            else:  # the two turns between one matrix and the next merge
                self._opening = None if self.gated else before[0]
                self._phases = after * before if self.gated else after.copy()
                if not self.gated:
                    self._phases[:-1] *= before[1:]
        self._undone = self._phases.conj()

    def forward(self, matrices: Sequence[Sloped], states: Floats) -> Array:
        """The states before each step and after the last: (steps + 1, circuits, dimension)."""
        path = np.empty((len(self._phases) + 1, *states.shape), np.float32)
        entries = path.view(np.complex64)
        path[0] = states
        if self._opening is not None:
            entries[0] *= self._opening
        steps = [np.ascontiguousarray(m.value.T, np.float32) for m in matrices] * self.repeats
        for k, (step, phases) in enumerate(zip(steps, self._phases, strict=True)):
            np.dot(path[k], step, out=path[k + 1])
            entries[k + 1] *= phases
        return path

    def backward(
        self, matrices: Sequence[Sloped], path: Array, readings: Floats
    ) -> tuple[Array, list[Array]]:
        """How some readings of the last state, (readings, circuits, dimension), depend on the rest.

        Returns:
            Their derivatives by the first state, in the same shape, and for each matrix those by
            its parameters: (readings, circuits, parameters).
        """
        shape, width = readings.shape, readings.shape[-1]
        back = np.empty((len(self._phases), *shape), np.float32)
        current = np.array(readings, np.float32, order="C")
        entries, flat = back.view(np.complex64), back.reshape(len(back), -1, width)
        current_entries, current_flat = current.view(np.complex64), current.reshape(-1, width)
        steps = [m.value.astype(np.float32) for m in matrices] * self.repeats
        for k in reversed(range(len(steps))):
            np.multiply(current_entries, self._undone[k], out=entries[k])
            np.dot(flat[k], steps[k], out=current_flat)
        if self._opening is not None:
            current_entries *= self._opening.conj()
        slopes = []
        for j, matrix in enumerate(matrices):
            mine = slice(j, len(steps), len(matrices))
            by_entry = back[mine].transpose(1, 2, 3, 0) @ path[mine].transpose(1, 0, 2)
            table = matrix.slopes.reshape(-1, width**2).astype(np.float32)
            slopes.append((by_entry.reshape(-1, width**2) @ table.T).reshape(*shape[:2], -1))
        return current, slopes
