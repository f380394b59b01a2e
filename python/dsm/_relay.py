"""The thread that takes notices from the client's own thread, which never waits for the GIL.

It wakes the asyncio tasks whose calls can go on, and passes warnings to `logging`.
"""

import asyncio
import functools
import itertools
import logging
import os
import threading
import traceback
from collections import defaultdict
from typing import Any, NamedTuple, TypeVar

from dsm import _native

T = TypeVar("T")


class Waiter(NamedTuple):
    woken: asyncio.Future[None]
    call: _native.Call[Any]


def _wake(waiters: list[Waiter]) -> None:
    for waiter in waiters:
        if not waiter.woken.done():
            waiter.woken.set_result(None)


def _warn(text: str) -> None:
    """If a handler's exception ended the thread, no task would ever be woken again."""
    try:
        logging.getLogger("dsm").warning("%s", text)
    except Exception:
        traceback.print_exc()


class Relay:
    def __init__(self) -> None:
        self._mailbox = _native.Mailbox()
        self._numbers = itertools.count()
        self._waiting: dict[int, Waiter] = {}
        threading.Thread(target=self._serve, name="dsm-relay", daemon=True).start()

    def _serve(self) -> None:
        while True:
            self._deliver(self._mailbox.take())

    def _deliver(self, notices: list[int | str]) -> None:
        by_loop: dict[asyncio.AbstractEventLoop, list[Waiter]] = defaultdict(list)
        for notice in notices:
            if isinstance(notice, int) and (waiter := self._waiting.get(notice)) is not None:
                by_loop[waiter.woken.get_loop()].append(waiter)
        for loop, waiters in by_loop.items():
            try:
                loop.call_soon_threadsafe(_wake, waiters)
            except RuntimeError:
                # The loop was closed with these tasks unfinished, and they must not keep what they waited for.
                for waiter in waiters:
                    waiter.call.cancel()
        for notice in notices:
            if isinstance(notice, str):
                _warn(notice)

    async def run(self, call: _native.Call[T]) -> T:
        number = next(self._numbers)
        try:
            loop = asyncio.get_running_loop()
            while True:
                # The notice may come before `poll` has returned.
                woken = loop.create_future()
                self._waiting[number] = Waiter(woken, call)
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


async def run_within(call: _native.Call[T], timeout: float | None) -> T:
    async with asyncio.timeout(timeout):
        return await run(call)
