"""From counts to a fit."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor

from .._algebra.errors import LindbladError, one_of, probability
from .._algebra.regions import SearchSpace
from .._core.data import ShadowData, as_data
from .._core.fit import LindbladFit
from .._estimators.assembly import assemble
from .._estimators.derivative import estimator as derivative
from .._estimators.derivative.region import DRAWS
from .._estimators.likelihood import estimator as likelihood
from .._estimators.likelihood.linear import NOISE_DRAWS
from .._estimators.parallel import Runner
from .._estimators.selection import Thresholds
from .._estimators.survey import Survey, check_delays
from .local import Buffered

METHODS = ("auto", "likelihood", "derivative")
PROJECTIONS = ("weighted", "max")
MIN_DELAYS = {"likelihood": 2, "derivative": 3}


def learn(
    data: ShadowData,
    locality: int | None = None,
    edges: Iterable[Sequence[int]] | None = None,
    method: str = "auto",
    *,
    hamiltonian_locality: int | None = None,
    false_discovery: float = 0.02,
    projection: str = "weighted",
    around: Sequence[int] | None = None,
    radius: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    threshold: float | None = None,
    margin: float | None = None,
    support: Iterable[tuple[str, str, Sequence[int]]] | None = None,
    degree: int | None = None,
    robust: bool = True,
    median_of_means: int | None = None,
) -> LindbladFit:
    """Learn a valid Lindblad generator, with errors, from counts.

    Qubits are numbered as in ``data``: 0, 1, 2, ...

    Args:
        data: The counts.
        locality: The most qubits in one term, up to 3. The default is 2, or 1 for one qubit.
        edges: The sets of qubits that may be coupled. With None, all sets are searched.
        method: ``"likelihood"`` fits exp(tL); ``"derivative"`` is the paper's estimator.
            ``"auto"`` takes the first, unless it is past its limits or an option of the second
            is given.
        hamiltonian_locality: A higher locality for H alone.
        false_discovery: The bound on the expected share of false terms in the model.
        projection: The distance that the projection minimises: ``"weighted"`` by the errors, or
            the paper's ``"max"`` norm.
        around: Learn only the neighbourhood of these qubits. Needs ``edges``.
        radius: How many edges that neighbourhood reaches. A buffer beyond it is fitted too.
        executor: Runs the regions. By default they run on all cores.
        progress: Whether to show progress. By default long work does, on a terminal or in a
            notebook.
        threshold: Derivative method: Algorithm 2's λ, in 1/s. By default each coefficient gets
            one from its error.
        margin: Derivative method: the half-width γ of the guard band that is reported.
        support: Derivative method: Ω, as entries ``(P, Q, qubits)`` of χ with sparse labels.
        degree: Derivative method: the polynomial's degree. By default the data chooses.
        robust: Derivative method: find corrupted delays by robust regression, and drop them.
        median_of_means: Derivative method: the number of batches; by default a plain mean.

    Raises:
        LindbladError: For bad arguments, too few delays, or a projection that fails.
    """
    choices = derivative.Choices(
        threshold,
        margin,
        None if support is None else list(support),
        degree,
        robust,
        median_of_means,
    )
    data = as_data(data)
    space = SearchSpace.checked(data.num_qubits, locality, hamiltonian_locality, edges)
    method = choose_method(method, space, choices, false_discovery, projection)
    check_delays(data, MIN_DELAYS[method], method)
    buffered = None if around is None else Buffered(data, space, around, radius, support)
    if buffered:
        data, space = buffered.data, buffered.space

    survey = Survey.of(data)
    unusable = survey.unusable()
    unread = {*unusable, *(buffered.spectators if buffered else ())}
    live = tuple(q for q in space.qubits if q not in unread)
    if not live:
        raise LindbladError("No qubit in the neighbourhood has usable data; choose other qubits.")
    dof = NOISE_DRAWS if method == "likelihood" else DRAWS
    thresholds = Thresholds.of(space, false_discovery, dof)
    with Runner(executor, progress) as runner:
        if method == "likelihood":
            found = likelihood.estimate(
                likelihood.Setting(data, survey, space, live, thresholds, runner)
            )
        else:
            inner = space.within(live)
            found = derivative.estimate(data, survey, inner, thresholds, choices, runner)
        found.findings[:0] = survey.findings(data.physical_qubits)
        found.details["false_discovery"] = float(false_discovery)
        fit = assemble(
            found, method, space, data.physical_qubits, unusable, projection, thresholds.baseline
        )
    return buffered.restore(fit) if buffered else fit


def choose_method(
    method: str,
    space: SearchSpace,
    choices: derivative.Choices,
    false_discovery: float,
    projection: str,
) -> str:
    """Check the options that need no data, and resolve ``"auto"``."""
    one_of("method", method, METHODS)
    one_of("projection", projection, PROJECTIONS)
    probability("false_discovery", false_discovery)
    choices.check()
    special = [
        name for name, value in vars(choices).items() if name != "robust" and value is not None
    ]
    limit = likelihood.obstacle(space)
    if method == "auto":
        method = "derivative" if special or limit else "likelihood"
    if method == "likelihood" and special:
        raise LindbladError(
            f"{special[0]} is an option of the derivative method; drop it or change the method."
        )
    if method == "likelihood" and limit:
        raise LindbladError(
            f"The likelihood method searches {limit}, and there are {len(space.qubits):,}; "
            "give `edges`."
        )
    if method == "derivative" and choices.support is None and space.size > derivative.MAX_TERMS:
        raise LindbladError(
            f"The search has {space.size:,} coefficients, above the limit of "
            f"{derivative.MAX_TERMS:,}; give `edges` or lower the locality."
        )
    return method
