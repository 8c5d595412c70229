"""Collects the rules of a model, with their parameters and the errors of those."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache

import numpy as np
from scipy import sparse

from .._algebra import paulis
from .._algebra.paulis import Floats
from .._algebra.regions import Region, positions
from .._algebra.terms import DAMPING, G_ZZ, H_Z, H_ZZ, Key, is_hamiltonian, term_name
from .._core.base.grouping import group_by
from .._core.dynamics.averaging import moment_keys, moment_of
from .._core.generators.coefficients import terms_of
from .._core.generators.covariance import Covariance
from .._core.generators.jumps import kossakowski, support
from .._core.generators.slow_noise import SlowNoise, moments
from .._core.model import Lindbladian, jumps_of
from .description import SLOW_VARIANCE, Rule
from .generator import Entry, LinearGenerator
from .parameters import IDLE, Label, ParameterName, Parameters, Trigger

# Two coefficients of H are held as the frequencies that users know, in Hz: the source, and h for
# each hertz. A zz is 2π·zz·|11⟩⟨11|, so it lowers both qubits' h[Z] by its own h[ZZ].
_FREQUENCIES = {(1, H_Z): ("detuning", -math.pi), (2, H_ZZ): ("zz", math.pi / 2)}
_RATES = {**{(1, code): "T1" for code in DAMPING}, (1, G_ZZ): "dephasing"}

_term_name = cache(term_name)


@cache
def _moved(key: Key, qubits: Region) -> int:
    """A key's code in a generator on some rising qubits."""
    return int(paulis.move(key[1], len(key[0]), positions(key[0], qubits), len(qubits)))


class _Sparse:
    """A sparse matrix that grows by dense blocks, each in columns of its own."""

    def __init__(self) -> None:
        self._rows: list[int] = []
        self._blocks: list[Floats] = [np.zeros((0, 0))]

    def add(self, rows: Sequence[int], block: Floats) -> None:
        self._rows += rows
        self._blocks.append(block)

    def matrix(self, height: int) -> sparse.csr_array:
        whole = sparse.coo_array(sparse.block_diag(self._blocks))
        rows = np.array(self._rows, np.int64)[whole.row]
        found = sparse.csr_array((whole.data, (rows, whole.col)), (height, whole.shape[1]))
        found.eliminate_zeros()
        return found


class NoiseBuilder:
    """A growing list of rules and parameters.

    Args:
        first: The place in θ of the first parameter, if they extend others.
    """

    def __init__(self, first: int = 0) -> None:
        self.rules: list[Rule] = []
        self.values: list[float] = []
        self._first = first
        self._names: list[ParameterName] = []
        self._labels: list[Label] = []
        self._factor, self._null = _Sparse(), _Sparse()
        self._mixing: list[tuple[int, int, float]] = []

    def parameter(self, name: ParameterName, label: Label, value: float, stderr: float = 0) -> int:
        """Add one with an error of its own, and give its place."""
        self._names.append(name)
        self._labels.append(label)
        self.values.append(value)
        if stderr:
            self.add_errors([len(self.values) - 1], np.array([[stderr]]))
        return self._first + len(self.values) - 1

    def add_errors(self, places: Sequence[int], factor: Floats, null: Floats | None = None) -> None:
        """Give some parameters the further covariance ``factor @ factor.T``."""
        self._factor.add(places, factor)
        if null is not None:
            self._null.add(places, null)

    def follows(self, place: int, leader: int, slope: float) -> None:
        """Let a parameter's error gain ``slope`` times that of one which its fit took as known."""
        self._mixing.append((place, leader, slope))

    def rule(
        self,
        name: str,
        trigger: Trigger,
        qubits: Region,
        entries: Iterable[Entry],
        stand_in: str = "",
        redrawn: bool = False,
    ) -> None:
        """Add a rule."""
        generator = LinearGenerator.of(len(qubits), entries)
        self.rules.append(Rule(name, trigger, qubits, generator, stand_in, redrawn))

    def scaled(self, unit: Mapping[Key, float], size: int, place: int) -> list[Entry]:
        """The entries of some terms on the qubits 0 to ``size`` − 1, times one parameter."""
        return [(_moved(key, tuple(range(size))), place, gain) for key, gain in unit.items()]

    def terms(
        self,
        trigger: Trigger,
        terms: Mapping[Key, float],
        covariance: Covariance | None,
        sources: tuple[str, str],
    ) -> list[Entry]:
        """A parameter for each term on a trigger's qubits, under the sources of H and of G.

        The entries of those in the covariance come first.
        """
        every = dict.fromkeys(covariance.keys if covariance else (), 0.0) | dict(terms)
        qubits, places = trigger.qubits, []
        labels = [Label(source, tuple(sorted(qubits))) for source in sources]
        for key, value in every.items():
            sites = tuple(qubits[j] for j in key[0])
            name = ParameterName(trigger, _term_name(key[1], len(sites)), sites)
            places.append(self.parameter(name, labels[not is_hamiltonian(key)], value))
        if covariance is not None:
            self.add_errors(places[: len(covariance.keys)], covariance.factor, covariance.null)
        whole = tuple(range(len(qubits)))
        return [(_moved(key, whole), j, 1.0) for key, j in zip(every, places, strict=True)]

    def lindbladian(
        self,
        trigger: Trigger,
        model: Lindbladian,
        names: Mapping[int, int],
        seconds: float = 1.0,
        slow_noise: SlowNoise | None = None,
        covariance: Covariance | None = None,
    ) -> None:
        """Add a generator as one rule for each set of qubits that its terms or its jumps join.

        Args:
            trigger: When it acts.
            model: The generator.
            names: The physical qubit of each of its own. The others stay in |0⟩.
            seconds: A factor on all of its terms.
            slow_noise: By physical qubit.
            covariance: That of its coefficients and of the slow noise.
        """
        values = _shares(model, [((q,), H_Z) for q in names if trigger == IDLE], covariance)
        entries: dict[Region, list[Entry]] = defaultdict(list)
        slopes: list[tuple[int, Key, float]] = []  # of the parameters by the coefficients
        places: dict[Key, int] = {}
        for (home, key), value in values.items():
            sites, kind = tuple(names.get(q, -1) for q in key[0]), (len(key[0]), key[1])
            source, gain = _FREQUENCIES.get(kind, (_RATES.get(kind, "other"), 1.0))
            quantity = source if kind in _FREQUENCIES else _term_name(key[1], len(sites))
            if home != key[0]:
                quantity += f" of jumps on {[names.get(q, -1) for q in home]}"
            name, label = ParameterName(trigger, quantity, sites), Label(source, sites)
            place = self.parameter(name, label, value * seconds / gain)
            entries[home].append((_moved(key, home), place, gain))
            if home == key[0]:
                places[key] = place
                slopes.append((place, key, 1 / gain))
        for key, place in places.items():
            for q in key[0] if (len(key[0]), key[1]) == (2, H_ZZ) else ():
                entries[q,].append((H_Z, place, -math.pi / 2))
                slopes.append((places[(q,), H_Z], key, -1 / math.pi))
        slopes += self._slow_variances(names, slow_noise or SlowNoise())
        if covariance is not None:
            self._carry(covariance, slopes)
        for home, own in entries.items():
            if kept := tuple(q for q in home if q in names):
                generator = LinearGenerator.of(len(home), own).reduced(home, kept, {})
                qubits = tuple(names[q] for q in kept)
                self.rules.append(Rule("couplings", trigger, qubits, generator))

    def _slow_variances(
        self, names: Mapping[int, int], slow_noise: SlowNoise
    ) -> Iterator[tuple[int, Key, float]]:
        for q, site in names.items():
            if variance := moments(slow_noise, site)[0]:
                name = ParameterName(IDLE, SLOW_VARIANCE, (site,))
                place = self.parameter(name, Label("slow_noise", (site,)), variance)
                yield place, moment_keys(q)[0], 1.0

    def _carry(self, covariance: Covariance, slopes: Sequence[tuple[int, Key, float]]) -> None:
        """Give parameters the covariance that follows from that of the coefficients."""
        known = [(j, covariance.row[key], x) for j, key, x in slopes if key in covariance.row]
        if known:
            places, rows, values = zip(*known, strict=True)
            distinct, own = np.unique(places, return_inverse=True)
            change = sparse.csr_array((values, (own, rows)), (len(distinct), len(covariance.keys)))
            null = None if covariance.null is None else change @ covariance.null
            self.add_errors(distinct.tolist(), change @ covariance.factor, null)

    def parameters(self) -> Parameters:
        """All that were added."""
        count = len(self.values)
        rows, columns, slopes = np.reshape(self._mixing, (-1, 3)).T
        moved = sparse.csr_array((slopes, (rows.astype(int), columns.astype(int))), (count, count))
        return Parameters(
            list(self._names),
            list(self._labels),
            np.array(self.values, float),
            self._factor.matrix(count),
            self._null.matrix(count),
            moved + sparse.eye_array(count, format="csr"),
        )


def _shares(
    model: Lindbladian, always: Sequence[Key], covariance: Covariance | None
) -> dict[tuple[Region, Key], float]:
    """The coefficients by the qubits of their rule, with each h[Z] as for neighbours in |0⟩.

    A jump on several qubits gives terms to G on fewer, and its rule is valid only with them.
    """
    uncertain = [key for key in (covariance.keys if covariance else ()) if moment_of(key) is None]
    values = defaultdict(float, {(key[0], key): 0.0 for key in (*always, *uncertain)})
    values |= {(key[0], key): value for key, value in terms_of(model).items()}
    for (pair, key), h in list(values.items()):
        for q in pair if (len(pair), key[1]) == (2, H_ZZ) else ():
            values[(q,), ((q,), H_Z)] += h
    for qubits, jumps in group_by(jumps_of(model), support).items():
        for key, value in kossakowski(jumps) if len(qubits) > 1 else ():
            if key[0] != qubits and not is_hamiltonian(key):
                values[key[0], key] -= value
                values[qubits, key] = value
    return values
