import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.dashboard.pages import WAIT_MS, Watched

QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]


@pytest.fixture(scope="module")  # not for the session: its event loop would be in other tests' way
def browser():
    program = shutil.which("chromium")
    assert program, "These tests need Chromium: apt-get install chromium"
    expect.set_options(timeout=WAIT_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def watched(browser):
    """A page that must end with no script having failed or been blocked."""
    page = browser.new_page(viewport={"width": 1280, "height": 900})
    page.set_default_timeout(WAIT_MS)
    watched = Watched(page)
    yield watched
    page.close()
    assert not watched.failures
