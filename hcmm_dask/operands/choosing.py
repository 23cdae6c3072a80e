"""Choosing the variable of a file that an operand's name means."""

from __future__ import annotations

import posixpath
from collections.abc import Collection, Iterable, Mapping

from hcmm_dask.errors import InputError
from hcmm_dask.operands.kinds import NOT_NUMBERS
from hcmm_dask.ops.top_k import INDEX
from hcmm_dask.output.metadata import PRODUCT
from hcmm_dask.sources.conventions import holds_times
from hcmm_dask.sources.coordinates import listed_names
from hcmm_dask.sources.formats import anndata
from hcmm_dask.sources.formats.container import Container, Variable

_HELPER_ATTRIBUTES = ("coordinates", "bounds", "climatology", "grid_mapping")
"""The CF attributes that name variables which only describe another one."""
_NAMES_SHOWN = 20


def choose_variable(container: Container, inside: str, fragment: str, name: str) -> str:
    """Return the path of the array or sparse matrix that `fragment` names in the group `inside`.

    If it names a group, that is an AnnData's `X` or else the group's only likely variable.
    """
    wanted = posixpath.join(inside, fragment).strip("/")
    if container.variable(wanted) or anndata.sparse_group(container, wanted, name):
        return wanted
    variables = _variables(container, wanted)
    if not variables and wanted != inside:
        others = _listing(_variables(container, inside), inside)
        advice = f"it has {others}" if others else "name it without a #variable"
        raise InputError(f"{name} has no variable {wanted[len(inside) :].lstrip('/')!r}; {advice}")
    if {posixpath.join(wanted, part) for part in ("data", "indices", "indptr")} <= set(variables):
        raise InputError(
            f"{name} holds a sparse matrix without the attributes by which AnnData gives its "
            "format and shape; load it as a SciPy sparse array, and pass that"
        )
    likely = _candidates(container, variables) or variables
    candidates = {_outside_sparse(path, likely) for path in likely}
    if candidates == {PRODUCT, INDEX}:
        return PRODUCT
    if not candidates:
        raise InputError(f"{name} holds no array")
    matrix = posixpath.join(wanted, "X")
    if len(candidates) == 1 or (matrix in candidates and anndata.has_genes(container, wanted)):
        chosen = matrix if matrix in candidates else candidates.pop()
        return choose_variable(container, "", chosen, name)
    example = min(candidates)[len(inside) :].lstrip("/")
    raise InputError(
        f"{name} holds several variables ({_listing(candidates, inside)}); "
        f"choose one, as in {posixpath.basename(name)}#{example}"
    )


def _outside_sparse(path: str, paths: Collection[str]) -> str:
    """Return the path of the sparse matrix that an array is part of, or else its own path."""
    group = posixpath.dirname(path)
    return group if posixpath.join(group, "indptr") in paths else path


def _variables(container: Container, group: str) -> dict[str, Variable]:
    found = {path: container.variable(path) for path in container.paths(group)}
    return {path: variable for path, variable in found.items() if variable}


def _candidates(container: Container, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Return the arrays of numbers that are not there to describe another array."""
    helpers = set()
    for path, variable in variables.items():
        group = posixpath.dirname(path)
        names = [
            name for key in _HELPER_ATTRIBUTES for name in listed_names(variable.attributes, key)
        ]
        names += listed_names(container.attributes(group))
        helpers |= {posixpath.join(group, name) for name in names} | set(variable.scales.values())
        if variable.dims == (posixpath.basename(path),):
            helpers.add(path)
    return {
        path: variable
        for path, variable in variables.items()
        if path not in helpers and variable.dims and not other_than_numbers(variable)
    }


def other_than_numbers(variable: Variable) -> str | None:
    """Say what a variable holds, for a message, or return None if it holds numbers."""
    if holds_times(variable.attributes):
        return f"dates or durations ({variable.attributes.get('units')})"
    return NOT_NUMBERS.get(variable.source.dtype.kind)


def _listing(paths: Iterable[str], inside: str) -> str:
    names = [repr(path[len(inside) :].lstrip("/")) for path in sorted(paths)]
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more
