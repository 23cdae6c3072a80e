"""Finding out whether the workers see the client's scratch folder.

One worker on each host is asked, at the cost of no import.
"""

from __future__ import annotations

import os

from distributed import Client
from distributed.comm import get_address_host

from hcmm_dask.cluster.probes import probe
from hcmm_dask.cluster.wrapping import wrapped_call
from hcmm_dask.errors import InputError
from hcmm_dask.operands.temporary.scratch import PROBE_FILE, Scratch, sharing_advice
from hcmm_dask.storage.locations import Location


def require_seen(scratch: Scratch, client: Client, timeout: float) -> None:
    """Raise if no worker sees the folder. A job passes over those that fail, while one is left."""
    errors = _looks(scratch, client, timeout)
    if errors and all(errors.values()):
        blind = (at for at, error in errors.items() if not isinstance(error, ImportError))
        if address := next(blind, None):
            raise InputError(
                f"the worker at {address} cannot see {scratch.folder.name}; {sharing_advice()}"
            )


def is_shared(scratch: Scratch, client: Client, timeout: float) -> bool:
    """Say whether the folder can be made, and is then seen by every worker that answers."""
    try:
        errors = _looks(scratch, client, timeout)
    except InputError:
        return False
    return bool(errors) and not any(errors.values())


def _looks(scratch: Scratch, client: Client, timeout: float) -> dict[str, BaseException | None]:
    scratch.create()
    folder = scratch.folder
    call = wrapped_call(_look, folder) if folder.remote else (os.stat, folder.path(PROBE_FILE))
    return probe(client, timeout, call, get_address_host)


def _look(folder: Location) -> None:
    if folder.read(PROBE_FILE) is None:
        raise FileNotFoundError(folder.name)
