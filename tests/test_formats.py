"""What version 1 of each stored format looks like. Later releases must still open these."""

import json

import numpy as np

from hcmm_dask.numerics.buffers import Buffers
from hcmm_dask.output.encoding import CellFormat
from hcmm_dask.output.local_stage import LocalStage
from hcmm_dask.output.pieces import PieceStore, Slot
from hcmm_dask.planning.tiling import Cell, Layer
from hcmm_dask.report.history import load_history
from hcmm_dask.storage.locations import Location

MANIFEST = {
    "format": 1,
    "fingerprint": "f00d",
    "profile": [2],
    "tiling": {
        "axes": [[[2], [1]], [[1], [1]], [[4], [4]]],
        "parts": [[0, 4]],
        "layers": [[[[0, 1], [1, 2]], [[0, 1]], 0, 0]],
        "gathered": False,
        "symmetric": False,
        "holds_rows": False,
    },
}
REPORT = {
    "format": 1,
    "workers": [
        {"name": "fast", "speed": 1.0, "trouble": None},
        {"name": "slow", "speed": 0.25, "trouble": "slow"},
        {"name": "gone", "speed": None, "trouble": "lost"},
    ],
}


def test_unfinished_work(tmp_path):
    folder = tmp_path / "c.hcmm-partial"
    for name in ("journal", "pieces"):
        (folder / name).mkdir(parents=True)
    (folder / "manifest.json").write_text(json.dumps(MANIFEST))
    (folder / "journal/0000000000").write_text('[[1, 0, null, "piece"]]')
    (folder / "pieces/piece").write_bytes(b"\0" * 32 + bytes.fromhex("aa36918a"))

    stage = LocalStage(Location(str(tmp_path / "c")), overwrite=False)
    assert stage.manifest().tiling.layers == (Layer((range(1), range(1, 2)), (range(1),)),)
    assert stage.resume() == {Slot(Cell(1, 0), None): "piece"}
    piece = PieceStore(stage.pieces, Buffers()).read("piece")
    assert CellFormat((4,), (4,)).decode(piece, np.dtype("f8")).tolist() == [0] * 4


def test_a_report_as_history():
    history = load_history(REPORT)
    assert (history.slowness, history.lost) == ({"fast": 1, "slow": 4}, 1)
