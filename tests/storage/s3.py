"""An S3 emulator on loopback whose requests a test can see, delay and refuse."""

import logging
import threading
import uuid
from contextlib import contextmanager

import fsspec
import numpy as np
import zarr
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

KEY, SECRET = "made-up-key-1234", "made-up/s3cr3t"
_OBJECTS = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
_CODES = {403: "AccessDenied", 404: "NoSuchKey", 500: "InternalError", 503: "ServiceUnavailable"}


class S3:
    def __init__(self):
        self._application = DomainDispatcherApplication(create_backend_app)
        self._one_at_a_time = threading.Lock()  # moto's objects are not safe between threads
        self.server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        endpoint = f"http://127.0.0.1:{self.server.server_port}"
        self.options = {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}
        self.files = fsspec.filesystem("s3", use_listings_cache=False, **self.options)
        self.intercept = None
        """Given each request; may wait, and may return an HTTP status to fail it with."""

    def bucket(self):
        name = f"s3://b{uuid.uuid4().hex}"
        self.files.mkdir(name)
        return name

    def store(self, url, values, chunks="auto"):
        zarr.create_array(url, data=values, chunks=chunks, storage_options=self.options)
        return url

    def load(self, out):
        array = zarr.open_array(f"{out}/product", mode="r", storage_options=self.options)
        return np.asarray(array[...])

    def keys(self, url):
        prefix = url.removeprefix("s3://")
        found = set(self.files.find(url)) - {prefix}  # SeaweedFS keeps an emptied folder
        return sorted(path.removeprefix(prefix + "/") for path in found)

    def put_directly(self, url, data):
        """With no request, so that `intercept` may call it."""
        _OBJECTS.put_object(*url.removeprefix("s3://").split("/", 1), data)

    def holds(self, url):
        return _OBJECTS.get_object(*url.removeprefix("s3://").split("/", 1)) is not None

    def _serve(self, environment, start):
        request = Request(environment, populate_request=False)
        if status := self.intercept and self.intercept(request):
            request.get_data()
            # Real servers quote the access key, and careless ones more.
            text = f"<Code>{_CODES[status]}</Code><Message>No, {KEY}:{SECRET}</Message>"
            return Response(f"<Error>{text}</Error>", status)(environment, start)
        return self._answer(request, start)

    def _answer(self, request, start):
        with self._one_at_a_time:
            return list(self._application(request.environ, start))


def client_of(request):
    return "obstore" if "object_store" in request.headers["User-Agent"] else "s3fs"


@contextmanager
def serving(s3=None):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    s3 = s3 or S3()
    thread = threading.Thread(target=s3.server.serve_forever, args=(0.01,))
    thread.start()
    try:
        yield s3
    finally:
        s3.server.shutdown()
        thread.join()
