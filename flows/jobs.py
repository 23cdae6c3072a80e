"""From a batch's parameters to the list of products that they ask for."""

import glob
import os
import re
from collections import Counter
from dataclasses import replace
from datetime import datetime
from pathlib import PurePosixPath

from pydantic import BaseModel, ConfigDict, Field

from hcmm_dask import InputError
from hcmm_dask.staged import (
    MeasureName,
    Multiplication,
    Options,
    matching,
    parse_options,
    resolved,
    shown,
)

_DATE = re.compile(r"\{date(?::([^{}]+))?\}")
_NAME = "{name}"


class Job(BaseModel):
    """One product of a batch. Whatever is left out is the batch's."""

    model_config = ConfigDict(extra="forbid")

    a: str = Field(description="The left operand.")
    b: str | None = Field(default=None, description="The right operand.")
    out: str | None = Field(default=None, description="Where to write the product.")
    transpose_a: bool | None = None
    transpose_b: bool | None = None
    dim: str | list[str] | None = None
    batch: str | list[str] | None = None
    measure: MeasureName | None = None
    top_k: int | None = None
    dtype: str | None = None
    skipna: bool | None = None


def list_products(
    pattern: str,
    jobs: list[Job],
    *,
    b: str,
    out: str,
    date: datetime,
    options: Options,
) -> list[Multiplication]:
    """Those of the inputs that match `pattern`, in order of name, and then those of `jobs`."""
    if not pattern and not jobs:
        raise InputError("the batch is empty; give jobs, or a pattern a with b and out")
    if pattern and _NAME not in out and glob.has_magic(pattern):
        raise InputError(f"every match of a needs an output of its own; put {_NAME} in out")
    products = []
    if pattern:
        matches = _matches(_dated(pattern, date), options)
        products = _without_outputs([_product(Job(a=a), b, out, date, options) for a in matches])
    products += [_product(job, b, out, date, options) for job in jobs]
    for place, count in Counter(_place(product.out) for product in products).items():
        if count > 1:
            raise InputError(f"{count} jobs would write {shown(place)}; give each its own output")
    return products


def _product(job: Job, b: str, out: str, date: datetime, options: Options) -> Multiplication:
    b, out = job.b or b, job.out or out
    if not b or not out:
        missing = "out" if b else "b"
        raise InputError(f"{shown(job.a)} has no {missing}; give one in its job or in the batch")
    a = _dated(job.a, date)
    name = PurePosixPath(shown(_file(a))).stem
    b, out = (_dated(path, date).replace(_NAME, name) for path in (b, out))
    own = job.model_dump(exclude={"a", "b", "out"}, exclude_none=True)
    parsed = parse_options(own)
    return Multiplication(a, b, out, replace(options, **{key: getattr(parsed, key) for key in own}))


def _dated(path: str, date: datetime) -> str:
    """Any other braces are left alone, since a file's name may hold them."""
    return _DATE.sub(lambda found: date.strftime(found[1] or "%Y-%m-%d"), path)


def _matches(pattern: str, options: Options) -> list[str]:
    files = pattern if glob.has_magic(pattern.rpartition("#")[2]) else _file(pattern)
    found = matching(files, options.storage_options)
    if not found:
        raise InputError(f"nothing matches {shown(files)}; check the pattern a")
    return [path + pattern.removeprefix(files) for path in sorted(found)]


def _without_outputs(products: list[Multiplication]) -> list[Multiplication]:
    """A pattern may match the batch's own products, which must not become inputs in their turn."""
    places = [(_place(_file(product.a)), _place(product.out)) for product in products]
    outputs = {out for a, out in places if out != a}
    return [product for product, (a, _) in zip(products, places, strict=True) if a not in outputs]


def _file(operand: str) -> str:
    """Without its `#variable`."""
    return operand if os.path.lexists(operand) else operand.rpartition("#")[0] or operand


def _place(path: str) -> str:
    return resolved(path)
