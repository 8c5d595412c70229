"""Qiskit's preset pass manager, with a device's model in its layout and scheduling stages."""

from functools import partial

from qiskit.dagcircuit import DAGCircuit
from qiskit.passmanager import ConditionalController, PropertySet
from qiskit.transpiler import (
    AnalysisPass,
    PassManager,
    StagedPassManager,
    Target,
    generate_preset_pass_manager,
)
from qiskit.transpiler.passes import ApplyLayout

from ..._algebra.errors import whole_number
from ..._algebra.regions import components
from ..._backend.properties import USELESS_GATE, unusable_qubits
from ..record import DeviceRecord
from .beliefs import DRIFT
from .layout import NoiseAwareLayout, coupling_errors
from .passes import CompensateNoise

_FITS = "fits_working_qubits"


def pass_manager(
    device: DeviceRecord,
    target: Target,
    optimization_level: int = 2,
    *,
    decouple: bool = True,
    drift: float = DRIFT,
    **options: object,
) -> StagedPassManager:
    """The preset for the measured ``target`` and ``options``, which ends in compensation.

    Unless the level is 0 or the options fix the layout, routing avoids broken gates and qubits if
    the circuit fits without them, and :class:`NoiseAwareLayout` has the last word on the layout.
    """
    level = whole_number("optimization_level", optimization_level, 0, 3)
    compensation = CompensateNoise(device, decouple=decouple, drift=drift)
    preset = partial(generate_preset_pass_manager, level, **options)
    manager = preset(target=target)
    free = options.get("initial_layout") is None and options.get("layout_method") is None
    if level and free and coupling_errors(target):
        _avoid_broken(manager, preset, target)
        moves = ConditionalController(ApplyLayout(), condition=partial(_is, "post_layout", True))
        manager.post_routing = PassManager([NoiseAwareLayout(device, target), moves])
        if level == 3:  # it would end by moving the circuit again, by gate errors alone
            manager.optimization = preset(target=target, layout_method="default").optimization
    if options.get("scheduling_method") is None:
        manager.scheduling = PassManager(compensation)
    else:
        manager.scheduling.append(compensation)
    return manager


def _is(name: str, wanted: bool, properties: PropertySet) -> bool:
    return bool(properties[name]) == wanted


class _Fits(AnalysisPass):
    """Notes whether a circuit has at most ``most`` qubits."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._most = most

    def run(self, dag: DAGCircuit) -> None:
        self.property_set[_FITS] = dag.num_qubits() <= self._most


def _avoid_broken(
    manager: StagedPassManager, preset: partial[StagedPassManager], target: Target
) -> None:
    """Lay out and route without the broken pairs, whose errors Qiskit's router does not read."""
    qubits, errors = range(target.num_qubits), coupling_errors(target)
    dead = unusable_qubits(target, qubits).keys()
    working = {p for p, error in errors.items() if error < USELESS_GATE and dead.isdisjoint(p)}
    if len(working) in (0, len(errors)):
        return
    smaller = Target(num_qubits=target.num_qubits, dt=target.dt)
    for name in target.operation_names:
        operation, places = target.operation_from_name(name), target[name].items()
        kept = {q: x for q, x in places if len(q or ()) != 2 or tuple(sorted(q)) in working}
        if kept:
            smaller.add_instruction(operation, None if None in kept else kept, name=name)
    careful = preset(target=smaller)
    manager.pre_layout = PassManager(_Fits(max(map(len, components(qubits, working)))))
    for stage in ("layout", "routing"):
        choices = [
            ConditionalController(
                getattr(source, stage).to_flow_controller(), condition=partial(_is, _FITS, fits)
            )
            for source, fits in ((careful, True), (manager, False))
        ]
        setattr(manager, stage, PassManager(choices))
