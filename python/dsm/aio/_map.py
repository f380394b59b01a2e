"""Maps."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from typing import Any, TypeVar

from dsm import _native
from dsm._base import FollowedBase
from dsm._errors import InvalidInput
from dsm._records import Entry, WatchEvent
from dsm._relay import run, run_within
from dsm.aio._locks import Guard, Lockable

T = TypeVar("T")


class _Stream(AsyncIterator[T]):
    """Unlike a generator, it can go on after an exception."""

    def __init__(self, next_item: Callable[[], _native.Call[T | None]]) -> None:
        self._next_item = next_item

    async def __anext__(self) -> T:
        item = await run(self._next_item())
        if item is None:
            raise StopAsyncIteration
        return item


class Watch(_Stream[WatchEvent]):
    """The asyncio form of `dsm.Watch`."""

    async def next(self, *, timeout: float | None = None) -> WatchEvent:
        """Waits for the next event. After `timeout` seconds it raises `TimeoutError`, and no event is lost."""
        event = await run_within(self._next_item(), timeout)
        if event is None:
            raise InvalidInput("the watch has ended, with the error that it last raised; start another")
        return event


class Followed(FollowedBase):
    """The asyncio form of `dsm.Followed`."""

    async def changed(self, *, timeout: float | None = None) -> None:
        """Waits until the copy has changed since this last returned, or since the copy was made.

        After `timeout` seconds it raises `TimeoutError`.
        """
        await run_within(self._native.changed(), timeout)


class Map(Lockable[_native.Map]):
    """The asyncio form of `dsm.Map`. It is no mapping, since `[]` and `in` cannot be awaited."""

    async def count(self) -> int:
        """How many entries it has."""
        return await run(self._native.count())

    async def contains(self, key: str) -> bool:
        """Whether a key is present."""
        return await run(self._native.contains(key))

    async def get(self, key: str, default: Any = None) -> Any:
        """A key's value, or `default` if it is absent."""
        return await run(self._native.get(key, (default,)))

    async def entry(self, key: str) -> Entry | None:
        """A key's value with its version, which `transact` can expect."""
        return await run(self._native.entry(key))

    async def put(self, key: str, value: Any, *, ttl: float | None = None, ephemeral: bool = False) -> int:
        """Sets a key's value, and returns its new version.

        See `dsm.Map.put`.
        """
        return await run(self._native.put(key, value, ttl, ephemeral))

    async def add(self, key: str, amount: int = 1, *, ttl: float | None = None, ephemeral: bool = False) -> int:
        """Adds to a key's value in one round trip, however many contend, and returns the sum.

        See `dsm.Map.add`.
        """
        return await run(self._native.add(key, amount, ttl, ephemeral))

    async def remove(self, key: str) -> bool:
        """Removes a key, and says whether it was there."""
        return await run(self._native.remove(key))

    async def pop(self, key: str, default: Any = ...) -> Any:
        """Removes a key and returns its value, atomically. An absent key gives `default`, or raises `KeyError`."""
        return await run(self._native.pop(key, () if default is ... else (default,)))

    async def setdefault(self, key: str, default: Any = None) -> Any:
        """Sets a key to `default` if it is absent, atomically, and returns its value."""
        return await run(self._native.setdefault(key, default))

    async def modify(self, key: str, change: Callable[[Any], Any], *, default: Any = ...) -> Any:
        """Replaces a key's value with what `change` returns for it, atomically, and returns that.

        See `dsm.Map.modify`.
        """
        return await run(self._native.modify(key, change, () if default is ... else (default,)))

    async def transact(
        self,
        *,
        expect: Mapping[str, int] = {},
        put: Mapping[str, Any] = {},
        remove: Sequence[str] = (),
        ttl: float | None = None,
        ephemeral: bool = False,
        guard: Guard | None = None,
    ) -> int:
        """Makes all of the writes at one instant if the keys have the expected versions, or raises `Conflict`.

        See `dsm.Map.transact`.
        """
        return await run(
            self._native.transact(
                list(expect.items()), list(put.items()), remove, ttl, ephemeral, guard._native if guard else None
            )
        )

    async def clear(self) -> None:
        """Removes every key, some hundreds at a time."""
        await run(self._native.clear())

    async def follow(self, prefix: str = "") -> Followed:
        """Makes a local copy of the entries whose keys begin with `prefix`, which keeps itself up to date."""
        return Followed(await run(self._native.follow(prefix)))

    def scan(self, prefix: str = "") -> AsyncIterator[Entry]:
        """The entries whose keys begin with `prefix`, in order of key. Each page of them is of its own instant."""
        return _Stream(self._native.scan(prefix).next_entry)

    def watch(self, prefix: str = "") -> Watch:
        """The `Entries` whose keys begin with `prefix`, and then all `Changes` to them: once, and in order.

        After `Unavailable` the same iterator goes on where it was. After `InvalidInput` an event is lost, so
        start another watch.
        """
        return Watch(self._native.watch(prefix).next_event)
