"""Network namespaces on a bridge stand in for hosts. None can reach the machine's own network."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.support import assert_within_tolerance, gaussian, load, store

HOSTS = 3
SCHEDULER = "10.77.0.1"

DRIVER = """
import json, subprocess, sys
from distributed import Client
from hcmm_dask.product.multiplication import Multiplication
from hcmm_dask.lab.testing.faults import Paced
from hcmm_dask.options import parse_options

def cut_off_a_host(progress):
    if progress.done >= 6:
        subprocess.run("ip link set host1 down".split(), check=True)

with Client(sys.argv[1], timeout=60) as client:
    client.wait_for_workers(3, timeout=120)
    options = parse_options({"profile": (3,) * 8, "timeout": 60, "progress": cut_off_a_host})
    report = Multiplication(*sys.argv[2:], options).run(Paced(0.3).session(client))
print(json.dumps(report.to_dict()))
"""


def ip(line):
    subprocess.run(["ip", *line.split()], check=True, capture_output=True)


@pytest.fixture
def namespaces():
    """Give the name of the hub's namespace, and then each host's."""
    names = [f"hcmm-{os.getpid()}-{n}" for n in range(HOSTS + 1)]
    with ExitStack() as stack:
        for name in names:
            if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", name]).returncode:
                pytest.skip("network namespaces are not permitted here")
            stack.callback(ip, f"netns delete {name}")
            ip(f"-n {name} link set lo up")
        hub = names[0]
        ip(f"-n {hub} link add name lan up type bridge")
        ip(f"-n {hub} address add {SCHEDULER}/24 dev lan")
        for n, host in enumerate(names[1:], start=1):
            peer = f"peer name eth0 netns {host}"
            ip(f"-n {hub} link add name host{n} up master lan type veth {peer}")
            ip(f"-n {host} address add 10.77.0.{n + 1}/24 dev eth0")
            ip(f"-n {host} link set eth0 up")
        yield names


@pytest.mark.long
def test_a_host_is_cut_off_midway(namespaces, tmp_path):
    a, b = gaussian(400, 300), gaussian(300, 360)
    paths = store(tmp_path / "a", a), store(tmp_path / "b", b), str(tmp_path / "c")
    address = f"tcp://{SCHEDULER}:8786"

    def python(namespace, *arguments):
        return ["ip", "netns", "exec", namespace, sys.executable, *arguments]

    with ExitStack() as stack:
        for n, namespace in enumerate(namespaces):
            role = (
                ["worker", address, "--no-nanny", "--nthreads=1", f"--name=host{n}"]
                if n
                else ["scheduler"]
            )
            flags = f"--host=10.77.0.{n + 1}", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
            process = stack.enter_context(
                subprocess.Popen(python(namespace, "-m", "dask", *role, *flags))
            )
            stack.callback(process.kill)
        output = subprocess.check_output(python(namespaces[0], "-c", DRIVER, address, *paths))
    assert_within_tolerance(load(paths[2]), a, b)
    cut_off, *_ = json.loads(output)["workers"]
    assert (cut_off["name"], cut_off["trouble"]) == ("host1", "unresponsive")
    assert cut_off["shares"] > 0
