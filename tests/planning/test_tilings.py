import math
from dataclasses import replace

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import hcmm_dask as hcmm
from hcmm_dask.numerics.precision import choose_precision
from hcmm_dask.ops.dot import Dot
from hcmm_dask.planning.axis import Axis
from hcmm_dask.planning.planner import Strategy, make_plan
from hcmm_dask.planning.problem import Destination, Problem, Resources, StoredLayout
from hcmm_dask.planning.tiling import Tiling
from tests.worker.examples import for_examples


def problem(m, k, n, chunk=512, symmetric=False):
    def stored(size):
        outer, inner = (min(chunk, size),), (min(chunk, k),)
        return StoredLayout((size,), outer, inner, outer, inner, 8)

    f8 = np.dtype("f8")
    precision = choose_precision(f8, f8, dtype=None, tolerance=None, always_decoded=False)
    return Problem(stored(m), stored(n), (k,), precision, symmetric, operation=Dot())


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(1, 5)), max_size=3), st.data())
def test_an_axis_numbers_every_position_once(edges, data):
    shape = tuple(size for size, _ in edges)
    axis = Axis(shape, tuple(map(min, edges)))
    grid = np.arange(axis.size).reshape(shape)
    order = np.concatenate([grid[axis.box(block)].ravel() for block in range(axis.count)])
    assert sorted(order) == list(range(axis.size))
    start = data.draw(st.integers(0, axis.size))
    stop = data.draw(st.integers(start, axis.size))
    found = [value for box in axis.boxes(range(start, stop)) for value in grid[box].ravel()]
    assert found == order[start:stop].tolist()


sizes = st.integers(1, 40) | st.integers(1, 20_000)


@for_examples(
    120,
    sizes,
    sizes | st.just(10**6),
    sizes,
    st.integers(1, 40),
    st.booleans(),
    st.sampled_from(["adaptive", "hierarchical", "sum-rate"]),
)
def test_layers_cover_every_cell_of_every_part_once(m, k, n, lanes, symmetric, scheme):
    case = problem(m, k, m if symmetric else n, symmetric=symmetric)
    resources = Resources(lanes, lanes, memory_per_lane=200 * 2**20)
    execution = make_plan(case, resources, Strategy(scheme))
    tiling = execution.tiling
    covered = np.zeros((len(tiling.parts), tiling.rows.count, tiling.columns.count), int)
    for layer in tiling.layers:
        for region in (
            [layer.region] if tiling.gathered else map(layer.tile, range(layer.grid.tiles))
        ):
            rows, columns = tiling.rows.blocks(region.rows), tiling.columns.blocks(region.columns)
            assert region == (
                tiling.rows.span(rows.start, rows.stop),
                tiling.columns.span(columns.start, columns.stop),
            )
            covered[layer.part, rows.start : rows.stop, columns.start : columns.stop] += 1
    upper = np.triu_indices(tiling.rows.count)
    assert ((covered[:, *upper] if tiling.symmetric else covered) == 1).all()
    assert sum(map(len, tiling.parts)) == k
    assert execution.memory_per_lane <= resources.memory_per_lane
    assert Tiling.from_json(tiling.to_json()) == tiling


def test_little_padding_is_uploaded():
    case = problem(10_000, 384, 10_000, 1024, symmetric=True)
    case = replace(case, destination=Destination(remote=True))
    execution = make_plan(case, Resources(2, 2), Strategy())
    assert execution.disk_bytes == 8 * case.entries


@pytest.mark.parametrize("workers", [1, 2, 4])
def test_a_worker_decodes_a_small_operand_once_for_all_its_threads(workers):
    case = problem(16_384, 512, 16_384, symmetric=True)
    reading = make_plan(case, Resources(workers, 4 * workers, 4), Strategy()).reuse
    assert reading.cache_bytes == 8 * 16_384 * 512
    assert reading.bytes_read <= workers * reading.cache_bytes


def test_no_cache_is_planned_for_chunks_that_are_read_once():
    assert not make_plan(problem(64, 10**6, 64), Resources(2, 2), Strategy()).reuse.cache_bytes


def test_the_papers_strips_with_leftover_columns():
    strategy = Strategy("hierarchical", profile=(8, 4, 3, 1))
    layers = make_plan(problem(1013, 701, 907), Resources(10, 10), strategy).tiling.layers
    assert [layer.region.shape for layer in layers] == [
        (1013, 456),
        (1013, 228),
        (1013, 171),
        (1013, 52),
    ]


def test_a_symmetric_product_computes_about_half():
    tiling = make_plan(
        problem(20_000, 384, 20_000, symmetric=True), Resources(8, 8), Strategy()
    ).tiling
    assert sum(math.prod(layer.region.shape) for layer in tiling.layers) < 0.6 * 20_000**2


@pytest.fixture
def empty(tmp_path):
    def create(shape, chunks=(1000, 1000), dtype="f8"):
        path = tmp_path / "x".join(map(str, shape))
        zarr.create_array(path, shape=shape, chunks=chunks, dtype=dtype, overwrite=True)
        return path

    return create


def test_a_thin_product_reads_a_once(empty):
    plan = hcmm.plan(
        empty((24_000, 30_000), dtype="f2"), empty((30_000, 25), dtype="f4"), workers=8
    )
    assert plan.bytes_read < 1.1 * 24_000 * 30_000 * 2


@pytest.mark.parametrize(
    "shape", [(30_720, 3072, 3072), (3072, 30_720, 3072), (3072, 3072, 30_720)]
)
def test_ten_times_the_work_takes_no_more_memory(tmp_path, shape):
    def peak(m, k, n):
        for name, own in (("a", (m, k)), ("b", (k, n))):
            settings = {"chunks": (1024, 1024), "compressors": None, "overwrite": True}
            zarr.create_array(tmp_path / name, shape=own, dtype="f8", **settings)
        return hcmm.plan(tmp_path / "a", tmp_path / "b", workers=2).peak_memory

    assert peak(*shape) <= 1.2 * peak(3072, 3072, 3072)


def test_a_long_sum_is_split_over_every_worker(empty):
    x = empty((400_000, 1024), (10_000, 256), "i1")
    plan = hcmm.plan(x, x, transpose_a=True, workers=8)
    assert plan.inner_parts >= 8
    assert plan.bytes_read <= 1.5 * 400_000 * 1024


def test_eight_terabytes_are_planned_from_metadata(empty, tmp_path):
    x = empty((1_000_000, 1000))
    plan = hcmm.plan(x, x, transpose_b=True, workers=100)
    assert "8 TB" in str(plan)
    assert plan.peak_memory < 1e9
    assert [path.name for path in tmp_path.rglob("*")] == [x.name, "zarr.json"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "hierarchical", "profile": (17, 2)}, "needs 17 shares.*16 worker threads"),
        ({"scheme": "sum-rate", "profile": (17, 16)}, "needs 33 shares.*only 32"),
        ({"scheme": "polynomial", "profile": (4, 2)}, r"pass profile=\(4,\)"),
        ({"profile": (2, 4)}, r"rises.*use \(4, 2\)"),
        ({"profile": "4,none"}, "whole numbers"),
        ({"profile": (4, 0)}, "at least 1"),
        (
            {"scheme": "polynomial", "code": "monomial", "profile": 10},
            r"condition number is \d.*khatri-rao",
        ),
        ({"scheme": "fastest"}, "choose from adaptive"),
        ({"transpose": True}, "did you mean transpose_"),
        ({"timeout": 0}, "above 0"),
        ({"tolerance": float("nan")}, "above 0 and below 1"),
        ({"overwrite": "no"}, "True or False"),
        ({"dtype": "float63"}, "NumPy dtype"),
        ({"history": "no-such-report.json"}, "cannot be read"),
    ],
)
def test_impossible_options_are_refused(empty, options, message):
    with pytest.raises(hcmm.InputError, match=message):
        hcmm.plan(empty((500, 500)), empty((500, 500)), workers=16, **options)


def test_sizes_beyond_the_limits_are_refused(empty):
    x = empty((10**7, 10))
    with pytest.raises(hcmm.InputError, match="100,000,000,000,000 entries, and the limit is"):
        hcmm.plan(x, x, transpose_b=True, workers=4)


def test_losses_and_history_shape_the_profile(empty):
    x = empty((8000, 8000))

    def profile(speeds, **options):
        workers = [{"name": n, "speed": speed, "trouble": None} for n, speed in enumerate(speeds)]
        history = {"format": 1, "workers": workers}
        return hcmm.plan(
            x, x, workers=16, scheme="hierarchical", history=history, **options
        ).profile

    assert max(profile([1] * 16, losses=0)) == 16
    assert max(profile([1] * 16, losses=5)) == 11
    assert max(profile([1] * 8 + [0.01] * 8, losses=0)) <= 8
