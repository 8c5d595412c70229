"""The time and size of the report on the realistic device, beside a static page of its model."""

import io
import os
import shutil
import time
from contextlib import contextmanager

import realistic
from common import command_line, fake, folder_for, size
from playwright.sync_api import sync_playwright

from qiskit_lindblad import DeviceLearning, DeviceModel, ShadowData, write_report
from qiskit_lindblad._views.figures import plots

NIGHTS = size(7, 2)
BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")
CHROMIUM = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, BROWSERS)), None)
NO_BROWSER = "No Chromium or Chrome is on PATH, and CHROMIUM names none"


def device_run():
    """The model and the counts of a run of 360 s. A folder spares a later call the work."""
    parser = command_line()
    parser.add_argument("--keep", metavar="FOLDER", help="for the counts and the model")
    with folder_for(parser.parse_args().keep) as folder:
        counts, model = folder / "counts.npz", folder / "device.npz"
        if not counts.exists():
            backend = realistic.gated(realistic.device(fake("FakeBoston", tiny=3))).simulator()
            experiment = DeviceLearning(None, backend, device_time=size(360, 30), seed=0)
            result = experiment.run(analysis=None).block_for_results()
            experiment.analysis.shadow_data(result).save(counts)
        data = ShadowData.load(counts)
        if not model.exists():
            DeviceModel.learn(data).save(model)
        return DeviceModel.load(model), data


@contextmanager
def browser_tab(**options):
    """A tab of the Chromium that was found, offline; or else None."""
    if CHROMIUM is None:
        yield None
        return
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        yield browser.new_page(offline=True, **options)


def static_page(model, path, data):
    """The baseline: the three figures as SVG, which show four qubits' counts, and the summary."""
    stream = io.StringIO()
    for figure in plots.figures(model, data).values():
        figure.savefig(stream, format="svg")
    path.write_text(stream.getvalue() + model.summary().to_html())


if __name__ == "__main__":
    model, data = device_run()
    cases = {
        "baseline, a static page": (static_page, model, data),
        "report without counts": (write_report, model, None),
        "report with counts": (write_report, model, data),
        f"the same, over {NIGHTS} copies": (write_report, [model] * NIGHTS, data),
    }
    with folder_for() as folder, browser_tab() as tab:
        path, opened = folder / "report.html", f"not opened. {NO_BROWSER}."
        for name, (write, fits, counts) in cases.items():
            start, used = time.perf_counter(), time.process_time()
            write(fits, path, counts)
            written, used = time.perf_counter(), time.process_time() - used
            if tab:
                tab.goto(path.as_uri())
                opened = f"opened in {time.perf_counter() - written:.1f} s"
            print(
                f"{name}: {path.stat().st_size / 1e6:.2f} MB, written in {written - start:.1f} s "
                f"({used:.1f} s of processor time), {opened}"
            )
