"""A device model in the report, the figures and ``compare``."""

import io
import math
import re
from dataclasses import replace

import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_lindblad import DeviceModel, LindbladError, compare, verify
from qiskit_lindblad._backend.calibration import Calibration
from qiskit_lindblad._core.base.provenance import published_run
from qiskit_lindblad._core.layers.layer import Layer
from qiskit_lindblad._core.results.quantities import make_row
from qiskit_lindblad._tools.results import Results
from qiskit_lindblad._views.content.series import series_of
from qiskit_lindblad._views.figures import plots
from qiskit_lindblad._views.html.report import page

BACKEND = FakeManilaV2()


@pytest.fixture(scope="module")
def idle(pair_data):
    """Qubits 0 and 1 of five, with T1 of 150 and 220 µs."""
    return DeviceModel.learn(pair_data, BACKEND)


def night(idle, day, cx=0.03, turn=0.018, phase=0.002):
    """The model, with rows for some gates in place of their published ones."""
    measured = [
        make_row("gate_error", (0, 1), cx, 2e-4, gate="cx"),
        make_row("leakage", (0, 1), 4e-4, 2e-5, gate="cx"),
        make_row("phase", (0, 1), -0.011, 1e-4, gate="cz"),
        make_row("phase", (1, 0), phase, 1e-4, gate="cz"),
        make_row("gate_error", (1,), 3e-4, 2e-5, gate="x"),
        make_row("rotation_error", (1,), turn, 3e-4, gate="x"),
    ]
    new = {(r.name, r.qubits, r.gate) for r in measured}
    rows = [r for r in idle.rows if (r.name, r.qubits, r.gate) not in new] + measured
    run = published_run(BACKEND, None, Calibration.of(BACKEND))
    return replace(idle, rows=rows, run=replace(run, date=f"2026-03-0{day}T02:00:00"))


def test_compare_names_the_gate_that_changed(idle):
    monday = night(idle, 1)
    assert compare(monday, night(idle, 2)).empty
    changes = compare(monday, night(idle, 2, cx=0.04, turn=0.021, phase=0.004))
    assert changes[["name", "qubits", "gate"]].to_numpy().tolist() == [
        ["gate_error", (0, 1), "cx"],
        ["phase", (1, 0), "cz"],
        ["rotation_error", (1,), "x"],
    ]
    assert changes["z"][0] == pytest.approx(0.01 / math.hypot(2e-4, 2e-4))


def test_what_fell_back_is_no_change_but_a_published_model_is_exact(idle):
    monday = night(idle, 1)
    assert compare(monday, idle).empty and compare(idle.fit, monday).empty
    changes = compare(DeviceModel.from_backend(BACKEND), monday)
    (cx,) = changes[changes["gate"] == "cx"].itertuples()
    published = BACKEND.target["cx"][0, 1].error
    assert (cx.before, cx.z) == pytest.approx((published, (0.03 - published) / 2e-4))
    assert {q for qubits in changes["qubits"] for q in qubits} == {0, 1}


def test_what_cannot_be_compared_or_verified_is_refused(idle, pair_data):
    layered = replace(idle.fit, layer=Layer((("cz", (0, 1), ()),), 70e-9))
    with pytest.raises(LindbladError, match=r"device\.fit"):
        compare(idle, layered)
    with pytest.raises(LindbladError, match=r"device\.fit"):
        verify(idle, pair_data)
    with pytest.raises(LindbladError, match="not learned from counts"):
        page(DeviceModel.from_backend(BACKEND), data=pair_data)


def test_one_map_shows_qubits_gates_and_what_fell_back(idle, pair_data, opened):
    tab = opened(night(idle, 1), pair_data)

    def sites(selector):
        return [g.get_attribute("data-site") for g in tab.locator(f"#drawing {selector}").all()]

    assert sites(".painted:not(.fallback)") == ["0-1", "0", "1"]
    assert sites(".fallback") == ["1-2", "2-3", "3-4", "2", "3", "4"]
    assert tab.locator(".scale b").all_inner_texts() == [
        "T1, on the qubits",
        "cx gate error, on the pairs",
    ]
    attention = tab.locator("#attention").inner_text()
    assert "cx gate error over twice the published on 0–1" in attention
    assert re.search(r"Only published values on qubit 0\s+for x gate error", attention)
    tab.click('#drawing [data-site="1"]')
    tab.locator("#details summary", has_text=re.compile("^x gate error")).click()
    details = tab.locator("#details").inner_text()
    t1 = BACKEND.target.qubit_properties[1].t1
    assert re.search(rf"T1\s+2[\d.]+ ± [\d.]+ µs\s+{t1 * 1e6:.3g} µs", details)
    assert re.search(r"Rotation error\s+18.00 ± 0.30 mrad", details)
    assert re.search(r"sx gate error \(published\)", details) and "⟨Z⟩ from |1⟩" in details
    tab.click('#drawing [data-site="3"]')
    assert re.search(r"T1\s+not measured", tab.locator("#details").inner_text())
    tab.click('[data-tab="cz phase"]')
    assert (
        "-11.00 ± 0.10 mrad on 0" in tab.locator('#drawing [data-site="0-1"] title').text_content()
    )


def test_a_folder_of_runs_gives_the_trends(idle, tmp_path, opened):
    runs = tmp_path / "runs"
    for name, model in {
        "b": night(idle, 1),
        "c": night(idle, 2),
        "a": night(idle, 3, 0.04),
    }.items():
        (runs / name).mkdir(parents=True)
        model.save(runs / name / "device.npz")
    idle.fit.save(runs / "a" / "fit.npz")
    tab = opened(runs)
    assert tab.locator("#trends h2").inner_text() == "Trends over 3 fits"
    assert tab.locator("#changes td").all_inner_texts()[:4] == [
        "0–1",
        "cx gate error",
        "a",
        "3 % → 4 %",
    ]
    assert tab.locator('.trend[data-chart="cx gate_error"] path.moved').count() == 1
    (tmp_path / "empty").mkdir()
    with pytest.raises(LindbladError, match="holds no saved device model or fit"):
        page(tmp_path / "empty")


def test_published_values_alone_make_a_page_and_a_figure(opened):
    published = DeviceModel.from_backend(BACKEND)
    tab = opened(published)
    assert tab.title() == "Published values of 5 qubits of fake_manila"
    assert tab.locator(".verdict").count() == 0 and tab.locator("#drawing .painted").count() == 9
    assert list(plots.figures(published)) == ["device_map"]


def test_gates_without_a_clear_value_count_in_the_median(idle):
    swaps = [
        make_row("swap_angle", (q, q + 1), 0.014 * (q == 0), 1e-3, gate="cx") for q in range(3)
    ]
    series = series_of(Results.of(replace(idle, rows=[*idle.rows, *swaps])))
    assert series["cx swap_angle"].median_text == "< 2 mrad"


def test_the_figures_of_a_device(idle, pair_data):
    figures = plots.figures(night(idle, 1), pair_data)
    for figure in figures.values():
        figure.savefig(io.BytesIO(), format="svg")
    titles = [axes.get_title() for axes in figures["device_map"].axes]
    assert {"T1, on the qubits", "cx gate error, on the pairs", "zz, on the pairs"} <= set(titles)
    panels = {axes.get_title(): axes for axes in figures["beside_published"].axes}
    point = panels["cx gate error"].containers[0].lines[0].get_xydata()[0]
    assert point == pytest.approx([100 * BACKEND.target["cx"][0, 1].error, 3])
