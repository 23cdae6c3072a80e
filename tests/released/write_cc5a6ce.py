"""Writes the fixtures of the release that is installed. Only its public names are used."""

import json
import os
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr

import hcmm_dask as hcmm

A, B = np.arange(96.0).reshape(12, 8), np.arange(128.0).reshape(8, 16) % 7
OPTIONS = {"profile": (1, 1, 1, 1), "scheme": "uncoded"}


def operands():
    """In a zip file, whose checksums stand for it wherever and whenever it is unpacked."""
    return "zip://a::file://inputs.zip", "zip://b::file://inputs.zip"


def write():
    with zarr.storage.ZipStore("inputs.zip", mode="w") as store:
        zarr.create_array(store, name="a", data=A)
        zarr.create_array(store, name="b", data=B, chunks=(8, 4))
    report = hcmm.multiply(*operands(), "product.zarr", **OPTIONS)
    Path("report.json").write_text(json.dumps(report.to_dict()))
    Path("report.pickle").write_bytes(pickle.dumps(report))
    rename = Path.rename

    def die_before_the_commit(path, target):
        if str(target).endswith("unfinished.zarr"):
            raise KeyboardInterrupt
        return rename(path, target)

    Path.rename = die_before_the_commit
    try:
        hcmm.multiply(*operands(), "unfinished.zarr", **OPTIONS)
    except KeyboardInterrupt:
        shutil.rmtree("unfinished.zarr.hcmm-partial/trash")


if __name__ == "__main__":
    archive = Path(sys.argv[1]).absolute().with_suffix("")
    os.chdir(tempfile.mkdtemp())
    write()
    shutil.make_archive(str(archive), "zip")
