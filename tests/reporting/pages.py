"""Opening a report in a browser that has no network."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

HOSTILE = '</svg><script>alert(1)</script><img src="x" onerror="alert(2)"> & \'Zürich\' {0}'
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]


def readable(report):
    """The page without its scripts and their data."""
    return report.html.partition("<script")[0]


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not program and not os.getenv("FAREADJ_REQUIRE_BROWSER"):
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


def opened(browser, file, **options):
    """The page, and a growing list of its messages, errors, dialogs and requests for anything else."""
    page, events = browser.new_page(viewport={"width": 1280, "height": 800}, offline=True, **options), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda seen: events.append(seen))
    page.on("request", lambda request: request.url == file.as_uri() or events.append(request.url))
    page.goto(file.as_uri())
    return page, events
