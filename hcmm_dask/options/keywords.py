"""The options as a type checker sees them in a call. A test holds these to `model.Options`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict

from numpy.typing import DTypeLike

from hcmm_dask.coding.codes import CodeName
from hcmm_dask.ops.choice import MeasureName
from hcmm_dask.options.parsers import Overwrite
from hcmm_dask.planning.problem import Scheme
from hcmm_dask.report.progress import Display
from hcmm_dask.report.report import Report


class CommonKeywords(TypedDict, total=False):
    """The keywords that every function takes."""

    scheme: Scheme
    code: CodeName
    history: Report | Mapping[str, Any] | str | os.PathLike[str] | None
    dtype: DTypeLike | None
    skipna: bool
    tolerance: float | None
    timeout: float | None
    storage_options: Mapping[str, Any] | None
    scratch: str | os.PathLike[str] | None
    progress: bool | Display | None


class Keywords(CommonKeywords, total=False):
    """The keywords of `plan` and `verify`, which accept those of the product in question."""

    profile: Sequence[int] | str | int | None
    losses: int | None
    transpose_a: bool
    transpose_b: bool
    dim: str | Iterable[str] | None
    batch: str | Iterable[str] | None
    measure: MeasureName
    top_k: int | None
    chunks: int | Sequence[int | None] | Mapping[str, int | None] | str | None
    compress: bool
    verify: bool
    overwrite: Overwrite


class RunKeywords(Keywords, total=False):
    """The keywords of `multiply` and `matmul`."""

    workers: int | None


class PersistKeywords(CommonKeywords, total=False):
    """The keywords of `persist`."""

    workers: int | None
    redundancy: float | None


class SvdKeywords(PersistKeywords, total=False):
    """The keywords of `svd`."""

    dim: str | Iterable[str] | None
    center: bool


class StoredSvdKeywords(SvdKeywords, total=False):
    """The keywords of an SVD that is written to storage."""

    overwrite: Overwrite
