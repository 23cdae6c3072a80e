from datetime import UTC, datetime
from pathlib import Path

import fsspec
import pytest

from hcmm_dask import InputError
from hcmm_dask.options import parse_options
from hcmm_flows.jobs import Job, list_products

DATE = datetime(2026, 3, 1, 2, tzinfo=UTC)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def touch(*paths):
    for path in map(Path, paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()


def listed(a="", b="b.npy", out="{name}.zarr", jobs=(), **options):
    jobs = [Job(**job) for job in jobs]
    return list_products(a, jobs, b=b, out=out, date=DATE, options=parse_options(options))


def paths(products):
    return [(product.a, product.b, product.out) for product in products]


def test_a_pattern_is_expanded_with_date_name_and_variable():
    touch("2026-03-01/v1.2.nc", "2026-03-01/é {x}.nc", "2026-03-01/notes", "2026-03-02/late.nc")
    assert paths(listed("{date}/*.nc#tas", "{date:%Y/%m}.npy", "{date}-{name}.zarr")) == [
        ("2026-03-01/v1.2.nc#tas", "2026/03.npy", "2026-03-01-v1.2.zarr"),
        ("2026-03-01/é {x}.nc#tas", "2026/03.npy", "2026-03-01-é {x}.zarr"),
    ]


def test_a_mark_in_a_name_is_not_a_variable():
    touch("run#1/x#2.npy")
    assert paths(listed("run#1/*.npy")) == [("run#1/x#2.npy", "b.npy", "x#2.zarr")]


def test_a_pattern_may_be_a_url(tmp_path):
    memory = fsspec.filesystem("memory")
    memory.pipe(f"/{tmp_path.name}/x.npy", b"")
    try:
        (product,) = listed(f"memory://{tmp_path.name}/*.npy")
        assert fsspec.core.url_to_fs(product.a) == (memory, f"/{tmp_path.name}/x.npy")
    finally:
        memory.rm(f"/{tmp_path.name}", recursive=True)


def test_a_batch_does_not_feed_on_its_own_products():
    touch("x.zarr", "x-out.zarr", "x-out-out.zarr.hcmm-partial")
    assert paths(listed("*.zarr*", out="{name}-out.zarr")) == [("x.zarr", "b.npy", "x-out.zarr")]


def test_a_job_overrides_the_batch():
    jobs = [{"a": "x.npy"}, {"a": "y.npy", "b": "c.npy", "out": "z", "skipna": False, "dim": "t"}]
    first, second = products = listed(jobs=jobs, skipna=True, scheme="uncoded")
    assert paths(products) == [("x.npy", "b.npy", "x.zarr"), ("y.npy", "c.npy", "z")]
    assert (first.options.skipna, first.options.dim) == (True, None)
    assert (second.options.skipna, second.options.dim) == (False, ("t",))
    assert second.options.scheme == "uncoded"


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({}, "the batch is empty"),
        ({"a": "{date}/*.npy"}, r"nothing matches 2026-03-01/\*\.npy"),
        ({"a": "*/x.npy", "out": "c.zarr"}, r"put \{name\} in out"),
        ({"a": "*/x.npy"}, r"2 jobs would write .*x\.zarr"),
        ({"a": "*/x.npy", "b": ""}, r"1/x\.npy has no b"),
        ({"jobs": [{"a": "s3://me:hunter22@bucket/x"}], "out": ""}, "^s3://bucket/x has no out"),
    ],
)
def test_a_batch_that_makes_no_sense_is_refused_whole(parameters, message):
    touch("1/x.npy", "2/x.npy")
    with pytest.raises(InputError, match=message):
        listed(**parameters)


def test_a_job_takes_paths_and_pasted_text():
    pasted = {"a": " y.npy\n", "b": "\t", "out": "z.zarr ", "dim": ["t "], "dtype": ""}
    jobs = [{"a": Path("x.npy"), "b": Path("c.npy"), "out": Path("kept ")}, pasted]
    products = listed(jobs=jobs, dtype="float32")
    assert paths(products) == [("x.npy", "c.npy", "kept "), ("y.npy", "b.npy", "z.zarr")]
    assert (products[1].options.dim, products[1].options.dtype) == (("t",), "float32")


def test_a_match_keeps_the_spaces_in_its_name():
    touch(" x.nc")
    assert paths(listed("*.nc#tas")) == [(" x.nc#tas", "b.npy", " x.zarr")]
