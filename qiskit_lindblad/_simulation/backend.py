"""An Aer backend whose delays apply a given Lindbladian."""

import copy
import uuid
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.jobs import AerJob

from .._algebra.errors import LindbladError, error_rates, whole_number
from .._algebra.paulis import Array, Bools, Floats
from .._algebra.regions import Region
from .._backend import properties
from .._backend import published_zz as published
from .._backend.facts import as_backend
from .._core.base import settings
from .._core.circuits import Circuits, parse_echoes, parse_rounds
from .._core.data import ShadowData
from .._core.fit import LindbladFit
from .._core.generators.slow_noise import SlowNoise, as_slow_noise
from .._core.model import Lindbladian, as_model, published_relaxation
from . import targets
from .binding import Binds, for_each, templates
from .counts import experiment_result, pack, tally
from .effects import layer_noise
from .effects.drift import Drift
from .effects.gate_set import GateSet, conditional_phases
from .effects.gates import GateError
from .effects.pulses import PulseErrors
from .effects.readout import Readout
from .engine import Engine
from .parsing import parse
from .program import TICK, EventTable
from .trajectories.sampler import TooLarge

PerQubit = float | Sequence[float] | Array
Course = PerQubit | Callable[[float], PerQubit]


class _JobOptions(NamedTuple):
    """The options of one job."""

    shots: int
    memory: bool
    seed: int | None
    stream: np.random.SeedSequence


class LindbladSimulator(AerSimulator):
    """A backend that evolves all its qubits by exp(tL) whenever time passes.

    Delays take time; by default gates are perfect and take none. Any model and circuit work on up
    to 10 coupled qubits. Idle-device models (Z, ZZ, Z-type dephasing, decay, heating) work at any
    size, with echoes, and with CZ layers and the pulses between them; there, pulse errors, swaps
    and leakage are approximate. Like a real backend, it publishes T1, T2 and readout errors in its
    target. A value for a qubit may be one for all, or a list.

    Args:
        model: The generator, or a fit. The noise of a layer's fit follows that layer's gates.
        readout_error: ``(P(1|0), P(0|1))``, or one such pair for each qubit.
        prep_error: The probability of starting in |1⟩.
        seed: Fixes the sequence of runs. Successive runs still differ from one another.
        target: Gates, timing and published properties to present instead of the defaults.
        slow_noise: Frequency offsets that hold for a shot; by default a fit's own.
        over_rotation: The radians by which a π/2 pulse turns too far; others err in proportion.
        tilt: The radians by which a pulse's axis rises out of the equator.
        zero_delay_phase: The angle of an ``rz`` at a qubit's first barrier or delay after a gate.
        readout_crosstalk: What a neighbour that is read in |1⟩ adds to a qubit's readout error:
            a number or a pair for all neighbours, or ``{(source, victim): number or pair}``.
        frequency_drift: The RMS of a random drift in Hz, or a function from the seconds of device
            time used so far to the shift.
        t1_drift: Likewise for x, where T1 is multiplied by exp(x).
        drift_time: The correlation time of a random drift, in seconds.
        gate_times: Seconds by the name of a gate. True, for all or as a value, takes the target's.
        gate_errors: The errors to plant.
    """

    def __init__(
        self,
        model: Lindbladian | LindbladFit,
        readout_error: ArrayLike | None = None,
        prep_error: PerQubit | None = None,
        seed: int | None = None,
        target: Target | None = None,
        *,
        slow_noise: SlowNoise | None = None,
        over_rotation: PerQubit = 0.0,
        tilt: PerQubit = 0.0,
        zero_delay_phase: PerQubit = 0.0,
        readout_crosstalk: ArrayLike | Mapping[tuple[int, int], ArrayLike] | None = None,
        frequency_drift: Course | None = None,
        t1_drift: Course | None = None,
        drift_time: float = 100.0,
        gate_times: bool | Mapping[str, float | bool] | None = None,
        gate_errors: Iterable[GateError] | None = None,
    ) -> None:
        generator, sequels = layer_noise.divide(model)
        n = generator.num_qubits
        self._slow_noise = slow_noise_of(model, slow_noise)
        wrong = error_rates("prep_error", prep_error, n, pair=False)
        self._engine = Engine(generator, wrong, self._slow_noise)
        self._uncoupled: Engine | None = None
        pairs = () if readout_crosstalk is None else targets.neighbours(generator, target)
        self._readout = Readout(n, readout_error, readout_crosstalk, pairs)
        self._pulses = PulseErrors(n, over_rotation, tilt, zero_delay_phase)
        self._gates = GateSet(self._pulses, gate_times, gate_errors, target, sequels)
        self._seeds = np.random.SeedSequence(
            None if seed is None else whole_number("seed", seed, 0)
        )
        self._drift = None
        if frequency_drift is not None or t1_drift is not None:
            rng = np.random.default_rng(next_seed(self))
            self._drift = Drift(n, frequency_drift, t1_drift, drift_time, rng)
        if target is None:
            target = targets.default_target(generator, self._readout.errors, self._gates)
        else:
            target = targets.given_target(target, self._gates)
        super().__init__(targets.aer_configuration("lindblad_simulator", target), target=target)

    @classmethod
    def from_backend(
        cls,
        backend: BackendV2 | Target,
        crosstalk: Lindbladian | None = None,
        readout_error: ArrayLike | None = None,
        prep_error: PerQubit | None = None,
        seed: int | None = None,
        *,
        published_zz: bool | None = None,
        **effects: Any,
    ) -> Self:
        """Simulate a backend's published T1, T2, zz and readout errors, on its gates and time grid.

        T2 is clipped to 2·T1, and a missing time counts as infinite. Gate errors are left out.
        Each qubit is on resonance while its neighbours are in |0⟩.

        Args:
            backend: The backend to imitate, or its target.
            crosstalk: Terms to add, on all the backend's qubits.
            readout_error: Replaces the published values.
            prep_error: As in the constructor.
            seed: As in the constructor.
            published_zz: Whether to use the published zz, on the pairs where ``crosstalk`` has
                none. By default it is used unless ``crosstalk`` is given.
            effects: The constructor's keywords, such as ``slow_noise``.
        """
        if published_zz not in (None, True, False):
            raise LindbladError(f"published_zz must be True, False or None; got {published_zz!r}.")
        backend = as_backend(backend)
        base = published_relaxation(backend.target, range(backend.target.num_qubits))
        if crosstalk is not None:
            base += as_model(crosstalk, "crosstalk")
        wanted = crosstalk is None if published_zz is None else published_zz
        couplings = published.published_zz(backend) if wanted else {}
        couplings = {pair: zz for pair, zz in couplings.items() if not base.zz(pair)}
        if readout_error is None:
            readout_error = properties.all_readout_errors(backend)
        model = base + _coupled(base.num_qubits, couplings)
        simulator = cls(model, readout_error, prep_error, seed, backend.target, **effects)
        targets.imitate(simulator, backend)
        published.publish_zz(simulator, couplings)
        if couplings and published_zz is None:
            simulator._uncoupled = Engine(base, simulator._engine.prep_error, simulator.slow_noise)
        return simulator

    @property
    def model(self) -> Lindbladian:
        """The generator that is simulated."""
        return self._engine.model

    @property
    def slow_noise(self) -> SlowNoise:
        """The slow noise that is simulated."""
        return self._slow_noise

    def __repr__(self) -> str:
        return f"LindbladSimulator({self.model!r})"

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        # The runtime Sampler copies its backend for every job. The copies share one sequence of
        # seeds and one clock, or each job would repeat the shots of the first.
        clone = copy.copy(self)
        clone._options = copy.copy(self._options)
        clone._options_configuration = dict(self._options_configuration)
        return clone

    def _spend(self, lengths: Floats, shots: int) -> Floats:
        """The device time at which each of some circuits runs, where that matters."""
        return lengths if self._drift is None else self._drift.advance(lengths, shots)

    def _shots(
        self,
        program: EventTable,
        shots: int,
        rng: np.random.Generator,
        seconds: Floats,
        read: Bools | None = None,
    ) -> Array:
        """Packed bits of shape (rows, shots, bytes). ``read`` says which clbits each row reads."""
        now = None if self._drift is None else self._drift.at(seconds)
        try:
            found = self._engine.run(program, shots, rng, now)
        except TooLarge:
            if self._uncoupled is None:
                raise
            found = self._uncoupled.run(program, shots, rng, now)
            warnings.warn(
                "With the backend's published zz this circuit couples too many qubits, so it ran "
                "without. Pass published_zz=False to from_backend to accept that, or True to be "
                "refused.",
                stacklevel=2,
            )
        if read is not None and not read.all():
            found = [(m, bits & read[:, m.clbit, None]) for m, bits in found]
            return pack(self._readout.report(program, found, shots, rng) & read[:, :, None])
        return pack(self._readout.report(program, found, shots, rng))

    def sample(
        self,
        preps: Sequence[str],
        bases: Sequence[str],
        delays: Sequence[float],
        shots: int,
        *,
        rounds: Sequence[int] | None = None,
        echoes: Sequence[int | str] | Array | None = None,
    ) -> ShadowData:
        """Simulate settings on all qubits without building circuits.

        Circuits run round by round, and within a round in the order given. They are prepared and
        measured by the experiment's pulses. Gate times and ``gate_errors`` play no part.

        Args:
            preps: Each circuit's preparation, as in :meth:`ShadowData.from_counts`.
            bases: Each circuit's bases. ``I`` leaves a qubit unread.
            delays: Each circuit's wait in seconds.
            shots: The shots of each circuit.
            rounds: The round in which each circuit runs, which matters under drift.
            echoes: Each circuit's number n of ``x`` pulses, at the times (k − ½)·delay/n; or a
                label with a digit for each qubit.

        Returns:
            The counts.
        """
        prep_codes, basis_codes, times = settings.parse_circuits(preps, bases, delays)
        shots, n = whole_number("shots", shots), self.model.num_qubits
        if prep_codes.shape[1] != n:
            raise LindbladError(
                f"The settings cover {prep_codes.shape[1]} qubits and the model {n}; cover all."
            )
        numbers = parse_rounds(rounds, len(times))
        order, seconds = np.argsort(numbers, kind="stable"), np.empty(len(times))
        seconds[order] = self._spend(times[order], shots)
        rng = np.random.default_rng(next_seed(self))
        circuit, outcomes, weights = [], [], []
        pulses = parse_echoes(echoes, prep_codes.shape)
        kinds, kind = np.unique(np.column_stack([times, pulses]), axis=0, return_inverse=True)
        for number, time in enumerate(kinds[:, 0]):
            rows = np.flatnonzero(kind == number)
            program = self._pulses.shadow_program(
                prep_codes[rows], basis_codes[rows], time, pulses[rows[0]]
            )
            read = basis_codes[rows] != settings.UNREAD
            drawn = self._shots(program, shots, rng, seconds[rows], read)
            for row, packed in zip(rows, drawn, strict=True):
                distinct, _, counts = tally(packed)
                circuit.append(np.full(len(counts), row))
                outcomes.append(distinct)
                weights.append(counts.astype(float))
        index, bits, counted = map(np.concatenate, (circuit, outcomes, weights))
        circuits = Circuits.of(prep_codes, basis_codes, times, rounds=numbers, echoes=pulses)
        return ShadowData(circuits, index, bits, counted)

    def run(
        self,
        circuits: QuantumCircuit | Iterable[QuantumCircuit],
        parameter_binds: Iterable[Binds] | None = None,
        **run_options: Any,
    ) -> AerJob:
        """Run circuits, each scheduled as soon as possible.

        Args:
            circuits: One circuit or several.
            parameter_binds: For each circuit, a list of values for each of its parameters.
            run_options: ``shots``, ``memory`` and ``seed_simulator``, as on Aer.

        Returns:
            The job.
        """
        listed = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        if run_options.get("noise_model", self.options.noise_model) is not None:
            raise LindbladError(
                "LindbladSimulator takes its noise from its Lindbladian alone; drop the "
                "noise_model, or use digital_twin() to combine the two."
            )
        if run_options.get("meas_level", 2) != 2:
            raise LindbladError("LindbladSimulator returns classified bits only; use meas_level=2.")
        given = {name: value for name, value in run_options.items() if value is not None}
        shots, memory, seed = (
            given.get(n, self.options[n]) for n in ("shots", "memory", "seed_simulator")
        )
        options = _JobOptions(whole_number("shots", shots), memory, seed, next_seed(self))
        binds = for_each(len(listed), parameter_binds)
        job = AerJob(self, str(uuid.uuid4()), self._simulate, listed, binds, options)
        job.submit()
        return job

    def _simulate(
        self, circuits: list[QuantumCircuit], binds: list[Binds], options: _JobOptions, job_id: str
    ) -> Result:
        alike, owners, lengths = self._programs(circuits, binds)
        order, seconds = np.argsort(owners, kind="stable"), np.empty(len(owners))
        seconds[order] = self._spend(np.array(lengths)[order], options.shots)
        rng = np.random.default_rng(options.stream)
        results = {}
        for programs, rows in alike:
            program = EventTable.stack(programs)
            if options.seed is not None:  # the runtime Sampler gives every circuit the same one
                rng = np.random.default_rng([options.seed, program.fingerprint()])
            drawn = self._shots(program, options.shots, rng, seconds[rows])
            for row, packed in zip(rows, drawn, strict=True):
                results[row] = experiment_result(circuits[owners[row]], packed, options.memory)
        return Result.from_dict(
            {
                "backend_name": self.name,
                "backend_version": self.backend_version,
                "job_id": job_id,
                "success": True,
                "status": "COMPLETED",
                "metadata": {},
                "results": [results[row] for row in order.tolist()],
            }
        )

    def _programs(
        self, circuits: list[QuantumCircuit], binds: list[Binds]
    ) -> tuple[list[tuple[list[EventTable], list[int]]], list[int], list[float]]:
        """The programs that can run together, with their rows; each row's circuit and seconds."""
        alike: dict[bytes, tuple[list[EventTable], list[int]]] = {}
        owners: list[int] = []
        lengths: list[float] = []
        for circuit, values, copies in templates(circuits, binds):
            owners += copies
            for program in parse(circuit, values, self.target.dt, self._gates):
                programs, rows = alike.setdefault(program.structure(), ([], []))
                if programs:  # one copy is enough to hold
                    program.which, program.times = programs[0].which, programs[0].times
                programs.append(program)
                rows += range(len(lengths), len(lengths) + program.rows)
                lengths += [program.length * TICK] * program.rows
        return list(alike.values()), owners, lengths


def slow_noise_of(model: object, given: SlowNoise | None) -> SlowNoise:
    """The slow noise that was asked for, or else a fit's own."""
    return as_slow_noise(getattr(model, "slow_noise", None) if given is None else given)


def next_seed(simulator: LindbladSimulator) -> np.random.SeedSequence:
    """The next in a simulator's sequence of seeds."""
    return simulator._seeds.spawn(1)[0]


def _coupled(num_qubits: int, zz: Mapping[Region, float]) -> Lindbladian:
    """The couplings of these sizes in Hz: |11⟩ gains the phase −2π·zz in a second."""
    return conditional_phases(num_qubits, {(a, b): -2 * np.pi * f for (a, b), f in zz.items()}, 1.0)
