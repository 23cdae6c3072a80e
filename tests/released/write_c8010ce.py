"""Write the fixtures of commit c8010ce. It must be installed, since its private names are used."""

import json
import os
import pickle
import shutil
import sys
import tempfile
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import xarray as xr

_random = np.random.default_rng(0)
A, B = (_random.integers(-9, 10, shape).astype(float) for shape in [(48, 6), (6, 40)])
LONG = _random.integers(-9, 10, (3, 600)).astype(float)
VECTORS = _random.standard_normal((60, 4))
_GRID = {"time": xr.date_range("2001-01-01", periods=10), "lat": [-5.0, 0, 5, 10], "lon": range(6)}
FIELD, OTHER = (xr.DataArray(_random.integers(99, size=(10, 4, 6)) / 4, _GRID) for _ in range(2))


def zipped(name):
    """Return an operand's URL. A zip file's checksums stay the same wherever it is unpacked."""
    return f"zip://{name}::file://inputs.zip"


class Product(NamedTuple):
    a: str
    b: str
    options: dict
    expected: np.ndarray

    @property
    def operands(self):
        return zipped(self.a), zipped(self.b)


_POINTS = FIELD.values.reshape(10, -1)
PRODUCTS = {
    "plain": Product("a.zarr", "b.npy", {"chunks": 8}, A @ B),
    "coded": Product("a.zarr", "b.npy", {"scheme": "hierarchical", "profile": (2, 1, 1)}, A @ B),
    "split-sum": Product("long.zarr", "long.zarr", {"transpose_b": True}, LONG @ LONG.T),
    "top-k": Product(
        "vectors.zarr",
        "vectors.zarr",
        {"transpose_b": True, "top_k": 3},
        -np.sort(-VECTORS @ VECTORS.T)[:, :3],
    ),
    "batch": Product(
        "grid.zarr/field",
        "grid.zarr/other",
        {"dim": "time", "batch": ["lat", "lon"]},
        (FIELD * OTHER).sum("time").values,
    ),
    "measure": Product(
        "scaled.nc",
        "scaled.nc",
        {"dim": "time", "measure": "correlation", "profile": (1, 1, 1, 1)},
        np.corrcoef(_POINTS.T).reshape(4, 6, 4, 6),
    ),
}
SVD_OPERAND, SVD_RANK, SVD_OPTIONS = zipped("grid.zarr/field"), 2, {"dim": "time", "center": True}


def write_inputs():
    import zarr

    for name, values, chunks in [("a", A, 8), ("long", LONG, 50), ("vectors", VECTORS, 10)]:
        zarr.create_array(f"inputs/{name}.zarr", data=values, chunks=(chunks, chunks))
    np.save("inputs/b.npy", B)
    grid = xr.Dataset({"field": FIELD, "other": OTHER})
    grid.to_zarr("inputs/grid.zarr", encoding={name: {"chunks": (10, 1, 3)} for name in grid})
    scaled = {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -1, "chunksizes": (10, 1, 3)}
    grid[["field"]].to_netcdf("inputs/scaled.nc", engine="h5netcdf", encoding={"field": scaled})
    with zipfile.ZipFile("inputs.zip", "w") as archive:
        for file in sorted(filter(Path.is_file, Path("inputs").rglob("*"))):
            archive.write(file, file.relative_to("inputs"))
    shutil.rmtree("inputs")


def save_report(name, report):
    """Save a report both ways, without the folder in which it happened to be made."""
    report = replace(report, output=Path(report.output).name)
    Path(f"{name}.json").write_text(json.dumps(report.to_dict()))
    Path(f"{name}.pickle").write_bytes(pickle.dumps(report))


def interrupt_midway(progress):
    if progress.done >= progress.total / 3:
        raise KeyboardInterrupt


def write():
    import hcmm_dask as hcmm
    from hcmm_dask.planning import grid, sweeps
    from hcmm_dask.planning.rates import Rates
    from hcmm_dask.staged import (
        Decomposition,
        LocalWorkers,
        Session,
        StoredSvdKeywords,
        parse_options,
    )

    write_inputs()
    with (
        LocalWorkers(2, 1) as workers,
        # These settings make the planner cut tiny products as it would cut large ones.
        mock.patch.multiple(grid, _SMALLEST_CELL_SIDE=1, LARGEST_TILE=256),
        mock.patch.multiple(sweeps, LARGEST_TILE=256),
        mock.patch.multiple(
            "hcmm_dask.dashboard.feed", _SECONDS_BETWEEN_SNAPSHOTS=0, _SECONDS_A_ROW=0
        ),
    ):
        session = Session(workers.client)
        for name, product in PRODUCTS.items():
            session.rates = Rates(flops=100 if name in ("split-sum", "batch") else 1e4)
            options = {"client": session, **product.options}
            save_report(name, hcmm.multiply(*product.operands, f"{name}.zarr", **options))
            with suppress(KeyboardInterrupt):
                out = f"unfinished-{name}.zarr"
                hcmm.multiply(*product.operands, out, progress=interrupt_midway, **options)
        options = parse_options(SVD_OPTIONS, StoredSvdKeywords)
        decomposition = Decomposition(SVD_OPERAND, SVD_RANK, "svd.zarr", options)
        save_report("svd", decomposition.run(workers.client))


if __name__ == "__main__":
    archive = Path(sys.argv[1]).absolute().with_suffix("")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write()
        shutil.make_archive(str(archive), "zip")
