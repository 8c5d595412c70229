"""A digital twin: an Aer backend that applies learned noise to a user's circuits."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.jobs import AerJob

from ..._algebra.errors import LindbladError, positive, whole_number
from ..._algebra.regions import qubit_list
from ..._backend.facts import BackendFacts, as_backend
from ..._core.fit import LindbladFit
from ..._core.generators.slow_noise import SlowNoise, arrays_of
from ..._core.model import Lindbladian, as_model
from ..._engines.aer.shots import divide, method_for, submit
from ..._simulation.backend import slow_noise_of
from ..._simulation.binding import Binds, bound_rows, delays, for_each
from ..._simulation.effects import layer_noise
from ..._simulation.targets import aer_configuration, imitate
from ..record import DeviceRecord
from ..rules import noise_of
from .idle_periods import IdlePeriods
from .models import TwinNoise, noise_of_fit

_INSERTED = ("unitary", "kraus", "rz", "id", "measure", "reset")


def digital_twin(
    model: DeviceRecord | LindbladFit | Lindbladian,
    backend: BackendV2 | Target | None = None,
    physical_qubits: Sequence[int] | None = None,
    max_phase: float = 0.1,
    *,
    slow_noise: SlowNoise | None = None,
    **options: Any,
) -> AerSimulator:
    """An Aer backend that runs your own circuits under a model's noise.

    Circuits are timed by a device's ``scheduling``, and otherwise as soon as possible. The qubits
    that a circuit uses are simulated, with the few neighbours that could change them. Slow noise
    holds for a shot, so an echo removes it.

    - A :class:`DeviceModel` gives all the noise: idling at all times, each gate's error,
      preparation and readout. A gate that it lacks is refused.
    - The fit of a layer puts its noise on that layer's gates.
    - An idle fit or a :class:`Lindbladian` acts on a qubit only while it waits. Gates and readout
      are perfect unless you pass a ``noise_model``, which should not relax delays as well.

    A circuit that uses a qubit outside a fit gets a warning.

    Args:
        model: A device's model, a fit or a generator.
        backend: A backend or a target, for the gates, their durations and ``dt``; without it gates
            take no time. A device's model has its own.
        physical_qubits: The circuit qubit of each qubit of a fit or a generator; by default a
            fit's own.
        max_phase: The largest rate times one step, where idling is split by a product formula.
        slow_noise: For the model's qubits; by default its own.
        options: Passed to ``AerSimulator``.

    Returns:
        The backend, for ``run`` and for Qiskit's and Aer's samplers and estimators.
    """
    slow, step = slow_noise_of(model, slow_noise), positive("max_phase", max_phase)
    backend = None if backend is None else as_backend(backend)
    if not isinstance(model, DeviceRecord):
        generator, sequels = layer_noise.divide(model)
        names = _names(model, backend, physical_qubits)
        table = np.zeros((2, 1 + max(names.values(), default=0)))
        table[:, list(names.values())] = np.array(arrays_of(slow, generator.num_qubits))[
            :, list(names)
        ]
        facts = BackendFacts(None if backend is None else backend.target)
        described = noise_of_fit(generator, sequels, names, SlowNoise(*table), facts)
        noise = (TwinNoise if sequels else IdlePeriods)(described, step)
    elif physical_qubits is None:
        arrays_of(slow, model.idle.num_qubits)
        own = model if slow_noise is None else replace(model, slow_noise=slow)
        noise = TwinNoise(noise_of(own), step)
    else:
        raise LindbladError("A device's model is on physical qubits already; drop physical_qubits.")
    twin = _Twin(noise, **options)
    if backend is not None:
        imitate(twin, backend)
    return twin


def _names(
    model: LindbladFit | Lindbladian, backend: BackendV2 | None, given: Sequence[int] | None
) -> dict[int, int]:
    """The circuit's qubit for each of the model's that has results."""
    size = as_model(model).num_qubits
    own = getattr(model, "physical_qubits", range(size))
    width = math.inf if backend is None else backend.num_qubits
    qubits = qubit_list("physical_qubits", own if given is None else given, width)
    if len(qubits) != size:
        raise LindbladError(
            f"physical_qubits names {len(qubits)} qubits and the model has {size}; give one for "
            "each."
        )
    return {j: q for j, q in enumerate(qubits) if own[j] not in getattr(model, "left_out", ())}


class _Twin(AerSimulator):
    def __init__(self, noise: TwinNoise, **options: Any) -> None:
        self._noise, configuration = noise, None
        if (target := noise.noise.facts.target) is not None:
            configuration = aer_configuration("lindblad_twin", target)
            configuration.basis_gates += [name for name in _INSERTED if name not in target]
        super().__init__(configuration, target=target, **options)

    def run(
        self,
        circuits: QuantumCircuit | Iterable[QuantumCircuit],
        parameter_binds: Iterable[Binds] | None = None,
        **run_options: Any,
    ) -> AerJob:
        """Run circuits with the noise inserted."""
        listed, binds = _with_fixed_delays(circuits, parameter_binds)
        noisy = [self._noise.apply(circuit) for circuit in listed]
        given = {name: value for name, value in run_options.items() if value is not None}
        shots = whole_number("shots", given.pop("shots", self.options.shots))
        if given.get("method", self.options.method) in (None, "automatic"):
            given |= method_for(noisy, self._noise.noise.slow_noise, shots)
        if not any(one.angles or one.misread for one in noisy):
            own = binds if any(binds) else None
            return super().run([one.circuit for one in noisy], own, shots=shots, **given)
        memory, seed = (
            given.pop(name, self.options[name]) for name in ("memory", "seed_simulator")
        )
        rng = np.random.default_rng(seed)
        rows = [
            row
            for one, values in zip(noisy, binds, strict=True)
            for row in divide(one, values, self._noise.noise.slow_noise, shots, rng)
        ]
        return submit(self, super().run, rows, memory, rng, given)


def _with_fixed_delays(
    circuits: QuantumCircuit | Iterable[QuantumCircuit], parameter_binds: Iterable[Binds] | None
) -> tuple[list[QuantumCircuit], list[Binds]]:
    """The circuits and their values. If a parameter sets a delay, all are bound row by row."""
    listed = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
    binds = for_each(len(listed), parameter_binds)
    if any(binds) and any(wait.is_parameterized() for c in listed for wait in delays(c)):
        listed = [row for pair in zip(listed, binds, strict=True) for row in bound_rows(*pair)]
        return listed, [{}] * len(listed)
    return listed, binds
