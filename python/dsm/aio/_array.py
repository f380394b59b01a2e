"""Arrays."""

from __future__ import annotations

import asyncio
import contextlib
from typing import Any

from dsm._elements import ArrayBase, WritingBase
from dsm._relay import run
from dsm.aio._locks import Barrier, Guard
from dsm.aio._pending import Pending


class _Writing(WritingBase):
    async def __aenter__(self) -> Any:
        return self._enter(id(asyncio.current_task()))

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        await run(self._native.leave(error))


class Array(ArrayBase):
    """The asyncio form of `dsm.Array`."""

    def writing(self, start: int | None = None, stop: int | None = None) -> contextlib.AbstractAsyncContextManager[Any]:
        """Lends the rows from `start` up to `stop` to write to, and publishes them when the block ends.

        See `dsm.Array.writing`.
        """
        return _Writing(self, start, stop)

    def acquire(self, lock: str, *, shared: bool = False, timeout: float | None = None) -> Pending[Guard]:
        """As `Region.acquire`, and brings in what the lock's earlier holders have published."""
        caller = id(asyncio.current_task())
        return Pending(lambda: self._native.acquire(lock, shared, timeout, caller), Guard)

    async def sync(self) -> None:
        """Brings in all that others have published. Only the pages that have changed are fetched."""
        await run(self._native.sync())

    async def wait(self, barrier: Barrier, *, timeout: float | None = None) -> None:
        """Waits until every party has arrived at a barrier, and brings in what they had published.

        See `dsm.Array.wait`.
        """
        await run(self._native.wait(barrier._native, timeout))

    def barrier(self, name: str, parties: int) -> Pending[Barrier]:
        """Joins a barrier as one of its `parties`. It does not wait for the others."""
        return Pending(lambda: self._region.barrier(name, parties), Barrier)
