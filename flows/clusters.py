"""The cluster of a run: one that is there, or one that the run creates and closes."""

import importlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from distributed import Client, SpecCluster
from distributed.deploy import Cluster

from hcmm_dask import ClusterError, InputError
from hcmm_dask.staged import cluster_for

_PACKAGES = (
    "dask.distributed",
    "distributed",
    "dask_jobqueue",
    "dask_kubernetes.operator",
    "dask_cuda",
    "coiled",
    *(f"dask_cloudprovider.{cloud}" for cloud in ("aws", "azure", "gcp")),
)
"""Importing a module runs it, so only these are imported for whoever starts a run."""
_NAMING_CODE = ("preload", "cls", "class", "Adaptive", "plugins")


@contextmanager
def cluster_of(parameters: Mapping[str, Any]) -> Iterator[Client | str]:
    """Connect to the cluster that a flow's parameters name, or create one for the run."""
    name, scheduler = parameters.get("cluster_class"), parameters.get("scheduler") or None
    arguments, adapt = parameters.get("cluster_kwargs") or {}, parameters.get("adapt_kwargs")
    workers = parameters.get("workers")
    if not name:
        if arguments or adapt:
            raise InputError("cluster_kwargs and adapt_kwargs need a cluster_class; give one")
        with cluster_for(scheduler, workers) as cluster:
            yield cluster
        return
    if scheduler:
        raise InputError("both scheduler and cluster_class are given; leave one out")
    kind = cluster_class(name)
    _refuse_code([arguments, adapt])
    with ExitStack() as stack:
        try:
            created = stack.enter_context(kind(**arguments))
            if adapt is not None:
                created.adapt(**adapt)
            elif workers:
                created.scale(workers)
            client = stack.enter_context(Client(created, set_as_default=False))
        except Exception as error:  # its message may repeat a credential among the arguments
            raise ClusterError(
                f"cannot create a {name} ({_without(str(error), arguments)}); "
                "check cluster_kwargs and adapt_kwargs"
            ) from None
        yield client


def cluster_class(name: str) -> type[Cluster]:
    """Find a cluster class in a known package, or in a module that is imported already."""
    module, _, attribute = name.rpartition(".")
    if module in _PACKAGES:
        try:
            importlib.import_module(module)
        except ImportError:
            raise InputError(f"cluster_class is {name!r}; install {module} first") from None
    found = getattr(sys.modules.get(module), "__dict__", {}).get(attribute)
    if found is None and module in _PACKAGES:  # some import their classes lazily
        found = getattr(sys.modules[module], attribute, None)
    # A SpecCluster calls whatever its arguments name.
    if isinstance(found, type) and issubclass(found, Cluster) and found is not SpecCluster:
        return found
    raise InputError(
        f"cluster_class is {name!r}; give a Dask cluster class, such as "
        f"dask_jobqueue.SLURMCluster, from {', '.join(_PACKAGES)}"
    )


def _refuse_code(value: object) -> None:
    """Refuse arguments, at any depth, with which whoever starts a run could run their code."""
    for key, inner in _items(value):
        if any(word in key.split("_") for word in _NAMING_CODE):
            raise InputError(f"{key} names code to run; put it in Dask's settings on the host")
        _refuse_code(inner)


def _without(text: str, value: object) -> str:
    """Blank out of `text` every string within `value` that is long enough to be a credential."""
    for _, inner in _items(value):
        text = text.replace(inner, "…") if isinstance(inner, str) and len(inner) > 7 else text
        text = _without(text, inner)
    return " ".join(text.split())


def _items(value: object) -> list[tuple[str, object]]:
    if isinstance(value, Mapping):
        return [(str(key), inner) for key, inner in value.items()]
    return [("", inner) for inner in value] if isinstance(value, list | tuple) else []
