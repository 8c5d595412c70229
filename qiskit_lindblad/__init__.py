"""Learn a device's noise with error bars, predict circuits, and remove their coherent errors."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._algebra.errors import LindbladError as LindbladError
    from ._core.data import ShadowData as ShadowData
    from ._core.fit import LindbladFit as LindbladFit
    from ._core.generators.slow_noise import SlowNoise as SlowNoise
    from ._core.model import Lindbladian as Lindbladian
    from ._design.planning import plan as plan
    from ._device.compensation.layout import NoiseAwareLayout as NoiseAwareLayout
    from ._device.compensation.passes import CompensateNoise as CompensateNoise
    from ._device.model import DeviceModel as DeviceModel
    from ._device.twin.backend import digital_twin as digital_twin
    from ._estimators.learning import learn as learn
    from ._frontend.analysis import LindbladianLearningAnalysis as LindbladianLearningAnalysis
    from ._frontend.building.layer_cover import covering_layers as covering_layers
    from ._frontend.device_analysis import DeviceLearningAnalysis as DeviceLearningAnalysis
    from ._frontend.device_experiment import DeviceLearning as DeviceLearning
    from ._frontend.experiment import LindbladianLearning as LindbladianLearning
    from ._simulation.backend import LindbladSimulator as LindbladSimulator
    from ._simulation.effects.gates import GateError as GateError
    from ._tools.changes import compare as compare
    from ._tools.verification import verify as verify
    from ._views.html.report import write_report as write_report

__version__ = "0.3.0"

# Names load on first use, so that worker processes start without Aer or qiskit-experiments.
_HOMES = {
    "CompensateNoise": "._device.compensation.passes",
    "DeviceLearning": "._frontend.device_experiment",
    "DeviceLearningAnalysis": "._frontend.device_analysis",
    "DeviceModel": "._device.model",
    "GateError": "._simulation.effects.gates",
    "LindbladError": "._algebra.errors",
    "LindbladFit": "._core.fit",
    "LindbladSimulator": "._simulation.backend",
    "Lindbladian": "._core.model",
    "LindbladianLearning": "._frontend.experiment",
    "LindbladianLearningAnalysis": "._frontend.analysis",
    "NoiseAwareLayout": "._device.compensation.layout",
    "ShadowData": "._core.data",
    "SlowNoise": "._core.generators.slow_noise",
    "compare": "._tools.changes",
    "covering_layers": "._frontend.building.layer_cover",
    "digital_twin": "._device.twin.backend",
    "learn": "._estimators.learning",
    "plan": "._design.planning",
    "verify": "._tools.verification",
    "write_report": "._views.html.report",
}
if not TYPE_CHECKING:  # a checker cannot evaluate this, and takes the imports above
    __all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return [*_HOMES, "__version__"]
