"""Draw docs/device-map.png and docs/report.png from a run on the realistic device."""

import sys
from dataclasses import replace
from pathlib import Path

from common import TINY, folder_for
from report import CHROMIUM, NO_BROWSER, browser_tab, device_run

from qiskit_lindblad import write_report
from qiskit_lindblad._views.figures import plots

DOCS = Path(__file__).resolve().parents[1] / "docs"


def draw_report(model, data, picture):
    table = model.summary().query("name == 'parity_splitting' and quality == 'good'")
    (beating,) = table.loc[(table["value"] - 12e3).abs().idxmin(), "qubits"]  # a few clear beats
    viewport = {"width": 1280, "height": 900}
    with folder_for() as folder, browser_tab(viewport=viewport) as tab:
        write_report(model, path := folder / "report.html", data)
        tab.goto(path.as_uri())
        tab.click(f'#drawing [data-site="{beating}"]')
        height = tab.evaluate("() => document.getElementById('distributions').offsetTop") - 14
        clip = {"x": 0, "y": 0, "width": viewport["width"], "height": height}
        tab.screenshot(path=picture, full_page=True, clip=clip)


if __name__ == "__main__":
    if not (CHROMIUM or TINY):
        sys.exit(f"{NO_BROWSER}; the picture of the report needs one.")
    model, data = device_run()
    run = replace(model.run, backend="a simulated Heron", date=None, job_ids=())
    model = replace(model, run=run)
    with folder_for(DOCS) as docs:
        plots.figures(model)["device_map"].savefig(docs / "device-map.png", dpi=110)
        if CHROMIUM:
            draw_report(model, data, docs / "report.png")
        else:
            print(f"{NO_BROWSER}, so the report is not drawn.")
