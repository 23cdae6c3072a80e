"""A web server on loopback over a folder."""

import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from tests.sources.formats import FORMATS


class Handler(SimpleHTTPRequestHandler):
    """Python's own file server, which ignores ranges, with faults and no listings."""

    def send_head(self):
        status = self.server.intercept(self.path)
        return self.send_error(status) if status else super().send_head()

    def list_directory(self, path):
        self.send_error(403)

    def log_message(self, *arguments):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 64

    def intercept(self, path):
        return None

    def url_of(self, path):
        return str(path).replace(str(self.folder), self.url)

    def publish(self, name, matrix):
        return self.url_of(FORMATS[name](self.folder, matrix))


@contextmanager
def serving_folder(folder):
    with Server(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        server.folder, server.url = folder, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()
