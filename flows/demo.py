"""What `make demo` runs: the flow twice, and a persisted matrix round a frozen worker."""

import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click
import numpy as np
import zarr
from numpy.typing import NDArray

from hcmm_dask import HcmmError, InputError, Report, persist
from hcmm_dask.cli.terminal import run_command
from hcmm_dask.lab.testing.errors import largest_error
from hcmm_dask.lab.testing.faults import FaultyWorkers
from hcmm_dask.staged import dashboard_links

from .services import NO_TELEMETRY, PrefectServer, dashboard_port

DIGITS, RESULTS = Path("data/digits.npy"), Path("data/results")
SIZE, WORKERS, VICTIM = 6000, 4, "worker-1"


@click.command()
def demo() -> None:
    """Run the flow coded-matmul twice on a local cluster, then persist, and check every product."""
    if not DIGITS.exists():
        raise InputError(f"there is no {DIGITS} here; run the demo from the top of a checkout")
    _announce(f"Starting a Prefect server and {WORKERS} Dask workers")
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hcmm-demo-")))
        # A home of its own keeps the demo out of the user's Prefect database and profiles.
        os.environ.update(NO_TELEMETRY, PREFECT_HOME=str(scratch / "prefect"))
        server = stack.enter_context(PrefectServer(0, scratch))
        os.environ.update(PREFECT_API_URL=server.api, PREFECT_LOGGING_LEVEL="WARNING")
        workers = stack.enter_context(FaultyWorkers(WORKERS, 1, dashboard_port=dashboard_port()))
        a, b = (_gaussian(scratch / f"{name}.zarr", seed) for seed, name in enumerate("ab"))
        server.wait_until(server.answers)
        for title, link in {"Prefect": server.address, **dashboard_links(workers.client)}.items():
            click.echo(f"{title:<16}{link}")

        _announce("1. How alike is each pair of 1,797 handwritten digits?")
        report = _run_flow(workers, DIGITS, DIGITS, "digits.zarr", transpose_b=True)
        digits = np.load(DIGITS).astype(np.int64)
        _check(report, digits, digits.T)

        _announce(f"2. A {SIZE:,} × {SIZE:,} product, during which {VICTIM} freezes")
        with _frozen_once_busy(workers, VICTIM):
            report = _run_flow(workers, scratch / "a.zarr", scratch / "b.zarr", "large.zarr")
        _check(report, a, b)

        _announce(f"3. The same A, persisted with parity; {VICTIM} freezes and A is deleted")
        _decode_round_a_frozen_worker(workers, scratch / "a.zarr", a)
    _announce(f"Both products are in {RESULTS}. `make up` starts the same stack to stay.")


def _announce(text: str) -> None:
    click.secho(f"\n{text}", bold=True)


def _gaussian(path: Path, seed: int) -> NDArray[np.float32]:
    values = np.random.default_rng(seed).standard_normal((SIZE, SIZE), dtype=np.float32)
    zarr.create_array(path, data=values, chunks=(1000, 1000), compressors=None)
    return values


def _run_flow(workers: FaultyWorkers, a: Path, b: Path, name: str, **options: Any) -> Report:
    from .matmul import coded_matmul  # Prefect reads its settings when it is imported

    scheduler, out = workers.cluster.scheduler_address, str(RESULTS / name)
    report: Report = coded_matmul(
        str(a), str(b), out, scheduler=scheduler, overwrite=True, **options
    )
    click.echo(report)
    return report


def _decode_round_a_frozen_worker(workers: FaultyWorkers, path: Path, a: NDArray[Any]) -> None:
    thin = np.random.default_rng(2).standard_normal((SIZE, 8), dtype=np.float32)
    with persist(path, client=workers.client) as matrix, workers.frozen(VICTIM):
        shutil.rmtree(path)
        errors = largest_error(matrix @ thin, a, thin), largest_error(matrix.T @ thin, a.T, thin)
        click.echo(matrix.report)
    if not max(errors) <= 1e-4:
        raise HcmmError(f"A @ x and A.T @ x are off NumPy's by {max(errors):.1e}, over 1e-4")
    click.secho(f"A @ x and A.T @ x agree with NumPy to {max(errors):.1e}", fg="green")


@contextmanager
def _frozen_once_busy(workers: FaultyWorkers, name: str) -> Iterator[None]:
    """Stop a worker's process when it has delivered a share and is at work on another."""
    finished = threading.Event()

    def strike() -> None:
        seen: set[str] = set()
        while not finished.wait(0.05):
            address = {member.name: at for at, member in workers.members().items()}[name]
            tasks = set(workers.client.processing([address])[address])
            if tasks and any(key.startswith("multiply") for key in seen - tasks):
                workers.freeze(name)
                click.echo(f"{name} is frozen (SIGSTOP) until the product is done")
                return
            seen |= tasks

    striker = threading.Thread(target=strike)
    striker.start()
    try:
        yield
    finally:
        finished.set()
        striker.join()
        workers.thaw(name)


def _check(report: Report, a: NDArray[Any], b: NDArray[Any]) -> None:
    product = np.asarray(zarr.open_array(f"{report.output}/product", mode="r")[...])
    error = largest_error(product, a, b)
    allowed = report.plan.tolerance if product.dtype.kind == "f" else 0
    if not error <= allowed:
        raise HcmmError(f"{report.output} is off NumPy's by {error:.1e}, over {allowed:g}")
    verdict = f"to {error:.1e} (tolerance {allowed:g})" if error else "exactly"
    click.secho(f"It agrees with NumPy {verdict}", fg="green")


if __name__ == "__main__":
    run_command(demo, "demo", None)
