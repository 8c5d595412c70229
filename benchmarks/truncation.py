"""Exchange on a chain of eight qubits: truncated neighbourhoods against exact evolution."""

import time

from common import command_line, rms, sample, size, truth
from qiskit.quantum_info import DensityMatrix

from qiskit_lindblad import learn
from qiskit_lindblad._core.data import circuits_of
from qiskit_lindblad._core.results.record import space_of
from qiskit_lindblad._estimators.likelihood.forecast import dynamics
from qiskit_lindblad._estimators.likelihood.layout import Layout, Model
from qiskit_lindblad._forward.model import Forward

QUBITS = size(8, 3)
MIDDLE = (QUBITS // 2 - 1, QUBITS // 2)


def chain(exchange):
    pairs = [(q, q + 1) for q in range(QUBITS - 1)]
    terms = [
        (x, list(pair), exchange * (1 + pair[0] % 3 / 5)) for pair in pairs for x in ("XX", "YY")
    ]
    return truth.transmons(QUBITS, pairs).plus(terms)


def chain_job(exchange):
    """The system, its counts and its edges."""
    system = chain(exchange)
    data = sample(system.model, settings=100, delays=truth.chebyshev(40e-6, 12))
    return system, data, [(q, q + 1) for q in range(system.n - 1)]


def true_truncation(system, data, fit):
    """The estimated and actual error of the middle pair's predictions, at the last delay used."""
    layout = Layout(circuits_of(data), data.shots, space_of(fit), [MIDDLE])
    subsystem = layout.subsystem([MIDDLE], Model(dynamics(system.model, layout.unit), {}))
    response = Forward(subsystem.parameters, {}, subsystem.circuits, [MIDDLE])
    values = response.predict(MIDDLE)
    preps, bases, delays, _ = data.to_counts()
    misses = []
    for c in range(response.usable - 12, response.usable):
        state = DensityMatrix(system.state(preps[c], delays[c]))
        for part, value in zip([MIDDLE[:1], MIDDLE[1:], MIDDLE], values[c], strict=True):
            observable = truth.op(QUBITS, ("".join(bases[c][-1 - q] for q in part), list(part), 1))
            misses.append(value - state.expectation_value(observable).real)
    return response.truncation[response.usable - 1], rms(misses)


if __name__ == "__main__":
    command_line().parse_args()
    for exchange in size((5e3, 3e4), (5e3,)):
        system, data, edges = chain_job(exchange)
        start = time.process_time()
        fit = learn(data, edges=edges, progress=False)
        seconds = time.process_time() - start
        table = fit.to_dataframe()
        true = system.model.to_dataframe().merge(table, on=["term", "qubits"], how="outer")
        found = true.dropna()
        print(
            f"{system.n} qubits, exchange {exchange:g} rad/s: {seconds:.0f} s of processor time, "
            f"{fit.quality}, {len(found)}/{true['value_x'].count()} terms, "
            f"{true['value_x'].isna().sum()} false, "
            f"errors {rms((found['value_y'] - found['value_x']) / found['stderr']):.2f} σ RMS, "
            "shortest window "
            f"{min(r['window'] for r in fit.details['regions']) * 1e6:.0f} µs",
            flush=True,
        )
        estimated, actual = true_truncation(system, data, fit)
        print(f"  truncation error: estimated {estimated:.1e}, against QuTiP {actual:.1e}")
