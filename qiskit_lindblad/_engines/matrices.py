"""The matrices of a program's channels for one θ, and gradients back through them."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._algebra.paulis import Floats, Ints
from .._algebra.regions import Region
from .._circuits.channels import Channel, z_turn
from .._noise.generator import LinearGenerator


def offsets_of(channels: Sequence[Channel]) -> tuple[dict[Channel, int], int]:
    """Where each channel's matrix starts in one flat array, and that array's length."""
    ends = np.cumsum([0, *(16 ** len(channel.qubits) for channel in channels)]).tolist()
    return dict(zip(channels, ends, strict=False)), ends[-1]


class _Exponentials:
    """Noisy channels of one width, which are exponentiated together."""

    def __init__(
        self,
        channels: list[Channel],
        starts: dict[Channel, int],
        generators: dict[LinearGenerator, Floats],
    ) -> None:
        side = 4 ** len(channels[0].qubits)
        self.generators = [c.generator for c in channels if c.generator is not None]
        self.places: Ints = np.add.outer([starts[c] for c in channels], np.arange(side**2))
        self.times = np.array([c.time for c in channels])[:, None, None]
        self.ideal = np.array([np.eye(side) if c.ideal is None else c.ideal for c in channels])
        self.exponents = np.array([generators[own] for own in self.generators]) * self.times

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
        distinct = dict.fromkeys(c.generator for c in channels if c.generator is not None)
        generators = {own: own.matrix(values) for own in distinct}
        column = {q: j for j, q in enumerate(slow)}
        self._flat = np.zeros(length)
        groups: dict[int, list[Channel]] = defaultdict(list)
        for c in channels:
            if c.generator is not None:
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
        return offsets[:, self._columns, None, None] * z_turn()

    def flat(self, offsets: Floats) -> Floats:
        """All matrices in a row, for each row of angular frequency offsets."""
        flat = np.tile(self._flat, (len(offsets), 1))
        if self._shifted is not None:
            flat[:, self._shifted.places] = self._shifted.matrices(self._turns(offsets))
        return flat

    def pull_back(self, by_flat: Floats, offsets: Floats, jacobian: Floats) -> Floats:
        """Add each output's derivatives by θ, and return those by each sample's offsets."""
        total, by_offset = by_flat.sum(axis=1), np.zeros((len(by_flat), *offsets.shape))
        found = [(batch, batch.by_generator(total)) for batch in self._steady]
        if self._shifted is not None:
            each = self._shifted.by_generator(by_flat, self._turns(offsets))
            np.add.at(by_offset.T, self._columns, np.einsum("kscab,ab->csk", each, z_turn()))
            found.append((self._shifted, each.sum(axis=1)))
        sums: dict[LinearGenerator, Floats] = {}
        for batch, matrices in found:
            for generator, matrix in zip(batch.generators, matrices.swapaxes(0, 1), strict=True):
                sums[generator] = sums[generator] + matrix if generator in sums else matrix
        for generator, matrix in sums.items():
            generator.pull_back(matrix, jacobian)
        return by_offset
