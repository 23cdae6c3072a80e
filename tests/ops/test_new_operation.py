"""An operation that the package has never heard of runs through the whole engine."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import zarr
from scipy.spatial.distance import cdist

import hcmm_dask as hcmm
from hcmm_dask.lab.testing.faults import Paced, Strike
from hcmm_dask.ops.choice import substituted
from hcmm_dask.ops.dot import Dot
from hcmm_dask.ops.measures import Measure
from hcmm_dask.ops.operation import Operation
from hcmm_dask.planning.operation import Traits
from tests.support import gaussian, interrupted, load, multiply_with, store
from tests.worker.inprocess import multiply


@dataclass(frozen=True)
class Manhattan(Operation):
    """The sum of absolute differences, which takes some fifty times as long as a dot product."""

    @property
    def traits(self):
        return Traits(additive=True, commutative=True)

    def seconds(self, problem, block):
        return 50 * super().seconds(problem, block)

    def accumulator(self, shape, precision, buffers):
        return Fold(np.zeros(shape), np.add, lambda a, b: cdist(a, b, "cityblock"))


@dataclass(frozen=True)
class MaxMinus(Operation):
    """The largest difference. It promises nothing, so it is neither split nor mirrored."""

    def accumulator(self, shape, precision, buffers):
        return Fold(np.full(shape, -np.inf), np.maximum, lambda a, b: (a[:, None] - b).max(axis=2))


@dataclass(frozen=True)
class Slope(Measure):
    """The least-squares slope of B's column on A's row, for which the two are prepared unalike."""

    name = "slope"
    unit_range = False

    @property
    def traits(self):
        return replace(super().traits, commutative=False)

    def divisors(self, moments, *, right):
        return np.ones_like(moments.norm) if right else moments.norm**2


class Fold:
    def __init__(self, start, combine, of_slabs):
        self._total, self._combine, self._of_slabs = start, combine, of_slabs

    def add(self, a, b):
        self._total = self._combine(self._total, self._of_slabs(a, b))

    def total(self):
        return self._total


A, B = gaussian(600, 100), gaussian(100, 500)
DISTANCES = cdist(A, B.T, "cityblock")


@pytest.fixture
def paths(tmp_path):
    with substituted(Manhattan()):
        yield store(tmp_path / "a", A), store(tmp_path / "b", B), tmp_path / "c"


def test_it_is_planned_by_its_own_cost():
    plain = hcmm.plan(A, B, workers=4)
    with substituted(Manhattan()):
        assert hcmm.plan(A, B, workers=4).tiles > plain.tiles


def test_it_passes_a_frozen_worker_and_is_verified(paths, workers, tmp_path):
    strike = Strike("multiply", "freeze", tmp_path / "victim", Paced(0.05))
    report = multiply_with(strike, *paths, workers.client)
    assert strike.victim in report.stragglers
    assert report.tiles_decoded == 0
    np.testing.assert_allclose(load(paths[2]), DISTANCES)
    workers.thaw(strike.victim)
    assert hcmm.verify(*paths, client=workers.client)
    zarr.open_array(paths[2] / "product", mode="r+")[17, 400] += 1e-6
    ((rows, columns),) = hcmm.verify(*paths, client=workers.client).bad_tiles
    assert rows.start <= 17 < rows.stop
    assert columns.start <= 400 < columns.stop


def test_it_resumes_its_own_work_and_no_other(paths, client):
    with interrupted() as observer:
        multiply_with(None, *paths, client, observer)
    assert hcmm.multiply(*paths, client=client).tiles_resumed > 0
    np.testing.assert_allclose(load(paths[2]), DISTANCES)
    with interrupted() as observer:
        multiply_with(None, *paths, client, observer, overwrite=True)
    with substituted(MaxMinus()):
        assert hcmm.multiply(*paths, client=client, overwrite=True).tiles_resumed == 0


def test_a_worker_that_computes_it_wrongly_is_caught(paths, client, tmp_path):
    strike = Strike("multiply", "lie", tmp_path / "victim", Paced(0.02))
    report = multiply_with(strike, *paths, client, verify=True)
    np.testing.assert_allclose(load(paths[2]), DISTANCES)
    assert [one.name for one in report.workers if one.trouble == "wrong"] == [strike.victim]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("stack", [(), (9,)])
def test_it_holds_under_any_tiling_a_batch_and_top_k(seed, stack):
    x = gaussian(*stack, 11, 7)
    differences = x[..., :, None, :] - x[..., None, :, :]
    options = {"transpose_b": True, "verify": True, "seed": seed}
    with substituted(Manhattan()):
        np.testing.assert_allclose(multiply(x, x, **options).product, abs(differences).sum(-1))
    with substituted(MaxMinus()):
        np.testing.assert_array_equal(multiply(x, x, **options).product, differences.max(-1))
        index = multiply(x, x, top_k=2, **options).index
    np.testing.assert_array_equal(index, np.argsort(-differences.max(-1))[..., :2])


def test_one_that_is_linear_after_a_survey_is_decoded():
    x = gaussian(11, 30) + 100
    options = {"scheme": "hierarchical", "code": "chebyshev", "profile": (2, 1), "verify": True}
    with substituted(Slope(Dot())):
        outcome = multiply(x, x, transpose_b=True, **options)
    assert outcome.tiles_decoded == outcome.tiles > 1
    np.testing.assert_allclose(outcome.product, np.cov(x) / x.var(1, ddof=1)[:, None], atol=1e-12)


def test_copies_protect_it_where_a_code_is_asked_for():
    with substituted(Manhattan()), pytest.warns(UserWarning, match="copies"):
        outcome = multiply(A[:20], B[:, :30], scheme="polynomial")
    np.testing.assert_allclose(outcome.product, DISTANCES[:20, :30])
    assert outcome.tiles_decoded == 0
