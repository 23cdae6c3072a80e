"""SeaweedFS on loopback: a real S3 server, behind the emulator's means to watch its requests."""

import http.client
import json
import shutil
import subprocess
import tempfile
from contextlib import closing, contextmanager, suppress

from tests.storage.s3 import KEY, S3, SECRET, serving
from tests.support import eventually, free_ports

INSTALLED = bool(shutil.which("weed"))
_FLAGS = (
    *("-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-master.peers=none"),
    *("-master.volumeSizeLimitMB=64", "-volume.max=2000", "-volume.preStopSeconds=0"),
    *("-s3", "-s3.port.iceberg=0"),
)


class Seaweed(S3):
    def __init__(self, port):
        super().__init__()
        self._port = port
        direct = self.options | {"endpoint_url": f"http://127.0.0.1:{port}"}
        self._direct = type(self.files)(use_listings_cache=False, asynchronous=False, **direct)

    def put_directly(self, url, data):
        self._direct.pipe_file(url, data)

    def holds(self, url):
        return self._direct.isfile(url)

    def _answer(self, request, start):
        """The Host header stays, since it is signed."""
        headers = {name: value for name, value in request.headers if name != "Expect"}
        with closing(http.client.HTTPConnection("127.0.0.1", self._port)) as server:
            server.request(request.method, request.environ["RAW_URI"], request.get_data(), headers)
            answer = server.getresponse()
            body = answer.read()
        start(
            f"{answer.status} {answer.reason}",
            [
                (name, value)
                for name, value in answer.getheaders()
                if name not in ("Transfer-Encoding", "Connection", "Server", "Date")
            ],
        )
        return [body]


@contextmanager
def serving_seaweed():
    ports = iter(free_ports(8))
    port = {
        f"{part}.port{kind}": next(ports)
        for part in ("master", "volume", "filer", "s3")
        for kind in ("", ".grpc")
    }
    user = {
        "name": "tests",
        "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
        "actions": ["Admin"],
    }
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/s3.json", "w") as file:  # noqa: PTH123
            json.dump({"identities": [user, {"name": "anonymous", "actions": ["Read"]}]}, file)
        command = [
            *("weed", "server", f"-dir={folder}", f"-s3.config={folder}/s3.json", *_FLAGS),
            *(f"-{name}={number}" for name, number in port.items()),
            *(f"-{part}.localSocket={folder}/{part}.socket" for part in ("filer", "s3")),
        ]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, cwd=folder, **quiet) as process:
            try:
                eventually(lambda: _answers(port["s3.port"]))
                with serving(Seaweed(port["s3.port"])) as s3:
                    yield s3
            finally:
                process.kill()


def _answers(port):
    with suppress(OSError), closing(http.client.HTTPConnection("127.0.0.1", port)) as server:
        server.request("GET", "/status")
        return server.getresponse().status == 200
    return False
