"""What can be checked of deploy/ without a container engine. test_stack.py runs prefect.yaml."""

import re
import shlex
import subprocess
import sys
import sysconfig

import dask
import prefect.settings
import pytest
import yaml
from distributed import Client, LocalCluster
from distributed.cli import dask_scheduler, dask_worker

from hcmm_dask.staged import dashboard_links
from hcmm_flows.cli import up
from tests.flows.stack import ROOT

SERVICES = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
SETTINGS = yaml.safe_load((ROOT / "deploy/dask.yaml").read_text())


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


@pytest.mark.parametrize(
    ("service", "command"),
    [("scheduler", dask_scheduler.main), ("worker", dask_worker.main), ("flows", up)],
)
def test_the_commands_accept_the_services_flags(service, command):
    _, name, *flags = shlex.split(SERVICES[service]["command"])
    assert name == command.name
    assert command.make_context(name, flags).args == []


def test_prefect_knows_the_settings_of_the_containers():
    text = "".join((ROOT / "deploy" / name).read_text() for name in ("compose.yaml", "Dockerfile"))
    names = re.findall(r"PREFECT_\w+", text)
    assert [name for name in names if not hasattr(prefect.settings, name)] == []


def test_the_image_copies_what_exists_and_is_not_ignored():
    lines = re.findall(r"^COPY (.+) \S+$", (ROOT / "deploy/Dockerfile").read_text(), re.MULTILINE)
    copied = set(" ".join(lines).split())
    ignored = (ROOT / "deploy/Dockerfile.dockerignore").read_text()
    assert copied == set(re.findall(r"^!(.+)$", ignored, re.MULTILINE))
    assert [path for path in copied if not (ROOT / path).exists()] == []


def test_a_cluster_with_the_recommended_settings_has_our_page_and_package():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1}
    with (
        dask.config.set(dask.config.merge(dask.config.config, SETTINGS)),
        LocalCluster(**local, worker_dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert "Hcmm" in dashboard_links(client)
        assert cluster.scheduler.worker_ttl == 120
        assert client.submit(lambda: "hcmm_dask" in sys.modules).result()


@pytest.mark.parametrize(
    ("part", "command"), [("scheduler", dask_scheduler.main), ("worker", dask_worker.main)]
)
def test_the_image_has_the_commands_of_the_kubernetes_manifest(part, command):
    manifest = yaml.safe_load((ROOT / "deploy/kubernetes.yaml").read_text())
    (container,) = manifest["spec"][part]["spec"]["containers"]
    name, *arguments = container["args"]
    command.make_context(name, arguments)
    path = {"PATH": sysconfig.get_path("scripts")}
    assert f"dask {part}".encode() in subprocess.check_output(
        [ROOT / "deploy/bin" / name, "--help"], env=path
    )
