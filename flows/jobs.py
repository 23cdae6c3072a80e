"""The list of products that a batch's parameters ask for."""

import glob
import os
import re
from collections import Counter
from dataclasses import replace
from datetime import datetime
from pathlib import PurePosixPath
from typing import Any

from pydantic import ConfigDict, create_model

from hcmm_dask import InputError
from hcmm_dask.staged import (
    Multiplication,
    Options,
    Verb,
    declarations,
    matching,
    parse_options,
    resolved,
    shown,
)

from .parameters import described, form_field

_DATE = re.compile(r"\{date(?::([^{}]+))?\}")
_NAME = "{name}"

_JOB_OPTIONS = declarations(Verb.BATCH_JOB)
_JOB_FIELDS: dict[str, Any] = {
    "a": (described(str, "The left operand."), ...),
    "b": (described(str | None, "The right operand."), None),
    "out": (described(str | None, "Where to write the product."), None),
    **{
        name: (form_field(declaration, Verb.BATCH_JOB, optional=True), None)
        for name, declaration in _JOB_OPTIONS.items()
    },
}


class Job(create_model("JobFields", **_JOB_FIELDS)):  # type: ignore[misc]  # made at run time
    """One product of a batch. Whatever is left out is the batch's."""

    model_config = ConfigDict(extra="forbid")


def list_products(
    pattern: str,
    jobs: list[Job],
    *,
    b: str,
    out: str,
    date: datetime,
    options: Options,
) -> list[Multiplication]:
    """List a product for each match of `pattern`, in order of name, and then for each job."""
    if not pattern and not jobs:
        raise InputError("the batch is empty; give jobs, or a pattern a with b and out")
    if pattern and _NAME not in out and glob.has_magic(pattern):
        raise InputError(f"every match of a needs an output of its own; put {_NAME} in out")
    products = []
    if pattern:
        matches = _matches(_dated(pattern, date), options)
        found = [Job.model_construct(a=a) for a in matches]  # real names, which need no trimming
        products = _without_outputs([_product(job, b, out, date, options) for job in found])
    products += [_product(job, b, out, date, options) for job in jobs]
    for place, count in Counter(resolved(product.out) for product in products).items():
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
    own = {key: value for key in _JOB_OPTIONS if (value := getattr(job, key)) not in (None, "")}
    parsed = parse_options(own, Verb.BATCH_JOB)
    return Multiplication(a, b, out, replace(options, **{key: getattr(parsed, key) for key in own}))


def _dated(path: str, date: datetime) -> str:
    """Fill in `{date}`. Any other braces are left alone, since a file's name may hold them."""
    return _DATE.sub(lambda found: date.strftime(found[1] or "%Y-%m-%d"), path)


def _matches(pattern: str, options: Options) -> list[str]:
    files = pattern if glob.has_magic(pattern.rpartition("#")[2]) else _file(pattern)
    found = matching(files, options.storage_options)
    if not found:
        raise InputError(f"nothing matches {shown(files)}; check the pattern a")
    return [path + pattern.removeprefix(files) for path in sorted(found)]


def _without_outputs(products: list[Multiplication]) -> list[Multiplication]:
    """Drop the products whose input is another's output, which a pattern may have matched."""
    places = [(resolved(_file(product.a)), resolved(product.out)) for product in products]
    outputs = {out for a, out in places if out != a}
    return [product for product, (a, _) in zip(products, places, strict=True) if a not in outputs]


def _file(operand: str) -> str:
    """Return an operand's path without its `#variable`."""
    return operand if os.path.lexists(operand) else operand.rpartition("#")[0] or operand
