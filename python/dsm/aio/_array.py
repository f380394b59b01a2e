"""Arrays."""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator
from typing import Any

from dsm import _native
from dsm._elements import ArrayBase
from dsm._relay import run
from dsm.aio._locks import Barrier, Lockable
from dsm.aio._pending import Pending


class Array(ArrayBase, Lockable[_native.View]):
    """The asyncio form of `dsm.Array`."""

    @contextlib.asynccontextmanager
    async def writing(self, start: int = 0, stop: int | None = None) -> AsyncIterator[Any]:
        """Lends the rows from `start` up to `stop` to write to, and publishes them when the block ends.

        See `dsm.Array.writing`.
        """
        lending = self._begin_writing(start, stop)
        try:
            with lending as rows:
                yield rows
        except BaseException as error:
            await run(self._native.end_writing(error))
            raise
        await run(self._native.end_writing(None))

    async def sync(self) -> None:
        """Brings in all that others have published. Only the pages that have changed are fetched."""
        await run(self._native.sync())

    async def wait(self, barrier: Barrier, timeout: float | None = None) -> None:
        """Waits until every party has arrived at a barrier, and brings in what they had published.

        See `dsm.Array.wait`.
        """
        await run(self._native.wait(barrier._native, timeout))

    def barrier(self, name: str, parties: int) -> Pending[Barrier]:
        """Joins a barrier as one of its `parties`. It does not wait for the others."""
        return Pending(lambda: self._region.barrier(name, parties), Barrier)
