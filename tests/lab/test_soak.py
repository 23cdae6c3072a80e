import pytest

from hcmm_dask.lab.soak import soak


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_two_hundred_runs_under_random_faults():
    tally = soak(200)
    assert tally["runs"] == 200
    assert min(tally["freeze"], tally["kill"], tally["decoded"], tally["persisted"]) > 20
    assert min(tally["adaptive"], tally["foreign tasks"]) > 0
