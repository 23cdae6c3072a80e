"""The parameters that the flows share, as Prefect's form shows them, and their parsing."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any

from prefect.blocks.system import Secret
from pydantic import BeforeValidator, Field

from hcmm_dask import InputError
from hcmm_dask.staged import CodeName, MeasureName, Options, RunKeywords, parse_options
from hcmm_dask.staged import Scheme as SchemeName

OPERAND = "A path or URL of a Zarr, NetCDF, HDF5 or .npy array, with #variable to choose one."
JOINED = "A list or a pattern of files is joined along the first dimension."
PATH = BeforeValidator(lambda value: os.fspath(value) if isinstance(value, os.PathLike) else value)
"""Lets a parameter that is text be given as a `Path`."""
Operand = Annotated[str, PATH] | list[Annotated[str, PATH]]
Overwrite = Annotated[
    bool, Field(description="Replace an earlier result, once the new one is whole.")
]
History = Annotated[
    str | None, PATH, Field(description="A JSON file of an earlier run's report, to tune this run.")
]
Scheduler = Annotated[
    str | None,
    Field(
        description="A Dask scheduler, such as tcp://host:8786. By default the cluster of "
        "hcmm-flows up or of Dask's settings, or else a local one for the length of the run."
    ),
]
Workers = Annotated[
    int | None,
    Field(description="Plan for this many workers. A cluster that the run starts gets as many."),
]
ClusterClass = Annotated[
    str | None,
    Field(description="Create a cluster for the run, such as a dask_jobqueue.SLURMCluster."),
]
ClusterKwargs = Annotated[
    dict[str, Any] | None, Field(description="The arguments of cluster_class.")
]
AdaptKwargs = Annotated[
    dict[str, Any] | None,
    Field(description="Let that cluster grow and shrink, with these arguments of its adapt()."),
]
TransposeA = Annotated[bool, Field(description="Use the transpose of A, at no cost.")]
TransposeB = Annotated[bool, Field(description="Use the transpose of B, at no cost.")]
Dim = Annotated[
    str | list[str] | None,
    Field(description="Sum over these named dimensions, aligned by label, and not by position."),
]
Batch = Annotated[
    str | list[str] | None,
    Field(description="With dim: named dimensions of both operands that are matched, not crossed."),
]
Measure = Annotated[MeasureName, Field(description="What to compute over the summed dimension.")]
TopK = Annotated[int | None, Field(description="Keep only so many of each row's largest entries.")]
Chunks = Annotated[
    int | list[int] | dict[str, int] | str | None,
    Field(description="The product's chunks, such as 1000,-1 or time=1. By default its tiles."),
]
Compress = Annotated[bool, Field(description="Compress the product with zstd.")]
Scratch = Annotated[
    str | None, PATH, Field(description="A folder or URL that the workers see, to unpack a .npz.")
]
Dtype = Annotated[
    str | None,
    Field(description="The product's, such as float64. By default it follows from A's and B's."),
]
Skipna = Annotated[
    bool, Field(description="Count NaN as 0, or use complete pairs in a covariance or correlation.")
]
Tolerance = Annotated[
    float | None,
    Field(
        description="The error allowed in an entry, over the norms of its row of A and column of "
        "B. By default 1e-12 for float64 and 1e-4 for float32."
    ),
]
Progress = Annotated[bool, Field(description="Log the percentage done now and then.")]
Verify = Annotated[bool, Field(description="Check every task's result on another worker.")]
Timeout = Annotated[
    float, Field(description="End an attempt after this many seconds in which no task finished.")
]
Scheme = Annotated[SchemeName, Field(description="The rule for who computes which share.")]
Code = Annotated[CodeName, Field(description="The coefficients of the coded shares.")]
Profile = Annotated[
    str | list[int] | int | None,
    Field(description="How many tiles each layer has, such as 8,4,3,1. By default it is chosen."),
]
Losses = Annotated[
    int | None,
    Field(description="How many lost workers a chosen profile allows for. By default 1 in 8."),
]
StorageSecret = Annotated[
    str | None,
    Field(
        description="The name of a Secret block that holds fsspec's storage options as JSON. "
        "Keep credentials out of URLs, since Prefect stores and shows every parameter."
    ),
]


def options_from(parameters: Mapping[str, Any], keywords: Any = RunKeywords) -> Options:
    """The options among a flow's parameters, with the secret that they name."""
    given = {name: parameters[name] for name in parameters.keys() & keywords.__optional_keys__}
    # A field that was cleared in the form arrives as an empty string.
    given = {name: value for name, value in given.items() if value != ""}
    if name := parameters["storage_secret"]:
        given["storage_options"] = _storage_options(name)
    return parse_options(given, keywords)


def _storage_options(name: str) -> Mapping[str, Any]:
    secret: Any = None
    if name.replace("-", "").isalnum():
        with suppress(ValueError):
            secret = Secret.load(name)
    if secret is None:  # the name is not shown, in case it is the credential itself
        raise InputError("storage_secret names no Secret block; see `prefect block ls`")
    options = secret.get()
    if isinstance(options, str):
        with suppress(ValueError):
            options = json.loads(options)
    if not isinstance(options, Mapping):
        raise InputError(
            f'the Secret block {name} holds no JSON object; write it as {{"key": …, "secret": …}}'
        )
    return options
