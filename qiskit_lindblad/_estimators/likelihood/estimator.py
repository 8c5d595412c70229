"""The likelihood method from start to end: frequencies, pairs, the search, and the results."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._algebra.paulis import Ints
from ..._algebra.regions import ALL_TRIPLES_UP_TO, Region, SearchSpace, by_qubit
from ..._algebra.terms import H_Z, H_ZZ
from ..._core.data import ShadowData, circuits_of
from ..._core.results.findings import Finding
from ..._core.results.idle_results import ALL_PAIRS_UP_TO
from ..._forward.parameters import tie
from ..assembly import Estimates
from ..first_look import FirstLook
from ..parallel import Runner
from ..thresholds import Thresholds
from . import region_pass
from .frequencies.drives import H_XX, H_YY
from .frequencies.seeds import Seeds, find_seeds
from .frequencies.traces import Traces
from .inference import aliases
from .inference.region_tests import Judge
from .inference.results import conclude, outlying_delay
from .layout import Model
from .problem import Parities, Problem
from .search import Search, Start
from .selection.screen_pairs import Screen
from .selection.window import first_window
from .starts import Expected, start_from

SCREEN_UP_TO = 500  # qubits; the screen holds every pair's parity in every circuit
_SCREEN_ROUNDS = 4  # each finds the pairs that the last one's hid; a third is seldom needed
_MOST_OUTLYING = 3  # delays; with more, it is the model that fails


def obstacle(space: SearchSpace) -> str | None:
    """Why the method cannot search a space, or None."""
    n = len(space.qubits)
    if space.edges is None and space.hamiltonian_locality == 3 and n > ALL_TRIPLES_UP_TO:
        return f"all triples of at most {ALL_TRIPLES_UP_TO} qubits"
    if space.edges is None and space.hamiltonian_locality == 2 and n > SCREEN_UP_TO:
        return f"all pairs of at most {SCREEN_UP_TO} qubits"
    return None


@dataclass
class Attempt:
    """A search on one set of edges and circuits, ready to run over all delays."""

    problem: Problem
    seeds: Seeds
    start: Start
    search: Search
    grown: set[int]  # the qubits that the search for frequencies did not cover
    incoherent: list[int]  # those that turn too fast for any but their Z outcomes to be fitted


@dataclass
class FitContext:
    """What stays the same throughout a fit."""

    data: ShadowData
    look: FirstLook
    space: SearchSpace  # with the qubits that are not read
    live: Region
    thresholds: Thresholds
    runner: Runner
    slow_noise: bool
    expected: Expected

    @property
    def screened(self) -> bool:
        """Whether there are too many pairs to fit them all."""
        space = self.space
        many = len(space.qubits) > ALL_PAIRS_UP_TO
        return many and space.edges is None and space.hamiltonian_locality == 2

    @cached_property
    def measured(self) -> Parities:
        """The parities of the counts."""
        measured = Parities(self.data)
        measured.means([(q,) for q in self.live])  # in one go through the shots
        return measured

    def _pairs(self, whole: SearchSpace) -> tuple[list[Region], list[Region]]:
        """The pairs that are read, and those whose second qubit is prepared but not read."""
        live, couplings = set(self.live), [s for s in whole.supports if len(s) == 2]
        spectators: list[Region] = [
            pair if pair[0] in live else pair[::-1]
            for pair in couplings
            if len(live & set(pair)) == 1 and not self.look.idle[list(pair)].any()
        ]
        return [pair for pair in couplings if live.issuperset(pair)], spectators

    def _seeds(self, pairs: list[Region], used: Ints) -> tuple[Seeds, list[int]]:
        """The starting values, and the qubits of which only the Z outcomes can be fitted."""
        circuits = circuits_of(self.data).take(used)
        traces = Traces(circuits, self.data.shots[used], lambda x: self.measured.means(x)[used])
        known = {key: value * circuits.delays[-1] for key, value in self.expected.known.items()}
        seeds = find_seeds(traces, self.look, self.live, pairs, self.slow_noise, known)
        lost = () if known else filter(self.look.erratic, sorted(seeds.unresolved))
        return seeds, [q for q in lost if traces.along_z(q).any()]

    def attempt(self, edges: Collection[Region] | None, used: Ints) -> Attempt:
        """Find the frequencies on ``edges``, and grow the window where that is not enough."""
        whole = replace(self.space, edges=None if edges is None else tuple(sorted(edges)))
        pairs, spectators = self._pairs(whole)
        seeds, incoherent = self._seeds(pairs + [tuple(sorted(s)) for s in spectators], used)
        problem = Problem(self.measured, whole.within(self.live), used=used, incoherent=incoherent)
        start = start_from(
            seeds.without(incoherent),
            self.live,
            self.look,
            spectators,
            self.slow_noise,
            self.expected,
            problem.unit,
            problem.echoed,
        )
        start.squared = [(pair, H_ZZ) for pair in seeds.beating]
        _admit_fields(start, seeds, self.expected)
        search = Search(problem, start, self.thresholds, self.runner, self.screened)
        grown = seeds.tipped | (seeds.unexplained if whole.hamiltonian_locality > 2 else set())
        if grown := set(by_qubit(s for s in whole.supports if not grown.isdisjoint(s))):
            search.grow(grown, first_window(problem, self.look, grown.intersection(self.live)))
        return Attempt(problem, seeds, start, search, grown, incoherent)


def _admit_fields(start: Start, seeds: Seeds, expected: Expected) -> None:
    """Add the terms of the drives, unless a layer's directions hold them.

    A field that shows in second order only has passed its test, and no z score could repeat that.
    """
    start.physical = {q for site, drive in seeds.drives.items() if drive.blind for q in site}
    held = {key for direction in expected.directions for key in direction}
    for key, value in seeds.fields().items():
        if key not in held:
            start.parameters[key] = value
            if seeds.drives[key[0]].blind and len(key[0]) == 1:
                start.permanent[key] = 0.0
    for pair in (site for site, drive in seeds.drives.items() if len(site) > 1):
        start.anchored = [*start.anchored, *start.permanent.keys() & {(pair[1:], H_Z)}]
        direction = {(pair, H_XX): 1.0, (pair, H_YY): 1.0}
        if held.isdisjoint(direction):  # Z shows only their sum, and the qubits' difference
            start.ties = {
                **start.ties,
                (key := tie(direction, len(start.ties) + len(held))): direction,
            }
            start.parameters[key], start.permanent[key] = start.parameters[pair, H_XX], 0.0
            del start.parameters[pair, H_XX], start.parameters[pair, H_YY]


def estimate(setting: FitContext) -> Estimates:
    """Run the likelihood method."""
    space, names, used = setting.space, setting.data.physical_qubits, np.arange(len(setting.data))
    edges: Collection[Region] | None = space.edges
    setting.runner.start_workers(region_pass.__name__, len(setting.live))
    notes: list[Finding] = []
    if setting.look.starts_blank(setting.data):  # it would mislead the search before any test
        notes, used = [_left_out(0.0)], used[setting.data.delays > 0]
    if setting.screened:
        screen = Screen(setting.data, setting.look)
        edges, attempt = _screen(setting, screen, used)
    else:
        attempt = setting.attempt(edges, used)
    while True:
        problem, found = attempt.problem, attempt.search.finish()
        verdicts = list(map(Judge(problem, setting.look, found.parameters), found.examined))
        if (group := outlying_delay(verdicts)) is None or len(notes) == _MOST_OUTLYING:
            break
        notes.append(_left_out(setting.data.delays[used][problem.groups == group][-1]))
        used = used[problem.groups != group]
        attempt = setting.attempt(edges, used)
    idle = set(setting.live).difference(setting.expected.qubits)
    result = conclude(
        problem,
        found,
        verdicts,
        setting.thresholds,
        idle,
        attempt.start.ties,
        names,
        setting.slow_noise,
    )
    known = {key: value * problem.unit for key, value in setting.expected.known.items()}
    result.findings[:0] = notes
    result.findings += aliases.too_fast(problem, found.parameters, known, attempt.incoherent, names)
    doubts = aliases.Doubts(
        problem, found.parameters, attempt.seeds, names, setting.expected.idling
    )
    result.findings += doubts.findings(attempt.grown)
    result.findings += aliases.unseen_couplings(result, attempt.seeds, names)
    result.details["slow_noise"] = setting.slow_noise
    if setting.screened:
        result.details["pairs_screened"] = space.count(2)
        if len(screen.zz_errors):
            result.details["screened_zz_stderr"] = np.quantile(screen.zz_errors, [0.5, 1]).tolist()
    return result


def _left_out(delay: float) -> Finding:
    message = f"The data at {delay:.4g} s disagrees with the other delays and is left out."
    return Finding("outlying_delay", (), message, bad=False)


def _screen(setting: FitContext, screen: Screen, used: Ints) -> tuple[set[Region], Attempt]:
    """Nominate pairs from the counts, and then from the residuals of a fit, until none is new."""
    alone = [(q,) for q in setting.live]
    singles = Problem(
        setting.measured, replace(setting.space.within(setting.live), edges=()), alone
    )
    edges = screen.correlated() | {
        s for d in setting.expected.directions for s, _ in d if len(s) > 1
    }
    attempt = setting.attempt(edges, used)
    for _ in range(_SCREEN_ROUNDS):
        found = attempt.search.step()
        new = screen.unexplained(
            singles, Model(found.parameters, attempt.start.ties), edges, setting.runner
        )
        if not new:
            break
        before, edges = {key[0] for key in found.parameters}, edges | new
        attempt = setting.attempt(edges, used)
        if before.issuperset(key[0] for key in attempt.search.parameters):
            break
    return edges, attempt
