"""Where a circuit's error comes from.

All errors are turned up together, from none to the model's θ. A row's share of the result f is
∫ θ_r·∇f(λθ) dλ over that way, for its own part θ_r of the vector. The shares add up to
f(θ) − f(0), and two errors that interfere share their cross term equally.
"""

from collections.abc import Mapping

import numpy as np

from ..._algebra.paulis import Floats
from ..._algebra.regions import Region
from ..._algebra.terms import Pauli
from ..._circuits.program import Program
from ..._engines import leading_order
from ..._engines.dense import Dense
from ..._engines.expectation import SAMPLES_WORK, Piece, evaluate, fits_dense, pieces
from ..._noise.parameters import Label

_NODES = (2, 4, 8, 16, 32, 64)  # the last follows phases of about a hundred radians
_CLOSURE = 0.01  # the share of the rows' sizes that their sum may miss the total by
_NOTHING = 1e-12  # rounding
_PURE = 1 - 1e-6


def _integrated(piece: Piece, start: Floats, stop: Floats, total: float) -> Floats:
    """The mean gradient on the way between two vectors, over which the value gains ``total``."""
    for count in _NODES:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        points = (start + (stop - start) * (1 + node) / 2 for node in nodes)
        gradient = weights @ np.array([piece.average(point).jacobian[0] for point in points]) / 2
        shares = gradient * (stop - start)
        if abs(shares.sum() - total) <= _CLOSURE * np.abs(shares).sum() + _NOTHING:
            break
    return gradient


def _closed(rows: Floats, total: float) -> Floats:
    """Spread what the rows lack of their total over them, in proportion to their sizes."""
    size = np.abs(rows).sum()
    return rows + (total - rows.sum()) * np.abs(rows) / size if size > _NOTHING else 0 * rows


def infidelity_rows(program: Program, qubits: Region) -> dict[Label, float]:
    """The infidelity of the output state of some qubits: exact if they are few."""
    if not fits_dense(program):
        return leading_order.infidelity_rows(program)
    engine = Dense(program, [{}], tuple(program.records.get(q, q) for q in qubits))
    if engine.watch_fidelity() < _PURE:
        raise leading_order.mixed_output()
    piece, values = Piece.of(engine, -np.ones((1, 1)), SAMPLES_WORK / 2), program.values
    total = 1 + piece.average(values, False).values[0]
    labels, directions = program.parameters.directions(program.needs)
    rows = _closed(directions @ _integrated(piece, 0 * values, values, total), total)
    return dict(zip(labels, rows, strict=True))


def misread_rows(
    measured: Mapping[int, tuple[float, float]], fidelity: float
) -> dict[Label, float]:
    """The chance that a right state is misread, shared among the measured qubits."""
    errors = np.array([sum(chances) / 2 for chances in measured.values()])
    total = fidelity * (1 - np.prod(1 - errors))
    rows = errors * (total / errors.sum() if total else 0.0)
    return {Label("readout", (q,)): row for q, row in zip(measured, rows, strict=True)}


def bias_rows(
    program: Program, strings: Mapping[Pauli, float], tolerance: float
) -> tuple[dict[Label, float], list[Program], float]:
    """The bias of an observable, the steps that it depends on, and its truncation error.

    Readout is turned up last, so the other rows add up to the bias before readout.
    """
    values, labels = program.values, program.parameters.labels
    reading = np.array([label.source == "readout" for label in labels]) & program.needs
    before = np.where(reading, 0.0, values)
    gradient, totals, met, error = np.zeros(len(values)), np.zeros(2), [], 0.0
    for piece in pieces(program, [strings], tolerance):
        first, second = (piece.average(point, False) for point in (0 * values, before))
        none, unread = first.values[0], second.values[0]
        gradient += ~reading * _integrated(piece, 0 * values, before, unread - none)
        misread = piece.average(values, False).values[0] - unread if reading.any() else 0.0
        if misread:
            gradient += reading * _integrated(piece, before, values, misread)
        totals += unread, misread
        met.append(piece.engine.program)
        error += second.errors[0]
    totals[0] -= evaluate(program.ideal(), [strings], tolerance, slopes=False)[0].values[0]
    rows: dict[Label, float] = {}
    for total, chosen in zip(totals, (~reading, reading), strict=True):
        names, directions = program.parameters.directions(chosen & program.needs)
        rows |= zip(names, _closed(directions @ gradient, total), strict=True)
    return rows, met, error
