"""Each private name of another library that we use still means what we take it to."""

import json
import threading

import dask.array
import distributed
import h5netcdf
import h5py
import numpy as np
import pytest
import xarray
import zarr
from distributed import Client, Event, LocalCluster, get_worker
from zarr.storage import LoggingStore, MemoryStore

from hcmm_dask import internals
from tests.support import eventually

PACKED = {"x": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}
DATA = xarray.Dataset({"x": ("t", [1.0, 2.0])})


def test_a_task_sees_that_it_was_released(client):
    def wait():
        worker = get_worker()
        key = worker.get_current_task()
        if not internals.is_released(worker, key):
            Event("running").set()
            eventually(lambda: internals.is_released(worker, key))
            Event("released").set()

    future = client.submit(wait)
    assert Event("running", client).wait(60)
    future.release()
    assert Event("released", client).wait(60)


def test_running_clients_are_known(client):
    with Client(client.scheduler.address, set_as_default=False) as other:
        assert {client, other} <= set(internals.running_clients())
    assert other not in internals.running_clients()


def test_the_dashboards_menu_takes_a_page():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 0}
    with LocalCluster(**settings) as cluster:
        applications = cluster.scheduler.http_application.applications
        (bokeh,) = (one for one in applications if hasattr(one, "prefix"))
        internals.add_to_menu(bokeh, "ours")
        assert "ours" in str(bokeh.applications["/status"].application.handlers[0]._func.args)


def test_what_wraps_an_array_or_a_store_is_seen_through(tmp_path):
    masked = dask.array.ma.masked_less(dask.array.ones(2), 0)
    assert isinstance(internals.meta_of(masked), np.ma.MaskedArray)
    assert internals.wrapped_store(LoggingStore(store := MemoryStore())) is store
    DATA.to_netcdf(tmp_path / "a.nc")
    with h5netcdf.File(tmp_path / "a.nc", "r") as file:
        assert isinstance(internals.h5py_dataset(file["x"]), h5py.Dataset)


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf", "scipy", "zarr"])
def test_xarrays_lazy_arrays_lead_to_their_files(tmp_path, engine):
    path, group = str(tmp_path / "a"), None if engine == "scipy" else "g"
    if engine == "zarr":
        DATA.to_zarr(path, group=group, encoding=PACKED, zarr_format=2)
    else:
        DATA.to_netcdf(path, group=group, encoding=PACKED, engine=engine)
    with xarray.open_dataset(path, group=group, engine=engine) as data:
        backend, steps = internals.unwrap_lazy(internals.lazy_data(data["x"].variable))
        assert [step.func.__name__ for step in steps] == [internals.MASKING, internals.SCALING]
        if engine == "zarr":
            assert isinstance(internals.zarr_array(backend), zarr.Array)
        else:
            assert internals.netcdf_variable(backend) == (path, "g/x" if group else "x")
        assert internals.lazy_data(data["x"].variable.load()) is None


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_metadata_is_consolidated_as_zarr_does_it(tmp_path):
    group = zarr.create_group(tmp_path, attributes={"title": "t"})
    group.create_array("x", shape=(2,), dtype="f4", fill_value=np.nan)
    ours = json.loads(internals.consolidated_metadata(group, ["x"]))
    zarr.consolidate_metadata(tmp_path)
    assert ours == json.loads((tmp_path / "zarr.json").read_text())


def test_a_task_is_known_to_occupy_a_thread_until_it_secedes(client):
    def before_and_after():
        before = internals.occupies_a_worker_thread()
        distributed.secede()
        return before, internals.occupies_a_worker_thread()

    assert client.submit(before_and_after, pure=False).result() == (True, False)
    assert not internals.occupies_a_worker_thread()


def test_an_adaptive_clusters_maximum_is_found():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **local) as cluster:
        assert internals.adaptive_maximum(cluster) == 0
        cluster.adapt(maximum=5)
        assert internals.adaptive_maximum(cluster) == 5


def test_a_future_ends_without_being_fetched(client):
    future = client.submit(threading.Lock, pure=False)  # which could not be pickled
    client.sync(internals.ended, future)
    assert future.status == "finished"


def test_a_fetch_under_way_is_seen(workers, client):
    (holder, its), (fetcher, _), *_ = workers.members().items()
    value = client.submit(np.ones, 10, workers=holder, pure=False)
    eventually(value.done)

    def in_flight(dask_worker):
        return internals.keys_in_flight(dask_worker, holder)

    with workers.frozen(its.name):
        task = client.submit(np.sum, value, workers=fetcher)
        eventually(lambda: client.run(in_flight, workers=[fetcher])[fetcher] == [value.key])
    assert task.result() == 10
