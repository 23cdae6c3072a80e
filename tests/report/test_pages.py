import json
from dataclasses import replace
from unittest import mock

import pytest

import hcmm_dask as hcmm
from hcmm_dask.cli import main
from hcmm_dask.report.pages import report_page
from hcmm_dask.report.report_file import report_path, write_page
from tests.browser import MARKUP, browser_page
from tests.report.made_up import made_up
from tests.support import gaussian, store


@pytest.fixture(scope="module")
def page():
    with browser_page() as page:
        yield page


def multiply(*arguments):
    """Run the command in this process, and return its exit status."""
    with mock.patch("signal.signal"), pytest.raises(SystemExit) as exit_:
        main(["multiply", *map(str, arguments)])
    return exit_.value.code or 0


def test_the_command_writes_a_page_that_shows_the_run(page, workers, tmp_path, capsys):
    a, out, file = store(tmp_path / "a", gaussian(120, 120)), tmp_path / MARKUP, tmp_path / "r.html"
    flags = "--scheme", "hierarchical", "--code", "chebyshev", "--profile", "3,2", "--json"
    scheduler = workers.cluster.scheduler_address
    assert multiply(a, a, out, *flags, "--scheduler", scheduler, "--report", file) == 0
    report = json.loads(capsys.readouterr().out)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(file.as_uri())
    assert requests == [file.as_uri()]
    assert page.inner_text("h1") == str(out)
    assert page.locator("#timeline .worker").count() == 4
    assert page.locator("#timeline .coded.kept").count() >= 5
    assert page.locator("#tiling title").all_text_contents() == [
        "layer 1: 3 tiles",
        "layer 2: 2 tiles",
    ]
    assert "done, 3 decoded" in page.inner_text("#layers")
    assert all(worker["name"] in page.inner_text("#workers") for worker in report["workers"])
    assert f"{report['error_bound']:.1e}" in page.inner_text("#accuracy")
    assert "tolerance 1e-12" in page.inner_text("#accuracy")
    assert "hierarchical, chebyshev code, profile (3, 2)" in page.inner_text("#plan")


def test_records_display_in_a_notebook(page):
    report = made_up()
    report = replace(report, output=MARKUP, workers=(replace(report.workers[1], name=MARKUP),))
    wrong = hcmm.Verification(MARKUP, 1.0, 4, ((slice(0, 5), slice(5, 9)),))
    expected = [
        (report, [f"Wrote {MARKUP}", "1 straggled", "(slow)"]),
        (report.plan, ["200 × 200 float64"]),
        (wrong, [f"{MARKUP} is wrong in 1 of 4 tiles", "product[0:5, 5:9]"]),
        (replace(wrong, bad_tiles=()), ["is right: 4 tiles"]),
    ]
    for record, phrases in expected:
        page.set_content(record._repr_html_())
        text = " ".join(page.inner_text("body").split())
        assert [phrase for phrase in phrases if phrase not in text] == []
        assert page.locator("script, img").count() == 0


@pytest.mark.parametrize("width", [390, 600])
def test_a_narrow_screen_shows_the_straggler_and_readable_text(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.set_content(report_page(made_up()))
    assert "laggard (slow)" in page.inner_text(".stragglers")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("#timeline text").first.bounding_box()["height"] >= 10


def test_a_vast_run_gives_a_small_page_that_names_its_straggler():
    page = report_page(made_up(workers=3000, tasks=50_000, layers=12_500))
    assert len(page) < 1_500_000
    assert '<td class="text">laggard</td>' in page
    assert "of 12,500 layers" in page


def test_an_empty_product_has_a_page():
    assert "0 tasks kept" in report_page(made_up(tasks=0, layers=0))


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("", "is not a file"),
        ("missing/r.html", "cannot be written"),
        ("x" * 300, "cannot be written"),
        ("notes.html", "not an earlier report"),
        ("notes.html/r.html", "cannot be written"),
        ("out", "is the product"),
        ("out/r.html", "lies within it"),
        ("s3://bucket/r.html", "is a URL"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, monkeypatch, name, problem):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.html").write_text("mine")
    with pytest.raises(hcmm.InputError, match=problem):
        report_path(name, "out")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_refusal_comes_before_the_run(tmp_path, capsys):
    a = store(tmp_path / "a", gaussian(4, 4))
    assert multiply(a, a, tmp_path / "out", "--report", tmp_path / "missing/r.html") == 2
    assert capsys.readouterr().err.startswith("hcmm: --report")
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_an_earlier_report_is_replaced(tmp_path):
    for output in ("first.zarr", "second.zarr"):
        path = report_path(str(tmp_path / "r.html"), output)
        replace(made_up(), output=output).to_html(path)
    assert list(tmp_path.iterdir()) == [path]
    assert "second.zarr" in path.read_text()


def test_a_folder_that_vanishes_is_a_clear_error(tmp_path):
    with pytest.raises(hcmm.StorageError, match="the product is complete"):
        write_page("", tmp_path / "gone/r.html")
