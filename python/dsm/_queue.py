"""Queues."""

from __future__ import annotations

from typing import Any, Self

from dsm import _native
from dsm._base import DeliveryBase
from dsm._exit import NativeExit
from dsm._locks import Lockable


class Delivery(DeliveryBase):
    """A job that this client holds, and nobody else is given meanwhile.

    Leaving its `with` block acknowledges it. After an exception, or when the client's session ends, it goes back.
    """

    def ack(self) -> None:
        """Removes the job for good, or raises `LockLost` if it has gone back to the queue."""
        self._native.ack().wait()

    def give_back(self) -> None:
        """Puts the job back at its place in the queue."""
        self._native.give_back().wait()

    def lost(self, *, timeout: float | None = None) -> None:
        """Waits until the job is settled or must be taken for lost, which is before anyone else is given it.

        After `timeout` seconds it raises `TimeoutError`.
        """
        self._native.lost().wait(timeout)

    def __enter__(self) -> Self:
        self._enter()
        return self

    __exit__ = NativeExit()


class Queue(Lockable[_native.Queue]):
    """A first-in, first-out queue of jobs, each of which is delivered at least once."""

    def count(self) -> int:
        """How many jobs have not been acknowledged, those that are delivered included."""
        return self._native.count().wait()

    def push(self, job: Any) -> None:
        """Appends a job."""
        self._native.push(job).wait()

    def pop(self, *, timeout: float | None = None) -> Delivery:
        """Waits for the next job, or raises `TimeoutError` after `timeout` seconds. Consumers are served in turn."""
        return Delivery(self._native.pop(timeout).wait())
