"""Draw docs/device-map.png and docs/report.png from the realistic job."""

import tempfile
from pathlib import Path

from report import browser_tab, realistic_job

from qiskit_lindblad import write_report
from qiskit_lindblad._views.content.series import quantities
from qiskit_lindblad._views.figures.device_map import device_map

DOCS = Path(__file__).resolve().parents[1] / "docs"

if __name__ == "__main__":
    fit, data = realistic_job(__doc__)
    device_map(fit).savefig(DOCS / "device-map.png", dpi=110)
    (worst,) = next(iter(quantities(fit)["slow_noise"].sizes))
    viewport = {"width": 1280, "height": 860}
    with tempfile.TemporaryDirectory() as folder, browser_tab(viewport=viewport) as tab:
        path = Path(folder, "report.html")
        write_report(fit, path, data)
        tab.goto(path.as_uri())
        tab.click("[data-tab=slow_noise]")
        tab.click(f'#drawing [data-site="{worst}"]')
        height = tab.evaluate("() => document.getElementById('distributions').offsetTop") - 14
        clip = {"x": 0, "y": 0, "width": viewport["width"], "height": height}
        tab.screenshot(path=DOCS / "report.png", full_page=True, clip=clip)
