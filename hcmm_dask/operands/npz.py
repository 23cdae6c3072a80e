"""Loading the files that `scipy.sparse.save_npz` writes."""

from __future__ import annotations

import zipfile
import zlib
from typing import Any

from hcmm_dask.errors import CorruptDataError
from hcmm_dask.sources.formats.single_file import open_binary
from hcmm_dask.storage.locations import Location


def is_npz(path: str) -> bool:
    return path.partition("?")[0].lower().endswith(".npz")


def load_sparse(location: Location) -> Any:
    """Load the sparse matrix in a file, or return None if the file holds something else."""
    from scipy.sparse import load_npz

    if location.read("", 0, 4) != b"PK\3\4":
        return None
    try:
        with open_binary(location) as file:
            if "format.npy" not in zipfile.ZipFile(file).namelist():
                return None
            file.seek(0)
            matrix = load_npz(file)
        if hasattr(matrix, "check_format"):  # converting it would trust its indices
            matrix.check_format()
    except (
        EOFError,
        KeyError,
        NotImplementedError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise CorruptDataError(
            f"{location.name} does not load as a sparse matrix ({error}); restore it from a copy"
        ) from None
    return matrix
