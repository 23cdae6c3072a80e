"""Race hcmm-dask against dask.array, Zarr to Zarr, on an S3 server that delays every request.

    python -m hcmm_dask.lab.bench.slow_storage --help

The products and the emulated workers are those of `hcmm bench`. Both contenders have the same S3
settings, and are timed from opening the operands to a finished product. The server (SeaweedFS, on
loopback, which needs `weed` on the PATH) shares the machine's cores with them.
"""

from __future__ import annotations

import argparse
import asyncio
import json
import math
import multiprocessing
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection

import fsspec

from hcmm_dask.cluster.local import LOOPBACK
from hcmm_dask.lab.bench.cases import SHAPES, Extent, Product, Scenario, phases_of
from hcmm_dask.lab.bench.clusters import open_cluster, unthrottled_cluster
from hcmm_dask.lab.bench.harness import Harness, median_seconds
from hcmm_dask.lab.bench.workload import Workload, warmed_up
from hcmm_dask.lab.testing.seaweed import running_seaweed
from hcmm_dask.storage.access import with_defaults

BUCKET = "s3://benchmark"
SCENARIOS = "healthy", "half-slow", "one-crawls", "one-freezes"
_BLOCK_BYTES = 2**20
PATIENCE = 4  # a run is given up after so many times dask.array's healthy time
PRODUCTS = {name: SHAPES[name].product for name in ("square", "gram", "thin", "similarity")} | {
    "projection": Product(
        extent=Extent(12_288, 6144, 2048),
        stored="float32",
        working="float32",
        form="AB",
        chunks=Extent(1024, 1024, 1024),
        dask_chunks=(Extent(2, 2, 2), Extent(4, 4, 4), Extent(1, 1, 1)),
        compressed=True,
    )
}


async def _relay(
    port: int, latency: float, client: asyncio.StreamReader, answers: asyncio.StreamWriter
) -> None:
    """Relay one connection. What a client sends first after an answer is a request, and waits."""
    server, requests = await asyncio.open_connection(LOOPBACK, port, limit=_BLOCK_BYTES)
    answered = True

    async def copy(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        nonlocal answered
        with suppress(OSError), closing(sink):
            while block := await source.read(_BLOCK_BYTES):
                late, answered = answered and source is client, source is server
                if late:
                    await asyncio.sleep(latency)
                sink.write(block)
                await sink.drain()

    await asyncio.gather(copy(client, requests), copy(server, answers))


def serve(port: int, latency: float, pipe: Connection) -> None:
    """Run a delaying proxy for the server at `port`, and send the proxy's port down the pipe."""

    async def forever() -> None:
        relay = partial(_relay, port, latency)
        server = await asyncio.start_server(relay, LOOPBACK, 0, limit=_BLOCK_BYTES, backlog=1024)
        pipe.send(server.sockets[0].getsockname()[1])
        await server.serve_forever()

    asyncio.run(forever())


@contextmanager
def slow_s3(latency: float) -> Iterator[None]:
    """Start a delayed server, and make s3:// mean it, here and in new workers."""
    context, given = multiprocessing.get_context("spawn"), {"key": "bench", "secret": "bench"}
    ours, theirs = context.Pipe()
    with running_seaweed(**given) as port:
        process = context.Process(target=serve, args=(port, latency, theirs), daemon=True)
        process.start()
        try:
            given["endpoint_url"] = f"http://{LOOPBACK}:{ours.recv()}"
            fsspec.config.conf["s3"] = options = dict(with_defaults(BUCKET, given))
            os.environ.update(FSSPEC_S3=json.dumps(options), AWS_EC2_METADATA_DISABLED="true")
            fsspec.filesystem("s3").mkdir(BUCKET)
            yield
        finally:
            process.kill()
            process.join()


def race(harness: Harness, product: Product, scenario: Scenario, repeats: int) -> str:
    """Return the medians of hcmm-dask and of dask.array at its best, as cells of the table."""
    workload = Workload(product, harness.cluster, f"{BUCKET}/operands")
    block, healthy = workload.best_for_dask(harness)
    contenders, give_up = [workload.with_hcmm(), workload.with_dask(block)], PATIENCE * healthy
    faults = partial(phases_of, scenario, harness.cluster.workers, healthy)
    ours, theirs = map(
        median_seconds, harness.rounds(contenders, repeats, faults, give_up).values()
    )
    if math.isinf(theirs):
        return f"{ours:.1f} s | not done after {give_up:.0f} s | "
    return f"{ours:.1f} s | {theirs:.1f} s | {theirs / ours:.2f} ×"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("products", nargs="*", metavar="PRODUCT", help=", ".join(PRODUCTS))
    parser.add_argument("--latency", type=float, default=0.05, help="seconds added to a request")
    workers = parser.add_mutually_exclusive_group()
    workers.add_argument("--unthrottled", action="store_true", help="two workers at full speed")
    workers.add_argument("--scenario", choices=SCENARIOS, default="healthy")
    parser.add_argument("--scale", type=float, default=1.0, help="of every side and chunk")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    starting = unthrottled_cluster() if given.unthrottled else open_cluster(None, 8)
    with slow_s3(given.latency), starting as cluster:
        harness = warmed_up(cluster, BUCKET)
        print(f"{given.latency * 1000:g} ms added to a request, on {cluster.description}\n")
        print("| Product | hcmm-dask | dask.array | Speed |\n|---|--:|--:|--:|")
        for name in given.products or PRODUCTS:
            product = PRODUCTS[name].scaled(given.scale)
            cells = race(harness, product, given.scenario, given.repeats)
            print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
