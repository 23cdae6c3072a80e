"""What commit cc5a6ce stored still opens, and what it offered is still there."""

import importlib
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hcmm_dask as hcmm
from hcmm_dask.options import parse_options
from hcmm_dask.product.multiplication import Multiplication
from tests.released.write_cc5a6ce import OPTIONS, A, B, operands
from tests.support import load


@pytest.fixture(autouse=True)
def _in_the_archive(enter_archive):
    enter_archive("cc5a6ce")


def test_a_product_opens_and_is_up_to_date(client):
    assert Multiplication(*operands(), "product.zarr", parse_options(OPTIONS)).is_up_to_date()
    assert hcmm.verify(A, B, "product.zarr", client=client).ok
    np.testing.assert_allclose(hcmm.matmul("product.zarr", B.T, client=client)[...], A @ B @ B.T)


def test_unfinished_work_resumes(client):
    report = hcmm.multiply(*operands(), "unfinished.zarr", client=client, **OPTIONS)
    assert report.tiles_resumed == report.tiles == 4
    np.testing.assert_array_equal(load("unfinished.zarr"), A @ B)


def test_a_report_is_a_history_and_unpickles():
    stored = json.loads(Path("report.json").read_text())
    report = pickle.loads(Path("report.pickle").read_bytes())
    speeds = {one["name"]: 1 / one["speed"] for one in stored["workers"] if one["speed"]}
    for history in ("report.json", report):
        assert parse_options({"history": history}).history.slowness == speeds != {}
    assert "4 tiles" in str(report)


def test_released_modules_are_where_they_were():
    names = {"hcmm_dask.dashboard": "dask_setup", "hcmm_dask.lab.soak": "soak"}
    for module, name in names.items():
        assert callable(getattr(importlib.import_module(module), name))


def test_multiplying_does_not_load_the_lab():
    script = """if True:
        import sys
        from hcmm_dask.cli import hcmm
        hcmm.main(["multiply", "--help"], standalone_mode=False)
        sys.exit(any(name.startswith("hcmm_dask.lab") for name in sys.modules))
    """
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
