"""SeaweedFS on loopback: a real S3 server, behind the emulator's means to watch its requests."""

import http.client
import shutil
from contextlib import closing, contextmanager

from hcmm_dask.lab.testing.seaweed import running_seaweed
from tests.storage.s3 import KEY, S3, SECRET, serving

INSTALLED = bool(shutil.which("weed"))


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
    with running_seaweed(KEY, SECRET) as port, serving(Seaweed(port)) as s3:
        yield s3
