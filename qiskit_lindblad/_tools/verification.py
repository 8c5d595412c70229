"""Checking a model against fresh counts."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .._algebra.errors import LindbladError, probability
from .._algebra.regions import SearchSpace, edge_list, subsets
from .._algebra.terms import Key, term_name
from .._core.data import ShadowData, aligned, as_data, describe_layer
from .._core.fit import LindbladFit
from .._core.generators.coefficients import terms_of
from .._core.model import Lindbladian, as_model
from .._core.results.idle_results import ALL_PAIRS_UP_TO
from .._core.results.record import live_qubits, space_of, spread_of
from .._estimators.first_look import FirstLook
from .._estimators.likelihood.comparison import dynamics
from .._estimators.likelihood.inference.fixed_model import check
from .._estimators.likelihood.layout import ByQubit, Model
from .._estimators.likelihood.problem import Parities, Problem
from .._estimators.likelihood.search import Search, Start
from .._estimators.likelihood.solving.linear import NOISE_DRAWS
from .._estimators.likelihood.starts import instrument_at_rest
from .._estimators.parallel import Runner
from .._estimators.thresholds import Thresholds
from .._forward.parameters import DECAY, kind_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Verification:
    """The verdicts of :func:`verify`. It is true if every region passed.

    Attributes:
        regions: A row for each region, the worst first: qubits, passed, p_value, chi2_per_dof,
            and the suspect term with its suspect_qubits, z and the shift that the data asks for.
        significance: The chance, at most, that a true model fails anywhere.
    """

    regions: "pd.DataFrame"
    significance: float

    @property
    def passed(self) -> bool:
        """Whether every region passed."""
        return bool(self.regions["passed"].all())

    @property
    def failed(self) -> list[tuple[int, ...]]:
        """The regions that failed, the worst first."""
        return list(self.regions["qubits"][~self.regions["passed"]])

    def __bool__(self) -> bool:
        return self.passed


def verify(
    model: Lindbladian | LindbladFit,
    data: ShadowData,
    edges: Iterable[Sequence[int]] | None = None,
    significance: float = 0.01,
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Verification:
    """Test a model against counts that it was not fitted to, region by region.

    Readout and pulse errors are fitted afresh; the generator and a fit's slow noise are not. A fit
    is allowed its own error bars, and a bare model none.

    Args:
        model: A model or a fit.
        data: Fresh counts on the same qubits.
        edges: The pairs to test. By default all pairs of up to 8 qubits; beyond that, the
            model's couplings and a fit's edges.
        significance: The chance, at most, that a true model fails anywhere.
        executor: As for ``learn``.
        progress: As for ``learn``.
    """
    import pandas as pd

    level = probability("significance", significance)
    data = _aligned(model, as_data(data))
    look = FirstLook.of(data)
    space = _space(model, data, edges, look)
    problem = Problem(Parities(data), space)
    errors = _errors(model, problem.unit)
    fixed = dynamics(model, problem.unit)
    fixed = {key: 0.0 for key in errors if key[1] < 0} | fixed
    for q in look.unusable():  # its unknown decay still shifts its neighbours
        fixed = {((q,), DECAY): 0.0} | fixed
    instrument = instrument_at_rest(space.qubits, look)
    start = Start(fixed | instrument, instrument, {}, frozen=fixed.keys())
    with Runner(executor, progress) as runner:
        thresholds = Thresholds.of(space, level, NOISE_DRAWS)
        fitted = Model(
            Search(problem, start, thresholds, runner, terms=False).settle().parameters, {}
        )
        groups, near = problem.grouping(fitted, problem.regions), ByQubit(errors).near
        patches = (
            problem.patch(g, fitted, threads=max(1, runner.cores // len(groups))) for g in groups
        )
        tasks = ((patch, near(patch.circuits.qubits)) for patch in patches)
        results = [r for part in runner.map(check, tasks, len(groups), "Verifying") for r in part]
    names = data.physical_qubits
    rows: list[dict[str, Any]] = []
    for r in results:
        # Each test is calibrated alone, and the smaller of the two pays for both.
        tails = special.ndtr(-r.excess), 2 * r.terms * special.ndtr(-r.z)
        p_value = min(1.0, 2 * float(min(tails)))
        support, code = r.suspect
        rows.append(
            {
                "qubits": tuple(names[q] for q in r.region),
                "passed": p_value >= level / len(results),
                "p_value": p_value,
                "chi2_per_dof": r.dispersion,
                "suspect": term_name(code, len(support)),
                "suspect_qubits": tuple(names[q] for q in support),
                "z": r.z,
                "shift": r.shift / problem.unit,
            }
        )
    rows.sort(key=lambda row: (row["p_value"], -row["z"]))
    return Verification(pd.DataFrame(rows), level)


def _aligned(model: Lindbladian | LindbladFit, data: ShadowData) -> ShadowData:
    """The data, with its qubits in the model's order."""
    n = as_model(model).num_qubits
    if data.num_qubits != n:
        raise LindbladError(
            f"The data has {data.num_qubits} qubits and the model {n}; take data.marginal() or "
            "model.subsystem() so that they match."
        )
    if data.delays[-1] == 0:
        raise LindbladError("The data has no delay above zero, so it cannot test a generator.")
    if not isinstance(model, LindbladFit):
        return data
    if model.layer != data.layer:
        raise LindbladError(
            f"The fit is of {describe_layer(model.layer)} and the data of "
            f"{describe_layer(data.layer)}; give counts of the same."
        )
    return aligned(data, model.physical_qubits)


def _errors(model: Lindbladian | LindbladFit, unit: float) -> dict[Key, float]:
    """The error of each of a fit's parameters, for times in units of ``unit`` seconds."""
    if not isinstance(model, LindbladFit):
        return {}
    spread = spread_of(model)
    sizes = zip(spread.keys, np.linalg.norm(spread.factor, axis=1), strict=True)
    return {key: float(size) * unit ** kind_of(key).power for key, size in sizes if size > 0}


def _space(
    model: Lindbladian | LindbladFit, data: ShadowData, edges: object, look: FirstLook
) -> SearchSpace:
    generator = as_model(model)
    n, qubits = generator.num_qubits, set(range(generator.num_qubits))
    pairs = {s for support in terms_of(generator).blocks for s in subsets(support, 2)}
    if isinstance(model, LindbladFit):
        pairs |= {s for edge in space_of(model).edges or () for s in subsets(edge, 2)}
        qubits = set(live_qubits(model))
    if edges is not None:
        pairs = {s for edge in edge_list(edges, n) for s in subsets(edge, 2)}
    chosen = None if edges is None and n <= ALL_PAIRS_UP_TO else sorted(pairs)
    return SearchSpace.checked(n, None, None, chosen).within(qubits - set(look.unusable()))
