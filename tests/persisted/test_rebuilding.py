"""Shares are rebuilt from each other for as long as that keeps the promised accuracy."""

import numpy as np
import pytest

from hcmm_dask import InputError, StorageError
from tests.persisted.world import World
from tests.support import assert_within_tolerance, gaussian


def replace_workers(world, count):
    """Take away the source, and then replace one worker after another at random."""
    world.source.gone = True
    for _ in range(count):
        world.kill(world.random.choice(sorted(world.living)))
        world.join(f"new at {world.now}")
        world.wait(60)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "c8", "i1", "i4", "?"])
@pytest.mark.parametrize(
    "options", [{}, {"workers": 4}, {"scheme": "hierarchical"}, {"code": "chebyshev"}], ids=str
)
def test_ten_deaths_in_a_row_leave_the_products_within_their_bound(dtype, options):
    values = 20 * gaussian(97, 40) + (20j * gaussian(97, 40, seed=1) if dtype == "c8" else 0)
    a = values > 0 if dtype == "?" else values.astype(dtype)
    world = World(a, **options)
    replace_workers(world, 10)
    assert world.holdings.nbytes == world.placement.loads.total()
    entries = world.matrix.multiply(
        np.eye(40, dtype=int if a.dtype.kind in "bi" else dtype), transposed=False
    )
    if a.dtype.kind in "bi":
        np.testing.assert_array_equal(entries, a)
    else:
        assert world.index.error_bound > 0
        errors = np.linalg.norm(entries - a, axis=1) / np.linalg.norm(a.astype("c16"), axis=1)
        assert errors.max() <= max(world.index.error_bound, np.finfo(entries.dtype).eps)


def test_healing_stops_before_it_would_miss_the_tolerance():
    a, x = gaussian(97, 40).astype("f4"), gaussian(40, 2).astype("f4")
    world = World(a)
    with pytest.raises(StorageError, match="the storage is gone"):  # noqa: PT012
        for _ in range(100):
            replace_workers(world, 1)
            assert_within_tolerance(world.matrix.multiply(x, transposed=False), a, x, 1e-4)
    assert 1e-5 < max(world.index.drift.values()) <= 2e-5


def test_nan_and_inf_keep_their_places_in_a_rebuilt_matrix():
    a, x, y = gaussian(97, 40), gaussian(40, 2), gaussian(97, 2)
    a[3, 4], a[3, 9], a[50, 9], a[70, 20], a[71] = np.nan, np.nan, np.nan, -np.inf, 0
    world = World(a)
    replace_workers(world, 16)
    for frozen in [None, *sorted(world.living)]:
        world.set_slowness(frozen, np.inf)
        np.testing.assert_allclose(world.matrix.multiply(x, transposed=False), a @ x, atol=1e-10)
        np.testing.assert_allclose(world.matrix.multiply(y, transposed=True), a.T @ y, atol=1e-10)
        world.set_slowness(frozen, 1)
        world.wait(60)
    with pytest.raises(InputError, match="rebuilt from parity"):
        world.matrix.multiply(np.full((40, 1), np.inf), transposed=False)
