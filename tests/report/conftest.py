import shutil

import pytest

_QUIET = ("gpu", "quic", "background-networking", "component-update", "sync")


@pytest.fixture(scope="session")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{feature}" for feature in _QUIET)]
        browser = playwright.chromium.launch(executable_path=program, args=flags)
        yield browser
        browser.close()


@pytest.fixture
def open_report(browser, tmp_path):
    """Open a copy of a report, away from all other files, and check that it stands alone."""
    context = browser.new_context(offline=True, viewport={"width": 1280, "height": 900})
    heard = []

    def open_report(path):
        page, complaints, requests = context.new_page(), [], []
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        copy = tmp_path / "alone" / path.name
        copy.parent.mkdir(exist_ok=True)
        page.goto(shutil.copyfile(path, copy).as_uri())
        page.wait_for_selector(".viewer[hidden]", state="detached")
        heard.append(complaints)
        assert [url for url in requests if not url.startswith("data:")] == [copy.as_uri()]
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 100)")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        anchors = "[...document.querySelectorAll('a[href^=\"#\"]')]"
        assert page.evaluate(f"{anchors}.every(a => document.querySelector(a.hash))")
        return page

    yield open_report
    context.close()
    assert not any(heard)
