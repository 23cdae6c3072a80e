"""A kernel other than the dot product needs nothing but its own class."""

import numpy as np
import pytest

from hcmm_dask import InputError
from hcmm_dask.numerics.kernels import Kernel
from tests.support import gaussian
from tests.worker.inprocess import multiply

A, B = gaussian(23, 17), gaussian(17, 19)


class Manhattan(Kernel):
    linear = False

    def accumulator(self, shape, precision, buffers):
        return _Distances(np.zeros(shape))


class _Distances:
    def __init__(self, total):
        self._total = total

    def add(self, a, b):
        self._total += abs(a[:, None] - b).sum(axis=2)

    def total(self):
        return self._total


@pytest.mark.parametrize("seed", range(10))
def test_a_kernel_that_is_not_linear_is_never_decoded(seed):
    outcome = multiply(A, B, seed=seed, kernel=Manhattan())
    np.testing.assert_allclose(outcome.product, abs(A[:, None] - B.T).sum(axis=2))
    assert outcome.tiles_decoded == 0


def test_it_is_refused_under_a_scheme_that_decodes_everything():
    with pytest.raises(InputError, match="not linear"):
        multiply(A, B, kernel=Manhattan(), scheme="polynomial")
