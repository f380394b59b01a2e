"""Locks and barriers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

from dsm import _native
from dsm._base import GuardBase, Handle, Named, Opened
from dsm._exit import NativeExit

if TYPE_CHECKING:
    from typing_extensions import Buffer


class Guard(GuardBase):
    """A lock that is held.

    Leaving its `with` block releases it. After an exception the lock is freed, and the writes that were kept for
    the release are discarded. On "linearizable" and "sequential" none are kept: each goes out at once, and stands.
    """

    def read(self, offset: int, length: int) -> bytes:
        """Reads from a byte region, and sees the writes that are kept for the release."""
        return self._native.read(offset, length).wait()

    def write(self, offset: int, data: Buffer) -> None:
        """Writes to a byte region. The cluster refuses the write if the lock has been lost."""
        self._native.write(offset, data).wait()

    def load(self, offset: int) -> int:
        """As `read`, for one word."""
        return self._native.load(offset).wait()

    def store(self, offset: int, word: int) -> None:
        """As `write`, for one word."""
        self._native.store(offset, word).wait()

    def lost(self, *, timeout: float | None = None) -> None:
        """Waits until the lock is released or must be taken for lost, which is before anyone else is granted it.

        After `timeout` seconds it raises `TimeoutError`.
        """
        self._native.lost().wait(timeout)

    def release(self) -> None:
        """Publishes all of the kept writes or none, and frees the lock whatever the error."""
        self._native.release().wait()

    def __enter__(self) -> Self:
        self._enter()
        return self

    __exit__ = NativeExit()


class Lockable(Named[Opened]):
    def acquire(self, lock: str, *, shared: bool = False, timeout: float | None = None) -> Guard:
        """Waits for one of its locks, or raises `TimeoutError` after `timeout` seconds.

        Waiters are served in order of arrival, and locks are not reentrant. A `shared` lock can have several
        holders, which cannot write.
        """
        return Guard(self._region.acquire(lock, shared, timeout).wait())


class Barrier(Handle[_native.Barrier]):
    """One party's place at a barrier, which can be passed any number of times.

    When a party leaves, fails or dies, the others get `BarrierBroken` instead of waiting for ever.
    """

    def wait(self, *, timeout: float | None = None) -> None:
        """Publishes its region's buffered writes, and waits until every party has done the same.

        After `timeout` seconds it breaks the barrier. It brings nothing into an array: use `Array.wait`.
        """
        self._native.wait(timeout).wait()

    def leave(self) -> None:
        """Gives up this party's place, as the end of its `with` block does."""
        self._native.leave()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.leave()
