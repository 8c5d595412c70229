"""The experiment that learns one generator: that of idle qubits, or of a layer of gates."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Self

from qiskit.providers import BackendV2
from qiskit_experiments.framework import Options

from .._algebra.errors import LindbladError
from .._algebra.paulis import Floats, Ints
from .._core.layers.from_circuit import LayerLike, plain_layer
from .._core.layers.layer import Layer
from .._design.planning import Plan
from .analysis import LindbladianLearningAnalysis, asks_for_derivatives, prefer
from .base_experiment import LearningExperiment
from .building.backends import is_ibm
from .building.generator_protocol import GeneratorProtocol
from .building.timetable import Labels
from .collecting.resuming import Retrieval
from .sending.manifest import Description


class LindbladianLearning(LearningExperiment[GeneratorProtocol]):
    """Learn the Lindblad generator of idling qubits, or of the noise of a layer of gates.

    Each circuit prepares a random product of Pauli eigenstates, waits, and measures in a random
    product basis. All arguments are also experiment options, as is ``max_circuits`` for each job.
    They name physical qubits. Transpile options play no part.

    Args:
        physical_qubits: The qubits. Qubit i of the model is ``physical_qubits[i]``.
        backend: The backend.
        locality: The most qubits in one term, up to 3. The default is 2, or 1 for one qubit.
        edges: The sets of qubits that may be coupled, or ``"coupling_map"``. With None, all sets
            are searched.
        max_delay: Seconds. By default the delays and settings are chosen from the published
            coherence times. Once a window is given, delays are Chebyshev-spaced and settings even.
        num_delays: The number of Chebyshev-spaced delays, zero included; 16 in a given window.
        num_settings: The circuits at each delay, echoes included. By default 150; 18 for one
            qubit, and 400 at locality 3.
        seed: Fixes the settings. One is drawn, and recorded, if none is given.
        hamiltonian_locality: A higher locality for H alone.
        alpha: The interaction strength in 1/s. It sets the paper's window, 1/(4αk).
        delays: Explicit delays in seconds, in place of the Chebyshev ones.
        skip_unusable: Leave qubits that the backend describes as unusable in |0⟩.
        device_time: The seconds to spend on the device. The shots follow from it; or the settings,
            if the shots are given. With no size given it is 90, or 360 beyond five qubits.
        layer: A circuit or a box on the experiment's qubits, repeated in place of the delay.
        depths: How often to repeat the layer. By default they follow from its published errors.
        echo_share: The share of an idle run's time for Hahn echoes, from 0 to 0.75. They take the
            place of other circuits. By default the design chooses from 10% to 20%; there are none
            if a window or ``num_delays`` is given, or with the derivative method.
        variants: Whether part of a layer's circuits have odd depths, or Paulis between the
            repeats, which show the errors that plain repetition hides. By default they do, unless
            ``depths`` are listed or the method is the derivative one. With listed depths, True
            keeps the variants to those.
    """

    _protocol_class = GeneratorProtocol

    def __init__(
        self,
        physical_qubits: Sequence[int],
        backend: BackendV2 | None = None,
        locality: int | None = None,
        edges: Iterable[Sequence[int]] | str | None = None,
        max_delay: float | None = None,
        num_delays: int | None = None,
        num_settings: int | None = None,
        seed: int | None = None,
        *,
        hamiltonian_locality: int | None = None,
        alpha: float | None = None,
        delays: Sequence[float] | None = None,
        skip_unusable: bool = True,
        device_time: float | None = None,
        layer: LayerLike | None = None,
        depths: Sequence[int] | None = None,
        echo_share: float | None = None,
        variants: bool | None = None,
    ) -> None:
        super().__init__(physical_qubits, backend, LindbladianLearningAnalysis())
        self.set_experiment_options(
            locality=locality,
            edges=edges,
            max_delay=max_delay,
            num_delays=num_delays,
            num_settings=num_settings,
            seed=seed,
            hamiltonian_locality=hamiltonian_locality,
            alpha=alpha,
            delays=delays,
            skip_unusable=skip_unusable,
            device_time=device_time,
            layer=layer,
            depths=depths,
            echo_share=echo_share,
            variants=variants,
        )

    @classmethod
    def from_plan(
        cls, plan: Plan, backend: BackendV2 | None = None, seed: int | None = None
    ) -> Self:
        """The experiment that a plan describes, with its shots set.

        Args:
            plan: From :func:`plan`.
            backend: The backend.
            seed: Fixes the settings.
        """
        experiment = cls(backend=backend, seed=seed, **plan.options)
        experiment.set_run_options(shots=plan.shots)
        return experiment

    @classmethod
    def _default_experiment_options(cls) -> Options:
        return cls._options_of(LindbladianLearning)

    def set_experiment_options(self, **fields: object) -> None:
        """Set options. If they are refused, the earlier ones stay.

        Args:
            **fields: Arguments of the constructor, and ``max_circuits`` for each job.
        """
        if fields.get("layer") is not None:
            fields["layer"] = plain_layer(fields["layer"], self.physical_qubits)
        super().set_experiment_options(**fields)

    @property
    def layer(self) -> Layer | None:
        """The record of the layer, with the backend's timing; None for idle qubits."""
        return self._protocol().layer

    def delays(self) -> Floats:
        """The delays in seconds, on the backend's grid. For a layer, the time of each depth."""
        return self._protocol().delays

    def depths(self) -> Ints | None:
        """How often the plain circuits repeat the layer; None for idle qubits."""
        return self._protocol().depths

    def _wants_even_settings(self) -> bool:
        return asks_for_derivatives(self.analysis)

    def _for_jobs(
        self, found: Retrieval
    ) -> tuple[LearningExperiment[GeneratorProtocol], Description]:
        prefer(self.analysis, self._options())
        return super()._for_jobs(found)

    def _labels_again(self) -> list[list[Labels]]:
        options = self._options()
        fixed = options.num_settings and options.has_window and options.layer is None
        if fixed and self.backend is not None and not is_ibm(self.backend):
            with suppress(LindbladError):
                protocol = self._protocol()
                table = protocol.timetable
                return [
                    [table.labels(block, bound=True) for block in table.blocks(piece, bound=True)]
                    for piece in protocol.workload.pieces()
                ]
        return []
