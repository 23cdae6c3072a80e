"""Small jobs without a client."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest

import hcmm_dask as hcmm

SCRIPT = """
import dask, numpy as np, psutil, pytest
import hcmm_dask as hcmm
from distributed import get_client

hcmm.cluster.connection.LocalWorkers = None
a = np.random.default_rng(0).standard_normal((1000, 1000))
np.save("a.npy", a)
hosts = set()
look = lambda _: hosts.update(one.laddr.ip for one in psutil.Process().net_connections())
report = hcmm.multiply("a.npy", a, "c.zarr", progress=look)
assert hosts == {"127.0.0.1"}
assert report.plan == hcmm.plan("a.npy", a)
assert hcmm.verify("a.npy", a, "c.zarr")
assert np.allclose(hcmm.matmul(a, a), a @ a)
assert np.allclose(hcmm.svd(a[:, :9], 2)[1], np.linalg.svdvals(a[:, :9])[:2], rtol=1e-3)
assert not psutil.Process().net_connections()
assert dask.config.get("scheduler", None) is None
pytest.raises(ValueError, get_client)
"""


def test_they_start_no_process_and_leave_nothing(tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr.decode()) == (0, "")


@pytest.mark.parametrize(
    ("a", "options", "cluster"),
    [
        (np.ones((9, 9)), {}, False),
        (np.ones((9, 9)), {"verify": True}, True),
        (np.ones((9, 9)), {"scheme": "polynomial"}, True),
        (da.ones((9, 9)) + 1, {}, True),
        (np.broadcast_to(1.0, (9000, 9000)), {}, True),
    ],
)
def test_a_reason_for_a_cluster_gets_one(a, options, cluster, monkeypatch):
    monkeypatch.setattr("hcmm_dask.product.forecast.default_cluster", lambda: None)
    monkeypatch.setattr("hcmm_dask.cluster.local.nprocesses_nthreads", lambda: (4, 1))
    assert hcmm.plan(a, a, **options).workers == (4 if cluster else 1)
