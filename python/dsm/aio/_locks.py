"""Locks and barriers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

from dsm import _native
from dsm._base import GuardBase, Handle, Named, Opened
from dsm._relay import run, run_within
from dsm.aio._pending import Pending

if TYPE_CHECKING:
    from typing_extensions import Buffer


class Guard(GuardBase):
    """The asyncio form of `dsm.Guard`."""

    async def read(self, offset: int, length: int) -> bytes:
        """Reads from a byte region, and sees the writes that are kept for the release."""
        return await run(self._native.read(offset, length))

    async def write(self, offset: int, data: Buffer) -> None:
        """Writes to a byte region. The cluster refuses the write if the lock has been lost."""
        await run(self._native.write(offset, data))

    async def load(self, offset: int) -> int:
        """As `read`, for one word."""
        return await run(self._native.load(offset))

    async def store(self, offset: int, word: int) -> None:
        """As `write`, for one word."""
        await run(self._native.store(offset, word))

    async def lost(self, *, timeout: float | None = None) -> None:
        """Waits until the lock is released or must be taken for lost, which is before anyone else is granted it.

        After `timeout` seconds it raises `TimeoutError`.
        """
        await run_within(self._native.lost(), timeout)

    async def release(self) -> None:
        """Publishes all of the kept writes or none, and frees the lock whatever the error."""
        await run(self._native.release())

    async def __aenter__(self) -> Self:
        self._native.enter()
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        await run(self._native.leave(error))


class Lockable(Named[Opened]):
    def acquire(self, lock: str, *, shared: bool = False, timeout: float | None = None) -> Pending[Guard]:
        """Waits for one of its locks, or raises `TimeoutError` after `timeout` seconds.

        See `dsm.Region.acquire`.
        """
        return Pending(lambda: self._region.acquire(lock, shared, timeout), Guard)


class Barrier(Handle[_native.Barrier]):
    """The asyncio form of `dsm.Barrier`."""

    async def wait(self, *, timeout: float | None = None) -> None:
        """Publishes its region's buffered writes, and waits until every party has done the same.

        See `dsm.Barrier.wait`.
        """
        await run(self._native.wait(timeout))

    def leave(self) -> None:
        """Gives up this party's place, as the end of its `with` block does."""
        self._native.leave()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.leave()
