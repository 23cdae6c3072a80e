"""Run SeaweedFS as a real S3 server on loopback. It needs `weed` on the PATH."""

from __future__ import annotations

import http.client
import json
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from hcmm_dask.errors import StorageError

_STARTING_SECONDS = 120
_FLAGS = (
    *("-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-master.peers=none"),
    *("-master.volumeSizeLimitMB=64", "-volume.max=2000", "-volume.preStopSeconds=0"),
    *("-s3", "-s3.port.iceberg=0"),
)
_PORTS = [
    f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")
]


@contextmanager
def running_seaweed(key: str, secret: str) -> Iterator[int]:
    """Start a server and give its S3 port. Anyone may read, and this key may do anything."""
    ports = dict(zip(_PORTS, free_ports(len(_PORTS)), strict=True))
    credentials = [{"accessKey": key, "secretKey": secret}]
    users = [
        {"name": "owner", "credentials": credentials, "actions": ["Admin"]},
        {"name": "anonymous", "actions": ["Read"]},
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "s3.json").write_text(json.dumps({"identities": users}))
        command = [
            *("weed", "server", f"-dir={folder}", f"-s3.config={folder}/s3.json", *_FLAGS),
            *(f"-{name}={number}" for name, number in ports.items()),
            *(f"-{part}.localSocket={folder}/{part}.socket" for part in ("filer", "s3")),
        ]
        quiet = subprocess.DEVNULL
        with subprocess.Popen(command, cwd=folder, stdout=quiet, stderr=quiet) as process:
            try:
                deadline = time.monotonic() + _STARTING_SECONDS
                while not _answers(ports["s3.port"]):
                    if process.poll() is not None or time.monotonic() > deadline:
                        raise StorageError("SeaweedFS did not start; try `weed server` by hand")
                    time.sleep(0.05)
                yield ports["s3.port"]
            finally:
                process.kill()


def free_ports(count: int) -> list[int]:
    """Return so many different ports on loopback that were free a moment ago."""
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


def _answers(port: int) -> bool:
    with suppress(OSError), closing(http.client.HTTPConnection("127.0.0.1", port)) as server:
        server.request("GET", "/status")
        return server.getresponse().status == 200
    return False
