"""The matrices of a program's channels for one θ, and gradients back through them."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._algebra.paulis import Floats, Ints
from .._algebra.regions import Region
from .._algebra.terms import H_Z, Terms
from .._circuits.channels import Block, Channel

_TURN = Terms.from_items([(((0,), H_Z), 0.5)]).ptm((0,))  # the generator of 1 rad/s about Z


def offsets_of(channels: Sequence[Channel]) -> tuple[dict[Channel, int], int]:
    """Where each channel's matrix starts in one flat array, and that array's length."""
    ends = np.cumsum([0, *(16 ** len(channel.qubits) for channel in channels)]).tolist()
    return dict(zip(channels, ends, strict=False)), ends[-1]


class _Exponentials:
    """Noisy channels of one width, which are exponentiated together."""

    def __init__(
        self, channels: list[Channel], starts: dict[Channel, int], generators: dict[Block, Floats]
    ) -> None:
        side = 4 ** len(channels[0].qubits)
        self.blocks = [c.block for c in channels if c.block is not None]
        self.places: Ints = np.add.outer([starts[c] for c in channels], np.arange(side**2))
        self.times = np.array([c.time for c in channels])[:, None, None]
        self.ideal = np.array([np.eye(side) if c.ideal is None else c.ideal for c in channels])
        self.exponents = np.array([generators[block] for block in self.blocks]) * self.times

    def matrices(self, added: Floats | float = 0.0) -> Floats:
        full = linalg.expm(self.exponents + added * self.times) @ self.ideal
        return full.reshape(*full.shape[:-2], -1)

    def by_generator(self, flat: Floats, added: Floats | float = 0.0) -> Floats:
        """From a gradient by the matrices to one by the generators.

        The adjoint of the derivative of exp at A is the upper right block of
        exp([[Aᵀ, G], [0, Aᵀ]]).
        """
        side = self.ideal.shape[-1]
        given = flat[..., self.places].reshape(*flat.shape[:-1], -1, side, side)
        both = np.zeros((*given.shape[:-2], 2 * side, 2 * side))
        both[..., :side, :side] = both[..., side:, side:] = (self.exponents + added * self.times).mT
        both[..., :side, side:] = given @ self.ideal.mT
        return linalg.expm(both)[..., :side, side:] * self.times


class Matrices:
    """The channels for one θ. The idling of the qubits ``slow`` takes an offset in each sample."""

    def __init__(self, channels: Sequence[Channel], values: Floats, slow: Region = ()) -> None:
        starts, length = offsets_of(channels)
        blocks = dict.fromkeys(c.block for c in channels if c.block is not None)
        generators = {block: block.matrix(values) for block in blocks}
        column = {q: j for j, q in enumerate(slow)}
        self._flat = np.zeros(length)
        groups: dict[int, list[Channel]] = defaultdict(list)
        for c in channels:
            if c.block is not None:
                groups[0 if c.waits and c.qubits[0] in column else len(c.qubits)].append(c)
            elif c.ideal is not None:
                self._flat[starts[c] : starts[c] + c.ideal.size] = c.ideal.ravel()
        shifted = groups.pop(0, [])
        self._columns = [column[c.qubits[0]] for c in shifted]
        self._shifted = _Exponentials(shifted, starts, generators) if shifted else None
        self._steady = [_Exponentials(group, starts, generators) for group in groups.values()]
        for batch in self._steady:
            self._flat[batch.places] = batch.matrices()

    def _turns(self, offsets: Floats) -> Floats:
        return offsets[:, self._columns, None, None] * _TURN

    def flat(self, offsets: Floats) -> Floats:
        """All matrices in a row, for each row of angular frequency offsets."""
        flat = np.tile(self._flat, (len(offsets), 1))
        if self._shifted is not None:
            flat[:, self._shifted.places] = self._shifted.matrices(self._turns(offsets))
        return flat

    def pull_back(self, by_flat: Floats, offsets: Floats, gradient: Floats) -> Floats:
        """Add the samples' summed gradient by θ, and return each one's by its offsets."""
        total, by_offset = by_flat.sum(axis=0), np.zeros(offsets.shape)
        found = [(batch, batch.by_generator(total)) for batch in self._steady]
        if self._shifted is not None:
            each = self._shifted.by_generator(by_flat, self._turns(offsets))
            np.add.at(by_offset.T, self._columns, np.einsum("scab,ab->cs", each, _TURN))
            found.append((self._shifted, each.sum(axis=0)))
        sums: dict[Block, Floats] = {}
        for batch, matrices in found:
            for block, matrix in zip(batch.blocks, matrices, strict=True):
                sums[block] = sums[block] + matrix if block in sums else matrix
        for block, matrix in sums.items():
            block.pull_back(matrix, gradient)
        return by_offset
