"""The processes that `hcmm-flows up` and the demo start, and stop again."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Self

from hcmm_dask import ClusterError, InputError
from hcmm_dask.staged import LOOPBACK, redact

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
}
_DASK_DASHBOARD_PORT = 8787
_START_SECONDS, _STEADY_SECONDS = 300, 30
_STOP_SECONDS = 45
"""Prefect gives a cancelled run 30 s to end."""


class Service:
    """A Python module run in a session of its own, so that Ctrl-C reaches only its parent."""

    def __init__(
        self,
        name: str,
        arguments: Sequence[str],
        environment: Mapping[str, str],
        log: Path | None = None,
    ) -> None:
        """The service's output goes to the file `log`, or else where this process's goes."""
        self._name, self._log, self._revived = name, log, False
        self._command = [sys.executable, "-P", "-m", *arguments]
        self._environment = {**os.environ, **NO_TELEMETRY, **environment}

    def __enter__(self) -> Self:
        self._output = self._log.open("wb") if self._log else None
        self._started = time.monotonic()
        self._process = subprocess.Popen(
            self._command,
            env=self._environment,
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=self._output,
            start_new_session=True,
        )
        return self

    def __exit__(self, *error: object) -> None:
        try:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_STOP_SECONDS)
        finally:  # a second Ctrl-C cuts the wait short, and still leaves nothing
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            if self._output:
                self._output.close()

    def revive(self) -> list[str]:
        """Restart the service if it has ended, and return its name. Raise if it keeps ending."""
        if self._process.poll() is None:
            return []
        if self._revived and time.monotonic() < self._started + _STEADY_SECONDS:
            self.require_running()
        self.__exit__()
        self.__enter__()
        self._revived = True
        return [self._name]

    def require_running(self) -> None:
        if (status := self._process.poll()) is not None:
            said = self._log.read_text(errors="replace").strip() if self._log else ""
            reason = redact(said.rpartition("\n")[2]) or f"status {status}"
            raise ClusterError(f"{self._name} has stopped ({reason}); start again")

    def wait_until(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not ready():
            self.require_running()
            if time.monotonic() > deadline:
                raise ClusterError(f"{self._name} was not ready in {_START_SECONDS} s; start again")
            time.sleep(0.1)


class PrefectServer(Service):
    """A Prefect server on loopback, with its database in `PREFECT_HOME`. Port 0 is any free one."""

    def __init__(self, port: int, scratch: Path) -> None:
        try:
            self._port = _free_port(port)
        except OSError as error:
            raise InputError(
                f"cannot listen on port {port} ({error.strerror}); choose another with --port, "
                "or use a running server with --prefect-api"
            ) from None
        self.address = f"http://{LOOPBACK}:{self._port}"
        self.api = f"{self.address}/api"
        arguments = ["prefect", "server", "start", "--host", LOOPBACK, "--port", str(self._port)]
        environment = {
            "PREFECT_API_URL": self.api,
            "PREFECT_SERVER_UI_API_URL": "/api",
            # By default Prefect copies its pages into its own package, which may be read-only.
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(scratch / "pages"),
            "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
            # A lease kept in memory would never expire after a crash, and block the batch for good.
            "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": (
                "prefect.server.concurrency.lease_storage.filesystem"
            ),
        }
        super().__init__("the Prefect server", arguments, environment, scratch / "server.log")

    def answers(self) -> bool:
        try:
            with closing(HTTPConnection(LOOPBACK, self._port, timeout=5)) as connection:
                connection.request("GET", "/api/health")
                return connection.getresponse().status == 200
        except (OSError, HTTPException):
            return False


def dashboard_port() -> int:
    """Return the usual port of Dask's dashboard if it is free, or else 0 for any."""
    try:
        return _free_port(_DASK_DASHBOARD_PORT)
    except OSError:
        return 0


def _free_port(port: int) -> int:
    with socket.create_server((LOOPBACK, port)) as probe:
        return int(probe.getsockname()[1])
