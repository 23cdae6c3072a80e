"""Turning the arguments of a call into operands, and bringing its arrays to the workers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING

import dask
from distributed import Client, futures_of
from distributed.system import MEMORY_LIMIT

from hcmm_dask.cluster.connection import default_cluster
from hcmm_dask.cluster.session import Session
from hcmm_dask.cluster.sharing import is_shared
from hcmm_dask.errors import NoRoomError
from hcmm_dask.memory import chunks
from hcmm_dask.memory.routes import LARGE_BYTES, Routes
from hcmm_dask.memory.values import Values
from hcmm_dask.memory.waiting import require_repeatable
from hcmm_dask.operands.kinds import paths_of
from hcmm_dask.operands.npz import is_npz
from hcmm_dask.operands.temporary.scratch import sharing_advice
from hcmm_dask.options import Options
from hcmm_dask.planning.plan import format_size

if TYPE_CHECKING:
    import dask.array

    from hcmm_dask.operands.arrays import Inputs, Purpose


@contextmanager
def taken(
    options: Options, purpose: Purpose, *given: object, client: object = None
) -> Iterator[tuple[Sequence[object], Inputs | None]]:
    """Yield the operands, and the array objects among them that a `Delivery` has yet to bring.

    Their scratch folder, if they come to have one, is removed when the block ends.
    """
    if all(paths and not any(map(is_npz, paths)) for paths in map(paths_of, given)):
        yield given, None
        return
    with closing(inputs_of(options, purpose, client)) as inputs:
        operands = [inputs.take(operand) for operand in given]
        del given  # a persisted matrix stays in this block, and must not keep the user's array
        yield operands, inputs


def inputs_of(options: Options, purpose: Purpose, client: object) -> Inputs:
    """Return the array objects of a call, whose unknown chunk sizes `client` will compute."""
    # Imported late, because every worker imports this module and dask.array takes half a second.
    from hcmm_dask.operands.arrays import Inputs

    return Inputs(options, purpose, partial(_with_chunk_sizes, options, purpose, client))


def needs_workers(options: Options, inputs: Inputs | None) -> bool:
    """Return whether there is a reason for a cluster, however small the job."""
    coded = (options.scheme, options.code) != (Options.scheme, Options.code)
    asked = options.workers or options.profile or options.verify
    return coded or bool(asked) or (inputs is not None and inputs.computed)


class Delivery:
    """Brings a call's arrays to a session's workers, and frees their memory when it is closed."""

    def __init__(self, session: Session, inputs: Inputs | None, options: Options) -> None:
        self.session, self._inputs, self._options = session, inputs, options
        self._arrays, self._is_delivered = inputs.arrays if inputs else [], False
        self.routes = Routes(
            self._arrays, options, partial(session.counted_on, options), self._is_shared
        )
        self.values = Values(session.client, session.annotations, options.timeout)
        self.chunks = chunks.OperandChunks(self.values)

    def choose_routes(self) -> None:
        """Choose the routes for a matrix that is to be persisted, which has no plan to go by."""
        self.routes.choose()
        if any(not array.copies for array in self._arrays):
            self.deliver()  # the size of sparse chunks shows only once they are computed

    def deliver(self, kept: int | None = None) -> None:
        """Write the arrays that go through scratch, and compute those that go in memory.

        If they are to be there beside `kept` more bytes, this first makes sure of the room.
        """
        if self._inputs is not None and not self._is_delivered:
            from hcmm_dask.cluster.copying import store_copies

            self._is_delivered = True
            if kept is not None and self.routes.new_bytes:
                self.routes.require_room(kept)
            self._require_room_on_scheduler()
            store_copies(self._inputs, self.session.client, self._options.timeout)
            self.chunks.bring(self._arrays)
            require_repeatable(self.values)

    def let_go(self) -> None:
        """Free the chunks, and keep only what is needed to make them again."""
        if self._inputs is not None:
            self._inputs.forget()
            self.chunks.let_go()

    def close(self) -> None:
        self.values.close()

    def _is_shared(self) -> bool:
        assert self._inputs is not None
        return is_shared(self._inputs.scratch, self.session.client, self._options.timeout)

    def _require_room_on_scheduler(self) -> None:
        """Refuse more of the client's arrays than the scheduler, which keeps them, has room for."""
        size = sum(one.nbytes for one in self._arrays if one.in_memory and not one.is_dask)
        if size > LARGE_BYTES and 2 * size > (limit := self.values.on_scheduler(_memory_limit)):
            raise NoRoomError(
                f"the operands take {format_size(size)} of the scheduler's memory, and may have "
                f"half of its {format_size(limit)}; {sharing_advice()}"
            )


def _memory_limit() -> int:
    return int(MEMORY_LIMIT)


def _with_chunk_sizes(
    options: Options, purpose: Purpose, client: object, array: dask.array.Array
) -> dask.array.Array:
    """Compute an array for its chunk sizes, and keep it in memory if it will be read from there."""
    from hcmm_dask.operands.arrays import with_chunk_sizes

    own = next((future.client for future in futures_of(array)), client or default_cluster())
    if isinstance(own, Client) and options.scratch is None and purpose != "plan":
        session = Session(own)
        session.resources(options.timeout)
        with closing(Values(own, session.annotations, options.timeout)) as values:
            sized = chunks.with_chunk_sizes(values, array)
            require_repeatable(values)
        return sized
    if client is None:
        return with_chunk_sizes(array)
    with Session.open(client) as session, dask.config.set(scheduler=session.client):
        return with_chunk_sizes(array)
