"""Checking a model against fresh counts."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .._algebra.errors import LindbladError, probability
from .._algebra.regions import SearchSpace, edge_list, subsets
from .._algebra.terms import DAMPING, term_name
from .._core.data import ShadowData, as_data
from .._core.fit import LindbladFit
from .._core.model import Lindbladian, as_model
from .._estimators.likelihood.check import check, spam_equations
from .._estimators.likelihood.estimator import ALL_PAIRS_UP_TO
from .._estimators.likelihood.joint import Joint
from .._estimators.likelihood.problem import PREP, PREP_PRIOR, Parameters, Problem
from .._estimators.likelihood.search import initial_parameters
from .._estimators.parallel import Runner
from .._estimators.survey import Survey

if TYPE_CHECKING:
    import pandas as pd

_SPAM_PASSES = 5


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

    Readout and preparation errors are fitted afresh; the generator is not. A fit is allowed its
    own error bars, and a bare model none.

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

    generator, level = as_model(model), probability("significance", significance)
    data = _aligned(model, as_data(data))
    survey = Survey.of(data)
    space = _space(model, data, edges, survey)
    problem = Problem(data, space, survey.groups)
    rates = dict(generator._terms.scaled(problem.unit).items())
    errors = {}
    if isinstance(model, LindbladFit):
        sizes = np.linalg.norm(model._spread.factor, axis=1) * problem.unit
        errors = {k: float(e) for k, e in zip(model._spread.keys, sizes, strict=True) if e > 0}
        rates = dict.fromkeys(errors, 0.0) | rates
    for q in survey.unusable():  # its unknown decay still shifts its neighbours
        rates = {((q,), code): 0.0 for code in DAMPING} | rates
    with Runner(executor, progress) as runner:
        parameters = rates | _fit_spam(problem, rates, survey, runner)
        patches, count = problem.patches(parameters, errors=errors, cores=runner.cores)
        results = [r for part in runner.map(check, patches, count, "Verifying") for r in part]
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
    names = getattr(model, "physical_qubits", data.physical_qubits)
    if data.num_qubits != n:
        raise LindbladError(
            f"The data has {data.num_qubits} qubits and the model {n}; take data.marginal() or "
            "model.subsystem() so that they match."
        )
    if data.delays[-1] == 0:
        raise LindbladError("The data has no delay above zero, so it cannot test a generator.")
    if names == data.physical_qubits or set(names) != set(data.physical_qubits):
        return data
    return data.marginal([data.physical_qubits.index(q) for q in names])


def _space(
    model: Lindbladian | LindbladFit, data: ShadowData, edges: object, survey: Survey
) -> SearchSpace:
    generator = as_model(model)
    n, qubits = generator.num_qubits, set(range(generator.num_qubits))
    pairs = {s for support in generator._terms.blocks for s in subsets(support, 2)}
    if isinstance(model, LindbladFit):
        pairs |= {s for edge in model._space.edges or () for s in subsets(edge, 2)}
        qubits = {q for q in model._space.qubits if model.physical_qubits[q] not in model.left_out}
    if edges is not None:
        pairs = {s for edge in edge_list(edges, n) for s in subsets(edge, 2)}
    chosen = None if edges is None and n <= ALL_PAIRS_UP_TO else sorted(pairs)
    return SearchSpace.checked(n, None, None, chosen).within(qubits - set(survey.unusable()))


def _fit_spam(problem: Problem, rates: Parameters, survey: Survey, runner: Runner) -> Parameters:
    start = initial_parameters(problem.space.qubits, survey, ())
    spam = {key: value for key, value in start.items() if key[1] < 0}
    for _ in range(_SPAM_PASSES):
        patches, count = problem.patches(rates | spam, cores=runner.cores)
        parts = runner.map(spam_equations, patches, count, "Fitting readout")
        priors = {key: (1.0, PREP_PRIOR) for key in spam if key[1] == PREP}
        joint = Joint(spam, (part for result in parts for part in result), priors, 1.0)
        solution = joint.solve({key: 0.0 for key in joint.keys if key not in spam}, draws=4)
        step = (solution.values - joint.start)[: len(spam)].clip(-0.2, 0.2)
        spam = {key: value + float(x) for (key, value), x in zip(spam.items(), step, strict=True)}
        if np.all(np.abs(step) < 0.002):
            break
    return spam
