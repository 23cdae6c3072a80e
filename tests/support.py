"""These helpers serve the tests that multiply on real workers."""

import logging
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import zarr
from distributed import get_worker

from hcmm_dask.cluster.connection import connected
from hcmm_dask.dashboard import feed
from hcmm_dask.lab.testing.faults import Hooks
from hcmm_dask.options import parse_options
from hcmm_dask.product.multiplication import Multiplication
from hcmm_dask.report.progress import logger


def repeats(*cases):
    """Mark cases of a parametrised test as repeats, which only `make test-long` runs."""
    rows = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*row, marks=pytest.mark.long) for row in rows]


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
    """Read a stored product into memory."""
    return np.asarray(zarr.open_array(f"{out}/product", mode="r")[...])


def gaussian(*shape, seed=0):
    """Return standard normal values, which depend only on the shape and the seed."""
    return np.random.default_rng([seed, *shape]).standard_normal(shape)


def assert_within_tolerance(product, a, b, tolerance=1e-12):
    """Assert that every entry is as accurate as promised. The matrices must be finite."""
    wide = np.result_type(a, b, np.float64)
    a, b = a.astype(wide), b.astype(wide)
    allowed = tolerance * np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=0))
    assert product.shape == allowed.shape
    assert (abs(product - a @ b) <= allowed).all()


def multiply_with(hooks, a, b, out, client, observer=None, **options):
    """Do as `hcmm.multiply` does, with faults or pacing on the workers."""
    parsed = parse_options({"timeout": 60, "progress": observer, **options})
    with connected(client) as own:
        return Multiplication(a, b, out, parsed).run(hooks.session(own) if hooks else own)


def seeing_every_event():
    """Report progress after every event, so that an observer can catch a short job midway."""
    return mock.patch.multiple(feed, _SECONDS_BETWEEN_SNAPSHOTS=0, _SECONDS_A_ROW=0)


@contextmanager
def interrupted(tiles=1):
    """Give an observer that stops the job as Ctrl-C would, once so many tiles are done."""

    def observer(progress):
        if progress.done >= tiles:
            assert progress.done < progress.total, "the job has too few tiles to be interrupted"
            raise KeyboardInterrupt

    with seeing_every_event(), pytest.raises(KeyboardInterrupt, match="the same call resumes"):
        yield observer


@dataclass(frozen=True)
class Gated(Hooks):
    """No task begins the `step` before the file `gate` exists, unless its worker is `exempt`."""

    gate: Path
    step: str
    exempt: str | None

    @contextmanager
    def around(self, step, work, checkpoint):
        while step == self.step and get_worker().name != self.exempt and not self.gate.exists():
            checkpoint()
            time.sleep(0.01)
        yield


@contextmanager
def held_until_logged(words, step="write", exempt=None):
    """Give hooks under which a job cannot end before it has logged these words.

    A job waits for no worker, so without them it may be over before it hears of one's trouble.
    """

    def open_gate(record):
        if words in record.getMessage():
            gate.touch()
        return True

    level = logger.level
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(logger, "filters", [open_gate]):
        gate = Path(folder, "gate")
        logger.setLevel(logging.INFO)
        try:
            yield Gated(gate, step, exempt)
        finally:
            logger.setLevel(level)


def eventually(condition, seconds=60):
    """Wait for something that has no event of its own, and return it."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def names(workers):
    """Return the names of the workers that the scheduler knows, in order."""
    return sorted(member.name for member in workers.members().values())


def restore(workers, count):
    """Thaw every worker, and bring their number back to `count`."""
    workers.thaw(*workers.processes)
    kept = [name for name in names(workers) if name in workers.living()][:count]
    workers.kill(*set(workers.living()) - set(kept))
    for _ in range(count - len(kept)):
        workers.add_worker()
    eventually(lambda: names(workers) == workers.living())
