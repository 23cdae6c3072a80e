"""A run takes the memory and moves the bytes that its plan predicts."""

import sys
from pathlib import Path

import dask.array
import pytest
import scipy.sparse
from distributed import futures_of

import hcmm_dask as hcmm
from hcmm_dask.cluster.local import LocalWorkers
from tests.support import assert_within_tolerance, gaussian, load, repeats, store

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")


def peak_bytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


@pytest.mark.parametrize(
    ("shape", "options", "limit"),
    [
        ((3072, 2048, 3072), {}, 300 * 2**20),
        *repeats(
            ((3072, 2048, 3072), {}, 2**31),
            ((300, 100_000, 200), {}, 2**31),
            (
                (3072, 1024, 3072),
                {"scheme": "hierarchical", "code": "chebyshev", "profile": (2, 1)},
                2**29,
            ),
        ),
    ],
)
def test_memory_and_traffic_are_as_planned(tmp_path, shape, options, limit):
    m, k, n = shape
    a = store(tmp_path / "a", gaussian(m, k), (min(m, 512), 1024), compressors=None)
    b = store(tmp_path / "b", gaussian(k, n), (1024, min(n, 512)), compressors=None)
    with LocalWorkers(2, 1, memory_limit=limit) as workers:
        plan = hcmm.plan(a, b, client=workers.client, **options)
        report = hcmm.multiply(a, b, tmp_path / "c", client=workers.client, **options)
        peak = max(map(peak_bytes, workers.processes.values()))
    assert report.plan == plan
    assert 0.4 * plan.peak_memory < peak <= plan.peak_memory < 0.7 * limit
    assert 0.6 * plan.bytes_read < report.bytes_read <= 1.25 * plan.bytes_read
    assert report.bytes_written == pytest.approx(plan.bytes_written, rel=0.05)


@pytest.mark.parametrize("chunks", [(100, 3000), pytest.param((500, 500), marks=pytest.mark.long)])
def test_the_threads_of_a_worker_decompress_a_chunk_once(tmp_path, chunks):
    x = gaussian(3000, 3000).astype("f4")
    path = store(tmp_path / "x", x, chunks)
    with LocalWorkers(1, 4, memory_limit=2**32) as workers:
        report = hcmm.multiply(path, path, tmp_path / "c", transpose_a=True, client=workers.client)
        peak = max(map(peak_bytes, workers.processes.values()))
    assert report.tiles >= 4
    assert report.bytes_read == report.plan.bytes_read == x.nbytes
    assert peak <= report.plan.peak_memory
    assert_within_tolerance(load(tmp_path / "c"), x.T, x, 1e-4)


def _sparse(path, rows):
    matrix = scipy.sparse.random_array((rows, 20_000), density=0.002, format="csr", rng=0)
    scipy.sparse.save_npz(path := path.with_suffix(".npz"), matrix, compressed=False)
    return path


def _dense(*shape):
    return lambda path, rows: store(
        path, gaussian(rows, *shape).astype("f4"), (250, *shape), compressors=None
    )


WHOLE_JOBS = {
    "correlation": (_dense(1500), 3000, (1500, 500), {"measure": "correlation"}),
    "gaps": (_dense(100), 3000, (100, 500), {"measure": "correlation", "skipna": True}),
    "neighbours": (_dense(64), 5000, (64, 20_000), {"measure": "cosine", "top_k": 10}),
    "stack": (_dense(32, 32), 4000, None, {}),
    "sparse": (_sparse, 10_000, (20_000, 200), {}),
    "chunks": (_dense(64), 3000, (64, 2000), {"chunks": (10, -1), "compress": True}),
}


@pytest.mark.parametrize(
    "job", ["correlation", "stack", *repeats("gaps", "neighbours", "sparse", "chunks")]
)
def test_a_whole_job_is_as_planned_and_takes_no_more_memory_for_more_rows(tmp_path, job):
    write, rows, shape, options = WHOLE_JOBS[job]
    limit, peaks = (360 if job == "sparse" else 330) * 2**20, []  # SciPy needs room too
    with LocalWorkers(1, 1, memory_limit=limit) as workers:
        for size in (rows, 10 * rows):
            a = write(tmp_path / f"a{size}", size)
            b = (
                store(tmp_path / f"b{size}", gaussian(*shape).astype("f4"), compressors=None)
                if shape
                else a
            )
            report = hcmm.multiply(a, b, tmp_path / f"c{size}", client=workers.client, **options)
            plan = report.plan
            peaks.append(peak_bytes(workers.processes["worker-0"]))
            assert 0.4 * plan.peak_memory < peaks[-1] <= plan.peak_memory < 0.7 * limit
            assert report.bytes_read == pytest.approx(plan.bytes_read, rel=0.3)
            assert report.bytes_written == pytest.approx(plan.bytes_written, rel=0.2)
    assert peaks[1] < 1.15 * peaks[0]


@pytest.mark.parametrize("job", ["projection", *repeats("gram")])
def test_arrays_in_memory_take_what_the_plan_says_at_ten_times_the_rows(job):
    with LocalWorkers(2, 1, memory_limit=2**31) as workers, workers.client.as_current():
        for rows in (20_000, 200_000):
            x = dask.array.random.default_rng(0).standard_normal((rows, 400), chunks=(5000, -1))
            operands = (x, gaussian(400, 100)) if job == "projection" else (x.T, x)
            plan = hcmm.plan(*operands)
            assert futures_of(hcmm.matmul(*operands))
            peak = max(map(peak_bytes, workers.processes.values()))
            assert plan.cluster_bytes >= x.nbytes + plan.result_bytes
            assert 0.4 * plan.peak_memory < peak <= plan.peak_memory
    assert peak > 0.5 * plan.peak_memory  # the plan allows for taking over another worker's tiles
