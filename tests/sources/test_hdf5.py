"""HDF5 files whose values or labels are not where a first look would put them."""

import gc
import pickle
import subprocess
import sys

import h5netcdf
import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import xarray

from hcmm_dask.errors import CorruptDataError, StorageError
from hcmm_dask.operands.opening import open_operand
from tests.sources.reading import read, refusal
from tests.sources.repeats import quick_only

GRID = np.arange(1.0, 17).reshape(4, 4)


def write(path, name="x", values=GRID, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=values, **options)
    return path


def virtual(path, source, name="x"):
    path.parent.mkdir(parents=True, exist_ok=True)
    layout = h5py.VirtualLayout(GRID.shape, "f8")
    layout[:] = h5py.VirtualSource(source, name, GRID.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("x", layout)
    return path


def as_a_worker(operand, monkeypatch, folder):
    """Opened here, and read from another working folder."""
    sent = pickle.dumps(open_operand(operand).source)
    folder.mkdir(exist_ok=True)
    monkeypatch.chdir(folder)
    return pickle.loads(sent)


@pytest.mark.parametrize("maxshape", quick_only([[4, None], [None, 4], [None, None], [8, 12]], 1))
def test_every_index_of_chunks_is_read_in_order(tmp_path, web, s3, maxshape):
    with h5py.File(tmp_path / "a.h5", "w", libver="latest") as file:
        file.create_dataset("x", data=GRID, chunks=(2, 2), maxshape=maxshape)
    url = f"{s3.bucket()}/a.h5"
    s3.put_directly(url, (tmp_path / "a.h5").read_bytes())
    np.testing.assert_array_equal(read(f"{web.url}/a.h5"), GRID)
    np.testing.assert_array_equal(read(open_operand(url, s3.options)), GRID)


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("name", ["link", "group/x", "soft"])
def test_a_link_leads_to_the_other_files_values_and_labels(tmp_path, web, remote, name):
    for path, values, labels in (("in/a.h5", -GRID, [0] * 4), ("raw/b.h5", GRID, [5, 6, 7, 8])):
        with h5py.File(write(write(tmp_path / path, values=values), "t", labels), "a") as file:
            file["x"].dims[0].attach_scale(file["t"])
    with h5py.File(tmp_path / "in/a.h5", "a") as file:
        file["link"] = h5py.ExternalLink("../raw/b.h5", "x")
        file["group"] = h5py.ExternalLink("../raw/b.h5", "/")
        file["soft"] = h5py.SoftLink("/group/x")
    operand = open_operand(f"{web.url if remote else tmp_path}/in/a.h5#{name}")
    np.testing.assert_array_equal(read(operand), GRID)
    assert operand.coordinates["t"].values.tolist() == [5, 6, 7, 8]


def test_a_remote_link_never_leads_to_a_local_file(tmp_path, web):
    with h5py.File(write(tmp_path / "served/a.h5"), "a") as file:
        file["link"] = h5py.ExternalLink(str(write(tmp_path / "private.h5")), "x")
    assert "private.h5', which is missing" in refusal(read, f"{web.url}/served/a.h5#link")


def test_broken_links_are_named_and_harm_no_other_array(tmp_path):
    with h5py.File(write(tmp_path / "a.h5"), "a") as file:
        file["alias"], file["loop"] = h5py.SoftLink("x"), h5py.SoftLink("loop")
        file["void"], file["away"] = h5py.SoftLink("y"), h5py.ExternalLink("b.h5", "x")
    assert open_operand(tmp_path / "a.h5").source.name.endswith("#x")
    for name, cause in (("loop", "circle"), ("void", "to 'y'"), ("away", "file 'b.h5'")):
        assert cause in refusal(read, f"{tmp_path}/a.h5#{name}")


def test_a_nested_virtual_source_that_a_worker_would_miss_is_an_error(tmp_path, monkeypatch):
    write(tmp_path / "raw/part.h5")
    virtual(tmp_path / "more/inner.h5", "raw/part.h5")
    virtual(tmp_path / "views/all.h5", "more/inner.h5")
    monkeypatch.chdir(tmp_path)
    np.testing.assert_array_equal(read("views/all.h5"), GRID)
    source = as_a_worker("views/all.h5", monkeypatch, tmp_path / "elsewhere")
    assert "raw/part.h5 is gone" in refusal(read, source, kind=StorageError)


@pytest.mark.parametrize("nested", [False, True])
def test_a_virtual_source_in_the_working_folder_is_found_by_workers(tmp_path, monkeypatch, nested):
    write(tmp_path / "raw/part.h5")
    virtual(tmp_path / "more/inner.h5", "../raw/part.h5")
    virtual(tmp_path / "views/all.h5", "more/inner.h5" if nested else "raw/part.h5")
    monkeypatch.chdir(tmp_path)
    source = as_a_worker("views/all.h5", monkeypatch, tmp_path / "elsewhere")
    np.testing.assert_array_equal(read(source), GRID)
    before = source.fingerprint()
    write(tmp_path / "raw/part.h5", "other")
    assert source.fingerprint() != before
    source.close()
    (tmp_path / "raw/part.h5").unlink()
    assert "raw/part.h5 is gone" in refusal(read, source, kind=StorageError)


@pytest.mark.parametrize("as_object", [False, True])
@pytest.mark.parametrize(
    ("name", "values", "cause"), [("y", GRID, "part.h5#x is gone"), ("x", GRID[:2], "takes more")]
)
def test_a_virtual_source_that_lacks_values_is_an_error(tmp_path, name, values, cause, as_object):
    write(tmp_path / "part.h5", name, values)
    with h5py.File(virtual(tmp_path / "all.h5", "part.h5")) as file:
        operand = file["x"] if as_object else file.filename
        assert cause in refusal(read, operand, kind=StorageError)


def test_a_series_of_virtual_sources_is_followed(tmp_path):
    for number, row in enumerate(GRID):
        write(tmp_path / f"{number}.h5", values=row)
    space = h5py.h5s.create_simple((0, 4), (h5py.h5s.UNLIMITED, 4))
    space.select_hyperslab((0, 0), (h5py.h5s.UNLIMITED, 1), (1, 1), (1, 4))
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_virtual(space, b"%b.h5", b"x", h5py.h5s.create_simple((4,)))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        h5py.h5d.create(file.id, b"x", h5py.h5t.NATIVE_DOUBLE, space, properties).close()
    np.testing.assert_array_equal(read(tmp_path / "all.h5"), GRID)


def test_a_virtual_dataset_loads_the_filters_of_its_sources(tmp_path):
    write(tmp_path / "part.h5", **hdf5plugin.Bitshuffle())
    script = "import sys; from tests.sources.reading import read; print(read(sys.argv[1]).sum())"
    command = [sys.executable, "-c", script, virtual(tmp_path / "all.h5", "part.h5")]
    assert subprocess.check_output(command, text=True).strip() == "136.0"


@pytest.mark.parametrize("userblock_size", [None, 512])
def test_external_storage_is_found_and_never_padded(tmp_path, monkeypatch, userblock_size):
    monkeypatch.chdir(tmp_path)
    with h5py.File("a.h5", "w", userblock_size=userblock_size) as file:
        file.create_dataset("x", data=GRID, external=[("a.bin", 0, h5py.h5f.UNLIMITED)])
    source = as_a_worker("a.h5", monkeypatch, tmp_path / "elsewhere")
    np.testing.assert_array_equal(read(source), GRID)
    (tmp_path / "a.bin").write_bytes(GRID[:2].tobytes())
    assert "64 bytes where 128 are due" in refusal(read, tmp_path / "a.h5", kind=CorruptDataError)


@pytest.mark.parametrize("kind", ["virtual", "link"])
def test_files_behind_symbolic_links_find_their_neighbours(tmp_path, monkeypatch, kind):
    """As git-annex and download caches keep them."""
    write(tmp_path / "blobs/1")
    with h5py.File(virtual(tmp_path / "blobs/2", "part.h5"), "a") as file:
        file["link"] = h5py.ExternalLink("part.h5", "x")
    (tmp_path / "part.h5").symlink_to("blobs/1")
    (tmp_path / "all.h5").symlink_to("blobs/2")
    operand = f"{tmp_path}/all.h5#{'x' if kind == 'virtual' else kind}"
    np.testing.assert_array_equal(read(as_a_worker(operand, monkeypatch, tmp_path / "w")), GRID)


@pytest.mark.parametrize("size", [2**14, 2**20])
@pytest.mark.parametrize("chunks", [None, (2, 2)])
def test_a_user_block_may_have_any_size(tmp_path, web, size, chunks):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=size) as file:
        file.create_dataset("x", data=GRID, chunks=chunks)
    for operand in (tmp_path / "a.h5", f"{web.url}/a.h5"):
        np.testing.assert_array_equal(read(operand), GRID)


@pytest.mark.parametrize(
    ("key", "value", "dims"),
    [
        ("DIMENSION_LABELS", np.array([b"row", b"col"]), ("row", "col")),
        ("DIMENSION_LABELS", ["row", ""], ("row", None)),
        ("DIMENSION_LABELS", np.array([b"row"]), (None, None)),
        ("DIMENSION_LABELS", [1, 2], (None, None)),
        ("DIMENSION_LIST", [1, 2], (None, None)),
        ("CLASS", 7, (None, None)),
        (b"H\xf6he", 1, (None, None)),
        ("dtype", [1, 2], (None, None)),
        ("units", [b"m", b"s"], (None, None)),
        ("coordinates", [1, 2], (None, None)),
    ],
)
def test_odd_attributes_do_no_harm(tmp_path, key, value, dims):
    with h5py.File(write(tmp_path / "a.h5"), "a") as file:
        file["x"].attrs[key] = file.attrs[key] = value
    operand = open_operand(tmp_path / "a.h5")
    assert operand.dims == dims
    np.testing.assert_array_equal(read(operand), GRID)


@pytest.mark.parametrize("chunks", [None, (2, 2)])
def test_a_name_need_not_be_utf_8(tmp_path, chunks):
    np.testing.assert_array_equal(read(write(tmp_path / "a.h5", b"H\xf6he", chunks=chunks)), GRID)


def test_the_edges_of_bins_are_no_labels(tmp_path):
    path = write(write(write(tmp_path / "a.h5"), "edges", np.arange(5)), "middles", np.arange(4))
    with h5py.File(path, "a") as file:
        for axis, name in ((0, "edges"), (1, "edges"), (1, "middles")):
            file["x"].dims[axis].attach_scale(file[name])
    operand = open_operand(path)
    assert (operand.dims, list(operand.coordinates)) == (("edges", "middles"), ["middles"])
    np.testing.assert_array_equal(read(operand), GRID)


NEIGHBOURS = {
    "h5py": lambda path: h5py.File(path),
    "h5py without locks": lambda path: h5py.File(path, locking=False),
    "h5py writing": lambda path: h5py.File(path, "r+"),
    "h5netcdf": lambda path: h5netcdf.File(path, "r"),
    "netCDF4": netCDF4.Dataset,
    "xarray": lambda path: xarray.open_dataset(path, engine="h5netcdf"),
}


@pytest.mark.parametrize("neighbour", NEIGHBOURS.values(), ids=NEIGHBOURS)
@pytest.mark.parametrize("we_are_first", [True, False])
@pytest.mark.parametrize("through_a_view", [True, False])
def test_other_libraries_open_a_file_while_we_read_it(
    tmp_path, neighbour, we_are_first, through_a_view
):
    path = tmp_path / "a.nc"
    xarray.Dataset({"x": (("r", "c"), GRID)}).to_netcdf(path, encoding={"x": {"zlib": True}})
    source = open_operand(virtual(tmp_path / "v.h5", "a.nc") if through_a_view else path).source
    if we_are_first:
        read(source)
    with neighbour(path) as theirs:
        np.testing.assert_array_equal(read(source), GRID)
        source.close()
        np.testing.assert_array_equal(theirs["x"][...], GRID)


def test_no_collection_starts_while_hdf5_waits_for_the_network(tmp_path, web):
    """The network's thread would wait for h5py's lock to free an object, and the reader for it."""
    url, could_collect = web.url_of(write(tmp_path / "a.h5", compression="lzf")), []

    def intercept(path):
        if h5py._objects.phil.acquire(blocking=False):
            h5py._objects.phil.release()
        else:
            could_collect.append(gc.isenabled())

    web.intercept = intercept
    np.testing.assert_array_equal(read(url), GRID)
    assert could_collect
    assert not any(could_collect)
    assert gc.isenabled()
