import io
import os
import re
import shutil
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import httpx
import numpy as np
import pillow_heif
import pytest
from fastapi.testclient import TestClient
from PIL import ImageColor, PngImagePlugin
from playwright.sync_api import expect

from hhf_jax.photos.duplicates import finder
from hhf_jax.photos.gallery import Gallery
from hhf_jax.photos.server.app import create_app
from hhf_jax.photos.server.handlers import item_id
from tests import samples

NAME = "<img src=x onerror=alert(1)>.png"
RED = f"/api/items/{item_id('red/1.png')}"


@pytest.fixture(scope="module")
def server(tmp_path_factory, photo_run):
    folder = tmp_path_factory.mktemp("served")
    photos = shutil.copytree(photo_run[1], folder / "photos")
    shutil.copy(photos / "red" / "0.png", photos / NAME)
    samples.hhf("index", photo_run[0], photos, "--out", folder / "index")
    with samples.spawn(
        "-m", "hhf_jax", "serve", folder / "index", "--port", 0, stdout=subprocess.PIPE
    ) as process:
        url = process.stdout.readline().split()[-1]
        assert url.startswith("http://127.0.0.1:")
        with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
            yield SimpleNamespace(url=url, client=client, photos=photos)


def test_concurrent_uploads_each_get_their_own_answer(server):
    def ask(path):
        bad = server.client.post("/api/search", content=path.read_bytes()[:50])
        good = server.client.post("/api/search?k=25", content=path.read_bytes())
        found = {match["path"]: match["distance"] for match in good.json()["results"]}
        return bad.status_code, found[path.relative_to(server.photos).as_posix()]

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(ask, server.photos.rglob("*.png"))) == {(400, 0)}


@pytest.mark.parametrize(
    ("path", "status"),
    [
        (f"{RED}/image", 200),
        ("/api/items/0/image", 404),
        ("/api/items/-1/neighbors", 404),
        ("/api/items/red%2F0.png/image", 404),
        ("/api/items/x/image", 422),
        (f"{RED}/neighbors?k=0", 422),
        ("/%2e%2e/server.py", 404),
    ],
)
def test_only_indexed_images_are_served_and_only_by_id(server, path, status):
    assert server.client.get(path).status_code == status


def test_another_host_s_name_is_refused(server):
    assert server.client.get("/api/index", headers={"Host": "example.com"}).status_code == 400


@pytest.mark.parametrize(
    "headers",
    [
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Origin": "http://a.test"},
    ],
)
def test_another_site_s_request_is_refused(server, headers):
    assert server.client.get(f"{RED}/image", headers=headers).status_code == 403
    own = server.client.get(f"{RED}/image", headers={"Origin": server.url.rstrip("/")})
    assert (own.status_code, own.headers["Cross-Origin-Resource-Policy"]) == (200, "same-origin")


def test_another_site_s_page_cannot_show_a_picture(server, browser_page, tmp_path):
    (tmp_path / "index.html").write_text(f'<img src="{server.url.rstrip("/")}{RED}/image">')
    with samples.serving(tmp_path) as url:
        browser_page.goto(url)
        expect(browser_page.locator("img")).to_have_js_property("complete", True)
        expect(browser_page.locator("img")).to_have_js_property("naturalWidth", 0)


@contextmanager
def away(path):
    """The file or folder is gone for a while."""
    moved = path.rename(path.with_name(".away"))
    try:
        yield
    finally:
        moved.rename(path)


def test_duplicates_and_results_show_the_files_as_they_are_now(server, browser_page):
    page, status = browser_page, browser_page.locator("#status")
    page.goto(f"{server.url}/#duplicates")
    expect(status).to_contain_text("1 group of copies", timeout=60_000)
    with away(server.photos / "red"):
        page.click("nav a")
        expect(status).to_contain_text("0 groups of copies")
        expect(page.locator(".extra")).to_have_count(0)
        page.goto(f"{server.url}/#{item_id('red/2.png')}")
        expect(page.locator("#results li").first).to_contain_text("The file has gone")
    page.goto(f"{server.url}/#5")
    expect(status).to_contain_text("not in the index")


def test_more_duplicates_renews_those_shown_and_paths_and_words_are_spelt_out(server, browser_page):
    page, folders = browser_page, [f"{name}/{'long/' * 9}a.png" for name in "xyz"]
    group = [{"id": 0, "path": path, "kind": "same", "label": "same"} for path in folders]
    body = {"count": 2, "freed": [0], "freed_in_all": 0, "left_out": ""}
    groups = [[{**group[0], "path": "stale"}], group]

    def answer(route):
        offset = int(route.request.url.split("offset=")[1].split("&")[0])
        route.fulfill(json=body | {"groups": [groups[offset]], "more": offset + 1 < len(groups)})

    page.route("**/api/duplicates*", answer)
    page.goto(f"{server.url}/#duplicates")
    expect(page.locator(".name")).to_have_text(["stale"])
    del groups[0]
    page.click("#more")
    expect(page.locator(".name")).to_have_text(folders)
    assert page.locator(".name").first.evaluate("x => x.scrollWidth <= x.clientWidth")
    words = " ".join(page.locator("#terms dt").all_text_contents())
    assert all(word in words for word in ("edit", "same", "distance", "detail"))


def test_a_reload_a_drag_a_slow_link_and_a_stopped_server(server, browser_page):
    page, status, cards = browser_page, browser_page.locator("#status"), "#results li"
    page.goto(server.url)
    page.set_input_files("#file", server.photos / "red" / "1.png")
    page.locator(".enlarge").first.click()
    expect(page.locator("#view img")).to_have_js_property("naturalWidth", 16)
    page.locator("#view span").hover()
    page.mouse.down()
    page.mouse.move(1, 1)
    page.mouse.up()
    expect(page.locator("#view")).to_be_visible()
    page.click("#view button")
    page.route("**/image?size=*", lambda route: None)  # no answer comes
    page.locator(".enlarge").nth(1).click()
    expect(page.locator("#view img")).to_have_js_property("naturalWidth", 0)
    page.click("#view button")

    expect(page.locator(cards)).to_have_count(24)
    page.route("**/api/search*", lambda route: route.abort())
    page.click("#more")
    expect(status).to_contain_text("does not answer")
    expect(status).to_be_in_viewport()
    page.unroute("**/api/search*")
    page.reload()
    expect(status).to_have_text("Nearest to 1.png")
    page.route("**/api/items/*/image", lambda route: route.abort())
    page.route("**/api/index", lambda route: route.abort())
    page.click("#more")
    page.locator(cards).last.scroll_into_view_if_needed()
    expect(page.locator(cards).last).to_contain_text("The server does not answer")


def test_an_upload_outlasts_its_file_and_has_a_preview_in_any_format(
    server, browser_page, tmp_path
):
    page = browser_page
    samples.picture("red").save(path := tmp_path / "a.tiff")
    page.goto(server.url)
    page.set_input_files("#file", path)
    expect(page.locator("#query")).to_have_js_property("naturalWidth", 16)
    path.unlink()
    page.click("#more")
    expect(page.locator("#results li")).to_have_count(25)

    pillow_heif.from_pillow(samples.picture("red").resize((256, 256))).save(file := io.BytesIO())
    cut = {"name": "a.heic", "mimeType": "image/heic", "buffer": file.getvalue()[:-200]}
    page.set_input_files("#file", cut)
    expect(page.locator("#status")).to_contain_text("damaged or cut short")


def test_back_returns_to_the_same_place_among_the_duplicates(server, browser_page):
    page, twin = browser_page, {"kind": "identical", "label": "identical", "extra": False}
    group = [twin | {"id": item_id("red/1.png"), "path": "red/1.png"}] * 2
    body = {"count": 48, "groups": [group] * 24, "freed": [0] * 24, "freed_in_all": 0}

    def answer(route):
        route.fulfill(json=body | {"left_out": "", "more": "offset=0" in route.request.url})

    page.route("**/api/duplicates*", answer)
    page.goto(f"{server.url}/#duplicates")
    expect(page.locator("#groups li").first).to_contain_text("a link, a sidecar or a library")
    page.click("#more")
    expect(page.locator("#groups section")).to_have_count(48)
    page.locator("#groups a").last.click()
    expect(page.locator("#status")).to_have_text("Nearest to red/1.png")
    page.go_back()
    expect(page.locator("#groups section")).to_have_count(48)
    expect(page.locator("#groups a").last).to_be_in_viewport()


@pytest.mark.parametrize(("scheme", "background"), [("light", 255), ("dark", 18)])
def test_text_has_contrast_and_a_phone_s_buttons_are_large(
    server, browser_page, scheme, background
):
    def luminance(colour):
        linear = ((np.array(colour) / 255 + 0.055) / 1.055) ** 2.4
        return linear @ [0.2126, 0.7152, 0.0722] + 0.05

    page = browser_page
    page.emulate_media(color_scheme=scheme)
    page.set_viewport_size({"width": 320, "height": 640})
    page.goto(server.url)
    assert page.locator(".enlarge").first.bounding_box()["height"] >= 44
    for name in ("accent", "quiet", "kept", "warning"):
        colour = page.evaluate(f"getComputedStyle(document.body).getPropertyValue('--{name}')")
        both = luminance(ImageColor.getrgb(colour)), luminance([background] * 3)
        assert max(both) / min(both) >= 4.5


def test_the_server_follows_its_index_and_a_twin_succeeds_its_keeper(tmp_path, photo_run):
    def paths():
        groups = client.get("/api/duplicates").json()["groups"]
        return [sorted(member["path"] for member in group) for group in groups]

    photos = shutil.copytree(photo_run[1], tmp_path / "photos")
    samples.hhf("index", photo_run[0], photos, "--out", tmp_path / "index")
    with TestClient(create_app(Gallery(tmp_path / "index"))) as client:
        assert paths() == []
        for name in ("a.png", "b.png"):
            shutil.copy(photos / "red" / "0.png", photos / name)
        for name in "wxyz":  # a larger group, which frees nothing
            os.link(photos / "red" / "1.png", photos / f"{name}.png")
        samples.hhf("index", photos, "--out", tmp_path / "index")
        assert paths()[0] == ["a.png", "b.png", "red/0.png"]
        assert len(paths()[1]) == 5
        (photos / "red" / "0.png").unlink()
        assert paths()[0] == ["a.png", "b.png"]


def test_an_oversized_upload_is_refused_before_it_is_sent(server):
    with socket.create_connection(("127.0.0.1", httpx.URL(server.url).port), 30) as connection:
        connection.sendall(
            b"POST /api/search HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99999999\r\n\r\n"
        )
        assert connection.recv(12) == b"HTTP/1.1 413"
    endless = (bytes(1 << 20) for _ in range(33))
    assert server.client.post("/api/search", content=endless).status_code == 413


def test_the_page_uploads_shows_results_and_clicks_through(server, browser_page):
    page = browser_page
    page.goto(server.url)
    expect(page.locator("#about")).to_have_text("25 pictures, 12 + 448 bits each")
    page.set_input_files("#file", server.photos / "red" / "0.png")
    expect(page.locator("#status")).to_have_text("Nearest to 0.png")
    expect(page.locator(".name").first).to_have_text(NAME)
    expect(page.locator(".distance").first).to_have_text("distance 0, detail 0")
    expect(page.locator(".headline").first).to_have_text("likeness 1.000")
    last = page.locator(".name").last.inner_text()
    page.locator("#results a").last.click()
    expect(page.locator("#status")).to_have_text(f"Nearest to {last}")
    assert page.locator(".name").first.inner_text().split("/")[0] == last.split("/")[0]
    page.locator("#results img").last.scroll_into_view_if_needed()
    expect(page.locator("#results img").last).to_have_js_property("naturalWidth", 16)
    assert page.errors == []
    assert all(server.url in url or url.startswith("data:") for url in page.requests)
    page.set_input_files("#file", {"name": "a.png", "mimeType": "image/png", "buffer": b"text"})
    expect(page.locator("#status")).to_contain_text("Cannot read the image")


def test_pages_of_results_join_up_and_the_code_s_order_is_still_offered(server):
    def ask(query):
        return server.client.get(f"{RED}/neighbors?{query}").json()

    whole, first, second = ask("k=25"), ask("k=10"), ask("k=15&offset=10")
    assert first["results"] + second["results"] == whole["results"]
    assert (first["more"], second["more"]) == (True, False)
    by_code = [(match["distance"], match["id"]) for match in ask("k=25&order=code")["results"]]
    assert by_code == sorted(by_code, key=lambda match: match[0])
    assert [row for _, row in by_code] != [match["id"] for match in whole["results"]]


def test_more_results_the_larger_view_back_and_duplicates_on_a_phone(server, browser_page):
    page, cards = browser_page, browser_page.locator("#results li")
    page.set_viewport_size({"width": 320, "height": 640})
    page.goto(server.url)
    page.set_input_files("#file", server.photos / "red" / "1.png")
    expect(page.locator("#status")).to_have_text("Nearest to 1.png")
    expect(cards).to_have_count(24)
    assert cards.nth(0).bounding_box()["y"] == cards.nth(1).bounding_box()["y"]
    assert page.evaluate("document.documentElement.scrollWidth") == 320
    page.click("#more")
    expect(cards).to_have_count(25)
    expect(page.locator("#more")).to_be_hidden()
    expect(cards.last.locator("a")).to_be_focused()

    cards.last.locator("a").click()
    expect(page.locator("#status")).to_have_text(re.compile("Nearest to .*/"))
    page.go_back()
    expect(page.locator("#status")).to_have_text("Nearest to 1.png")
    expect(cards).to_have_count(25)
    assert page.evaluate("scrollY") > 640

    cards.first.locator(".enlarge").click()
    expect(page.locator("#view span")).to_have_text("red/1.png")
    expect(page.locator("#view img")).to_have_js_property("naturalWidth", 16)
    page.go_back()
    expect(page.locator("#view")).to_be_hidden()
    expect(page.locator("#status")).to_have_text("Nearest to 1.png")

    page.click("nav a")
    expect(page.locator("#status")).to_contain_text("1 group of copies", timeout=60_000)
    expect(page.locator("#groups h2")).to_have_text(re.compile(r"Group 1: frees \d+ bytes"))
    expect(page.locator("#groups .keeper")).to_contain_text("red/0.png")
    expect(page.locator("#groups .extra", has_text=NAME)).to_contain_text(
        "identical (extra)16 × 12"
    )
    assert page.evaluate("document.documentElement.scrollWidth") == 320
    assert page.errors == []


def test_the_page_shows_the_check_s_progress_and_a_failure_that_is_not_json(server, browser_page):
    page, progress = browser_page, {"activity": "reading", "done": 1200, "total": 5000}
    page.route("**/api/duplicates*", lambda route: route.fulfill(json={"checking": progress}))
    page.goto(f"{server.url}/#duplicates")
    expect(page.locator("#status")).to_contain_text("reading 1,200 of 5,000 pictures")
    page.route("**/neighbors*", lambda route: route.fulfill(status=500, body="Server Error"))
    page.goto(f"{server.url}/#3")
    expect(page.locator("#status")).to_contain_text("failed with status 500")


def test_searches_are_answered_while_copies_are_checked(tmp_path, photo_run, monkeypatch):
    photos = shutil.copytree(photo_run[1], tmp_path / "photos")
    shutil.copy(photos / "red" / "0.png", photos / "copy.png")
    samples.picture("red").save(photos / "long.png", pnginfo=comment("x" * 70_000))
    samples.hhf("index", photo_run[0], photos, "--out", tmp_path / "index")
    gallery, may_finish = Gallery(tmp_path / "index"), threading.Event()
    find = finder.find
    monkeypatch.setattr(finder, "find", lambda *x, **y: may_finish.wait(60) and find(*x, **y))
    with TestClient(create_app(gallery)) as client:
        assert "checking" in client.get("/api/duplicates?wait=false").json()
        assert len(client.get(f"{RED}/neighbors?k=3").json()["results"]) == 3
        shown = client.get(f"/api/items/{item_id('long.png')}/image")
        assert (shown.status_code, b"xxxx" in shown.content) == (200, False)
        may_finish.set()
        (group,) = client.get("/api/duplicates").json()["groups"]
        assert [(x["path"], x["kind"]) for x in group] == [
            ("red/0.png", "keeper"),
            ("copy.png", "identical"),
        ]
        (photos / "red" / "0.png").unlink()
        after = client.get("/api/duplicates").json()
        assert (after["groups"], "1 gone" in after["left_out"]) == ([], True)
    shutil.copy(photos / "copy.png", photos / "red" / "0.png")
    with TestClient(create_app(gallery)) as client:
        with away(photos):
            assert client.get("/api/duplicates").status_code == 409
        assert client.get("/api/duplicates").json()["count"] == 1


def comment(text):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("comment", text)
    return chunks
