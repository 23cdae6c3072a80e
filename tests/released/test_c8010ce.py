"""What commit c8010ce stored still opens, resumes and counts as up to date."""

import json
import pickle
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import hcmm_dask as hcmm
from hcmm_dask.cli import hcmm as command
from hcmm_dask.options import parse_options
from tests.released.write_c8010ce import FIELD, PRODUCTS, SVD_OPERAND, SVD_RANK
from tests.support import load

pytestmark = pytest.mark.long
each_product = pytest.mark.parametrize(("name", "product"), PRODUCTS.items(), ids=PRODUCTS)


@pytest.fixture(autouse=True)
def _in_the_archive(enter_archive):
    enter_archive("c8010ce")


@contextmanager
def untouched(group):
    """Assert that a block does not write this group again, which would change its date."""
    before = Path(group, "zarr.json").read_bytes()
    yield
    assert Path(group, "zarr.json").read_bytes() == before


@each_product
def test_an_unfinished_product_resumes(client, name, product):
    out = f"unfinished-{name}.zarr"
    report = hcmm.multiply(*product.operands, out, client=client, **product.options)
    assert 0 < report.tiles_resumed < report.tiles
    assert (report.plan.inner_parts > 1) == (name == "split-sum")
    np.testing.assert_allclose(load(out), product.expected, atol=1e-10)
    ours, earlier = (xr.load_dataset(one, engine="zarr") for one in (out, f"{name}.zarr"))
    xr.testing.assert_allclose(ours, earlier, atol=1e-10)


@each_product
def test_a_product_is_up_to_date_and_verifies(client, name, product):
    out = f"{name}.zarr"
    with untouched(out):
        hcmm.multiply(
            *product.operands, out, client=client, overwrite="outdated", **product.options
        )
    assert hcmm.verify(*product.operands, out, client=client, **product.options).ok


@pytest.mark.parametrize("name", [*PRODUCTS, "svd"])
def test_a_pickled_report_says_all_that_it_said(name):
    stored = json.loads(Path(f"{name}.json").read_text())
    report = pickle.loads(Path(f"{name}.pickle").read_bytes())
    assert_contains(json.loads(json.dumps(report.to_dict())), stored)
    assert f"{name}.zarr" in str(report)
    assert name == "svd" or f"{name}.zarr" in report.to_html()


def assert_contains(now, earlier):
    """Later releases may add fields at any depth, but keep those that there were."""
    if isinstance(earlier, dict):
        for key, value in earlier.items():
            assert_contains(now[key], value)
    elif isinstance(earlier, list):
        for pair in zip(now, earlier, strict=True):
            assert_contains(*pair)
    else:
        assert now == earlier


def test_a_report_is_a_history():
    stored = json.loads(Path("split-sum.json").read_text())
    speeds = {one["name"]: 1 / one["speed"] for one in stored["workers"] if one["speed"]}
    for history in ("split-sum.json", pickle.loads(Path("split-sum.pickle").read_bytes())):
        assert parse_options({"history": history}).history.slowness == speeds != {}


def test_an_svd_group_is_up_to_date_and_serves_as_an_operand(client):
    flags = f"--rank {SVD_RANK} --dim time --center --overwrite outdated".split()
    with untouched("svd.zarr"):
        result = CliRunner().invoke(command, ["svd", SVD_OPERAND, "svd.zarr", *flags])
    assert result.exit_code == 0, result.output
    centred = (FIELD - FIELD.mean("time")).values.reshape(len(FIELD), -1)
    u, s, _ = np.linalg.svd(centred)
    scores = hcmm.matmul(
        FIELD - FIELD.mean("time"), "svd.zarr#vt", dim=["lat", "lon"], client=client
    )
    np.testing.assert_allclose(abs(scores), abs(u * s)[:, :SVD_RANK], atol=1e-3)
