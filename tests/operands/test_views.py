"""A lazy array is read in place only if that gives just what it would have given."""

import dask.array
import numpy as np
import pytest
import xarray
import zarr

from hcmm_dask.operands.arrays import Inputs
from hcmm_dask.operands.request import Request
from hcmm_dask.operands.temporary.given import ArraySource
from hcmm_dask.options import Options
from tests.sources.formats import PACKED, dataset, sample_matrix
from tests.sources.reading import read
from tests.sources.repeats import quick_only

MATRIX = sample_matrix(20, 20)
MATRIX[3, 4] = np.nan

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata|The specified chunks|Without dim"
)


def taken(array):
    """Whether it is read in place, and its source."""
    inputs = Inputs(Options(), "plan")
    source = inputs.take(array).source
    return not inputs.arrays, source


@pytest.fixture(params=quick_only(["zarr", "netcdf4", "h5netcdf", "scipy"], 0, 1))
def opener(request, tmp_path):
    data, engine, path = dataset(MATRIX), request.param, tmp_path / "data"
    if engine == "zarr":
        data.to_zarr(path, encoding={"matrix": PACKED})
    else:
        data.to_netcdf(path, engine=engine, encoding={"matrix": PACKED})
    opened = []

    def open_matrix(**options):
        opened.append(xarray.open_dataset(path, engine=engine, **options))
        return opened[-1]["matrix"]

    yield open_matrix
    for one in opened:
        one.close()


def test_a_plain_view_is_decoded_as_xarray_was_told_to(opener):
    views = opener(), opener(chunks=7), opener(chunks=7).T, opener(mask_and_scale=False)
    for view in views:
        in_place, source = taken(view)
        assert in_place
        assert source.dtype == view.dtype
        np.testing.assert_array_equal(read(source), view.values)


def test_a_changed_view_is_not_read_in_place(opener):
    assigned, chunked, loaded = opener(), opener(chunks=7), opener().load()
    for view in (assigned, chunked, loaded):
        view[0, 0] = 5
    backwards = {"row": slice(None, None, -1)}
    sliced = opener().isel(backwards), opener().isel(backwards).chunk(7), opener(chunks=7)[::-1]
    for view in (assigned, assigned.chunk(7), chunked, loaded, *sliced, opener(chunks=7) * 2):
        assert isinstance(taken(view)[1], ArraySource)
    assert not taken(opener().T)[0]


def test_dask_sees_a_zarr_array_without_its_attributes(tmp_path):
    stored = zarr.create_array(tmp_path / "a", data=MATRIX, attributes={"scale_factor": 2.0})
    view = dask.array.from_zarr(stored, chunks=7)
    in_place, source = taken(view)
    assert in_place
    np.testing.assert_array_equal(read(source), MATRIX)
    doubled = dask.array.from_array(stored, getitem=lambda array, box, *_, **__: 2 * array[box])
    assert not taken(doubled)[0]


def test_a_changed_value_or_label_changes_the_fingerprint():
    def fingerprint(array):
        operand = Inputs(Options(), "multiply").take(array)
        return Request.open(operand, operand, Options()).fingerprint()

    array = dataset(MATRIX)["matrix"]
    assert fingerprint(array) == fingerprint(array.copy(deep=True))
    units = array.assign_coords(row=array.row.assign_attrs(units="m"))
    changed = array + 1, array.assign_coords(row=array.row + 1), array.rename(row="line"), units
    assert len({fingerprint(one) for one in (array, *changed)}) == 5
