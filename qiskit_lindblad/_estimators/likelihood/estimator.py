"""The likelihood method from start to end: screen the pairs, search, and refit without outliers."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region, SearchSpace
from ..._core.data import ShadowData
from ..._core.fit import Finding
from ..assembly import Estimates
from ..parallel import Runner
from ..selection import Thresholds
from ..survey import Survey
from .problem import Problem
from .report import Totals, report
from .screen import Screen
from .search import Found, Search, first_window, initial_parameters

ALL_PAIRS_UP_TO = 8
ALL_TRIPLES_UP_TO = 6
SCREEN_UP_TO = 500
_SCREEN_ROUNDS = 4


def obstacle(space: SearchSpace) -> str | None:
    """Why the method cannot search a space, or None."""
    n = len(space.qubits)
    if space.edges is None and space.hamiltonian_locality == 3 and n > ALL_TRIPLES_UP_TO:
        return f"all triples of at most {ALL_TRIPLES_UP_TO} qubits"
    if space.edges is None and space.hamiltonian_locality == 2 and n > SCREEN_UP_TO:
        return f"all pairs of at most {SCREEN_UP_TO} qubits"
    return None


@dataclass
class Setting:
    """What stays the same throughout a fit."""

    data: ShadowData
    survey: Survey
    space: SearchSpace  # with the qubits that are not read
    live: Region
    thresholds: Thresholds
    runner: Runner

    @property
    def screened(self) -> bool:
        """Whether there are too many pairs to fit them all."""
        space = self.space
        return (
            space.edges is None
            and space.hamiltonian_locality == 2
            and len(space.qubits) > ALL_PAIRS_UP_TO
        )

    def search(
        self, edges: Collection[Region] | None, used: Array | None, start: Found | None
    ) -> tuple[Problem, Found]:
        """Find the sparse model on ``edges``, from nothing or from an earlier result."""
        whole = replace(self.space, edges=None if edges is None else tuple(sorted(edges)))
        problem = Problem(self.data, whole.within(self.live), self.survey.groups, used=used)
        live = set(self.live)
        spectators = [
            pair if pair[0] in live else pair[::-1]
            for pair in whole.supports
            if len(pair) == 2
            and len(live & set(pair)) == 1
            and not self.survey.idle[list(pair)].any()
        ]
        permanent = initial_parameters(self.live, self.survey, spectators)
        search = Search(problem, permanent, self.thresholds, self.runner, self.screened)
        if start is None:
            return problem, search.run(first_window(problem, self.survey))
        search.parameters |= start.parameters
        return problem, search.run(1.0)


def estimate(setting: Setting) -> Estimates:
    """Run the likelihood method."""
    space, data = setting.space, setting.data
    edges: Collection[Region] | None = space.edges
    if setting.screened:
        edges, problem, found = _screen_and_search(setting)
    else:
        problem, found = setting.search(edges, None, None)
    totals = Totals(problem, found, setting.survey, setting.runner)

    findings: list[Finding] = []
    used = np.arange(len(data))
    while (group := totals.outlying_delay()) is not None and len(findings) < 3:
        delay = data.delays[used][problem.groups == group][-1]
        message = f"The data at {delay:.4g} s disagrees with the other delays and is left out."
        findings.append(Finding("outlying_delay", (), message, bad=False))
        used = used[problem.groups != group]
        problem, found = setting.search(edges, used, None)
        totals = Totals(problem, found, setting.survey, setting.runner)
    result = report(problem, found, totals, data.physical_qubits, setting.thresholds)
    result.findings[:0] = findings
    if setting.screened:
        result.details["pairs_screened"] = space.count(2)
    return result


def _screen_and_search(setting: Setting) -> tuple[set[Region], Problem, Found]:
    data, survey = setting.data, setting.survey
    screen = Screen(data, survey)
    singles = Problem(
        data, setting.space.within(setting.live), survey.groups, [(q,) for q in setting.live]
    )
    edges = screen.correlated()
    problem, found = setting.search(edges, None, None)
    for _ in range(_SCREEN_ROUNDS):
        new = screen.unexplained(singles, found.parameters, edges, setting.runner)
        if not new:
            break
        before = {key[0] for key in found.parameters}
        edges |= new
        problem, found = setting.search(edges, None, found)
        gained = [v for k, v in found.parameters.items() if k[0] not in before]
        if not gained:
            break
        if max(map(abs, gained)) > 0.3:  # so large that the earlier windows were misled
            problem, found = setting.search(edges, None, None)
    return edges, problem, found
