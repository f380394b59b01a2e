"""Arrays."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from dsm import _native
from dsm._elements import ArrayBase
from dsm._locks import Barrier, Lockable


class Array(ArrayBase, Lockable[_native.View]):
    """Rows of a shared array, in this process's own memory.

    `numpy.asarray` gives them read-only and with no copy. Others' writes arrive only in `sync`, `wait` and
    `acquire`, and after an exception has discarded writes. Each thread should open its own.
    """

    @contextlib.contextmanager
    def writing(self, start: int = 0, stop: int | None = None) -> Iterator[Any]:
        """Lends the rows from `start` up to `stop` to write to, and publishes them when the block ends.

        They come as a NumPy array, or as a memoryview where there is no NumPy. All of them count as written,
        changed or not. Inside another block or under a lock, they are published when that ends. An exception
        discards them.
        """
        lending = self._begin_writing(start, stop)
        try:
            with lending as rows:
                yield rows
        except BaseException as error:
            self._native.end_writing(error).wait()
            raise
        self._native.end_writing(None).wait()

    def sync(self) -> None:
        """Brings in all that others have published. Only the pages that have changed are fetched."""
        self._native.sync().wait()

    def wait(self, barrier: Barrier, timeout: float | None = None) -> None:
        """Waits until every party has arrived at a barrier, and brings in what they had published.

        After `timeout` seconds it breaks the barrier.
        """
        self._native.wait(barrier._native, timeout).wait()

    def barrier(self, name: str, parties: int) -> Barrier:
        """Joins a barrier as one of its `parties`. It does not wait for the others."""
        return Barrier(self._region.barrier(name, parties).wait())
