"""Arrays."""

from __future__ import annotations

import contextlib
import threading
from typing import Any

from dsm._elements import ArrayBase, WritingBase
from dsm._exit import NativeExit
from dsm._locks import Barrier, Guard


class _Writing(WritingBase):
    def __enter__(self) -> Any:
        return self._enter(threading.get_ident())

    __exit__ = NativeExit()


class Array(ArrayBase):
    """Rows of a shared array, in this process's own memory.

    `numpy.asarray` gives them read-only and with no copy. Others' writes arrive only in `sync`, `wait` and
    `acquire`, and after an exception has discarded writes. Each thread should open its own.
    """

    def writing(self, start: int | None = None, stop: int | None = None) -> contextlib.AbstractContextManager[Any]:
        """Lends the rows from `start` up to `stop` to write to, and publishes them when the block ends.

        With no arguments it lends all. They come as a NumPy array, or as a memoryview where there is no NumPy.
        All of them count as written, changed or not. Inside another block or under a lock, they are published when
        that ends. An exception discards them.
        """
        return _Writing(self, start, stop)

    def acquire(self, lock: str, *, shared: bool = False, timeout: float | None = None) -> Guard:
        """As `Region.acquire`, and brings in what the lock's earlier holders have published."""
        return Guard(self._native.acquire(lock, shared, timeout, threading.get_ident()).wait())

    def sync(self) -> None:
        """Brings in all that others have published. Only the pages that have changed are fetched."""
        self._native.sync().wait()

    def wait(self, barrier: Barrier, *, timeout: float | None = None) -> None:
        """Waits until every party has arrived at a barrier, and brings in what they had published.

        After `timeout` seconds it breaks the barrier.
        """
        self._native.wait(barrier._native, timeout).wait()

    def barrier(self, name: str, parties: int) -> Barrier:
        """Joins a barrier as one of its `parties`. It does not wait for the others."""
        return Barrier(self._region.barrier(name, parties).wait())
