"""A client, a scheduler and four workers as separate hosts, one of which is cut off midway."""

import json
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.cluster.hosts import SCHEDULER_FOR_CLIENT, Hosts
from tests.support import assert_within_tolerance, gaussian, load, store

pytestmark = pytest.mark.long

PROLOGUE = """
import json, os, socket, subprocess, sys, tempfile, time
import dask.array, numpy as np
from distributed import Client, wait
import hcmm_dask as hcmm
from hcmm_dask.dashboard import feed
from hcmm_dask.lab.testing.faults import Paced

feed._SECONDS_BETWEEN_SNAPSHOTS = feed._SECONDS_A_ROW = 0  # or a short job is not caught midway
client = Client(sys.argv[1], timeout=60)
client.wait_for_workers(4, timeout=120)
victim, was_cut = "host1", []

def cut_off_a_host(progress):
    if 3 * progress.done >= progress.total and not was_cut:
        was_cut.append(progress.done < progress.total)
        subprocess.run(f"ip -n {sys.argv[2]}{victim} link set lan down".split(), check=True)

midway = {"client": Paced(0.3).session(client), "timeout": 60, "progress": cut_off_a_host}
"""

FILES = """
print(json.dumps(hcmm.multiply(*sys.argv[3:], profile=(4,) * 8, **midway).to_dict()))
"""

ARRAYS = """
with tempfile.NamedTemporaryFile() as file:
    assert not any(client.run(os.path.exists, file.name).values())
with socket.socket() as direct:
    assert direct.connect_ex(("10.77.0.2", 8786)), "the client can reach the workers' network"
began = time.monotonic()
client.sync(client.scheduler.broadcast, msg={"op": "ping"})
assert time.monotonic() - began > 0.012, "the links have no delay"

def made():
    return dask.array.random.default_rng(0).standard_normal((12_000, 120), chunks=(1000, -1))

a, thin, x = made().compute(scheduler="sync"), np.linspace(-1, 1, 120), made().persist()
wait(x)
with hcmm.persist(x, timeout=60) as op:
    for _ in range(5):  # to find a worker that holds a tile, and not just parity
        op @ thin
    victim, before = max(op.report.workers, key=lambda one: one.shares).name, op.report
    gram = hcmm.matmul(x.T, x - x.mean(axis=0), **midway)
    assert was_cut == [True], was_cut
    np.testing.assert_allclose(op @ thin, a @ thin, atol=1e-9)
    assert op.report.tiles_decoded > before.tiles_decoded, op.report.to_dict()
others = [name for name in ("host1", "host2", "host3", "host4") if name != victim]
gram = client.compute(gram, workers=others, sync=True)
np.testing.assert_allclose(gram, a.T @ (a - a.mean(axis=0)), atol=1e-7)
np.testing.assert_allclose(hcmm.matmul(a, a[:50].T), a @ a[:50].T, atol=1e-9)
with hcmm.persist(2 * x, timeout=60) as op:
    np.testing.assert_allclose(op.T @ a[:, 0], 2 * a.T @ a[:, 0], atol=1e-7)
values = np.linalg.svd(a, compute_uv=False)[:2]
np.testing.assert_allclose(hcmm.svd(x, 2, timeout=60)[1], values, rtol=1e-4)
print("right")
"""


@pytest.fixture
def on_client():
    """Give a function that runs a program on the client's host, and returns what it printed."""
    with tempfile.TemporaryDirectory() as short_name, Hosts(Path(short_name)) as hosts:
        hosts.start()
        yield lambda program, *paths: subprocess.check_output(
            hosts.python(
                "client", "-c", PROLOGUE + program, SCHEDULER_FOR_CLIENT, hosts.prefix, *paths
            ),
            text=True,
        )


def test_a_product_of_files_on_a_shared_disk(on_client, tmp_path):
    a, b = gaussian(400, 300), gaussian(300, 360)
    output = on_client(FILES, store(tmp_path / "a", a), store(tmp_path / "b", b), tmp_path / "c")
    assert_within_tolerance(load(tmp_path / "c"), a, b)
    (cut_off,) = (one for one in json.loads(output)["workers"] if one["name"] == "host1")
    assert cut_off["trouble"] == "unresponsive"
    assert cut_off["shares"] > 0


def test_matmul_persist_and_svd_of_arrays_with_no_shared_disk(on_client):
    assert on_client(ARRAYS) == "right\n"
