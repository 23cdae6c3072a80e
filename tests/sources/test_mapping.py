import numpy as np
import pytest

from hcmm_dask.operands.opening import open_operand
from hcmm_dask.sources.mapping import CAN_MAP
from tests.support import gaussian, store

pytestmark = pytest.mark.skipif(not CAN_MAP, reason="only Linux maps chunks")
VALUES = gaussian(700, 600)


@pytest.mark.parametrize("settings", [{}, {"zarr_format": 2, "order": "F"}])
def test_a_box_in_one_chunk_is_seen_where_it_lies(tmp_path, settings):
    source = open_operand(
        store(tmp_path / "a", VALUES, (400, 400), compressors=None, **settings)
    ).source
    box = slice(413, 700), slice(3, 399)
    view = source.view(box)
    np.testing.assert_array_equal(view, VALUES[box])
    assert not view.flags.writeable
    assert source.view((slice(100, 500), slice(0, 400))) is None


def test_a_missing_or_short_chunk_is_left_to_a_plain_read(tmp_path):
    source = open_operand(store(tmp_path / "a", VALUES, (400, 400), compressors=None)).source
    chunk, box = tmp_path / "a/c/0/0", (slice(0, 200), slice(0, 400))
    chunk.write_bytes(chunk.read_bytes()[:-8])
    assert source.view(box) is None
    chunk.unlink()
    assert source.view(box) is None
