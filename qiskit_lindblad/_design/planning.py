"""Choosing delays, settings and shots for a target accuracy."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from .._algebra.errors import (
    LindbladError,
    error_rates,
    one_of,
    positive,
    probability,
    whole_number,
)
from .._algebra.paulis import Array, Floats
from .._algebra.regions import Region, SearchSpace, qubit_list
from .._algebra.terms import is_hamiltonian
from .._core.base import settings
from .._core.circuits import Circuits
from .._core.fit import LindbladFit
from .._core.generators.coefficients import terms_of
from .._core.generators.jumps import PauliSum, relaxation
from .._core.generators.slow_noise import SlowNoise
from .._core.model import Lindbladian, as_model, from_sums
from .._core.results.idle_results import ALL_PAIRS_UP_TO
from .._estimators.likelihood.estimator import obstacle
from .._estimators.likelihood.forecast import Forecast, forecast, sample_regions
from .._estimators.parallel import Runner
from .._theory import sample_counts, structure
from .circuit_group import Drawn
from .clock import MAX_EXECUTIONS, UsageRule
from .echoes import USUAL_SHARE, checked_share, echo_groups, place_echoes
from .idle_runs import NUM_DELAYS

_MIN_SHOTS = 10  # fewer leave a circuit no usable frequency
_MAX_DELAYS = 48  # the analysis slows in proportion
_MAX_PHASE = 300.0  # radians in the window: what so many delays can follow
_FIRST_DECAY, _FIRST_REACH = 0.4, 1 / 8  # the first window: its decay, and its share of the longest
_STEP, _MOST_STEPS_DOWN = 1.6, 8  # the ratio between windows that are tried
_WORTH = 0.9  # a longer window leans more on the model, so it must save a tenth of the time
_REGIONS, _REGIONS_TO_COMPARE = 10, 2  # that are sampled
_USUAL_READOUT = 0.02
_MOST_SIGMAS = 40  # a Gaussian tail beyond it is zero
_MAX_QUBITS = 10_000


@dataclass(frozen=True)
class Plan:
    """A run that is expected to reach an accuracy.

    Attributes:
        options: Keyword arguments for ``LindbladianLearning``, the qubits included.
        delays: Seconds, before rounding to a backend's grid.
        num_settings: For each delay.
        shots: For each circuit.
        device_time: The estimated seconds on an IBM device.
        rms_error: The expected RMS error of the coefficients, in 1/s.
        max_error: What no coefficient's error exceeds, with probability 1 − δ.
        alpha: The interaction strength of the rough model, in 1/s.
        sufficient: The paper's sufficient totals by task, for the same accuracy. A task whose
            condition the rough model does not meet has infinity.
        necessary: The paper's lower bounds on the total, for this window.
    """

    options: dict[str, Any]
    delays: tuple[float, ...]
    num_settings: int
    shots: int
    device_time: float
    rms_error: float
    max_error: float
    alpha: float
    sufficient: dict[str, float]
    necessary: dict[str, float]

    @property
    def total_shots(self) -> int:
        """The practical figure: all the shots of the run."""
        return len(self.delays) * self.num_settings * self.shots

    def __str__(self) -> str:
        share = self.options.get("echo_share")
        rows = [("practical (Fisher information)", float(self.total_shots))]
        rows += [(f"sufficient: {task}", shots) for task, shots in self.sufficient.items()]
        rows += [(f"necessary: {task}", shots) for task, shots in self.necessary.items()]
        return "\n".join(
            [
                f"{len(self.delays)} delays up to {self.delays[-1]:.3g} s x {self.num_settings} "
                f"settings x {self.shots:,} shots: about {self.device_time:,.0f} s on the device",
                *([f"{share:.0%} of that time goes to echoes"] if share else []),
                f"expected error: {self.rms_error:.3g}/s RMS, at most {self.max_error:.3g}/s",
                f"{'figure':<34}{'total shots':>12}",
                *(f"{name:<34}{shots:>12.2e}" for name, shots in rows),
            ]
        )


def plan(
    qubits: int | Sequence[int],
    accuracy: float,
    locality: int | None = None,
    edges: Iterable[Sequence[int]] | None = None,
    delta: float = 0.05,
    *,
    criterion: str = "max",
    model: Lindbladian | LindbladFit | None = None,
    t1: float = 150e-6,
    t2: float = 100e-6,
    zz: float = 30e3,
    readout_error: ArrayLike | None = None,
    max_delay: float | None = None,
    hamiltonian_locality: int | None = None,
    progress: bool | None = None,
    echo_share: float | None = None,
) -> Plan:
    """Plan a run for the likelihood method. Start it with ``LindbladianLearning.from_plan``.

    Args:
        qubits: The physical qubits, or their number.
        accuracy: The target for the coefficients h and G, in 1/s.
        locality: As for the experiment.
        edges: As for the experiment, on physical qubits.
        delta: The chance that some coefficient misses the target.
        criterion: ``"max"`` holds every coefficient to the target; ``"rms"`` their RMS error.
        model: Rough rates, as a model of these qubits or a pilot run's fit with its slow noise.
        t1: Without a model, every qubit's T1 in seconds.
        t2: Likewise T2.
        zz: Likewise the ZZ in Hz, on each edge or, without edges, along a chain.
        readout_error: As for the simulator. By default the pilot's, or 2%.
        max_delay: Fixes the window. By default it is chosen for the least device time.
        hamiltonian_locality: As for the experiment.
        progress: As for ``learn``.
        echo_share: The share of the time for Hahn echoes. By default it is 15% if a pilot's slow
            noise makes that quicker, and else zero.

    Returns:
        The sizes, the expected errors and the device time, beside the paper's bounds.
    """
    if not isinstance(qubits, Iterable):
        qubits = range(whole_number("qubits", qubits, 1, _MAX_QUBITS))
    names = qubit_list("qubits", qubits)
    space = SearchSpace.named(names, locality, hamiltonian_locality, edges)
    accuracy, delta = positive("accuracy", accuracy), probability("delta", delta)
    one_of("criterion", criterion, ("max", "rms"))
    if limit := obstacle(space):
        raise LindbladError(f"The likelihood method searches {limit}; give `edges`.")
    source = _typical_model(space, t1, t2, zz) if model is None else model
    rough = as_model(source)
    if rough.num_qubits != len(names) or not terms_of(rough).blocks:
        raise LindbladError(
            f"The rough model must have {len(names)} qubits and at least one term; got {rough!r}."
        )
    shares = _echo_shares(source, echo_share)
    with Runner(None, progress) as runner:
        planner = _Planner(source, space, _spam(source, readout_error), criterion, delta, runner)
        window = planner.best_window(shares[0]) if max_delay is None else max_delay
        window = positive("max_delay", window)
        share = planner.best_share(window, shares)
        delays, found = planner.predict(window, share, _REGIONS)
    if not np.isfinite(found.errors).all():
        raise LindbladError(
            f"Delays up to {window:.3g} s leave some coefficients undetermined; "
            "check the rates and the readout error, or let the plan choose max_delay."
        )
    circuits = len(delays) * planner.settings
    shots = max(_MIN_SHOTS, math.ceil((planner.error(found) / accuracy) ** 2 / circuits))
    total, alpha = shots * circuits, structure.interaction_strength(rough)
    sizes = {"max_delay": window, "num_delays": len(delays), "num_settings": planner.settings}
    return Plan(
        _options(names, space) | sizes | ({"echo_share": share} if share else {}),
        tuple(delays.tolist()),
        planner.settings,
        shots,
        UsageRule().run(total, float(delays.mean()), math.ceil(total / MAX_EXECUTIONS)),
        found.rms / math.sqrt(total),
        _worst_error(found, delta) / math.sqrt(total),
        alpha,
        _sufficient(rough, space, alpha, accuracy, delta),
        _necessary(space, accuracy, window),
    )


@dataclass
class _Planner:
    """Forecasts the errors of runs that differ in their window and their echoes."""

    source: Lindbladian | LindbladFit
    space: SearchSpace
    spam: Floats
    criterion: str
    delta: float
    runner: Runner

    def __post_init__(self) -> None:
        space, self._rough = self.space, as_model(self.source)
        self._frequency = _frequency(self._rough)
        self.settings = settings.default_settings(len(space.qubits), space.hamiltonian_locality)
        self._groups = echo_groups(len(space.qubits), space.edges or None)
        if space.edges is None and len(space.qubits) > ALL_PAIRS_UP_TO:
            # A screen leaves the coupled pairs.
            most = space.hamiltonian_locality
            coupled = tuple(s for s in terms_of(self._rough).blocks if 1 < len(s) <= most)
            self.space = replace(space, edges=coupled or ((0, 1),)[: most - 1])

    def predict(self, window: float, share: float, regions: int) -> tuple[Floats, Forecast]:
        """The delays of a run, and its errors on a sample of so many regions."""
        width, delays = len(self.space.qubits), _delays(window, self._frequency)
        t2 = [self._rough.t2(q) for q in range(width)]
        echoes = place_echoes(delays, share, t2, UsageRule().overhead, self._groups)
        plain = Drawn.plain(*settings.draw_settings(width, len(delays), self.settings, 0))
        preps, bases, pulses = (x.reshape(-1, width) for x in echoes.added_to(plain, 0))
        circuits = Circuits.of(preps, bases, np.repeat(delays, self.settings), echoes=pulses)
        sample = sample_regions(self.space, terms_of(self._rough), regions)
        return delays, forecast(self.source, self.space, self.spam, circuits, sample, self.runner)

    def error(self, found: Forecast) -> float:
        """The figure that is held to the target, for one shot in all."""
        return found.rms if self.criterion == "rms" else _worst_error(found, self.delta)

    def _cost(self, window: float, share: float) -> float:
        delays, found = self.predict(window, share, _REGIONS_TO_COMPARE)
        return self.error(found) ** 2 * (UsageRule().overhead + float(delays.mean()))

    def best_window(self, share: float) -> float:
        """Walk downhill in device time, from a window that suits the fastest decay."""
        slow = getattr(self.source, "slow_noise", SlowNoise())
        decay = max(1 / self._rough.t2(q) + np.pi * slow.rms(q) for q in self.space.qubits)
        longest = _MAX_PHASE / self._frequency
        start = min(_FIRST_DECAY / decay if decay else math.inf, _FIRST_REACH * longest)
        price = cache(lambda step: self._cost(start * _STEP**step, share))
        step = 0
        while start * _STEP ** (step + 1) <= longest and price(step + 1) < _WORTH * price(step):
            step += 1
        while step > -_MOST_STEPS_DOWN and _WORTH * price(step - 1) <= price(step) < math.inf:
            step -= 1
        return start * _STEP**step

    def best_share(self, window: float, shares: Sequence[float]) -> float:
        """The share for echoes that needs the least device time."""
        return min(shares, key=partial(self._cost, window)) if len(shares) > 1 else shares[0]


def _echo_shares(source: Lindbladian | LindbladFit, given: float | None) -> list[float]:
    """The shares to compare. Echoes sharpen a coefficient only where there is slow noise."""
    if given is not None:
        return [checked_share(given)]
    slow = getattr(source, "slow_noise", SlowNoise())
    noisy = any(slow.rms(q) for q in range(as_model(source).num_qubits))
    return [0.0, USUAL_SHARE] if noisy else [0.0]


def _spam(source: Lindbladian | LindbladFit, readout_error: ArrayLike | None) -> Floats:
    """Each qubit's readout offset and contrast."""
    if readout_error is None:
        measured = getattr(source, "readout_error", _USUAL_READOUT)
        readout_error = np.nan_to_num(measured, nan=_USUAL_READOUT)
    flips = error_rates("readout_error", readout_error, as_model(source).num_qubits, pair=True)
    return np.column_stack([flips[:, 1] - flips[:, 0], 1 - flips.sum(axis=1)])


def _options(names: Region, space: SearchSpace) -> dict[str, object]:
    return {
        "physical_qubits": list(names),
        "locality": space.locality,
        "hamiltonian_locality": space.hamiltonian_locality,
        "edges": None if space.edges is None else [[names[q] for q in e] for e in space.edges],
    }


def _necessary(space: SearchSpace, accuracy: float, window: float) -> dict[str, float]:
    size = len(space.qubits), space.hamiltonian_locality
    return {
        task: sample_counts.lower_bound(task, accuracy, window, *size)
        for task in ("coefficient", "diamond")
    }


def _typical_model(space: SearchSpace, t1: float, t2: float, zz: float) -> Lindbladian:
    if positive("t2", t2) > 2 * positive("t1", t1):
        raise LindbladError(f"t2 cannot exceed twice t1; got t1={t1:g} and t2={t2:g}.")
    pairs: Iterable[Region] = zip(space.qubits, space.qubits[1:], strict=False)
    if space.edges is not None or space.hamiltonian_locality == 1:
        pairs = (s for s in space.supports if len(s) == 2)
    coupling = np.pi / 2 * positive("zz", abs(zz), or_zero=True)
    h: PauliSum = {((a, 3), (b, 3)): coupling for a, b in pairs}
    jumps = [jump for q in space.qubits for jump in relaxation(q, t1, t2)]
    return from_sums(len(space.qubits), h, jumps)


def _frequency(model: Lindbladian) -> float:
    """The fastest that a qubit turns or decays, in rad/s."""
    total = np.zeros(model.num_qubits)
    for key, value in terms_of(model).items():
        total[list(key[0])] += (2 if is_hamiltonian(key) else 1) * abs(value)
    return float(total.max())


def _delays(window: float, frequency: float) -> Array:
    """So many that the first delay turns no qubit by more than about a radian."""
    needed = 1 + np.pi / 2 * math.sqrt(window * frequency)
    return settings.chebyshev_delays(
        window, int(np.clip(math.ceil(needed), NUM_DELAYS, _MAX_DELAYS))
    )


def _worst_error(found: Forecast, delta: float) -> float:
    """The size that the errors exceed δ times, on average."""
    largest = found.errors.max()
    if not np.isfinite(largest):
        return math.inf

    def surplus(z: float) -> float:
        return float(2 * found.weights @ special.ndtr(-z * largest / found.errors)) - delta

    return float(optimize.brentq(surplus, 0, _MOST_SIGMAS) * largest)


def _sufficient(
    model: Lindbladian, space: SearchSpace, alpha: float, accuracy: float, delta: float
) -> dict[str, float]:
    k = space.hamiltonian_locality
    edges = list(terms_of(model).blocks) if space.edges is None else space.edges
    supplied = structure.support_properties(model, edges=edges, locality=k)
    band = structure.guard_band(model, 2 * accuracy, accuracy, k)
    extra: dict[str, dict[str, Any]] = {
        "supplied_support": {
            "amplification": supplied.amplification,
            "tail": supplied.tail,
            "num_regions": len(edges) + len(space.qubits),
        },
        "structure": {"amplification": band.amplification, "tail": band.tail},
    }
    holds = {"supplied_support": supplied.bias < accuracy, "structure": band.holds}
    return {
        task: sample_counts.sufficient_shots(
            task, len(space.qubits), k, alpha, accuracy, delta, **extra.get(task, {})
        ).shots
        if holds.get(task, True)
        else math.inf
        for task in sample_counts.TASKS
    }
