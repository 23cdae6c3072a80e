"""Turning the arguments of a call into operands that the workers can read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from distributed import Client

from hcmm_dask.operands.kinds import paths_of
from hcmm_dask.operands.npz import is_npz
from hcmm_dask.options import Options

if TYPE_CHECKING:
    from hcmm_dask.operands.arrays import Inputs, Purpose


@contextmanager
def taken(
    options: Options, purpose: Purpose, *given: object
) -> Iterator[tuple[Sequence[object], Inputs | None]]:
    """Yield the operands, and the array objects among them that `store` has yet to copy.

    The scratch folder of those copies is removed when the block ends.
    """
    if all(paths and not any(map(is_npz, paths)) for paths in map(paths_of, given)):
        yield given, None
        return
    # Imported late, because every worker imports this module and dask.array takes half a second.
    from hcmm_dask.operands.arrays import Inputs

    with closing(Inputs(options, purpose)) as inputs:
        yield [inputs.take(operand) for operand in given], inputs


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
