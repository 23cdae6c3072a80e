"""Turning the arguments of a call into operands that the workers can read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING

import dask
from distributed import Client

from hcmm_dask.cluster.session import Session
from hcmm_dask.operands.kinds import paths_of
from hcmm_dask.operands.npz import is_npz
from hcmm_dask.options import Options

if TYPE_CHECKING:
    from hcmm_dask.operands.arrays import Inputs, Purpose


@contextmanager
def taken(
    options: Options, purpose: Purpose, *given: object, client: object = None
) -> Iterator[tuple[Sequence[object], Inputs | None]]:
    """Yield the operands, and the array objects among them that `store` has yet to copy.

    The scratch folder of those copies is removed when the block ends.
    """
    if all(paths and not any(map(is_npz, paths)) for paths in map(paths_of, given)):
        yield given, None
        return
    with closing(inputs_of(options, purpose, client)) as inputs:
        yield [inputs.take(operand) for operand in given], inputs


def inputs_of(options: Options, purpose: Purpose, client: object) -> Inputs:
    """Return the array objects of a call, whose unknown chunk sizes `client` will compute."""
    # Imported late, because every worker imports this module and dask.array takes half a second.
    from hcmm_dask.operands.arrays import Inputs

    return Inputs(options, purpose, partial(_computing_on, client))


@contextmanager
def _computing_on(client: object) -> Iterator[None]:
    if client is None:
        yield
        return
    with Session.open(client) as session, dask.config.set(scheduler=session.client):
        yield


def needs_workers(options: Options, inputs: Inputs | None) -> bool:
    """Return whether there is a reason for a cluster, however small the job."""
    coded = (options.scheme, options.code) != (Options.scheme, Options.code)
    asked = options.workers or options.profile or options.verify
    return coded or bool(asked) or (inputs is not None and inputs.computed)


def store(inputs: Inputs | None, options: Options, client: Client) -> None:
    """Write the copies of the array objects that `taken` found, if there are any."""
    if inputs is not None:
        from hcmm_dask.cluster.copying import store_copies

        store_copies(inputs, client, options.timeout)
