"""Choosing delays, settings and shots for a target accuracy."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, special

from .._algebra.errors import LindbladError, one_of, positive, probability, whole_number
from .._algebra.paulis import Array
from .._algebra.regions import Region, SearchSpace, qubit_list
from .._algebra.terms import is_hamiltonian
from .._core.base import settings
from .._core.fit import LindbladFit
from .._core.generators.coefficients import terms_of
from .._core.generators.jumps import PauliSum, relaxation
from .._core.generators.slow_noise import SlowNoise
from .._core.model import Lindbladian, as_model, from_sums
from .._core.results.idle_results import ALL_PAIRS_UP_TO
from .._estimators.likelihood.estimator import obstacle
from .._estimators.likelihood.forecast import Forecast, forecast, sample_regions
from .._estimators.parallel import Runner
from .._simulation.values import error_rates
from .._theory import sample_counts, structure
from .clock import MAX_EXECUTIONS, Clock

_MIN_SHOTS = 10
_NUM_DELAYS = 16
_MAX_DELAYS = 48
_MAX_PHASE = 300.0
_STEP = 1.6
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
        rows = [("practical (Fisher information)", float(self.total_shots))]
        rows += [(f"sufficient: {task}", shots) for task, shots in self.sufficient.items()]
        rows += [(f"necessary: {task}", shots) for task, shots in self.necessary.items()]
        return "\n".join(
            [
                f"{len(self.delays)} delays up to {self.delays[-1]:.3g} s x {self.num_settings} "
                f"settings x {self.shots:,} shots: about {self.device_time:,.0f} s on the device",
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
    readout_error: Any = None,
    max_delay: float | None = None,
    hamiltonian_locality: int | None = None,
    progress: bool | None = None,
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
    """
    if not isinstance(qubits, Iterable):
        qubits = range(whole_number("qubits", qubits, 1, _MAX_QUBITS))
    names = qubit_list("qubits", qubits)
    space = SearchSpace.named(names, locality, hamiltonian_locality, edges)
    accuracy, delta = positive("accuracy", accuracy), probability("delta", delta)
    one_of("criterion", criterion, ("max", "rms"))
    if limit := obstacle(space):
        raise LindbladError(f"The likelihood method searches {limit}; give `edges`.")
    rough = _typical_model(space, t1, t2, zz) if model is None else as_model(model)
    if rough.num_qubits != len(names) or not terms_of(rough).blocks:
        raise LindbladError(
            f"The rough model must have {len(names)} qubits and at least one term; got {rough!r}."
        )
    if readout_error is None:
        readout_error = np.nan_to_num(getattr(model, "readout_error", 0.02), nan=0.02)
    flips = error_rates("readout_error", readout_error, len(names), pair=True)
    spam = np.column_stack([flips[:, 1] - flips[:, 0], 1 - flips.sum(axis=1)])

    fitted = space
    if space.edges is None and len(names) > ALL_PAIRS_UP_TO:  # a screen leaves the coupled pairs
        coupled = tuple(
            s for s in terms_of(rough).blocks if 1 < len(s) <= space.hamiltonian_locality
        )
        fitted = replace(space, edges=coupled or ((0, 1),)[: space.hamiltonian_locality - 1])
    count = settings.default_settings(len(names), space.hamiltonian_locality)
    frequency = _frequency(rough)

    def unit_error(found: Forecast) -> float:
        return found.rms if criterion == "rms" else _worst_error(found, delta)

    with Runner(None, progress) as runner:

        def predict(window: float, regions: int) -> tuple[Array, Forecast]:
            delays = _delays(window, frequency)
            preps, bases = settings.draw_settings(len(names), len(delays), count, 0)
            shape = (-1, len(names))
            circuits = preps.reshape(shape), bases.reshape(shape), np.repeat(delays, count)
            sample = sample_regions(fitted, terms_of(rough), regions)
            return delays, forecast(
                rough if model is None else model, fitted, spam, circuits, sample, runner
            )

        def cost(window: float) -> float:
            delays, found = predict(window, 2)
            return unit_error(found) ** 2 * (Clock().overhead + delays.mean())

        if max_delay is None:
            slow = getattr(model, "slow_noise", SlowNoise())
            decay = max(1 / rough.t2(q) + np.pi * slow.rms(q) for q in space.qubits)
            max_delay = _best_window(
                cost,
                min(0.4 / (decay + 1e-300), _MAX_PHASE / 8 / frequency),
                _MAX_PHASE / frequency,
            )
        delays, found = predict(positive("max_delay", max_delay), 10)
    if not np.isfinite(found.errors).all():
        raise LindbladError(
            f"Delays up to {max_delay:.3g} s leave some coefficients undetermined; "
            "check the rates and the readout error, or let the plan choose max_delay."
        )
    shots = max(_MIN_SHOTS, math.ceil((unit_error(found) / accuracy) ** 2 / (len(delays) * count)))
    total = shots * len(delays) * count
    alpha = structure.interaction_strength(rough)
    options = {
        "physical_qubits": list(names),
        "locality": space.locality,
        "hamiltonian_locality": space.hamiltonian_locality,
        "edges": None if space.edges is None else [[names[q] for q in e] for e in space.edges],
        "max_delay": float(max_delay),
        "num_delays": len(delays),
        "num_settings": count,
    }
    return Plan(
        options,
        tuple(delays.tolist()),
        count,
        shots,
        Clock().run(total, float(delays.mean()), math.ceil(total / MAX_EXECUTIONS)),
        found.rms / math.sqrt(total),
        _worst_error(found, delta) / math.sqrt(total),
        alpha,
        _sufficient(rough, space, alpha, accuracy, delta),
        {
            task: sample_counts.lower_bound(
                task, accuracy, max_delay, len(names), space.hamiltonian_locality
            )
            for task in ("coefficient", "diamond")
        },
    )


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
        window, int(np.clip(math.ceil(needed), _NUM_DELAYS, _MAX_DELAYS))
    )


def _best_window(cost: Callable[[float], float], start: float, longest: float) -> float:
    """Walk downhill from ``start``. A longer window leans more on the model, so must save 10%."""
    price = cache(lambda step: cost(start * _STEP**step))
    step = 0
    while start * _STEP ** (step + 1) <= longest and price(step + 1) < 0.9 * price(step):
        step += 1
    while step > -8 and 0.9 * price(step - 1) <= price(step) < math.inf:
        step -= 1
    return start * _STEP**step


def _worst_error(found: Forecast, delta: float) -> float:
    """The size that the errors exceed δ times, on average."""
    largest = found.errors.max()
    if not np.isfinite(largest):
        return math.inf

    def surplus(z: float) -> float:
        return float(2 * found.weights @ special.ndtr(-z * largest / found.errors)) - delta

    return float(optimize.brentq(surplus, 0, 40) * largest)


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
