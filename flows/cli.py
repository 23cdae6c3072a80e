"""The command `hcmm-flows`. Prefect runs in other processes, which get their settings from it."""

import shlex
import shutil
import signal
import sysconfig
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NoReturn

import click
import dask
import numpy as np

from hcmm_dask import ClusterError, InputError
from hcmm_dask.cli.terminal import run_command
from hcmm_dask.staged import LocalWorkers, connect, dashboard_links, printable, redact

from .services import PrefectServer, Service, dashboard_port

_DEFAULT_PORT = 4200


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="hcmm-dask")
def hcmm_flows() -> None:
    """Run hcmm-dask's matrix products as Prefect flows."""


@hcmm_flows.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    metavar="PORT",
    help=f"The Prefect server's port on loopback; 0 is any free one. Default: {_DEFAULT_PORT}.",
)
@click.option("--prefect-api", metavar="URL", help="Use this Prefect server, and start none.")
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask scheduler, and start none.")
def up(port: int | None, prefect_api: str | None, scheduler: str | None) -> None:
    """Start a Prefect server, a Dask cluster and the deployments, until Ctrl-C.

    Relative paths in a run's parameters start from the current folder. Runs, schedules and the
    deployments' parameters are kept in PREFECT_HOME, by default ~/.prefect.
    """
    if prefect_api is not None:
        _require_api(prefect_api, port)
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hcmm-")))
        stack.enter_context(dask.config.set({"temporary-directory": str(scratch)}))
        services: list[Service | LocalWorkers] = []
        server = None
        if prefect_api is None:
            server = PrefectServer(_DEFAULT_PORT if port is None else port, scratch)
            services.append(stack.enter_context(server))
            prefect_api = server.api
        scheduler, pages = _cluster(stack, scheduler, services)
        click.echo("Starting…", err=True)
        if server:
            server.wait_until(server.answers)
        services.append(_runner(stack, prefect_api, scheduler, scratch))
        with suppress(KeyboardInterrupt):
            click.echo(_welcome(redact(prefect_api), redact(scheduler), pages, scratch))
            while True:
                time.sleep(0.5)
                for service in services:
                    for name in service.revive():
                        click.echo(f"Started {name} again, since it had stopped", err=True)


def _require_api(url: str, port: int | None) -> None:
    if port is not None:
        raise InputError("--port is for a server that starts here; leave it or --prefect-api out")
    if not url.startswith(("http://", "https://")):
        raise InputError(f"--prefect-api is {redact(url)!r}; write it as http://host:4200/api")


def _cluster(
    stack: ExitStack, scheduler: str | None, services: list[Service | LocalWorkers]
) -> tuple[str, dict[str, str]]:
    """Start or reach the Dask cluster, and return its address and its dashboard's links."""
    if scheduler is None:
        local = stack.enter_context(LocalWorkers(dashboard_port=dashboard_port()))
        services.append(local)
        return local.cluster.scheduler_address, dashboard_links(local.client)
    pages: dict[str, str] = {}
    connect(scheduler, None, pages.update)
    return scheduler, pages


def _runner(stack: ExitStack, api: str, scheduler: str, scratch: Path) -> Service:
    """Start the process that runs the deployments, and wait until it has registered them."""
    # Not a parameter of the deployments, which scheduled runs would keep after the address changed.
    environment = {"PREFECT_API_URL": api, "DASK_SCHEDULER_ADDRESS": scheduler}
    environment["TMPDIR"] = str(scratch)  # so that whatever runs leave there goes too
    verdict = scratch / "verdict"
    runner = Service("the flow runner", [f"{__package__}.runner", str(verdict)], environment)
    stack.enter_context(runner).wait_until(verdict.exists)
    if reason := verdict.read_text():
        raise ClusterError(
            f"cannot use the Prefect server at {redact(api)} ({reason}); "
            "check the address, which looks like http://host:4200/api"
        )
    return runner


def _welcome(api: str, scheduler: str, pages: dict[str, str], scratch: Path) -> str:
    addresses = {
        "Prefect": api.rstrip("/").removesuffix("/api"),
        **pages,
        "Dask scheduler": scheduler,
        "Deployments": "coded-matmul/on-demand, coded-matmul-batch/nightly, coded-svd/on-demand",
        "Relative paths": f"start from {printable(str(Path.cwd()))}",
    }
    return "\n".join(
        [
            *(f"{label:<16}{address}" for label, address in addresses.items()),
            "\nTry it in another terminal, on two sample matrices:\n",
            f"  export PREFECT_API_URL={shlex.quote(api)}",
            f"  {_sample_command(scratch)}",
            "\nReady. Ctrl-C stops everything.",
        ]
    )


def _sample_command(folder: Path) -> str:
    paths = {"a": folder / "a.npy", "b": folder / "b.npy", "out": folder / "c.zarr"}
    generator = np.random.default_rng(0)
    for name in "ab":
        np.save(paths[name], generator.standard_normal((1000, 1000)))
    # The other terminal may not have this environment on its path.
    prefect = shutil.which("prefect", path=sysconfig.get_path("scripts")) or "prefect"
    flags = " ".join(f"-p {name}={shlex.quote(str(path))}" for name, path in paths.items())
    return f"{shlex.quote(prefect)} deployment run coded-matmul/on-demand --watch \\\n    {flags}"


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    # A script that starts this in the background has it ignore SIGINT, and may yet send one.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The services have sessions of their own, so a closed terminal would not end them.
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    run_command(hcmm_flows, "hcmm-flows", arguments)
