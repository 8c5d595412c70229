"""Learning the buffered neighbourhood of a few qubits from whole-device data."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from .._algebra.errors import LindbladError, whole_number
from .._algebra.paulis import Array
from .._algebra.regions import Region, SearchSpace, by_qubit, qubit_list, shells
from .._algebra.terms import Terms
from .._core.data import ShadowData
from .._core.fit import LindbladFit
from .._core.generators.coefficients import Coefficients, Magnitudes, terms_of
from .._core.generators.covariance import Covariance
from .._core.generators.jumps import PauliSum, support
from .._core.generators.slow_noise import LearnedSlowNoise, SlowNoise, table_of
from .._core.model import Lindbladian, from_sums, hamiltonian_of, jumps_of
from .._core.results.record import covariance_of, instrument_of, revised


class Buffered:
    """Three rings: the interior that is reported, a buffer that is fitted, and spectators.

    Spectators are not read. Their known preparations keep their ZZ couplings out of the buffer's
    residuals.
    """

    def __init__(
        self,
        data: ShadowData,
        space: SearchSpace,
        around: Sequence[int],
        radius: int,
        omega: object,
    ) -> None:
        if space.edges is None or omega is not None:
            raise LindbladError(
                "`around` needs `edges`, which define the neighbourhood, and takes no `support`."
            )
        core = qubit_list("around", around, data.num_qubits)
        depth = whole_number("radius", radius, 0) + 1
        rings = list(islice(shells(core, by_qubit(space.edges)), depth + 2))
        self._names = data.physical_qubits
        self._qubits = sorted(q for ring in rings for q in ring)
        place = {q: j for j, q in enumerate(self._qubits)}
        self._whole = space.within(q for ring in rings[:depth] for q in ring)
        self._interior = {place[q] for q in self._whole.qubits}
        self.spectators = [place[q] for ring in rings[depth + 1 :] for q in ring]
        self.data = data.marginal(self._qubits)
        edges = tuple(tuple(place[q] for q in e) for e in space.within(place).edges or ())
        self.space = replace(space, qubits=tuple(place.values()), edges=edges)

    def _lift(self, region: Region) -> Region:
        return tuple(self._qubits[q] for q in region)

    def _terms(self, terms: Terms) -> Terms:
        return Terms({self._lift(s): b for s, b in terms.near(self._interior).blocks.items()})

    def _sum(self, terms: PauliSum) -> PauliSum:
        return {tuple((self._qubits[q], x) for q, x in s): v for s, v in terms.items()}

    def _per_qubit(self, values: Array) -> Array:
        result = np.full((len(self._names), *values.shape[1:]), np.nan)
        result[list(self._whole.qubits)] = values[sorted(self._interior)]
        return result

    def _touches(self, qubits: Iterable[int]) -> bool:
        return not self._interior.isdisjoint(qubits)

    def _model(self, model: Lindbladian) -> Lindbladian:
        h = {s: v for s, v in hamiltonian_of(model).items() if self._touches(support([s]))}
        jumps = [self._sum(jump) for jump in jumps_of(model) if self._touches(support(jump))]
        return from_sums(len(self._names), self._sum(h), jumps)

    def _covariance(self, covariance: Covariance) -> Covariance:
        rows = [j for j, key in enumerate(covariance.keys) if self._touches(key[0])]
        keys = [(self._lift(covariance.keys[j][0]), covariance.keys[j][1]) for j in rows]
        return covariance.take(rows, keys).compact()

    def _slow_noise(self, noise: SlowNoise) -> LearnedSlowNoise:
        table = table_of(LearnedSlowNoise.unmeasured(len(self._names)))
        if isinstance(noise, LearnedSlowNoise):
            table[:, :, list(self._whole.qubits)] = table_of(noise)[:, :, sorted(self._interior)]
        return LearnedSlowNoise(table)

    def restore(self, fit: LindbladFit) -> LindbladFit:
        """The terms of a fit that touch the interior, numbered as the whole device is."""
        n, named = len(self._names), {self._names[q] for q in self._whole.qubits}
        instrument = {(self._lift(s), code): v for (s, code), v in instrument_of(fit).items()}
        covariance = self._covariance(covariance_of(fit))
        return replace(
            revised(fit, space=self._whole, covariance=covariance, instrument=instrument),
            model=self._model(fit.model),
            estimate=Coefficients(self._terms(terms_of(fit.estimate)), n),
            stderr=Magnitudes(self._terms(terms_of(fit.stderr)), n),
            physical_qubits=self._names,
            findings=[f for f in fit.findings if not f.qubits or named.intersection(f.qubits)],
            left_out=tuple(q for q in fit.left_out if q in named),
            readout_error=self._per_qubit(fit.readout_error),
            readout_stderr=self._per_qubit(fit.readout_stderr),
            prep_error=self._per_qubit(fit.prep_error),
            prep_stderr=self._per_qubit(fit.prep_stderr),
            slow_noise=self._slow_noise(fit.slow_noise),
            details=fit.details | {"neighbourhood": sorted(named)},
        )
