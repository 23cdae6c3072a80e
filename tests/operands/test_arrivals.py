"""An operand means the same whichever way it arrives, and its labels are all of its indexes."""

import dask.dataframe
import h5netcdf
import h5py
import icechunk
import numpy as np
import obstore
import pandas
import pytest
import xarray
import zarr

import hcmm_dask as hcmm
from hcmm_dask.operands.contraction import contract
from tests.sources.reading import evaluate, labelled, refusal

PACKED = xarray.Dataset(
    {"x": (("r", "k"), np.int16([[100, 200], [-9999, 400]]), {"scale_factor": 0.01})},
    {"r": [5, 6], "k": ["a", "b"]},
)
PACKED["x"].attrs["_FillValue"] = -9999


def icechunk_store(folder):
    storage = icechunk.local_filesystem_storage(str(folder))
    return icechunk.Repository.create(storage).writable_session("main").store


STORES = {
    "memory": lambda folder: zarr.storage.MemoryStore(),
    "obstore": lambda folder: zarr.storage.ObjectStore(obstore.store.LocalStore(folder)),
    "icechunk": icechunk_store,
    "local": zarr.storage.LocalStore,
}


def assert_decoded_and_aligned(operand, client):
    weights = xarray.DataArray([1, 10], {"k": ["b", "a"]})
    product = hcmm.matmul(operand, weights, dim="k", skipna=True, client=client)
    np.testing.assert_allclose(product, [12, 4])
    assert product["r"].values.tolist() == [5, 6]


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
def test_a_zarr_array_on_any_store_is_decoded_and_labelled(client, tmp_path, store):
    PACKED.to_zarr(store := store(tmp_path), consolidated=False)
    array = zarr.open_array(store, path="x")
    np.testing.assert_allclose(hcmm.matmul(array, np.ones(2), skipna=True, client=client), [3, 4])
    assert_decoded_and_aligned(array, client)


@pytest.mark.parametrize("library", [h5py, h5netcdf])
def test_an_open_hdf5_dataset_is_decoded_and_labelled(client, tmp_path, library):
    PACKED.to_netcdf(tmp_path / "a.nc")
    with library.File(tmp_path / "a.nc", "r") as file:
        assert_decoded_and_aligned(file["x"], client)


def vector(values, *indexes, **labels):
    array = xarray.DataArray(values, {name: ("k", own) for name, own in labels.items()}, "k")
    for index in indexes:
        array = array.set_xindex(index)
    return array


def dot(a, b):
    a, b = labelled(a), labelled(b)
    return evaluate(contract(a, b, dim=("k",), transpose_a=False, transpose_b=False))


NAMED = vector([1, 10], "name", name=["a", "b"])
STACKED = vector([1, 10], ["p", "q"], p=[0, 1], q=["a", "b"])


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        (NAMED, vector([1, 0], "name", name=["b", "a"]), 10),
        (NAMED, vector([1, 0], name=["b", "a"]), 10),
        (NAMED, vector([1, 0], k=["b", "a"]), 10),
        (NAMED, vector([1, 0], k=[1, 0]), 1),
        (vector([1, 10], name=["a", "b"]), vector([1, 0], name=["b", "a"]), 1),
        (STACKED, vector([1, 0], ["p", "q"], p=[1.0, 0.0], q=["b", "a"]), 10),
        (STACKED, vector([1, 0], ["q", "p"], p=[1, 0], q=["b", "a"]), 10),
        (STACKED, vector([1, 0], ["u", "v"], u=[1, 0], v=["b", "a"]), 10),
        (
            vector([1, 10], ["p", "q"], p=[0, np.nan], q=["a", "b"]),
            vector([1, 0], ["p", "q"], p=[np.nan, 0], q=["b", "a"]),
            10,
        ),
        (
            vector([1, 10], k=np.array([0, "z"], object)),
            vector([1, 0], k=np.array(["z", 0.0], object)),
            10,
        ),
    ],
)
def test_every_index_aligns_by_value(a, b, expected):
    assert dot(a, b) == expected


def test_indexes_that_contradict_each_other_are_refused():
    a = vector([1, 10], "name", k=[0, 1], name=["a", "b"])
    b = vector([1, 0], "name", k=[0, 1], name=["b", "a"])
    assert "2 only in A ((0, 'a'), (1, 'b'))" in refusal(dot, a, b)


def test_an_index_of_another_name_is_aligned_checked_warned_of_and_kept(client, tmp_path):
    b = vector([1, 0], "name", name=["b", "a"])
    hcmm.multiply(NAMED, b, tmp_path / "c", dim="k", client=client)
    assert xarray.open_zarr(tmp_path / "c")["product"] == 10
    assert hcmm.verify(NAMED, b, tmp_path / "c", dim="k", client=client).ok
    with pytest.warns(UserWarning, match="labels of 'k' differ"):
        hcmm.plan(NAMED, b, workers=1)
    outer = hcmm.matmul(NAMED.expand_dims("j", 1), np.ones(1), client=client)
    assert outer.sel(name="b") == 10


def test_a_gap_in_a_level_stays_a_gap(client, tmp_path):
    data = xarray.Dataset({"a": (("t", "x"), np.ones((2, 2))), "b": ("t", [1.0, 2])}, {"x": [5, 6]})
    stacked = data.to_stacked_array("f", ["t"])
    product = hcmm.matmul(stacked, stacked["t"], dim="t", client=client)
    hcmm.multiply(product.expand_dims("j", 1), np.ones(1), tmp_path / "c", client=client)
    assert product.indexes["f"].equals(stacked.indexes["f"])
    for result in (product, xarray.open_zarr(tmp_path / "c")):
        np.testing.assert_array_equal(result["x"].astype(float), [5, 6, np.nan])


def test_a_frame_with_nullable_columns_is_read(client):
    frame = pandas.DataFrame({"a": [1, None], "b": [True, False]}).convert_dtypes()
    np.testing.assert_array_equal(hcmm.matmul(frame, [1, 10], client=client), [11, np.nan])
    exact = hcmm.matmul(frame, [1, 10], skipna=True, client=client)
    assert (exact.tolist(), exact.dtype) == ([11, 0], np.int64)
    mixed = pandas.DataFrame({"a": [0.5], "b": [True]})
    assert hcmm.matmul(mixed, [1, 10], client=client).tolist() == [10.5]


@pytest.mark.parametrize(
    ("operand", "remedy"),
    [
        (dask.dataframe.from_dict({"a": [1.0]}, 1), "to_dask_array(lengths=True)"),
        (["1990.nc", [1.0]], "list only paths"),
        (pandas.DataFrame({"a": [1], "who": ["x"]}), "column 'who' holds"),
    ],
)
def test_a_refusal_names_the_operand_and_the_line_that_converts_it(operand, remedy):
    assert remedy in refusal(hcmm.plan, operand, np.ones(1))


def test_shapes_that_do_not_fit_are_a_value_error_as_in_numpy():
    with pytest.raises(ValueError, match="summed lengths are 2 and 3"):
        hcmm.matmul(np.ones(2), np.ones(3))
