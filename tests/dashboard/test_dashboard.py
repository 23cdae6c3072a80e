import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from urllib.request import urlopen

import pytest
from distributed import Client, LocalCluster
from playwright.sync_api import expect

import hcmm_dask as hcmm
from hcmm_dask.dashboard.feed import FEED, Feed, Snapshot, dashboard_links
from hcmm_dask.dashboard.page import (
    ENDED_JOBS_KEPT,
    FORGOTTEN_SECONDS,
    STALE_SECONDS,
    Board,
    board_page,
)
from hcmm_dask.lab.testing.faults import FaultyWorkers, Paced
from hcmm_dask.report.records import Progress
from tests.browser import MARKUP, browser_page
from tests.report.made_up import made_up
from tests.support import eventually, gaussian, multiply_with, store


def progress(**size):
    report = made_up(**size)
    return Progress("c.zarr", 1.0, report.tiles, 0, report.workers, report.layers)


def snapshot(job, state="running"):
    return replace(Snapshot.of(job, progress()), state=state).to_json()


def states(board):
    return [(entry.snapshot.job, entry.state) for entry in board.entries()]


def read(url):
    with urlopen(url, timeout=60) as response:
        return response.read().decode()


@pytest.fixture(scope="module")
def page():
    with browser_page() as page:
        yield page


def test_the_page_follows_a_job_with_a_straggler(page, tmp_path):
    a, gate = store(tmp_path / "a", gaussian(120, 120)), tmp_path / "gate"

    class Gated(Paced):
        """Holds the third layer back until the page has been read."""

        @contextmanager
        def around(self, step, work, checkpoint):
            while step == "multiply" and work.share.layer == 2 and not gate.exists():
                checkpoint()
                time.sleep(0.02)
            with super().around(step, work, checkpoint):
                yield

    with FaultyWorkers(2, 1, dashboard_port=0) as workers:
        workers.wait_for([workers.add_worker(MARKUP)])
        status = workers.cluster.dashboard_link
        page.goto(status.replace("/status", "/hcmm"))
        expect(page.locator("main")).to_contain_text("No job yet")
        options = {"scheme": "hierarchical", "profile": (2, 2, 2)}
        with workers.frozen(MARKUP), ThreadPoolExecutor() as pool:
            arguments = Gated(0.1), a, a, tmp_path / MARKUP, workers.client
            job = pool.submit(multiply_with, *arguments, **options)
            try:
                expect(page.locator(".running h2")).to_contain_text(MARKUP)
                layers = page.locator(".running .layers tbody tr")
                expect(layers).to_contain_text(["2 of 2", "2 of 2", "0 of 2"])
                expect(page.locator(".stragglers")).to_contain_text(f"{MARKUP} (unresponsive)")
                expect(page.locator(".workers tbody tr")).to_have_count(3)
                expect(page.locator(".workers tbody")).to_contain_text("1.00")
                expect(page.locator(".left")).to_contain_text(" s left")
                page.click("#words summary")
                expect(page.locator("#words dt").filter(has_text="stale")).to_be_visible()
            finally:
                gate.touch()
            job.result()
        expect(page.locator(".finished")).to_contain_text("6 of 6 tiles")
        assert page.locator("main script, main img").count() == 0
        assert f'href="hcmm">{page.inner_text("h1")}<' in read(status)
        assert page.inner_text("h1") in dashboard_links(workers.client)
        with (
            hcmm.persist(a, client=workers.client, redundancy=0.5) as op,
            workers.frozen("worker-0"),
        ):
            op @ gaussian(120)
            expect(page.locator(".running")).to_contain_text(
                "1 product of 2 tiles in all: 1 decoded"
            )
            expect(page.locator(".running .stragglers")).to_contain_text("worker-0")


@pytest.fixture(scope="module")
def prefixed():
    with LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"http_prefix": "/team/dask", "preload": ["hcmm_dask.dashboard"]},
    ) as cluster:
        yield cluster, f"http://127.0.0.1:{cluster.scheduler.http_server.port}/team/dask/hcmm"


def test_a_job_is_seen_to_stop_behind_a_prefix_though_its_client_closes_at_once(prefixed):
    cluster, url = prefixed

    def interrupted():
        with Client(cluster, set_as_default=False) as client, Feed(client) as feed:
            feed.publish(progress())
            eventually(lambda: 'class="job running"' in read(url))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    eventually(lambda: 'class="job stopped"' in read(url))


def test_updates_keep_the_focus_and_say_when_a_selection_pauses_them(page, prefixed):
    cluster, url = prefixed
    receive = cluster.scheduler.stream_handlers[FEED]

    def publish(job):
        cluster.loop.add_callback(receive, snapshot(job, "finished"))

    publish("first")
    page.goto(url)
    page.focus("#first summary")
    publish("second")
    expect(page.locator("#second")).to_be_attached()
    expect(page.locator("#first summary")).to_be_focused()

    page.evaluate("getSelection().selectAllChildren(document.querySelector('main h2'))")
    publish("third")
    expect(page.get_by_role("status")).to_have_text("Paused while text is selected.")
    assert "c.zarr" in page.evaluate("getSelection().toString()")
    page.evaluate("getSelection().removeAllRanges()")
    expect(page.locator("#third")).to_be_attached()
    expect(page.get_by_role("status")).to_be_empty()


@pytest.mark.parametrize("width", [390, 600])
def test_the_troubles_are_on_a_narrow_screen(page, width):
    board = Board()
    board.receive(snapshot("job").replace('"slow"', '"unresponsive"'))
    page.goto("about:blank")
    page.set_viewport_size({"width": width, "height": 800})
    page.set_content(board_page(board))
    card = page.locator(".job").bounding_box()
    trouble = page.locator(".workers .bad td").last.bounding_box()
    assert trouble["x"] + trouble["width"] <= card["x"] + card["width"] <= width


def test_a_scheduler_without_the_page_hears_nothing(workers, caplog):
    scheduler = workers.cluster.scheduler
    with caplog.at_level(logging.WARNING), Feed(workers.client) as feed:
        feed.publish(progress())
        eventually(lambda: not feed.wanted)
    # An unknown message would have made the scheduler drop the client before this one.
    assert workers.client.submit(abs, -1).result(timeout=60) == 1
    assert FEED not in scheduler.task_metadata
    assert FEED not in caplog.text


def test_a_silent_job_goes_stale_and_then_disappears():
    now = 0
    board = Board(lambda: now)
    board.receive(snapshot("dead"))
    now = STALE_SECONDS + 1
    board.receive(snapshot("alive"))
    assert states(board) == [("dead", "stale"), ("alive", "running")]
    assert "silent for 16.0 s" in board_page(board)
    now = FORGOTTEN_SECONDS + 1
    board.receive(snapshot("alive"))
    assert states(board) == [("alive", "running")]


def test_only_the_last_few_finished_jobs_are_kept():
    board = Board(iter(range(100)).__next__)
    for number in range(8):
        board.receive(snapshot(str(number), "finished"))
    assert [job for job, _ in states(board)] == list("76543210")[:ENDED_JOBS_KEPT]


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"workers": [], "layers": []}'])
def test_an_unreadable_snapshot_is_dropped(text):
    board = Board()
    board.receive(text)
    assert board.entries() == []


def test_a_vast_job_is_cut_down_to_what_matters():
    vast = progress(workers=5000, layers=20_000)
    layers = list(vast.layers)
    layers[12_344] = replace(layers[12_344], shares=1, done=False)
    text = Snapshot.of("vast", replace(vast, layers=tuple(layers))).to_json()
    assert len(text) < 10_000
    board = Board()
    board.receive(text)
    page = board_page(board)
    assert "laggard (slow)" in page
    assert "<td>12,345</td>" in page
