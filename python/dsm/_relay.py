"""The thread that takes notices from the client's own thread, which never waits for the GIL.

It wakes the asyncio tasks whose calls can go on, and passes warnings to `logging`.
"""

import asyncio
import contextlib
import functools
import itertools
import logging
import os
import threading
from collections import defaultdict
from typing import TypeVar

from dsm import _native

T = TypeVar("T")


def _wake(futures: list[asyncio.Future[None]]) -> None:
    for future in futures:
        if not future.done():
            future.set_result(None)


class Relay:
    def __init__(self) -> None:
        self._mailbox = _native.Mailbox()
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[None]] = {}
        threading.Thread(target=self._serve, name="dsm-relay", daemon=True).start()

    def _serve(self) -> None:
        while True:
            self._deliver(self._mailbox.take())

    def _deliver(self, notices: list[int | str]) -> None:
        by_loop: dict[asyncio.AbstractEventLoop, list[asyncio.Future[None]]] = defaultdict(list)
        for notice in notices:
            if isinstance(notice, str):
                logging.getLogger("dsm").warning("%s", notice)
            elif (future := self._waiting.get(notice)) is not None:
                by_loop[future.get_loop()].append(future)
        for loop, futures in by_loop.items():
            # The loop may have been closed with its tasks unfinished.
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(_wake, futures)

    async def run(self, call: _native.Call[T]) -> T:
        number = next(self._numbers)
        try:
            loop = asyncio.get_running_loop()
            while True:
                # The notice may come before `poll` has returned.
                woken = self._waiting[number] = loop.create_future()
                if (result := call.poll(self._mailbox, number)) is not None:
                    return result[0]
                await woken
        finally:
            self._waiting.pop(number, None)
            call.cancel()


@functools.cache
def _relay_of(process: int) -> Relay:
    """A forked child has none of its parent's threads, so it needs a relay of its own."""
    return Relay()


def relay() -> Relay:
    return _relay_of(os.getpid())


async def run(call: _native.Call[T]) -> T:
    return await relay().run(call)
