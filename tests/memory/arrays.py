"""These helpers make dask arrays, and find out where they are."""

import uuid

import dask.array
import numpy as np
from distributed import futures_of, wait


def lazy(values, chunks):
    """Return a dask array that is more than a view, and shares no key with another."""
    return (
        dask.array.from_array(values, chunks, name=f"values-{uuid.uuid4().hex}", asarray=False) * 1
    )


def persisted(client, values, chunks):
    array = client.persist(lazy(values, chunks))
    wait(array)
    return array


def scattered(client, values, rows):
    """Return an array in the cluster's memory that Dask cannot compute again."""
    blocks = np.split(values, range(rows, len(values), rows))
    futures = client.scatter(blocks, hash=False)
    return dask.array.concatenate(
        [dask.array.from_delayed(f, x.shape, x.dtype) for f, x in zip(futures, blocks, strict=True)]
    )


def counted(values, chunks, folder):
    """Return a lazy array that makes a file in `folder` whenever one of its chunks is computed."""

    def count(block):
        (folder / uuid.uuid4().hex).touch()
        return block

    folder.mkdir()
    array = lazy(values, chunks)
    return array.map_blocks(count, meta=array._meta)


def holders(workers, array):
    """Return the names of the workers that have any of an array's futures, in order."""
    members, who_has = workers.members(), workers.client.who_has(futures_of(array))
    return sorted({members[address].name for own in who_has.values() for address in own})
