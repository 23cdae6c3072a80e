"""`hcmm-flows up` as a user runs it, and Prefect's REST API to see what came of it."""

import os
import re
import signal
import subprocess
import sys
import sysconfig
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import psutil

from tests.support import assert_within_tolerance, load

ROOT = Path(__file__).parents[2]
PATIENCE = 180


def wait_for(condition):
    """Like `eventually`, but asks seldom enough to leave a server time to work."""
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.25)
    return result


def documented(page, words):
    """The block of a page that holds `words` and is marked as run by these tests."""
    pattern = r"<!-- run by tests/flows -->\n```\w+\n(.*?)```"
    blocks = re.findall(pattern, (ROOT / "docs" / page).read_text(), re.DOTALL)
    (block,) = (block for block in blocks if words in block)
    return block


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Stack:
    """Works in `folder`, which also holds its Prefect home and its temporary files."""

    def __init__(self, folder, *flags, scripts=None):
        self.folder, self.temporary = folder, folder / "tmp"
        self.temporary.mkdir()
        self._flags = flags or ("--port", "0")
        self._environment = {
            **os.environ,
            "PATH": f"{scripts or sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}",
            "PREFECT_HOME": str(folder / "home"),
        }

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        if self.process.poll() is None:
            self.stop(signal.SIGTERM)
        print(self.output)

    def start(self):
        command = documented("prefect.md", "hcmm-flows up").split()
        with (self.folder / "up.log").open("w") as log:
            self.process = subprocess.Popen(
                [*command, *self._flags],
                cwd=self.folder,
                env={**self._environment, "TMPDIR": str(self.temporary)},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            wait_for(lambda: "Ready." in self.output or self.process.poll() is not None)
            assert self.process.poll() is None, self.output
        except BaseException:
            self.process.terminate()
            raise
        self.url = re.search(r"PREFECT_API_URL=(\S+)", self.output)[1]
        self.scheduler = re.search(r"Dask scheduler +(\S+)", self.output)[1]

    def stop(self, number):
        """Signal it as a terminal does, and return the processes that outlive it."""
        family = self.family()
        os.killpg(self.process.pid, number)
        self.process.wait(PATIENCE)
        return list(filter(is_alive, family))

    def family(self):
        process = psutil.Process(self.process.pid)
        return [process, *process.children(recursive=True)]

    def is_running_a_flow(self):
        """Whether the runner has a process for a run, which may outlive the run's final state."""
        with suppress(psutil.NoSuchProcess):
            children = psutil.Process(self.process.pid).children()
            (runner,) = (one for one in children if "hcmm_flows.runner" in one.cmdline())
            return any(
                "resource_tracker" not in " ".join(one.cmdline()) for one in runner.children()
            )
        return True

    @property
    def output(self):
        return (self.folder / "up.log").read_text()

    def shell(self, script):
        script = script.replace("http://127.0.0.1:4200/api", self.url)
        script = script.replace("--watch", "--watch --watch-interval 1")  # by default it is 5 s
        return self._finish(["bash", "-euc", script])

    def run_sample(self):
        """Paste the command that it printed, and check the product."""
        command = re.search(r"  export .*?\n\n", self.output, re.DOTALL)[0]
        self.shell(command)
        paths = dict(re.findall(r"-p (\w+)=(\S+)", command))
        assert_within_tolerance(load(paths["out"]), np.load(paths["a"]), np.load(paths["b"]))

    def python(self, script):
        return self._finish([sys.executable, "-c", script])

    @contextmanager
    def background(self, command):
        process = subprocess.Popen(command.split(), start_new_session=True, **self._terminal())
        try:
            yield
        finally:
            # A Prefect worker can outlive SIGTERM by minutes.
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def _terminal(self):
        environment = {**self._environment, "PREFECT_API_URL": self.url}
        return {"cwd": self.folder, "env": environment, "stdin": subprocess.DEVNULL}

    def _finish(self, command):
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=PATIENCE, **self._terminal()
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def api(self, method, path, items=None, **fields):
        def answer():
            response = httpx.request(
                method, self.url + path, json=items or fields or None, timeout=60, trust_env=False
            )
            # 503 means that the database is busy, and Prefect's own client asks again too.
            return response.status_code != 503 and response

        response = wait_for(answer)
        assert response.is_success, response.text
        return response.json() if response.content else None

    def deployment(self, name):
        return self.api("GET", f"/deployments/name/{name}")

    def submit(self, deployment, **parameters):
        path = f"/deployments/{self.deployment(deployment)['id']}/create_flow_run"
        return self.api("POST", path, parameters=parameters)["id"]

    def state(self, run):
        return self.api("GET", f"/flow_runs/{run}")["state"]

    def ending(self, run):
        final = "COMPLETED", "FAILED", "CANCELLED", "CRASHED"
        return wait_for(lambda: (state := self.state(run))["type"] in final and state)

    def artifacts(self, run):
        found = self.api("POST", "/artifacts/filter", artifacts={"flow_run_id": {"any_": [run]}})
        return {artifact["key"]: artifact for artifact in found if artifact["key"]}

    def tasks(self, run):
        return self.api(
            "POST",
            "/task_runs/filter",
            task_runs={"flow_run_id": {"any_": [run]}},
            sort="EXPECTED_START_TIME_ASC",
        )

    def logs(self, run):
        """Prefect sends them in batches, so they may lag behind the run."""
        found = self.api(
            "POST", "/logs/filter", logs={"flow_run_id": {"any_": [run]}}, sort="TIMESTAMP_ASC"
        )
        return "\n".join(entry["message"] for entry in found)
