"""The report's text, and its controls in a real browser."""

import copy
import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from places import STORED
from qiskit import QuantumCircuit
from truth import System, chebyshev, dephasing, lowering, op, random_circuits

from qiskit_lindblad import (
    GateError,
    LindbladError,
    LindbladFit,
    LindbladianLearning,
    LindbladSimulator,
    ShadowData,
    SlowNoise,
    learn,
)
from qiskit_lindblad._core.base.provenance import RunInfo
from qiskit_lindblad._core.results.findings import Finding
from qiskit_lindblad._views.html.report import Report, page

NAMES = (13, 12, 4)
HOSTILE = '</title></script><!--<script>document.title="x"</script> & <img src=x onerror=1>'


def night(day, t1):
    """The chain 13–12–4, with correlated dephasing on its first pair."""
    couplings = [("ZZ", [0, 1], np.pi / 2 * 9e3), ("ZZ", [1, 2], np.pi / 2 * 21e3)]
    jumps = [lowering(3, q, 1 / t) for q, t in enumerate(t1)] + [dephasing(3, [0, 1], 2500)]
    system = System(op(3, ("Z", [0], 2e4), *couplings), jumps)
    circuits = random_circuits(3, chebyshev(50e-6, 8), 150, day)
    counts = system.data(circuits, 400, day, readout=[(0.01, 0.02), (0.01, 0.03), (0.06, 0.12)])
    run = RunInfo(
        backend="lab_fridge",
        date=f"2026-03-0{day}T02:30:00+00:00",
        coords={13: (5, 2), 12: (4, 2), 4: (4, 1)},
        T1={13: 95e-6, 12: 210e-6, 4: 400e-6},
        gate_error={(12, 13): 0.002, (4, 12): 0.011},
    )
    data = ShadowData.from_counts(*counts.to_counts(), physical_qubits=NAMES, run=run)
    return learn(data, edges=[(0, 1), (1, 2)]), data


@pytest.fixture(scope="module")
def nights():
    """From the first night to the second, qubit 13's T1 falls from 150 to 90 µs."""
    return night(1, (150e-6, 200e-6, 120e-6)), night(2, (90e-6, 200e-6, 120e-6))


def visible(text):
    """The page's text as a reader without JavaScript gets it."""
    parts, parser = [], HTMLParser()
    parser.handle_data = lambda part: parser.cdata_elem in ("script", "style") or parts.append(part)
    parser.feed(text)
    return " ".join(parts)


def test_it_opens_with_what_needs_attention_and_then_the_run(nights):
    fit, data = nights[1]
    text = visible(page(fit, "Tuesday", data))
    expected = [
        "Correlated dephasing on 12–13",
        "T1 under half the published on qubit 4",
        "Large readout error on qubit 4",
        "lab_fridge",
        "2026-03-02 02:30 UTC",
        "480,000",
        "50 µs",
        "Published median 210 µs",
    ]
    places = [text.index(phrase) for phrase in expected]
    assert places == sorted(places) and "G[" not in text
    assert len(re.findall(r"none found \d", text)) == text.count("none found") > 5


def test_fits_are_put_in_order_and_only_real_changes_are_marked(nights):
    (monday, _), (tuesday, _) = nights
    text = visible(page([tuesday, monday]))
    assert "T1 changed on qubit 13" in text and "zz changed" not in text
    before, after = map(float, re.search(r"([\d.]+) µs → ([\d.]+) µs", text).groups())
    assert (before, after) == pytest.approx((150, 90), rel=0.05)
    assert re.search(r"zz No significant change; visible from about \d+ Hz", text)


def test_bad_arguments_are_named(nights, pair_fit):
    fit = nights[0][0]
    for arguments, options, message in (
        ([[]], {}, "empty"),
        ([[fit, "monday.npz"]], {}, "must be a LindbladFit"),
        ([[fit, fit]], {"labels": ["one"]}, "one name for each"),
        ([[pair_fit, fit]], {}, "no qubit in common"),
    ):
        with pytest.raises(LindbladError, match=message):
            page(*arguments, **options)


def centre(tab, site):
    box = tab.locator(f'#drawing [data-site="{site}"] .paint').bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def darkest(tab, kind, paint):
    def lightness(shape):
        colour = shape.locator(".paint").evaluate(f"e => getComputedStyle(e).{paint}")
        return sum(map(int, re.findall(r"\d+", colour)))

    return min(tab.locator(f"#drawing .{kind}").all(), key=lightness).get_attribute("data-site")


def test_the_map_switches_and_answers_clicks(nights, opened):
    tab = opened(*nights[1])
    across, up = centre(tab, 13) - centre(tab, 12), centre(tab, 4) - centre(tab, 12)
    assert across[0] > 0 and [*up, across[1]] == pytest.approx([0, -across[0], 0], abs=1)
    assert darkest(tab, "qubit", "fill") == "13"
    tab.get_by_role("button", name="Readout error").first.click()
    assert darkest(tab, "qubit", "fill") == "4"
    for name in ("zz", "gate_error"):
        tab.click(f"[data-tab={name}]")
        assert darkest(tab, "pair", "stroke") == "4-12"

    details = tab.locator("#details")
    tab.click('#drawing [data-site="13"]')
    t1 = re.search(r"T1\s+([\d.]+) ± [\d.]+ µs\s+95 µs", details.inner_text())
    assert float(t1[1]) == pytest.approx(90, rel=0.05)
    assert details.locator(".measured").count() == 4 * 8
    tab.mouse.click(*(centre(tab, 12) + centre(tab, 13)) / 2)
    assert "correlated dephasing on 12–13" in details.inner_text()
    assert float(re.search(r"zz\s+([\d.]+) ±", details.inner_text())[1]) == pytest.approx(9, 0.03)
    assert "12 in |1⟩" in details.inner_text() and details.locator(".trace").count() == 4
    tab.keyboard.press("Escape")
    assert "worst first" in details.inner_text()
    tab.locator('#drawing [data-site="4"]').press("Enter")
    assert details.locator("h3").inner_text() == "Qubit 4"
    tab.click('#attention [data-site="4"][data-quantity="T1"]')
    assert tab.locator("#tabs [aria-pressed=true]").inner_text() == "T1"


def test_tables_sort_the_worst_first(nights, opened):
    tab = opened(nights[1][0])

    def order(table, column):
        tab.locator(f"#{table} th button").get_by_text(column, exact=True).click()
        return tab.locator(f"#{table} td:first-child").all_inner_texts()

    assert order("qubits", "T1") == ["13", "4", "12"]  # as text, 120 would come before 90
    assert order("qubits", "T1") == ["12", "4", "13"]
    assert order("qubits", "Readout error") == ["4", "12", "13"]
    assert order("qubits", "Qubit") == ["4", "12", "13"]
    assert order("pairs", "Remarks") == ["12–13", "4–12"]
    assert order("pairs", "zz") == ["4–12", "12–13"]


def test_trends_mark_the_change_and_fit_a_phone(nights, opened):
    tab = opened([fit for fit, _ in nights])
    marked = tab.locator(".trend[data-chart=T1] .line:has(.moved), #drawing .changed").all()
    assert [element.get_attribute("data-site") for element in marked] == ["13", "13"]
    tab.set_viewport_size({"width": 380, "height": 700})
    tab.click('#changes [data-quantity="T1"]')
    assert "T1 over the fits" in tab.locator("#details").inner_text()
    assert tab.evaluate("() => document.documentElement.scrollWidth") <= 380


def test_user_text_stays_text(nights, opened):
    fit = copy.copy(nights[1][0])
    fit.run = RunInfo(backend=HOSTILE, date=HOSTILE, job_ids=[HOSTILE])
    fit.findings = [Finding(HOSTILE, (12,), HOSTILE)]
    with pytest.warns(UserWarning, match="different backends"):
        tab = opened([nights[0][0], fit], title=HOSTILE, labels=[HOSTILE, "\udc80"])
    tab.click('#drawing [data-site="12"]')
    assert tab.title() == tab.locator("h1").inner_text() == HOSTILE
    for part in ("#details", "#attention", ".facts"):
        assert HOSTILE in tab.locator(part).inner_text()
    assert (tab.locator("script").count(), tab.locator("[src], [href]").count()) == (2, 0)


def test_slow_noise_stands_out_and_its_absence_has_a_limit(opened):
    model = System(op(3, ("ZZ", [0, 1], 1e4)), [lowering(3, q, 6e3) for q in range(3)]).model
    device = LindbladSimulator(model, (0.01, 0.02), seed=0, slow_noise=SlowNoise([0, 0, 6e3]))
    data = device.sample(*random_circuits(3, chebyshev(80e-6, 8), 60, 0), 300)
    tab = opened(learn(data, edges=[(0, 1), (1, 2)]), data)
    for name in ("T2star", "slow_noise"):
        tab.click(f"[data-tab={name}]")
        assert darkest(tab, "qubit", "fill") == "2"
    found, *absent = tab.locator("#details td:nth-child(2)").all_inner_texts()
    value, error = map(float, re.fullmatch(r"(.+) ± (.+) kHz", found).groups())
    assert abs(value - 6) < 4 * error < 4
    assert [text[0] for text in absent] == ["<", "<"]
    assert "None found on 2 qubits: typically below" in tab.locator("#distributions").inner_text()


def test_a_layer_shows_its_gate_errors(opened, pair_fit, pair_data):
    layer = QuantumCircuit(2)
    layer.cz(0, 1)
    errors = [GateError("cz", (0, 1), conditional_phase=0.012, depolarizing=0.004)]
    model = System(op(2, ("Z", [0], 0)), [lowering(2, q, 6e3) for q in range(2)]).model
    device = LindbladSimulator(model, seed=0, gate_times={"cz": 7e-8}, gate_errors=errors)
    experiment = LindbladianLearning([0, 1], device, layer=layer, num_delays=6, seed=0)
    result = experiment.run().block_for_results()
    fit, data = result.artifacts("lindbladian").data, experiment.analysis.shadow_data(result)
    assert len(result.figure_names) == 3
    tab = opened(fit, data)
    assert tab.locator("#tabs [aria-pressed=true]").inner_text() == "Gate error"
    assert tab.locator("#attention li:not(.note)").count() == 0
    assert tab.locator("[data-tab=T1]").inner_text() == "T1 (layer average)"
    assert not re.search(r"T[12](?![*]? \(layer average)", tab.locator("main").inner_text())
    tab.locator('#drawing [data-site="0-1"]').press("Enter")
    text = tab.locator("#details").inner_text()
    phase = re.search(r"Conditional phase\s+([\d.]+) ± [\d.]+ mrad", text)
    assert float(phase[1]) == pytest.approx(12, abs=1) and "layers" in text
    for arguments in ([[pair_fit, fit]], [fit, "", pair_data]):
        with pytest.raises(LindbladError, match="idle qubits"):
            page(*arguments)


def test_a_fit_of_the_first_release_opens(opened):
    stored = STORED
    tab = opened(LindbladFit.load(stored / "fit-v1.npz"), ShadowData.load(stored / "data-v1.npz"))
    assert tab.locator(".facts dd").first.inner_text() == "not recorded"
    assert "no results for slow noise" in tab.locator("#distributions").inner_text()
    tab.locator("#drawing .qubit").first.click()
    assert tab.locator("#details .trace").count() == 4


def test_another_nights_counts_are_noticed(nights, tmp_path, recwarn):
    (_, monday), (fit, tuesday) = nights
    tuesday.marginal([2, 0, 1]).to_csv(tmp_path / "counts.csv")
    assert "another run" not in page(fit, data=ShadowData.read_csv(tmp_path / "counts.csv"))
    assert not recwarn
    undated = ShadowData.from_counts(*monday.to_counts(), physical_qubits=NAMES)
    older = replace(fit, details={k: v for k, v in fit.details.items() if k != "ones"})
    for subject, counts, reason in ((fit, undated, "outcomes differ"), (older, monday, "03-01")):
        with pytest.warns(UserWarning, match=f"did not come from these counts.*{reason}"):
            assert "The counts are another run's" in visible(page(subject, data=counts))


def test_programs_get_what_needs_attention(nights):
    (monday, _), (tuesday, _) = nights
    spoilt = replace(tuesday, findings=[Finding("misfit", (4,), "It misfits.")])
    report = Report.of([spoilt, monday])
    records = json.loads(json.dumps([item.to_record() for item in report.attention]))
    places = {r["headline"]: [p["qubits"] for p in r["places"]] for r in records}
    assert report.last == 0 and records[0]["level"] == "bad fit"
    assert places["newly bad on qubit 4"] == [[4]] and places["T1 changed on qubit 13"] == [[13]]
    assert not any("newly" in item.headline for item in Report.of([spoilt, spoilt]).attention)


def test_the_search_filters_the_tables_and_the_map(nights, opened):
    tab = opened(nights[1][0])

    def found(text):
        tab.fill("#results .search", text)
        cells = tab.locator(".listing tbody tr:visible td:first-child")
        rows = sorted(set(cells.all_inner_texts()))
        assert tab.locator("#drawing g:not(.dimmed)").count() == len(rows)
        return rows

    assert found("4") == ["4", "4–12"] and found("1") == [] and found("13-12") == ["12–13"]
    assert found("Correlated") == ["12–13"] and found("4 correlated") == []
    assert len(found("")) == 5
    tab.fill("#map .search", "12")
    tab.press("#map .search", "Enter")
    assert tab.locator("#details h3").inner_text() == "Qubit 12"


def test_the_download_is_the_summary(nights, opened):
    fit = nights[1][0]
    tab = opened(fit)
    with tab.expect_download() as download:
        tab.click("#download")
    table, summary = pd.read_csv(download.value.path()), fit.summary()
    assert list(table)[:6] == list(summary) and list(table["qubits"][:3]) == ["13", "12", "4"]
    assert table["value"][: len(summary)].tolist() == pytest.approx(summary["value"].tolist())
    assert table["published"][:3].tolist() == [95e-6, 210e-6, 400e-6]


def test_dark_mode_follows_the_system_and_the_switch(nights, opened):
    tab = opened(nights[1][0])

    def lightness():
        colour = tab.evaluate("() => getComputedStyle(document.body).backgroundColor")
        return sum(map(int, re.findall(r"\d+", colour))) / 765

    assert lightness() > 0.9 and darkest(tab, "qubit", "fill") == "13"
    tab.emulate_media(color_scheme="dark")
    assert lightness() < 0.1 and darkest(tab, "qubit", "fill") == "12"  # the worst now shines
    tab.click("#theme")
    assert lightness() > 0.9


def test_no_table_is_clipped_on_a_laptop(nights, opened):
    tab = opened(nights[1][0])
    tab.set_viewport_size({"width": 1024, "height": 700})
    overflow = "boxes => boxes.map(box => box.scrollWidth - box.clientWidth)"
    assert set(tab.locator(".scroll").evaluate_all(overflow)) == {0}
