import numpy as np

from hcmm_dask.lab.testing.faults import Paced
from hcmm_dask.options import parse_options
from hcmm_dask.product.multiplication import Multiplication
from tests.support import gaussian, names, store


def test_a_session_remembers_who_was_slow(workers, tmp_path):
    slow, a = names(workers)[0], store(tmp_path / "a", gaussian(400, 400))
    session = Paced(0.6, {slow: 2.0}).session(workers.client)
    Multiplication(a, a, tmp_path / "c", parse_options({"profile": (4, 4, 4)})).run(session)
    assert max(session.slowness, key=session.slowness.get) == slow


def test_a_plan_knows_where_its_output_goes():
    a = np.broadcast_to(1.0, (3000, 3000))
    local, remote = (
        Multiplication(a, a[:, 1:], out, parse_options({})).plan(workers=8)
        for out in ("c.zarr", "s3://bucket/c.zarr")
    )
    assert remote.tiles < local.tiles
