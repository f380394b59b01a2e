"""Byte regions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from dsm import _native
from dsm._base import RegionBase
from dsm._native import Link
from dsm._relay import run
from dsm.aio._locks import Barrier, Guard, Lockable
from dsm.aio._pending import Pending

if TYPE_CHECKING:
    from typing_extensions import Buffer


class Region(RegionBase, Lockable[_native.Region]):
    """The asyncio form of `dsm.Region`."""

    async def read(self, offset: int, length: int) -> bytes:
        """Reads up to 1 MiB, atomically."""
        return await run(self._native.read(offset, length))

    async def write(self, offset: int, data: Buffer) -> None:
        """Writes up to 1 MiB, atomically.

        See `dsm.Region.write`.
        """
        await run(self._native.write(offset, data))

    async def load(self, offset: int) -> int:
        """Reads a word."""
        return await run(self._native.load(offset))

    async def store(self, offset: int, word: int) -> None:
        """Writes a word, as `write` does."""
        await run(self._native.store(offset, word))

    async def read_bulk(self, offset: int, length: int) -> bytes:
        """Reads any amount, in pieces that are not of one instant."""
        return await run(self._native.read_bulk(offset, length))

    async def write_bulk(self, offset: int, data: Buffer) -> None:
        """Writes any amount, in pieces. After `OutcomeUnknown`, any part may have been written."""
        await run(self._native.write_bulk(offset, data))

    async def discard(self, offset: int, length: int) -> None:
        """Zeroes a range of any length, atomically, and frees the whole pages in it."""
        await run(self._native.discard(offset, length))

    async def transact(
        self, *, expect: Mapping[int, Buffer] = {}, write: Mapping[int, Buffer] = {}, guard: Guard | None = None
    ) -> None:
        """Makes all of the writes at one instant if the region has the expected bytes, or raises `Conflict`.

        See `dsm.Region.transact`.
        """
        await run(self._native.transact(list(expect.items()), list(write.items()), guard._native if guard else None))

    async def fetch_add(self, offset: int, amount: int) -> int:
        """Adds to a word, wrapping around, and returns what it was. The amount may be negative."""
        return await run(self._native.fetch_add(offset, amount))

    async def swap(self, offset: int, new: int) -> int:
        """Replaces a word, and returns what it was."""
        return await run(self._native.swap(offset, new))

    async def compare_and_swap(self, offset: int, expected: int, new: int) -> int:
        """Replaces a word if it is `expected`. Returns what it was, which equals `expected` on success."""
        return await run(self._native.compare_and_swap(offset, expected, new))

    async def load_link(self, offset: int) -> Link:
        """Reads a word for a later `store_conditional`. The word is the link's `value`."""
        return await run(self._native.load_link(offset))

    async def store_conditional(self, link: Link, new: int) -> bool:
        """Replaces the linked word unless its 4 KiB page has been written to since, and says whether it did."""
        return await run(self._native.store_conditional(link, new))

    async def wait_while(self, offset: int, value: int, *, timeout: float | None = None) -> int:
        """Waits until a word differs from `value`, and returns it. After `timeout` seconds it raises `TimeoutError`."""
        return await run(self._native.wait_while(offset, value, timeout))

    async def sync(self) -> None:
        """Publishes this handle's buffered writes as one, and brings in all that others have published."""
        await run(self._native.sync())

    async def flush(self) -> None:
        """Makes sure that the cluster has this handle's buffered or pipelined writes."""
        await run(self._native.flush())

    async def bind(self, lock: str, offset: int, length: int) -> None:
        """Binds up to 1 MiB of an "entry" region to a lock, for good."""
        await run(self._native.bind(lock, offset, length))

    def barrier(self, name: str, parties: int) -> Pending[Barrier]:
        """Joins a barrier as one of its `parties`. It does not wait for the others."""
        return Pending(lambda: self._region.barrier(name, parties), Barrier)
