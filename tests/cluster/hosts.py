"""Separate hosts on one machine: namespaces of their own, joined by links that delay each packet.

None can reach the machine's own network, and each has a temporary folder that no other sees. The
client has a link to the scheduler alone, which forwards nothing.

    client ── scheduler ── switch ── host1 … host4
"""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.support import eventually

WORKERS = "host1", "host2", "host3", "host4"
SCHEDULER_FOR_CLIENT = "tcp://10.78.0.1:8786"
_DELAY_MILLISECONDS = 2  # each way on each link, of which there are two between workers


class Hosts(ExitStack):
    """Runs a scheduler and four workers for the length of a block."""

    def __init__(self, folder):
        super().__init__()
        self._folder, self.prefix = folder, f"hcmm-{os.getpid()}-"

    def start(self):
        if not all(map(shutil.which, ("ip", "vde_switch", "wirefilter"))):
            pytest.skip("needs iproute2, vde-switch and vde-wirefilter")
        (self._folder / "own").mkdir()
        for host in ("client", "scheduler", *WORKERS):
            if subprocess.run(["ip", "netns", "add", self.prefix + host]).returncode:
                pytest.skip("network namespaces are not permitted here")
            self.callback(subprocess.run, ["ip", "netns", "delete", self.prefix + host])
            self._ip(host, "link set lo up")
        switch = self._switch("scheduler", "switch")
        for number, host in enumerate(("scheduler", *WORKERS), start=1):
            self._link(self._port(host, "lan", f"10.77.0.{number}"), switch)
        self._link(
            self._port("client", "wan", "10.78.0.2"), self._port("scheduler", "wan", "10.78.0.1")
        )
        quiet = "--no-dashboard", "--dashboard-address=127.0.0.1:0"
        self._spawn(self.python("scheduler", "-m", "dask", "scheduler", "--host=0.0.0.0", *quiet))
        for number, host in enumerate(WORKERS, start=2):
            role = "worker", "tcp://10.77.0.1:8786", f"--host=10.77.0.{number}", f"--name={host}"
            self._spawn(
                self.python(host, "-m", "dask", *role, "--no-nanny", "--nthreads=1", *quiet)
            )

    def python(self, host, *arguments):
        """Return the command that runs Python on a host. `ip` gives it a mount namespace too."""
        hide = 'mount -t tmpfs none "$0" && export TMPDIR="$0" && exec "$@"'
        return self._on(host, "sh", "-c", hide, self._folder / "own", sys.executable, *arguments)

    def _on(self, host, *command):
        return ["ip", "netns", "exec", self.prefix + host, *command]

    def _ip(self, host, line):
        subprocess.run(["ip", "-n", self.prefix + host, *line.split()], check=True)

    def _spawn(self, command):
        process = self.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE))
        self.callback(process.kill)

    def _switch(self, host, name, *flags):
        socket = self._folder / f"{host}-{name}"
        self._spawn(self._on(host, "vde_switch", "--sock", socket, *flags))
        eventually((socket / "ctl").exists)
        return socket

    def _port(self, host, device, address):
        socket = self._switch(host, device, "--tap", device)
        show = ["ip", "-n", self.prefix + host, "link", "show", device]
        eventually(lambda: not subprocess.run(show, capture_output=True).returncode)
        self._ip(host, f"address add {address}/24 dev {device}")
        self._ip(host, f"link set {device} up")
        return socket

    def _link(self, one, other):
        self._spawn(["wirefilter", "-v", f"{one}:{other}", "-d", str(_DELAY_MILLISECONDS)])
