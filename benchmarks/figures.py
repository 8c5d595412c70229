"""Draw docs/device-map.png and docs/report.png from a run on the realistic device."""

import tempfile
from dataclasses import replace
from pathlib import Path

from report import browser_tab, device_run

from qiskit_lindblad import write_report
from qiskit_lindblad._views.figures import plots

DOCS = Path(__file__).resolve().parents[1] / "docs"

if __name__ == "__main__":
    model, data = device_run(__doc__)
    run = replace(model.run, backend="a simulated Heron", date=None, job_ids=())
    model = replace(model, run=run)
    plots.figures(model)["device_map"].savefig(DOCS / "device-map.png", dpi=110)
    table = model.summary().query("name == 'parity_splitting' and quality == 'good'")
    (beating,) = table.loc[(table["value"] - 12e3).abs().idxmin(), "qubits"]  # a few clear beats
    viewport = {"width": 1280, "height": 900}
    with tempfile.TemporaryDirectory() as folder, browser_tab(viewport=viewport) as tab:
        path = Path(folder, "report.html")
        write_report(model, path, data)
        tab.goto(path.as_uri())
        tab.click(f'#drawing [data-site="{beating}"]')
        height = tab.evaluate("() => document.getElementById('distributions').offsetTop") - 14
        clip = {"x": 0, "y": 0, "width": viewport["width"], "height": height}
        tab.screenshot(path=DOCS / "report.png", full_page=True, clip=clip)
