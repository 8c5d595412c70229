"""The experiment that learns a whole device."""

from collections.abc import Sequence
from dataclasses import replace

from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentConfig, Options

from .._algebra.errors import LindbladError
from .._backend.properties import unusable_qubits
from .base_experiment import LearningExperiment, checked_backend
from .building.device_protocol import DeviceProtocol
from .device_analysis import DeviceLearningAnalysis


class DeviceLearning(LearningExperiment[DeviceProtocol]):
    """Learn a model of a whole device in one run: idling, every gate, and readout.

    About a third of the time goes to idle qubits, with echoes, 7% to readout, and up to 3% to
    the backend's timing. The rest goes to ``sx`` and ``x`` on each qubit, and to the two-qubit
    gates in layers that cover the coupling map. The run has at least three jobs, each with some of
    every part, so a lost job costs only precision. The artifact ``device`` of its data is a
    :class:`DeviceModel`.

    It is estimated, run, submitted and resumed as :class:`LindbladianLearning` is. The arguments
    after ``backend`` are also experiment options, as is ``max_circuits`` for each job.

    Args:
        physical_qubits: The qubits, or None for all that the backend describes as usable.
        backend: The backend. It must publish coherence times, from which the delays follow.
        device_time: The seconds to spend on the device. A whole Heron can be learned in 70, with
            wider errors. The shots follow from it; or the number of circuits, if the shots are
            given. With None, given shots decide the time.
        seed: Fixes the settings. One is drawn, and recorded, if none is given.
        skip_unusable: Leave out the qubits and gates that the backend describes as unusable. The
            model's warnings name them.
        echo_share: The share of the idle part's time for Hahn echoes. By default it is chosen.
        timing: Measure how the backend schedules, and how wide its pulses are. Otherwise the model
            assumes both.
    """

    _protocol_class = DeviceProtocol

    def __init__(
        self,
        physical_qubits: Sequence[int] | None,
        backend: BackendV2 | None = None,
        device_time: float | None = 360,
        seed: int | None = None,
        *,
        skip_unusable: bool = True,
        echo_share: float | None = None,
        timing: bool = True,
    ) -> None:
        if physical_qubits is None:
            physical_qubits = _all_qubits(checked_backend(backend), skip_unusable)
        super().__init__(physical_qubits, backend, DeviceLearningAnalysis())
        self.set_experiment_options(
            device_time=device_time,
            seed=seed,
            skip_unusable=skip_unusable,
            echo_share=echo_share,
            timing=timing,
        )

    @classmethod
    def from_config(cls, config: ExperimentConfig | dict[str, object]) -> "DeviceLearning":
        """The experiment of a saved configuration, with the circuits that it had then.

        Args:
            config: From ``config()``. One that was saved without the option ``timing`` has none.
        """
        saved = ExperimentConfig(**config) if isinstance(config, dict) else config
        options = {"timing": False, **saved.experiment_options}
        return super().from_config(replace(saved, experiment_options=options))

    @classmethod
    def _default_experiment_options(cls) -> Options:
        return cls._options_of(DeviceLearning)


def _all_qubits(backend: BackendV2 | None, only_usable: bool) -> list[int]:
    if backend is None or not backend.num_qubits:
        raise LindbladError(
            "physical_qubits=None means all of a backend's qubits; give a backend that has a "
            "number of qubits, or list them."
        )
    qubits = range(backend.num_qubits)
    unusable = unusable_qubits(backend.target, qubits) if only_usable else {}
    # If none is usable they all stay, and the run gives the reasons.
    return [q for q in qubits if q not in unusable] or list(qubits)
