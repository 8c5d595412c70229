"""One row of results: every table says the same, and a file keeps it."""

import io
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from scipy.stats import norm

from qiskit_lindblad import LindbladFit, Lindbladian, compare
from qiskit_lindblad._core.generators.covariance import Covariance
from qiskit_lindblad._core.layers.gate_noise import GateNoise, Measured
from qiskit_lindblad._core.layers.layer import Layer
from qiskit_lindblad._core.results import display
from qiskit_lindblad._core.results.findings import Finding
from qiskit_lindblad._core.results.quantities import make_row, published_row
from qiskit_lindblad._core.results.record import GateResults, gates_of, revised
from qiskit_lindblad._core.results.summary import rows_of

CZ = Layer((("cz", (0, 1), ()),), 70e-9)


def rows(fit):
    return {(row.name, *row.site): row for row in rows_of(fit)}


def with_spam(fit, readout, prep):
    return replace(fit, readout_error=np.array([readout] * 2), prep_error=np.full(2, prep))


def test_compare_shows_the_readout_error_of_the_tables(pair_fit):
    before, after = (with_spam(pair_fit, r, 0.03) for r in ((0.01, 0.03), (0.02, 0.06)))
    changes = compare(before, after)
    assert set(changes["name"]) == {"readout_error"}
    assert changes[["before", "after"]].to_numpy() == pytest.approx(np.tile([0.02, 0.04], (2, 1)))
    assert rows(after)["readout_error", 1].value == pytest.approx(0.04)


def test_a_worse_preparation_is_a_change_and_another_gauge_is_none(pair_fit):
    clean = with_spam(pair_fit, (0.02, 0.02), 0.0)
    worse = with_spam(pair_fit, (0.02, 0.02), 0.03)
    absorbed = with_spam(pair_fit, [(1 - 0.96 * 0.94) / 2] * 2, 0.0)
    assert set(compare(clean, worse)["name"]) == {"prep_error"}
    assert compare(worse, absorbed).empty


def test_a_finding_spoils_only_the_rows_that_it_names(pair_fit):
    finding = Finding("drift", (1,), "Drift.", quantities=("T2", "quasi_static"))
    found = rows(replace(pair_fit, findings=[finding]))
    bad = {key for key, row in found.items() if row.quality == "bad"}
    assert bad == {("T2", 1), ("quasi_static", 1), ("slow_noise", 1)}


@pytest.mark.parametrize(
    ("row", "text"),
    [
        (make_row("T1", (3,), 148.24e-6, 2.31e-6), "148.2 ± 2.3 µs"),
        (make_row("T1", (3,), 1e-3, 0.8e-3), "> 430 µs"),
        (make_row("T2", (3,), math.inf, math.inf), "undetermined"),
        (make_row("zz", (3, 4), 0, 45), "< 90 Hz"),
        (make_row("rotation_error", (3,), 0.0181, 0.0004, gate="x"), "18.10 ± 0.40 mrad"),
        (published_row("gate_error", (3, 4), 0.00213, "cz"), "0.213 %"),
    ],
)
def test_a_value_is_written_for_people(row, text):
    assert display.value_text(row) == text


def test_print_and_the_notebook_use_readable_units(pair_fit):
    fit = replace(pair_fit, findings=[Finding("x", (), "<b>1 & 2</b>", bad=False)])
    t1 = display.value_text(rows(fit)["T1", 0])
    assert t1.endswith("µs") and t1 in str(fit) and "e-0" not in str(fit)
    assert f"<td>{t1}</td>" in fit._repr_html_() and "&lt;b&gt;1 &amp; 2" in fit._repr_html_()


def test_many_rows_give_way_to_an_overview():
    many = [make_row("T1", (q,), (300 - q) * 1e-6, 1e-6) for q in range(101)]
    lines = display.as_text("A device", many).splitlines()
    assert len(lines) == 4 and "101/101  250 µs  100: 200.0 ± 1.0 µs;  99:" in lines[2]
    assert display.as_html("A device", many).count("<tr>") == 2 + 102


def test_a_layers_average_is_never_shown_as_the_qubits_own(pair_fit):
    layered = replace(pair_fit, layer=CZ)
    assert list(layered.summary()) == list(pair_fit.summary())
    for show in (str, LindbladFit._repr_html_, lambda fit: fit.summary().to_string()):
        assert "layer average" in show(layered) and "layer average" not in show(pair_fit)


def test_what_the_variants_found_is_listed_and_saved(pair_fit):
    error = Lindbladian(SparsePauliOp("ZX", 0.01), [SparsePauliOp("IY", 0.02)])
    spread = Covariance([((0, 1), 5), ((0,), 3)], np.arange(6.0).reshape(2, 3), np.ones((2, 1)))
    cz = GateNoise("cz", (1, 0), 7e-8, error, spread, leakage=Measured(2e-4, 1e-5))
    noises = (replace(cz, crosstalk={(1, 2): Measured(1e-3, 2e-4)}), replace(cz, spread=None), cz)
    found = (make_row("leakage", (0, 1), 2e-4, 1e-5), make_row("gate_error", (1, 0), 0.25, 1e-4))
    fit = revised(replace(pair_fit, layer=CZ), gates=GateResults(noises, found))
    stream = io.BytesIO()
    fit.save(stream)
    loaded = LindbladFit.load(io.BytesIO(stream.getvalue()))
    table = loaded.summary().set_index("name")
    assert table.loc[["gate_error", "leakage"], "value"].tolist() == [0.25, 2e-4]
    first, bare, last = gates_of(loaded).noises
    assert (first.qubits, first.leakage, bare.spread) == ((1, 0), (2e-4, 1e-5), None)
    assert first.crosstalk[1, 2].stderr == 2e-4 and last.spread.keys == spread.keys
    assert last.spread.factor.tolist() == spread.factor.tolist() and last.spread.null.shape == (
        2,
        1,
    )
    assert (last.error.h("XZ", [0, 1]), last.error.g("Y", "Y", [0])) == pytest.approx((0.01, 4e-4))
    assert pickle.loads(pickle.dumps(fit)).summary().equals(loaded.summary())


def test_a_time_is_limited_from_below_by_the_limit_on_its_rate(pair_fit):
    row = rows(pair_fit)["T1", 0]
    rate, error = 1 / row.value, row.stderr / row.value**2
    assert 1 / row.limit == pytest.approx(norm.ppf(0.95, rate, error))
