"""Selecting from a thin product, or checking one, takes about as many tasks as the product."""

import numpy as np
import pytest
import zarr

import hcmm_dask as hcmm
from tests.support import gaussian

THIN = [
    ((500_000, 32), (32, 20)),
    ((200_000, 4, 4), (200_000, 4, 4)),
    ((2_000_000, 8), (8, 100)),
    ((20, 32), (32, 500_000)),
    ((50_000, 1, 16), (50_000, 16, 30)),
]


@pytest.mark.parametrize("shapes", THIN)
@pytest.mark.parametrize("options", [{}, {"measure": "cosine"}])
def test_top_k_is_planned_in_few_tiles(tmp_path, shapes, options):
    a, b = (
        zarr.create_array(tmp_path / name, shape=shape, dtype="f4", compressors=None)
        for name, shape in zip("ab", shapes, strict=True)
    )
    plain, best = (hcmm.plan(a, b, workers=2, top_k=k, **options) for k in (None, 3))
    assert best.tiles <= 3 * plain.tiles


@pytest.mark.parametrize("shapes", [((200_000, 8), (8, 20)), ((40_000, 4, 4), (40_000, 4, 4))])
def test_whole_rows_are_never_merged_and_are_verified_in_few_tasks(client, tmp_path, shapes):
    a, b = (gaussian(*shape, seed=seed).astype("f4") for seed, shape in enumerate(shapes))
    plain = hcmm.multiply(a, b, tmp_path / "plain", client=client)
    best = hcmm.multiply(a, b, tmp_path / "best", top_k=3, client=client)
    assert {task.kind for task in best.timeline} == {"plain"}
    values = zarr.open_array(tmp_path / "best/product")[...]
    np.testing.assert_allclose(values, -np.sort(-(a @ b))[..., :3], atol=1e-4)
    for name, top_k in (("plain", None), ("best", 3)):
        check = hcmm.verify(a, b, tmp_path / name, top_k=top_k, client=client)
        assert check.ok
        assert max(check.tiles, best.tiles) <= 4 * plain.tiles
