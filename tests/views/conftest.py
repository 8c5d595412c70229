"""A real browser for the report."""

import os
import shutil

import pytest

from qiskit_lindblad import write_report

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        pytest.skip("No Chromium or Chrome is on PATH, and CHROMIUM names none.")
    api = pytest.importorskip("playwright.sync_api", reason="The test extra brings Playwright.")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a report offline. Any error, broken policy or request beyond the file fails."""
    path, problems = tmp_path / "report.html", []
    tab = browser.new_page(offline=True)
    tab.on("pageerror", problems.append)
    tab.on("console", lambda message: problems.append(message.text))
    tab.on("request", lambda r: r.url == path.as_uri() or problems.append(r.url))

    def open_report(fits, data=None, **options):
        write_report(fits, path, data, **options)
        tab.goto(path.as_uri())
        return tab

    yield open_report
    tab.close()
    assert problems == []
