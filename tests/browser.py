"""Headless Chromium for the tests of pages: the system's browser, driven by playwright."""

import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field

import pytest
from playwright.sync_api import Page, sync_playwright


@dataclass
class Tab:
    """A page, with every error that it logged or threw and every address that it asked for."""

    page: Page
    errors: list[str] = field(default_factory=list)
    requests: list[str] = field(default_factory=list)

    def broken_images(self):
        return self.page.evaluate("[...document.images].filter(i => !i.complete || !i.naturalWidth).map(i => i.alt)")

    def scrolls_sideways(self):
        return self.page.evaluate("document.documentElement.scrollWidth > window.innerWidth")


@contextmanager
def open_page(url, width=1280, height=900):
    """Yield a `Tab` that has loaded `url`. Skips the test where no Chromium is installed."""
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        try:
            tab = Tab(browser.new_page(viewport={"width": width, "height": height}))
            tab.page.on("console", lambda line: line.type == "error" and tab.errors.append(line.text))
            tab.page.on("pageerror", lambda error: tab.errors.append(str(error)))
            tab.page.on("request", lambda request: tab.requests.append(request.url))
            tab.page.goto(url)
            yield tab
        finally:
            browser.close()
