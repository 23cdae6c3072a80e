import numpy as np
import pytest
import zarr

import hcmm_dask as hcmm
from tests.support import gaussian, store


def test_one_entry_changed_by_a_hundredth_is_found_and_placed(client, tmp_path):
    a = store(tmp_path / "a", gaussian(3000, 300), (1000, 300), compressors=None)
    b = store(tmp_path / "b", gaussian(300, 1500), (300, 1000), compressors=None)
    hcmm.multiply(a, b, tmp_path / "c", client=client)
    assert hcmm.verify(a, b, tmp_path / "c", client=client).ok
    zarr.open_array(tmp_path / "c/product", mode="r+")[2718, 281] += 0.01
    check = hcmm.verify(a, b, tmp_path / "c", client=client)
    ((rows, columns),) = check.bad_tiles
    assert not check.ok
    assert check.tiles > 1
    assert rows.start <= 2718 < rows.stop
    assert columns.start <= 281 < columns.stop


def test_a_lost_or_damaged_chunk_is_a_bad_tile(client, tmp_path):
    x = store(tmp_path / "x", gaussian(50, 20))
    for damage in (lambda chunk: chunk.unlink(), lambda chunk: chunk.write_bytes(b"short")):
        hcmm.multiply(x, x, tmp_path / "c", client=client, transpose_b=True, overwrite=True)
        damage(tmp_path / "c/product/c/0/0")
        assert not hcmm.verify(x, x, tmp_path / "c", client=client, transpose_b=True)


@pytest.mark.parametrize(
    "shapes", [((5,), (5,)), ((0, 4), (4, 3)), ((3, 0), (0, 2)), ((2, 3, 4), (4,))]
)
def test_scalar_and_empty_products_are_checked(client, shapes):
    a, b = (gaussian(*shape) for shape in shapes)
    product = np.asarray(a @ b)
    assert hcmm.verify(a, b, product, client=client).ok
    assert hcmm.verify(a, b, np.asarray(product + 1), client=client).ok == (product.size == 0)


def test_a_product_made_elsewhere_can_be_checked(client, tmp_path):
    a, b = np.arange(12).reshape(3, 4), np.arange(8).reshape(4, 2)
    paths = store(tmp_path / "a", a), store(tmp_path / "b", b)
    assert hcmm.verify(*paths, store(tmp_path / "right", a @ b), client=client)
    assert not hcmm.verify(*paths, store(tmp_path / "wrong", a @ b + 1), client=client)
    with pytest.raises(hcmm.InputError, match=r"\(2, 3\).*\(3, 2\)"):
        hcmm.verify(*paths, store(tmp_path / "turned", (a @ b).T), client=client)
