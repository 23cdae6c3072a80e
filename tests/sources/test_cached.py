import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hcmm_dask.sources.cached import CachedSource, ChunkCache
from tests.worker.inprocess import NumpySource

VALUES = np.arange(9 * 8 * 7).reshape(9, 8, 7)


def chunked(chunks):
    source = NumpySource(VALUES)
    source.chunks, source.seekable = chunks, False
    return source


shapes = st.tuples(*[st.integers(1, 9)] * 3)
boxes = st.tuples(*map(st.slices, VALUES.shape)).map(
    lambda box: tuple(
        slice(*sorted(slice(one.start, one.stop).indices(size)[:2]))
        for one, size in zip(box, VALUES.shape, strict=True)
    )
)


@settings(max_examples=40)
@given(shapes, shapes, st.sampled_from([0, 500, 10**6]), st.lists(boxes, max_size=6))
def test_it_reads_what_is_stored_whatever_it_keeps(chunks, block, capacity, wanted):
    cache = ChunkCache(capacity)
    source = CachedSource(chunked(chunks), cache, block)
    for box in wanted:
        source.read_into(box, out := np.empty(VALUES[box].shape))
        np.testing.assert_array_equal(out, VALUES[box])
        view = source.view(box)
        assert view is None or (np.array_equal(view, out) and not view.flags.writeable)
    assert capacity < VALUES.nbytes or cache.take_bytes_loaded() <= VALUES.nbytes


def test_threads_that_want_one_chunk_load_it_once():
    cache, loads, all_in = ChunkCache(10**6), [], threading.Barrier(4)

    def get(_):
        all_in.wait()
        return cache.get("key", lambda: loads.append(1) or VALUES.copy())

    with ThreadPoolExecutor(4) as pool:
        assert len(set(map(id, list(pool.map(get, range(4)))))) == len(loads) == 1


def test_it_drops_what_was_used_longest_ago_and_survives_a_failure():
    cache = ChunkCache(2 * VALUES.nbytes)
    for key in "abac":
        cache.get(key, VALUES.copy)
    assert [key in cache for key in "abc"] == [True, False, True]
    with pytest.raises(ZeroDivisionError):
        cache.get("d", lambda: 1 / 0)
    assert cache.get("d", lambda: VALUES) is VALUES
    assert "d" not in pickle.loads(pickle.dumps(cache))
