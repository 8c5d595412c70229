"""From counts to a fit."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

from .. import __version__
from .._algebra.errors import LindbladError, flag, one_of, probability
from .._algebra.regions import SearchSpace
from .._core.base import settings
from .._core.data import ShadowData, as_data, circuits_of, subset
from .._core.fit import LindbladFit
from .._core.layers.known_terms import layer_space, layer_terms
from .._core.results import layer_fit
from .._core.results.findings import Finding
from .assembly import assemble
from .derivative import estimator as derivative
from .derivative.region import DRAWS
from .first_look import FirstLook, check_delays
from .gates.layers import whole_cycles, with_variants
from .likelihood import estimator as likelihood
from .likelihood.solving.linear import NOISE_DRAWS
from .likelihood.starts import Expected
from .matching import fingerprint
from .neighbourhood import Buffered
from .parallel import Runner
from .thresholds import Thresholds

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
    slow_noise: bool = True,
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
        slow_noise: Likelihood method: also fit each qubit's quasi-static and charge-parity noise,
            where the data shows any. With False, the model is a Lindbladian alone.

    Returns:
        The fit. For a layer, its model is the average over a cycle of plain repetition, and its
        gate rows come from all the circuits, variants included.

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
    whole = _of_one_kind(as_data(data))
    space, layer = _space(whole, locality, hamiltonian_locality, edges, method), whole.layer
    asked, method = method, choose_method(method, space, choices, false_discovery, projection)
    slow_noise = flag("slow_noise", slow_noise)
    data = _as_waits(whole, method)
    check_delays(data, MIN_DELAYS[method], method)
    notes = list(_fallback(asked, method, space, choices))
    for message in [
        *(note.message for note in notes),
        *_idle_options(method, around, radius, robust, choices, false_discovery),
    ]:
        warnings.warn(message, stacklevel=2)
    buffered = None if around is None else Buffered(data, space, around, radius, support)
    options = _LearnOptions(method, choices, false_discovery, projection, slow_noise)
    with Runner(executor, progress) as runner:
        if buffered:
            part = _fitted(buffered.data, buffered.space, buffered.spectators, options, runner)
            fit = buffered.restore(part)
        else:
            fit = _fitted(data, space, (), options, runner)
        fit.layer, fit.run = layer, whole.run
        fit.findings += notes
        fit.details |= {
            "false_discovery": float(false_discovery),
            "shots": float(whole.shots.sum()),
            "version": __version__,
            **fingerprint(whole),
        }
        if layer is not None:
            fit = with_variants(layer_fit.finish(fit, layer), whole, layer, runner)
    return fit


class _LearnOptions(NamedTuple):
    """The checked choices of :func:`learn` that an estimator needs."""

    method: str
    choices: derivative.Choices
    false_discovery: float
    projection: str
    slow_noise: bool


def _of_one_kind(data: ShadowData) -> ShadowData:
    if len(circuits_of(data).layers) > 1:
        raise LindbladError(
            "The data mixes several layers, or a layer with idle waits, as a whole device's run "
            "does, and a fit describes only one; use DeviceModel.learn(data)."
        )
    return data


def _space(
    data: ShadowData,
    locality: int | None,
    hamiltonian_locality: int | None,
    edges: Iterable[Sequence[int]] | None,
    method: str,
) -> SearchSpace:
    """The terms to search, with those that a layer needs."""
    space = SearchSpace.checked(data.num_qubits, locality, hamiltonian_locality, edges)
    if data.layer is None:
        return space
    widen = hamiltonian_locality is None and method != "derivative"
    return layer_space(data.layer, data.physical_qubits, space, widen=widen)


def _as_waits(data: ShadowData, method: str) -> ShadowData:
    """The circuits that a method can take as waits under one generator."""
    if data.layer is not None:
        kept = whole_cycles(data, data.layer)
        needed = f"that repeat the layer plainly, a multiple of {data.layer.cycle} times"
    elif method == "derivative":
        kept, needed = circuits_of(data).plain, "without echoes; or use method='likelihood'"
    else:
        return data
    if not kept.any():
        raise LindbladError(
            f"The data has no circuit that this fit can start from. Add some {needed}."
        )
    return subset(data, kept)


def _fitted(
    data: ShadowData,
    space: SearchSpace,
    spectators: Iterable[int],
    options: _LearnOptions,
    runner: Runner,
) -> LindbladFit:
    """Run the chosen estimator, and build its fit."""
    look, names, method = FirstLook.of(data), data.physical_qubits, options.method
    look.check_bit_order()
    unusable = look.unusable()
    unread = {*unusable, *spectators}
    live = tuple(q for q in space.qubits if q not in unread)
    if not live:
        raise LindbladError("No qubit has usable data: none is read; check the bases, or `around`.")
    expected = Expected()
    if data.layer is not None:
        implied = layer_terms(data.layer, names, live)
        expected = Expected(implied.qubits, implied.directions, implied.known, idling=False)
    draws = NOISE_DRAWS if method == "likelihood" else DRAWS
    thresholds = Thresholds.of(space, options.false_discovery, draws)
    if method == "likelihood":
        found = likelihood.estimate(
            likelihood.FitContext(
                data, look, space, live, thresholds, runner, options.slow_noise, expected
            )
        )
    else:
        _check_derivative(data, live, expected)
        within = space.within(live)
        found = derivative.estimate(data, look, within, thresholds, options.choices, runner)
    found.findings[:0] = look.findings(names)
    norm, bar = options.projection, thresholds.baseline
    return assemble(found, method, space, names, unusable, norm, bar, expected.idling)


def _fallback(
    asked: str, method: str, space: SearchSpace, choices: derivative.Choices
) -> Iterator[Finding]:
    """Say so if ``"auto"`` has come to mean the derivative method."""
    if asked == "auto" and method == "derivative":
        limit = likelihood.obstacle(space)
        reason = f"the likelihood method searches {limit}; give `edges` to use it"
        if given := choices.given():
            reason = f"{given[0]} is one of its options; pass method='derivative' if that is meant"
        message = (
            "method='auto' took the derivative method, which cannot see T1 on transmons and has no "
            f"slow noise, because {reason}."
        )
        yield Finding("fallback", (), message, bad=False)


def _idle_options(
    method: str,
    around: object,
    radius: int,
    robust: bool,
    choices: derivative.Choices,
    false_discovery: float,
) -> Iterator[str]:
    """Say which of the options that were changed have no effect."""
    defaults = learn.__kwdefaults__ or {}
    if around is None and radius != defaults["radius"]:
        yield "radius has no effect without `around`."
    if method == "likelihood" and not robust:
        yield "robust has no effect on the likelihood method, which always tests each delay."
    fixed = choices.threshold is not None or choices.support is not None
    if fixed and false_discovery != defaults["false_discovery"]:
        yield "false_discovery has no effect on which terms a threshold or a support selects."


def _check_derivative(data: ShadowData, live: Sequence[int], expected: Expected) -> None:
    if (circuits_of(data).bases[:, list(live)] == settings.UNREAD).any():
        raise LindbladError(
            "The derivative method needs every qubit read in every circuit, and some bases have "
            "the letter I; use method='likelihood'."
        )
    if expected.known:
        raise LindbladError(
            "A layer of rzz gates is too fast for the derivative method; use method='likelihood'."
        )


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
    special = choices.given()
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
