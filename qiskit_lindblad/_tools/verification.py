"""Checking a model against fresh counts."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from .._algebra.errors import LindbladError, probability
from .._algebra.regions import Region, SearchSpace, edge_list, subsets
from .._algebra.terms import Key, term_name
from .._core.data import ShadowData, aligned, as_data, circuits_of
from .._core.fit import LindbladFit
from .._core.generators.coefficients import terms_of
from .._core.model import Lindbladian, as_model
from .._core.results.idle_results import ALL_PAIRS_UP_TO
from .._core.results.record import covariance_of, live_qubits, space_of
from .._estimators.first_look import FirstLook
from .._estimators.likelihood.forecast import dynamics
from .._estimators.likelihood.inference.fixed_model import Checked, check
from .._estimators.likelihood.layout import ByQubit, Model
from .._estimators.likelihood.problem import Parities, Problem
from .._estimators.likelihood.search import Search, Start
from .._estimators.likelihood.solving.linear import NOISE_DRAWS
from .._estimators.likelihood.starts import instrument_at_rest
from .._estimators.matching import circuits_under, described
from .._estimators.parallel import Runner
from .._estimators.thresholds import Thresholds
from .._forward.parameters import DECAY, is_slow, kind_of
from .results import Device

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


class _RegionTest(NamedTuple):
    qubits: Region
    passed: bool
    p_value: float
    chi2_per_dof: float
    suspect: str
    suspect_qubits: Region
    z: float
    shift: float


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

    Waits are tested with their echoes. Of a layer's circuits, those are tested that its average
    generator describes: whole cycles, with no pulses between the gates. Errors that only the other
    variants reveal show in ``compare``. Of a mixture, a fit takes its own kind of circuit.

    Args:
        model: A model or a fit.
        data: Fresh counts on the same qubits.
        edges: The pairs to test. By default all pairs of up to 8 qubits; beyond that, the
            model's couplings and a fit's edges.
        significance: The chance, at most, that a true model fails anywhere.
        executor: As for ``learn``.
        progress: As for ``learn``.

    Returns:
        The verdicts. They are true if every region passed, and have ``passed``, the list ``failed``
        and the table ``regions``, which names the term that each region's counts object to most.
    """
    import pandas as pd

    level = probability("significance", significance)
    data = _matched(model, as_data(data))
    look = FirstLook.of(data)
    problem = Problem(Parities(data), _space(model, edges, look))
    errors = _errors(model, problem.unit)
    with Runner(executor, progress) as runner:
        thresholds = Thresholds.of(problem.space, level, NOISE_DRAWS)
        start = _start(model, problem, look, errors)
        settled = Search(problem, start, thresholds, runner, terms=False).settle()
        checks = _check_regions(problem, Model(settled.parameters, {}), errors, runner)
    verdicts = [
        _verdict(c, data.physical_qubits, problem.unit, level / len(checks)) for c in checks
    ]
    verdicts.sort(key=lambda verdict: (verdict.p_value, -verdict.z))
    return Verification(pd.DataFrame(verdicts), level)


def _start(
    model: Lindbladian | LindbladFit, problem: Problem, look: FirstLook, errors: dict[Key, float]
) -> Start:
    """The model's dynamics, held fixed, with pulses and readout left free."""
    # An unusable qubit's unknown decay still shifts its neighbours.
    fixed: dict[Key, float] = {((q,), DECAY): 0.0 for q in look.unusable()}
    fixed |= {key: 0.0 for key in errors if is_slow(key)} | dynamics(model, problem.unit)
    instrument = instrument_at_rest(problem.space.qubits, look)
    return Start(fixed | instrument, instrument, {}, frozen=fixed.keys())


def _check_regions(
    problem: Problem, fitted: Model, errors: dict[Key, float], runner: Runner
) -> list[Checked]:
    groups, near = problem.grouping(fitted, problem.regions), ByQubit(errors).near
    threads = max(1, runner.cores // len(groups))
    subsystems = (problem.subsystem(group, fitted, threads=threads) for group in groups)
    tasks = ((subsystem, near(subsystem.circuits.qubits)) for subsystem in subsystems)
    return [c for part in runner.map(check, tasks, len(groups), "Verifying") for c in part]


def _verdict(found: Checked, names: Region, unit: float, level: float) -> _RegionTest:
    # Each test is calibrated alone, and the smaller of the two pays for both.
    tails = special.ndtr(-found.excess), 2 * found.terms * special.ndtr(-found.z)
    p_value = min(1.0, 2 * float(min(tails)))
    support, code = found.suspect
    return _RegionTest(
        tuple(names[q] for q in found.region),
        p_value >= level,
        p_value,
        found.dispersion,
        term_name(code, len(support)),
        tuple(names[q] for q in support),
        found.z,
        found.shift / unit,
    )


def _matched(model: Lindbladian | LindbladFit, data: ShadowData) -> ShadowData:
    """The circuits that the model describes, with the qubits in its order."""
    if isinstance(model, Device):
        raise LindbladError(
            "verify tests one generator, and a device model has one for each gate. Give "
            "device.fit to test its idle part, or learn a second model and use compare."
        )
    n = as_model(model).num_qubits
    if data.num_qubits != n:
        raise LindbladError(
            f"The data has {data.num_qubits} qubits and the model {n}; take data.marginal() or "
            "model.subsystem() so that they match."
        )
    if isinstance(model, LindbladFit):
        data = aligned(circuits_under(data, model.layer), model.physical_qubits)
    elif len(layers := circuits_of(data).layers) > 1:
        if None not in layers:
            raise LindbladError("The data holds several layers; give a fit, which names its own.")
        data = circuits_under(data, None)
    if data.delays[-1] == 0:
        raise LindbladError("The data has no delay above zero, so it cannot test a generator.")
    if (plain := described(data)) is None:
        raise LindbladError(
            "A layer's model describes whole cycles with no pulses between the gates, and the data "
            "has no such circuit. Run some, or learn from these counts too and use compare."
        )
    return plain


def _errors(model: Lindbladian | LindbladFit, unit: float) -> dict[Key, float]:
    """The error of each of a fit's parameters, for times in units of ``unit`` seconds."""
    if not isinstance(model, LindbladFit):
        return {}
    covariance = covariance_of(model)
    sizes = zip(covariance.keys, np.linalg.norm(covariance.factor, axis=1), strict=True)
    return {key: float(size) * unit ** kind_of(key).power for key, size in sizes if size > 0}


def _space(model: Lindbladian | LindbladFit, edges: object, look: FirstLook) -> SearchSpace:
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
