"""Queues."""

from __future__ import annotations

from typing import Any, Self

from dsm import _native
from dsm._base import DeliveryBase
from dsm._relay import run, run_within
from dsm.aio._locks import Lockable
from dsm.aio._pending import Pending


class Delivery(DeliveryBase):
    """The asyncio form of `dsm.Delivery`."""

    async def ack(self) -> None:
        """Removes the job for good, or raises `LockLost` if it has gone back to the queue."""
        await run(self._native.ack())

    async def give_back(self) -> None:
        """Puts the job back at its place in the queue."""
        await run(self._native.give_back())

    async def lost(self, *, timeout: float | None = None) -> None:
        """Waits until the job is settled or must be taken for lost, which is before anyone else is given it.

        After `timeout` seconds it raises `TimeoutError`.
        """
        await run_within(self._native.lost(), timeout)

    async def __aenter__(self) -> Self:
        self._native.enter()
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        await run(self._native.leave(error))


class Queue(Lockable[_native.Queue]):
    """The asyncio form of `dsm.Queue`."""

    async def count(self) -> int:
        """How many jobs have not been acknowledged, those that are delivered included."""
        return await run(self._native.count())

    async def push(self, job: Any) -> None:
        """Appends a job."""
        await run(self._native.push(job))

    def pop(self, *, timeout: float | None = None) -> Pending[Delivery]:
        """Waits for the next job, or raises `TimeoutError` after `timeout` seconds. Consumers are served in turn."""
        return Pending(lambda: self._native.pop(timeout), Delivery)
