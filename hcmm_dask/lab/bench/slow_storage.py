"""hcmm-dask against dask.array, Zarr to Zarr, on an S3 server with every request delayed.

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
import statistics
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection

import fsspec

from hcmm_dask.cluster.local import LOOPBACK, LocalWorkers
from hcmm_dask.lab.bench.arena import Arena, open_arena
from hcmm_dask.lab.bench.cases import SHAPES, Extent, Product, Scenario, phases_of
from hcmm_dask.lab.bench.track import Track
from hcmm_dask.lab.testing.seaweed import running_seaweed
from hcmm_dask.storage.access import with_defaults

BUCKET = "s3://benchmark"
SCENARIOS = "healthy", "half-slow", "one-crawls", "one-freezes"
_BLOCK_BYTES = 2**20
PATIENCE = 4  # in dask.array's healthy times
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
    """Whatever a client sends first after an answer is a new request, and has to wait."""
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
    """Stand in front of the server at `port`. Our own port goes down the pipe."""

    async def forever() -> None:
        relay = partial(_relay, port, latency)
        server = await asyncio.start_server(relay, LOOPBACK, 0, limit=_BLOCK_BYTES, backlog=1024)
        pipe.send(server.sockets[0].getsockname()[1])
        await server.serve_forever()

    asyncio.run(forever())


@contextmanager
def slow_s3(latency: float) -> Iterator[None]:
    """Makes s3:// mean that server, here and in new workers."""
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


@contextmanager
def arena_of(unthrottled: bool) -> Iterator[Arena]:
    if unthrottled:
        with LocalWorkers(2, 1) as workers:
            yield Arena(workers.client)
    else:
        with open_arena(None, 8) as arena:
            yield arena


def race(track: Track, workers: int, product: Product, scenario: Scenario, repeats: int) -> str:
    """The medians of hcmm-dask and of dask.array at its best, which take turns, as table cells."""
    workload = track.workload(product)
    block, healthy = track.best_for_dask(workload)
    with_dask, give_up = partial(workload.with_dask, block=block), PATIENCE * healthy
    faults = (phases_of(scenario, workers, healthy, seed) for seed in range(repeats))
    laps = track.rounds({"hcmm": workload.with_hcmm, "dask": with_dask}, workload, faults, give_up)
    ours, theirs = (statistics.median(lap.seconds for lap in own) for own in laps.values())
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
    with slow_s3(given.latency), arena_of(given.unthrottled) as arena:
        track = Track(arena, BUCKET)
        print(f"{given.latency * 1000:g} ms added to a request, on {arena.description}\n")
        print("| Product | hcmm-dask | dask.array | Speed |\n|---|--:|--:|--:|")
        for name in given.products or PRODUCTS:
            product = PRODUCTS[name].scaled(given.scale)
            cells = race(track, arena.workers, product, given.scenario, given.repeats)
            print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
