"""Reading sources and evaluating contractions with NumPy alone."""

import numpy as np
import pytest

from hcmm_dask.errors import InputError
from hcmm_dask.operands.contraction import contract
from hcmm_dask.operands.opening import open_operand
from hcmm_dask.operands.operand import Operand
from hcmm_dask.sources.boxes import whole
from hcmm_dask.sources.source import Source


class ArraySource(Source):
    """An array in memory that remembers which boxes were asked of it."""

    def __init__(self, values, chunks=None):
        self.values = np.asarray(values)
        self.name, self.shape, self.dtype = "array", self.values.shape, self.values.dtype
        self.chunks, self.seekable = chunks or self.shape, chunks is None
        self.boxes = []

    def read_into(self, box, out):
        self.boxes.append(box)
        out[...] = self.values[box]

    def fingerprint(self):
        return str(id(self))


def labelled(array, chunks=None):
    return Operand.labelled(ArraySource(array.values, chunks), array)


def read(source):
    """All the values of a source, or of anything that opens as an operand."""
    source = source if isinstance(source, Source) else open_operand(source).source
    out = np.empty(source.shape, source.dtype)
    source.read_into(whole(source.shape), out)
    return out


def contracted(a, b, dim=None, transpose_a=False, transpose_b=False):
    a, b = open_operand(a), open_operand(b)
    return contract(a, b, dim=dim, transpose_a=transpose_a, transpose_b=transpose_b)


def evaluate(contraction):
    left, right = contraction.left, contraction.right
    a = read(left.source).transpose(left.outer + left.inner)
    b = read(right.source).transpose(right.inner + right.outer)
    product = np.tensordot(a, b, len(left.inner))
    assert product.shape == contraction.shape
    return product


def refusal(action, *arguments, kind=InputError, **options):
    """The message of the error that `action` raises, which must be one line."""
    with pytest.raises(kind) as caught:
        action(*arguments, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)
