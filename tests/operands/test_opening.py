"""Naming an operand, choosing its variable, and refusing what is not a matrix."""

import gzip
import pickle
import subprocess
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray
import zarr

from hcmm_dask.operands.opening import open_operand
from hcmm_dask.operands.operand import Operand
from tests.sources.formats import FORMATS, XARRAY_WRITERS, sample_matrix, zarr_array
from tests.sources.reading import ArraySource, contracted, evaluate, read, refusal

MATRIX = sample_matrix(20, 21)
ONES = np.ones((2, 3))


@pytest.mark.parametrize("name", ["zarr3-xarray", "netcdf3-classic", "netcdf4-deflated"])
def test_every_spelling_of_a_path_is_one_array(tmp_path, monkeypatch, name):
    folder = tmp_path / "données #2 [a] 100%?"
    folder.mkdir()
    FORMATS[name](tmp_path, MATRIX)
    path = next(tmp_path.glob("dataset.*")).rename(folder / "run #1.data")
    (tmp_path / "link").symlink_to(path)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("HOME", str(folder))
    spellings = [
        path,
        path.name,
        f"./{path.name}",
        f"~/{path.name}",
        path.as_uri(),
        f"file://{path}",
        "../link",
    ]
    operands = [
        open_operand(f"{text}{fragment}")
        for text in spellings
        for fragment in ("", "#matrix", "#/matrix")
    ]
    monkeypatch.chdir("/")
    for operand in operands:
        assert operand.places == (str(path),)
        assert operand.dims == ("row", "column")
        assert operand.same_array(open_operand(path))
        np.testing.assert_array_equal(read(operand.source), MATRIX)


def test_an_array_named_by_its_own_path_keeps_the_labels_of_its_group(tmp_path):
    group = FORMATS["zarr2-xarray"](tmp_path, MATRIX)
    member = open_operand(f"{group}/matrix/")
    assert member.places == (f"{group}/matrix",)
    assert set(member.coordinates) == {"row", "column"}
    assert member.same_array(open_operand(group))


def test_zarr_objects_are_opened_where_they_live(tmp_path):
    group = FORMATS["zarr3-group"](tmp_path, MATRIX)
    np.testing.assert_array_equal(read(zarr.open_group(group)["inner/matrix"]), MATRIX)
    with zarr.storage.ZipStore(FORMATS["zarr3-zipped"](tmp_path, MATRIX)) as store:
        operand = open_operand(zarr.open_array(store, mode="r"))
    assert operand.places == (str(tmp_path / "zipped.zip"),)
    np.testing.assert_array_equal(read(operand.source), MATRIX)
    assert open_operand(zarr.ones((2, 2))).places == ()


def test_an_operand_passes_through():
    operand = Operand.unlabelled(ArraySource(ONES))
    assert open_operand(operand) is operand
    assert operand.dims == (None, None)


@pytest.mark.parametrize("write", XARRAY_WRITERS.values(), ids=XARRAY_WRITERS)
def test_variables_that_describe_another_are_not_candidates(tmp_path, write):
    data = xarray.Dataset(
        {
            "heat": (("x", "y"), ONES, {"grid_mapping": "crs"}),
            "x_bounds": (("x", "side"), np.ones((2, 2))),
            "crs": 0,
            "note": ("x", np.array(["one", "two"], object)),
        },
        {"x": ("x", [1, 2], {"bounds": "x_bounds"}), "area": (("x", "y"), ONES), "level": 850},
    )
    write(data, tmp_path / "one")
    operand = open_operand(tmp_path / "one")
    assert operand.source.name.endswith("heat")
    assert set(operand.coordinates) == {"x", "area", "level"}
    assert "strings" in refusal(open_operand, f"{tmp_path}/one#note")
    write(data.assign(wind=data["heat"]), tmp_path / "two")
    assert "('heat', 'wind'); choose one, as in two#heat" in refusal(open_operand, tmp_path / "two")
    message = refusal(open_operand, f"{tmp_path}/two#rain")
    assert "no variable 'rain'" in message
    assert "'wind'" in message
    assert "not a variable" in refusal(open_operand, f"{tmp_path}/two#../one/heat")


@pytest.mark.parametrize("write", [XARRAY_WRITERS["zarr3"], XARRAY_WRITERS["netcdf4"]])
def test_a_group_inherits_the_labels_above_it(tmp_path, write):
    root, leaf = xarray.Dataset(coords={"x": [5, 6]}), xarray.Dataset({"v": (("x", "y"), ONES)})
    write(xarray.DataTree.from_dict({"/": root, "/leaf": leaf}), tmp_path / "tree")
    assert open_operand(f"{tmp_path}/tree#leaf").coordinates["x"].values.tolist() == [5, 6]


def test_hdf5_scales_and_labels_name_dimensions(tmp_path):
    with h5py.File(tmp_path / "file.h5", "w") as file:
        file["matrix"], file["axes/metres"] = ONES, [10, 20]
        file["axes/metres"].make_scale()
        file["matrix"].dims[0].attach_scale(file["axes/metres"])
        file["matrix"].dims[0].label, file["matrix"].dims[1].label = "depth", "station"
        file.flush()
        operand = open_operand(tmp_path / "file.h5")  # While its writer still has it open.
    assert operand.dims == ("depth", "station")
    assert operand.coordinates["depth"].values.tolist() == [10, 20]


def test_a_netcdf_variable_may_share_its_name_with_a_dimension(tmp_path):
    with netCDF4.Dataset(tmp_path / "file.nc", "w") as file:
        file.createDimension("x", 2)
        file.createDimension("y", 3)
        file.createVariable("x", "f8", ("x", "y"))[:] = ONES
        file.createVariable("y", "f8", ("x", "y"))[:] = 2 * ONES
    for name, value in (("x", 1), ("y", 2)):
        operand = open_operand(f"{tmp_path}/file.nc#{name}")
        assert (operand.dims, operand.coordinates) == (("x", "y"), {})
        assert (read(operand.source) == value).all()


def test_metadata_that_disagree_are_refused(tmp_path):
    group = zarr.open_group(FORMATS["zarr2-xarray"](tmp_path, MATRIX), use_consolidated=False)
    group["row"].resize((7,))
    assert "coordinate 'row' has {'row': 7}" in refusal(open_operand, group["matrix"])
    group["matrix"].attrs["_ARRAY_DIMENSIONS"] = ["row"]
    assert "(20, 21) but the dimension names ['row']" in refusal(open_operand, group["matrix"])


def test_stale_consolidated_metadata_are_not_believed(tmp_path):
    group = FORMATS["zarr3-xarray"](tmp_path, MATRIX)
    zarr.create_array(f"{group}/matrix", data=ONES, overwrite=True)
    np.testing.assert_array_equal(read(group), ONES)


def test_a_fortran_array_of_int32_is_neither_scrambled_nor_wrapped(tmp_path):
    write = zarr_array("i4", (100, 30), zarr_format=2, order="F", compressors={"id": "blosc"})
    source = open_operand(write(tmp_path, np.arange(20000).reshape(100, 200).T)).source
    values = np.empty(source.shape, np.int64)
    source.read_into(np.s_[0:200, 0:100], values)
    assert source.fortran
    assert (values.T @ values)[0, 0] == 2646700
    assert np.trace(values.T @ values) == 2666466670000


@pytest.mark.parametrize("name", ["zarr2", "zarr3-dask", "zarr3-group", "hdf5"])
def test_zeros_stay_zeros_in_files_that_xarray_will_not_open(tmp_path, name):
    operand = FORMATS[name](tmp_path, np.array([[0, 1], [2, 0]]))
    assert evaluate(contracted(operand, operand)).tolist() == [[2, 0], [0, 2]]


@pytest.mark.parametrize("name", ["zarr3", "zarr2", "hdf5", "npy"])
def test_every_kind_of_number_and_shape_is_read(tmp_path, name):
    arrays = [np.array([[True, False]]), np.array([1 + 2j], "c8"), np.ones((3, 0)), np.array(2.5)]
    for number, values in enumerate([*arrays, np.array([2**64 - 1], "u8")]):
        path = tmp_path / f"{number}.npy"
        if name == "npy":
            np.save(path, values)
        elif name == "hdf5":
            with h5py.File(path, "w") as file:
                file["values"] = values
        else:
            zarr.create_array(path, data=values, zarr_format=int(name[-1]))
        np.testing.assert_array_equal(read(path), values, strict=True)


def sparse_hdf5(path):
    with h5py.File(path, "w") as file:
        file.update({"data": [1.0], "indices": [0], "indptr": [0, 1]})


def dated_netcdf(path):
    xarray.Dataset({"onset": ("x", np.array(["2020-01-01"], "M8[s]"))}).to_netcdf(path)


REFUSED = [
    ("a.csv", lambda path: path.write_text("1,2\n3,4\n"), "CSV", "loadtxt"),
    ("a.grb", lambda path: path.write_bytes(b"GRIB\0\0\0\2"), "GRIB", "cfgrib"),
    ("a.npy", lambda path: np.save(path, np.array([{}])), "pickled Python objects", "astype"),
    ("a.npy", lambda path: np.save(path, np.array(["a"])), "strings", "astype"),
    ("a.npy", lambda path: np.save(path, np.zeros(1, "M8[s]")), "dates", "astype"),
    ("a.npy", lambda path: np.save(path, np.zeros(1, "i4,f4")), "records", "astype"),
    ("a.npz", lambda path: np.savez(path, ONES), ".npz", "unzip"),
    (
        "a.npz",
        lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(ONES)),
        "sparse",
        "named as a .npz",
    ),
    ("a.h5", sparse_hdf5, "sparse", "SciPy sparse array"),
    ("a.nc", dated_netcdf, "dates", "astype"),
    ("a.mat", lambda path: scipy.io.savemat(path, {"a": ONES}), "MATLAB", "loadmat"),
    ("a.pkl", lambda path: path.write_bytes(pickle.dumps(ONES)), "pickle", "numpy.save"),
    ("a.nc.gz", lambda path: path.write_bytes(gzip.compress(b"CDF\1")), "gzip", "decompress"),
    ("a.bin", ONES.tofile, "unknown format", "Zarr"),
    ("a.zarr", lambda path: zarr.create_array(path, shape=(1,), dtype=str), "strings", "astype"),
    ("a.zarr", zarr.create_group, "holds no array", "a.zarr"),
    ("a.zarr", lambda path: path.mkdir(), "no Zarr metadata", "name a"),
    ("a.nc", lambda path: path.touch(), "empty", "name a"),
    ("a.nc", lambda path: None, "does not exist", "a.nc"),
]


@pytest.mark.parametrize(("name", "write", "kind", "remedy"), REFUSED)
def test_a_refusal_names_the_format_and_the_remedy(tmp_path, name, write, kind, remedy):
    write(tmp_path / name)
    message = refusal(open_operand, tmp_path / name).replace(str(tmp_path), "")
    assert kind in message
    assert remedy in message


def test_other_objects_are_refused():
    assert "two-dimensional SciPy" in refusal(open_operand, scipy.sparse.eye(2))
    assert "NoneType" in refusal(open_operand, None)
    assert "not a path" in refusal(open_operand, "")
    assert "nowhere" in refusal(open_operand, "nowhere://bucket/a.zarr")


def test_a_plain_product_imports_nothing_heavy(tmp_path):
    script = """if True:
        import sys
        from hcmm_dask.operands import contraction
        from hcmm_dask.operands import opening
        from hcmm_dask.output import metadata
        a = opening.open_operand(sys.argv[1])
        product = contraction.contract(a, a, dim=None, transpose_a=True, transpose_b=False)
        labels = metadata.Labels(product.dims, product.shape, product.coordinates)
        form = metadata.CellFormat(product.shape, product.shape)
        metadata.product_metadata(labels, {"product": a.source.dtype}, form, {})
        print(sorted({"dask.array", "h5py", "pandas", "xarray"} & set(sys.modules)))
    """
    command = [sys.executable, "-c", script, FORMATS["zarr3"](tmp_path, MATRIX)]
    assert subprocess.check_output(command, text=True).strip() == "[]"
