"""What a share is loaded from: the matrix's source, or the shares that other workers hold."""

from __future__ import annotations

from collections.abc import Mapping

from hcmm_dask.coding.codes import Share
from hcmm_dask.dispatch.layer_state import IsAccurate

_WITNESSES = 2  # workers whose failure shows that the source is gone


class Origins:
    """Chooses the inputs of each load. Only a decode rounds, so that is the last resort."""

    def __init__(self, *, prefers_shares: bool = False) -> None:
        """If it `prefers_shares`, the source is read only for what they cannot give exactly."""
        self._prefers_shares = prefers_shares
        self._failed: set[str] = set()
        self.has_source = True
        """Whether the source could be read, when that was last tried."""
        self.can_rebuild: IsAccurate = lambda layer, coded, missing: False
        """Tells whether a layer's missing tiles may be replaced for good by decoded ones."""

    @property
    def uses_shares(self) -> bool:
        return self._prefers_shares or not self.has_source

    def inputs(
        self, share: Share, tiles: int, held: Mapping[Share, str], *, tiles_are_coming: bool
    ) -> tuple[tuple[Share, str], ...] | None:
        """Choose among the `held` shares of a layer, or return None to wait for its tiles."""
        if not self.uses_shares:
            return ()
        if share in held:
            return ((share, held[share]),)
        plain = tuple(pair for pair in held.items() if pair[0].plain)
        if len(plain) == tiles:
            return plain
        if not share.plain and tiles_are_coming:
            return None
        # With all the parity that there is, earlier rounding errors are not made larger.
        coded = tuple(sorted((one for one in held if not one.plain), key=lambda one: one.index))
        missing = tuple(sorted(set(range(tiles)) - {one.index for one, _ in plain}))
        if self.has_source or len(coded) < len(missing):
            return ()
        return tuple(held.items()) if self.can_rebuild(share.layer, coded, missing) else ()

    def was_read(self) -> None:
        self.has_source, self._failed = True, set()

    def failed_to_read(self, worker: str, workers: int) -> bool:
        """Note that one of so many workers failed, and say if that shows the source to be gone."""
        self._failed.add(worker)
        had_source = self.has_source
        self.has_source = len(self._failed) < min(_WITNESSES, workers)
        return had_source and not self.has_source
