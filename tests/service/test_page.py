"""The page, in Chromium. With STREAMSSM_SCREENSHOTS set to a folder, the tests leave their screenshots there."""

import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from tests.support.service import Api, eventually, free_port, noise, rows

pytestmark = pytest.mark.service

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
QUIET += ["--no-first-run", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
DESK, PHONE = {"width": 1280, "height": 860}, {"width": 375, "height": 760}


@pytest.fixture(scope="module")
def playwright():
    from playwright import sync_api

    sync_api.expect.set_options(timeout=20_000)
    return sync_api


@pytest.fixture(scope="module")
def expect(playwright):
    return playwright.expect


@pytest.fixture(scope="module")
def browser(playwright):
    with playwright.sync_playwright() as driver:
        path = shutil.which("chromium") or shutil.which("chromium-browser")
        yield driver.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture(scope="module")
def demo():
    address = f"127.0.0.1:{free_port()}"
    with subprocess.Popen([sys.executable, "-m", "streamssm", "serve", "--demo", "--listen", address]) as process:
        try:
            service = Api(f"http://{address}")
            eventually(lambda: service.is_up() and all(one["rows"] for one in service.get("watches")["watches"]), 240)
            yield service
        finally:
            process.terminate()
    assert process.returncode == 0


@pytest.fixture
def visit(browser, stack):
    """Opens a page, and fails the test if a script fails, breaks the policy or asks anything of another server."""
    problems = []

    def open_page(service, place="", viewport=DESK, **options):
        page = stack.enter_context(browser.new_context(viewport=viewport, timezone_id="UTC", **options)).new_page()
        page.on("pageerror", lambda error: problems.append(error))
        page.on(
            "console", lambda note: note.type == "error" and "Failed to load" not in note.text and problems.append(note)
        )
        page.on("request", lambda request: request.url.startswith(service.url) or problems.append(request))
        page.goto(f"{service.url}/{place}")
        return page

    yield open_page
    assert not problems


def look(page, name):
    assert page.evaluate("[...document.querySelectorAll('html, article')].every(e => e.scrollWidth <= e.clientWidth)")
    if folder := os.environ.get("STREAMSSM_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


def test_the_demo_fills_the_page_with_a_joint_incident(demo, visit, expect):
    page = visit(demo)
    expect(page.locator(".chart svg")).to_be_visible()
    (joint,) = demo.incidents("status=open&watch=city-health")
    page.locator(".row", has_text="city-health").first.click()
    expect(page.locator(".chart path.band")).to_have_count(3)
    expect(page.locator("h1")).to_have_text(joint["summary"])
    shares = [f"{round(100 * share)}%" for share in joint["contributions"].values()]
    expect(page.locator(".shares b")).to_have_text(shares)
    look(page, "joint")
    page.get_by_role("link", name="Watches").click()
    expect(page.locator(".card .pill")).to_have_text(["OK"] * len(demo.get("watches")["watches"]))
    look(page, "watches")


def test_search_zoom_and_a_shared_link(demo, visit, expect):
    page = visit(demo, color_scheme="dark")
    page.get_by_role("searchbox").fill('exchange="New York"')
    expect(page.locator(".row b")).to_have_text(["stock-returns"] * len(demo.incidents("watch=stock-returns")))
    expect(page.locator(".eyebrow b")).to_have_text("stock-returns")
    box, line = page.locator(".chart svg").bounding_box(), page.locator("path.value")
    page.mouse.move(box["x"] + box["width"] * 0.5, box["y"] + 100)
    expect(page.locator(".tip")).to_contain_text("Forecast")
    look(page, "dark")
    before = line.get_attribute("d")
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.7, box["y"] + 100)
    page.mouse.up()
    expect(line).not_to_have_attribute("d", before)
    assert 5 < line.get_attribute("d").count("L") < before.count("L") / 3
    shared = visit(demo, page.url[page.url.index("#") :])
    expect(shared.locator("path.value")).to_have_attribute("d", line.get_attribute("d"))
    page.get_by_role("searchbox").fill("nowhere")
    expect(page.get_by_text("Nothing matches")).to_be_visible()


def test_by_keyboard_alone(demo, visit, expect):
    page = visit(demo, "#/series")
    expect(page.locator(".chart svg")).to_be_visible()
    look(page, "series")
    page.keyboard.press("j")
    expect(page.locator(".row").nth(1)).to_have_attribute("aria-current", "true")
    page.keyboard.press("/")
    page.keyboard.type("polio")
    expect(page.locator(".row")).to_have_count(1)
    expect(page.locator(".eyebrow b")).to_have_text("polio-cases")
    for _ in range(20):
        if page.evaluate("document.activeElement.tagName") != "svg":
            page.keyboard.press("Tab")
    page.keyboard.press("ArrowLeft")
    expect(page.locator(".tip b").nth(1)).to_have_text(f"{demo.series('q=polio')['value'][-1]:g}")
    page.keyboard.press("+")
    expect(page).to_have_url(re.compile("from="))
    page.keyboard.press("0")
    expect(page).not_to_have_url(re.compile("from="))


def test_on_a_phone(demo, visit, expect):
    page = visit(demo, viewport=PHONE, has_touch=True, is_mobile=True)
    expect(page.locator(".row").first).to_be_visible()
    look(page, "phone-list")
    page.locator(".row").first.tap()
    expect(page.locator(".chart svg")).to_be_visible()
    look(page, "phone-detail")
    page.get_by_role("link", name="All incidents").tap()
    expect(page.get_by_role("searchbox")).to_be_visible()


def test_from_empty_to_an_incident_and_a_pause_with_labels_that_look_like_markup(serve, mock, visit, expect):
    (hook := mock()).status = 500
    service = serve({"name": "orders"}, webhook=[{"url": hook.url}])
    page, labels = visit(service), {"shop": '<img src=x onerror="alert(1)">\\' + "long" * 60}
    expect(page.locator(".empty pre")).to_contain_text(f"{service.url}/api/v1/watches/orders/observations")
    look(page, "empty")
    service.push("orders", rows(labels, np.r_[noise(300), 160.0], start=int(time.time()) - 300 * 60))
    expect(page.locator(".chip bdi").first).to_have_text(labels["shop"])
    expect(page.locator(".notice")).to_contain_text("status 500")
    assert page.locator("main img").count() == 0
    page.get_by_role("button", name="Pause…").click()
    expect(page.locator("#pause-count")).to_contain_text("1 series")
    page.get_by_label("Comment").fill("<b>release</b>")
    look(page, "pause")
    page.keyboard.press("Enter")
    expect(page.locator(".notice.info")).to_contain_text("Paused until")
    assert service.get("pauses")["pauses"][0]["matchers"][0]["value"] == labels["shop"]
    page.get_by_role("link", name="Pauses").click()
    expect(page.locator(".card h2")).to_have_text("<b>release</b>")
    look(page, "pauses")
    page.get_by_role("button", name="End now").click()
    expect(page.locator(".card .pill")).to_have_text("Ended")
    service.stop()
    expect(page.locator(".notice")).to_contain_text("does not answer")


def test_the_page_asks_for_the_token(serve, visit, expect, tmp_path):
    (tmp_path / "token").write_text("the-right-token")
    page = visit(serve(token_file="token"))
    for token, result in {"a-wrong-token": "not accepted", "the-right-token": "Nothing is watched yet"}.items():
        page.get_by_label("Token", exact=True).fill(token)
        page.keyboard.press("Enter")
        expect(page.get_by_text(result)).to_be_visible()
