"""Helpers for tests that multiply on real workers."""

import time

import numpy as np
import zarr

from hcmm_dask.cluster.connection import connected
from hcmm_dask.multiplication import Multiplication
from hcmm_dask.options import parse_options


def store(path, values, chunks="auto", **settings):
    """Write a Zarr array and return its path as text."""
    values = np.asarray(values)
    if chunks == "auto":
        chunks = tuple(max(1, min(size, 256)) for size in values.shape)
    array = zarr.create_array(
        path, shape=values.shape, dtype=values.dtype, chunks=chunks, **settings
    )
    array[...] = values
    return str(path)


def load(out):
    return np.asarray(zarr.open_array(f"{out}/product", mode="r")[...])


def gaussian(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape)


def assert_within_tolerance(product, a, b, tolerance=1e-12):
    """The accuracy promise, entry by entry, for finite matrices."""
    wide = np.result_type(a, b, np.float64)
    a, b = a.astype(wide), b.astype(wide)
    allowed = tolerance * np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=0))
    assert product.shape == allowed.shape
    assert (abs(product - a @ b) <= allowed).all()


def multiply_with(hooks, a, b, out, client, observer=None, **options):
    """`hcmm.multiply` with faults or pacing on the workers."""
    parsed = parse_options({"timeout": 60, "progress": observer, **options})
    with connected(client) as own:
        return Multiplication(a, b, out, parsed).run(hooks.session(own) if hooks else own)


def eventually(condition, seconds=60):
    """Wait for something that has no event of its own, and return it."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def names(workers):
    return sorted(member.name for member in workers.members().values())


def restore(workers, count):
    """Thaw every worker, and bring their number back to `count`."""
    workers.thaw(*workers.processes)

    def living():
        return sorted(name for name, process in workers.processes.items() if process.poll() is None)

    kept = [name for name in names(workers) if name in living()][:count]
    surplus = set(living()) - set(kept)
    workers.kill(*surplus)
    for name in surplus:
        workers.processes[name].wait()
    for _ in range(count - len(living())):
        workers.add_worker()
    eventually(lambda: names(workers) == living())
