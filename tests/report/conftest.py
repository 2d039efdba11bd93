import os
import shutil

import pytest
from browsing import ViewerPage
from planted import brain_study, tract_study
from playwright.sync_api import sync_playwright

BROWSERS = "chromium", "chromium-browser", "chromium-headless-shell", "google-chrome"


@pytest.fixture(scope="module")
def browser():
    found = os.environ.get("GFMR_BROWSER") or next(filter(None, map(shutil.which, BROWSERS)), None)
    if not found:
        pytest.skip("There is no Chromium on the PATH, and GFMR_BROWSER names none")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found)


@pytest.fixture
def viewer(browser, tmp_path):
    viewer = ViewerPage(browser, tmp_path)
    yield viewer
    viewer.page.close()
    assert not viewer.problems


@pytest.fixture(scope="session")
def brain(tmp_path_factory):
    """Many tests share this folder, and none may change it."""
    return brain_study(tmp_path_factory.mktemp("brain"))


@pytest.fixture(scope="session")
def tracts(tmp_path_factory):
    """Many tests share this folder, and none may change it."""
    return tract_study(tmp_path_factory.mktemp("tracts"))
