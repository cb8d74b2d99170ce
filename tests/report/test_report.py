import shutil

from tests import samples


def test_the_report_is_whole_offline_and_keeps_names_as_text(photo_run, browser_page):
    report = photo_run[0] / "report.html"
    browser_page.goto(report.as_uri())
    widths = browser_page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 9 + 4 * 11
    assert min(widths) > 0
    assert browser_page.errors == []
    assert [url for url in browser_page.requests if not url.startswith("data:")] == [
        report.as_uri()
    ]
    assert '<b>&"' in browser_page.inner_text("body")
    assert browser_page.locator("b").count() == 0
    assert browser_page.locator(".wrong").count() == 4 * 5  # five of a class are in the database


def test_runs_compare_without_their_data_and_plots_are_saved(tmp_path, photo_run):
    shutil.copytree(photo_run[0], tmp_path / "photos")
    samples.train(samples.embeddings(tmp_path / "e.npz"), tmp_path / "_vectors", loss="itq", bits=4)
    (tmp_path / "e.npz").unlink()
    result = samples.hhf(
        "report", tmp_path / "photos", tmp_path / "_vectors", "--out", tmp_path / "both.html"
    )
    page = (tmp_path / "both.html").read_text()
    assert result.status == 0
    assert "different protocols" in page
    assert str(tmp_path) not in page
    assert "_vectors" in (tmp_path / "both_plots" / "precision_recall.svg").read_text()
    assert (tmp_path / "both_plots" / "tsne_2.pdf").read_bytes().startswith(b"%PDF")


def test_the_report_fits_a_phone_and_explains_its_scores(photo_run, browser_page):
    browser_page.set_viewport_size({"width": 360, "height": 740})
    browser_page.goto((photo_run[0] / "report.html").as_uri())
    overflowing = (
        "[...document.querySelectorAll('html, div')].filter(x => x.scrollWidth > 360).length"
    )
    assert browser_page.evaluate(overflowing) == 0
    text = browser_page.inner_text("body")
    assert "Neighbours kept in a search" in text
    assert "small_cnn at 8 px" in text
    assert "the run's ζ, the cosine" in text
    assert "about one code a class" in text
    assert browser_page.locator(".classes li").count() == 4


def test_each_class_s_name_stands_beside_its_own_bar(photo_run, browser_page):
    browser_page.goto((photo_run[0] / "report.html").as_uri())
    gap = """name => {
        const text = document.createRange();
        text.selectNodeContents(name);
        return name.nextSibling.getBoundingClientRect().left - text.getBoundingClientRect().right;
    }"""
    assert all(x.evaluate(gap) < 12 for x in browser_page.locator(".classes span").all())


def test_a_report_never_replaces_another_page(tmp_path, photo_run):
    (tmp_path / "index.html").write_text("mine")
    result = samples.hhf("report", photo_run[0], "--out", tmp_path / "index.html")
    assert (result.status, (tmp_path / "index.html").read_text()) == (2, "mine")
