"""Byte regions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from dsm import _native
from dsm._base import RegionBase
from dsm._locks import Barrier, Guard, Lockable
from dsm._native import Link

if TYPE_CHECKING:
    from typing_extensions import Buffer


class Region(RegionBase, Lockable[_native.Region]):
    """A named range of shared bytes, which are zero at first.

    Each handle is one process in the sense of the consistency models. A word is an unsigned little-endian integer
    of 8 bytes. Atomics act on words at multiples of 8, and take effect exactly once.
    """

    def read(self, offset: int, length: int) -> bytes:
        """Reads up to 1 MiB, atomically."""
        return self._native.read(offset, length).wait()

    def write(self, offset: int, data: Buffer) -> None:
        """Writes up to 1 MiB, atomically.

        When it returns, the write is durable, with two exceptions. On "weak", "release" and "lazy-release" it
        is buffered until the next release, barrier, `sync`, `flush` or atomic. On a pipelined handle it is queued.
        """
        self._native.write(offset, data).wait()

    def load(self, offset: int) -> int:
        """Reads a word."""
        return self._native.load(offset).wait()

    def store(self, offset: int, word: int) -> None:
        """Writes a word, as `write` does."""
        self._native.store(offset, word).wait()

    def read_bulk(self, offset: int, length: int) -> bytes:
        """Reads any amount, in pieces that are not of one instant."""
        return self._native.read_bulk(offset, length).wait()

    def write_bulk(self, offset: int, data: Buffer) -> None:
        """Writes any amount, in pieces. After `OutcomeUnknown`, any part may have been written."""
        self._native.write_bulk(offset, data).wait()

    def discard(self, offset: int, length: int) -> None:
        """Zeroes a range of any length, atomically, and frees the whole pages in it."""
        self._native.discard(offset, length).wait()

    def transact(
        self, *, expect: Mapping[int, Buffer] = {}, write: Mapping[int, Buffer] = {}, guard: Guard | None = None
    ) -> None:
        """Makes all of the writes at one instant if the region has the expected bytes, or raises `Conflict`.

        Both mappings go from offsets to bytes. With a `guard`, its lock must still be held.
        """
        self._native.transact(list(expect.items()), list(write.items()), guard._native if guard else None).wait()

    def fetch_add(self, offset: int, amount: int) -> int:
        """Adds to a word, wrapping around, and returns what it was. The amount may be negative."""
        return self._native.fetch_add(offset, amount).wait()

    def swap(self, offset: int, new: int) -> int:
        """Replaces a word, and returns what it was."""
        return self._native.swap(offset, new).wait()

    def compare_and_swap(self, offset: int, expected: int, new: int) -> int:
        """Replaces a word if it is `expected`. Returns what it was, which equals `expected` on success."""
        return self._native.compare_and_swap(offset, expected, new).wait()

    def load_link(self, offset: int) -> Link:
        """Reads a word for a later `store_conditional`. The word is the link's `value`."""
        return self._native.load_link(offset).wait()

    def store_conditional(self, link: Link, new: int) -> bool:
        """Replaces the linked word unless its 4 KiB page has been written to since, and says whether it did."""
        return self._native.store_conditional(link, new).wait()

    def wait_while(self, offset: int, value: int, *, timeout: float | None = None) -> int:
        """Waits until a word differs from `value`, and returns it. After `timeout` seconds it raises `TimeoutError`."""
        return self._native.wait_while(offset, value, timeout).wait()

    def sync(self) -> None:
        """Publishes this handle's buffered writes as one, and brings in all that others have published."""
        self._native.sync().wait()

    def flush(self) -> None:
        """Makes sure that the cluster has this handle's buffered or pipelined writes."""
        self._native.flush().wait()

    def bind(self, lock: str, offset: int, length: int) -> None:
        """Binds up to 1 MiB of an "entry" region to a lock, for good."""
        self._native.bind(lock, offset, length).wait()

    def barrier(self, name: str, parties: int) -> Barrier:
        """Joins a barrier as one of its `parties`. It does not wait for the others."""
        return Barrier(self._region.barrier(name, parties).wait())
