"""A call whose result is a context manager."""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Generator
from contextlib import AbstractAsyncContextManager
from typing import Any, NoReturn, TypeVar

from dsm import _native
from dsm._relay import run

Native = TypeVar("Native")
Result = TypeVar("Result", bound=AbstractAsyncContextManager[Any])


async def _finish(start: Callable[[], _native.Call[Native]], wrap: Callable[[Native], Result]) -> Result:
    return wrap(await run(start()))


class Pending(Coroutine[Any, Any, Result]):
    """A coroutine that can also stand in `async with`, with no `await` before it."""

    def __init__(self, start: Callable[[], _native.Call[Native]], wrap: Callable[[Native], Result]) -> None:
        self._coroutine = _finish(start, wrap)

    def __await__(self) -> Generator[Any, None, Result]:
        return self._coroutine.__await__()

    def send(self, value: Any) -> Any:
        return self._coroutine.send(value)

    def throw(self, *error: Any) -> Any:
        return self._coroutine.throw(*error)

    def close(self) -> None:
        self._coroutine.close()

    def __enter__(self) -> NoReturn:
        self.close()
        raise TypeError("this is a call of `dsm.aio`; use `async with`")

    def __exit__(self, *ending: object) -> None:
        """Python looks for this before it calls `__enter__`."""

    async def __aenter__(self) -> Result:
        self._result = await self._coroutine
        return self._result

    async def __aexit__(self, *ending: Any) -> None:
        await self._result.__aexit__(*ending)
