"""The time and size of the report on the realistic job, beside a static page of the same fit."""

import argparse
import io
import shutil
import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import realistic
from playwright.sync_api import sync_playwright
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_lindblad import LindbladFit, ShadowData, learn, write_report
from qiskit_lindblad._core.base import backend_facts
from qiskit_lindblad._core.base.provenance import RunInfo
from qiskit_lindblad._core.base.published_zz import published_zz
from qiskit_lindblad._views.figures import plots

NIGHTS = 7


def realistic_job(description):
    """The job's fit and counts, with what the backend publishes. Saved ones spare the fitting."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--saved", nargs=2, metavar=("FIT", "DATA"), help="of the realistic job")
    saved = parser.parse_args().saved
    backend = FakeBoston()
    if saved:
        fit, data = LindbladFit.load(saved[0]), ShadowData.load(saved[1])
    else:
        truth = realistic.device(backend)
        data = realistic.sample(truth)
        fit = learn(data, edges=truth.edges)
    target, qubits = backend.target, range(backend.num_qubits)
    run = RunInfo(
        backend=f"{backend.name} (simulated)",
        coords=dict(enumerate(backend.configuration().coords)),
        T1={q: backend_facts.coherence_times(target, q)[0] for q in qubits},
        T2={q: backend_facts.coherence_times(target, q)[1] for q in qubits},
        readout_error={q: backend_facts.published_error(target, "measure", q) for q in qubits},
        zz=published_zz(backend),
        gate_error=backend_facts.pair_errors(target, qubits),
    )
    return replace(fit, run=run), data


@contextmanager
def browser_tab(**options):
    """A tab of the Chromium on PATH, offline."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser.new_page(offline=True, **options)


def static_page(fit, path, data):
    """The baseline: the three figures as SVG, which show four qubits' counts, and two tables."""
    stream = io.StringIO()
    for figure in plots.figures(fit, data).values():
        figure.savefig(stream, format="svg")
    path.write_text(stream.getvalue() + fit.summary().to_html() + fit.to_dataframe().to_html())


if __name__ == "__main__":
    fit, data = realistic_job(__doc__)
    cases = {
        "baseline, a static page": (static_page, fit, data),
        "report without counts": (write_report, fit, None),
        "report with counts": (write_report, fit, data),
        f"the same, over {NIGHTS} copies of the fit": (
            write_report,
            [replace(fit) for _ in range(NIGHTS)],
            data,
        ),
    }
    with tempfile.TemporaryDirectory() as folder, browser_tab() as tab:
        path = Path(folder, "report.html")
        for name, (write, fits, counts) in cases.items():
            start, used = time.perf_counter(), time.process_time()
            write(fits, path, counts)
            written, used = time.perf_counter(), time.process_time() - used
            tab.goto(path.as_uri())
            print(
                f"{name}: {path.stat().st_size / 1e6:.2f} MB, written in {written - start:.1f} s "
                f"({used:.1f} s of processor time), opened in {time.perf_counter() - written:.1f} s"
            )
