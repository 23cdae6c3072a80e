"""Tests of pages use a headless Chromium that reaches only the pages that it is sent to."""

import os
import shutil
from contextlib import contextmanager

import pytest

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]

MARKUP = "<script>window.injected=1<!--<img src=x onerror=window.injected=1>"
"""This text runs a script if a page takes it for HTML. It is also a valid name for a file."""


@contextmanager
def browser_page():
    """Give a page, and fail on leaving if a script raised, or if `MARKUP` was taken for HTML."""
    chromium = shutil.which("chromium")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on PATH")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_OFFLINE)
        page, errors = browser.new_page(), []
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        assert page.evaluate("window.injected") is None
        assert not errors, errors
        browser.close()
