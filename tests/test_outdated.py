"""`multiply(overwrite="outdated")` replaces its output when something changed, and only then."""

from pathlib import Path

import dask.array
import numpy as np
import pytest

import hcmm_dask as hcmm
from tests.support import assert_within_tolerance, gaussian, load, store

A, B = gaussian(60, 50), gaussian(50, 40)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refresh(a, **options):
    return hcmm.multiply(a, B, "c.zarr", overwrite="outdated", **options)


def test_a_pattern_that_gains_loses_or_changes_a_file_is_redone():
    def assert_redone_once(a):
        assert [refresh("day*.npy").up_to_date for _ in range(2)] == [False, True]
        assert_within_tolerance(load("c.zarr"), a, B)

    np.save("day1.npy", A[:30])
    assert_redone_once(A[:30])
    np.save("day2.npy", A[30:])
    assert_redone_once(A)
    Path("day1.npy").unlink()
    assert_redone_once(A[30:])
    np.save("day2.npy", A[:7])
    assert_redone_once(A[:7])


def test_an_option_counts_only_if_it_can_change_the_result():
    refresh(A)
    assert refresh(A.copy(), timeout=5, workers=3, client="not needed").up_to_date
    assert not refresh(A, skipna=True).up_to_date
    assert not refresh(2 * A, skipna=True).up_to_date
    assert_within_tolerance(load("c.zarr"), 2 * A, B)


def test_a_dask_graph_is_always_computed_since_it_may_read_anything(client):
    lazy = dask.array.from_array(A) + 1
    assert [refresh(lazy, client=client).up_to_date for _ in range(2)] == [False, False]


def test_the_report_of_an_up_to_date_product_counts_no_work():
    made = refresh(A)
    stored = {path: path.stat().st_mtime_ns for path in Path().rglob("*")}
    kept = refresh(A)
    assert {path: path.stat().st_mtime_ns for path in Path().rglob("*")} == stored
    assert (kept.output, kept.inputs, kept.release) == (made.output, made.inputs, made.release)
    assert "" < kept.created <= made.created
    assert (kept.plan.shape, kept.plan.dtype) == ((60, 40), "float64")
    assert (kept.tiles, kept.bytes_read, kept.bytes_written, kept.workers) == (0, 0, 0, ())
    for text in (str(kept), kept.to_html(), kept._repr_html_()):
        assert "up to date" in text
        assert "Wrote" not in text
    assert not refresh(-A, history=kept).up_to_date


def test_what_is_not_ours_is_never_replaced():
    store("c.zarr", A)
    with pytest.raises(hcmm.InputError, match="never replaced"):
        refresh(A)
    np.testing.assert_array_equal(np.asarray(dask.array.from_zarr("c.zarr")), A)


def test_any_other_word_is_refused():
    with pytest.raises(hcmm.InputError, match="give True or False, or 'outdated'"):
        hcmm.multiply(A, B, "c.zarr", overwrite="stale")
