"""Maps."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, ItemsView, Iterator, Mapping, MutableMapping, Sequence, ValuesView
from typing import Any, TypeVar

from dsm import _native
from dsm._base import FollowedBase
from dsm._errors import InvalidInput
from dsm._locks import Guard, Lockable
from dsm._records import Entry, WatchEvent

T = TypeVar("T")


class _Stream(Iterator[T]):
    """Unlike a generator, it can go on after an exception."""

    def __init__(self, next_item: Callable[[], _native.Call[T | None]]) -> None:
        self._next_item = next_item

    def __next__(self) -> T:
        item = self._next_item().wait()
        if item is None:
            raise StopIteration
        return item


class Watch(_Stream[WatchEvent]):
    """An iterator over a map's entries, and then its changes. It ends when it is dropped."""

    def next(self, *, timeout: float | None = None) -> WatchEvent:
        """Waits for the next event. After `timeout` seconds it raises `TimeoutError`, and no event is lost."""
        event = self._next_item().wait(timeout)
        if event is None:
            raise InvalidInput("the watch has ended, with the error that it last raised; start another")
        return event


class Followed(FollowedBase):
    """A local copy of part of a map. It answers at once, in an outage too.

    It is always a state that the map once had, but lags a little, behind this program's own writes as well.
    """

    def changed(self, *, timeout: float | None = None) -> None:
        """Waits until the copy has changed since this last returned, or since the copy was made.

        After `timeout` seconds it raises `TimeoutError`.
        """
        self._native.changed().wait(timeout)


class _Items(ItemsView[str, Any]):
    _mapping: Map

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        return ((entry.key, entry.value) for entry in self._mapping.scan())


class _Values(ValuesView[Any]):
    _mapping: Map

    def __iter__(self) -> Iterator[Any]:
        return (entry.value for entry in self._mapping.scan())

    def __contains__(self, value: object) -> bool:
        return value in iter(self)


class Map(Lockable[_native.Map], MutableMapping[str, Any]):
    """A linearizable map from text to JSON values, in order of key.

    A key that is read often is served from this process's memory, and is still never stale. Each read gives a new
    copy, so changing that changes nothing in the map: assign it, or use `modify`.
    """

    def __getitem__(self, key: str) -> Any:
        return self._native.get(key, ()).wait()

    def __setitem__(self, key: str, value: Any) -> None:
        self.put(key, value)

    def __delitem__(self, key: str) -> None:
        if not self.remove(key):
            raise KeyError(key)

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and self._native.contains(key).wait()

    def __len__(self) -> int:
        return self._native.count().wait()

    def __iter__(self) -> Iterator[str]:
        return _Stream(self._native.scan("").next_key)

    def items(self) -> ItemsView[str, Any]:
        """The keys with their values, which are fetched as `scan` does."""
        return _Items(self)

    def values(self) -> ValuesView[Any]:
        """The values, which are fetched as `scan` does."""
        return _Values(self)

    def popitem(self) -> tuple[str, Any]:
        """Removes the first key, and returns it with its value. No two callers get the same entry."""
        while (key := next(iter(self), None)) is not None:
            with contextlib.suppress(KeyError):
                return key, self.pop(key)
        raise KeyError(f"map {self.name!r} is empty")

    def get(self, key: str, default: Any = None) -> Any:
        """A key's value, or `default` if it is absent."""
        return self._native.get(key, (default,)).wait()

    def entry(self, key: str) -> Entry | None:
        """A key's value with its version, which `transact` can expect; `None` if the key is absent."""
        return self._native.entry(key).wait()

    def put(self, key: str, value: Any, *, ttl: float | None = None, ephemeral: bool = False) -> int:
        """Sets a key's value, and returns its new version.

        The entry is removed after `ttl` seconds, or if `ephemeral` when this client's session ends. With neither
        it stays, whatever the entry before it would have done.
        """
        return self._native.put(key, value, ttl, ephemeral).wait()

    def add(self, key: str, amount: int = 1, *, ttl: float | None = None, ephemeral: bool = False) -> int:
        """Adds to a key's value in one round trip, however many contend, and returns the sum.

        An absent key counts as 0, and the sum must fit in 64 bits with a sign. `ttl` and `ephemeral` count
        only if this creates the entry.
        """
        return self._native.add(key, amount, ttl, ephemeral).wait()

    def remove(self, key: str) -> bool:
        """Removes a key, and says whether it was there."""
        return self._native.remove(key).wait()

    def pop(self, key: str, default: Any = ...) -> Any:
        """Removes a key and returns its value, atomically. An absent key gives `default`, or raises `KeyError`."""
        return self._native.pop(key, () if default is ... else (default,)).wait()

    def setdefault(self, key: str, default: Any = None) -> Any:
        """Sets a key to `default` if it is absent, atomically, and returns its value."""
        return self._native.setdefault(key, default).wait()

    def modify(self, key: str, change: Callable[[Any], Any], *, default: Any = ...) -> Any:
        """Replaces a key's value with what `change` returns for it, atomically, and returns that.

        If another writer comes first, `change` runs again. If it raises or returns `None`, nothing is written. An
        absent key counts as `default`, or raises `KeyError`. The entry keeps its time to live or its session.
        """
        return self._native.modify(key, change, () if default is ... else (default,)).wait()

    def transact(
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

        An absent key has version 0. With a `guard`, its lock must still be held. It returns the version that
        the writes share, or 0 if they changed nothing.
        """
        return self._native.transact(
            list(expect.items()), list(put.items()), remove, ttl, ephemeral, guard._native if guard else None
        ).wait()

    def clear(self) -> None:
        """Removes every key, some hundreds at a time."""
        self._native.clear().wait()

    def follow(self, prefix: str = "") -> Followed:
        """Makes a local copy of the entries whose keys begin with `prefix`, which keeps itself up to date."""
        return Followed(self._native.follow(prefix).wait())

    def scan(self, prefix: str = "") -> Iterator[Entry]:
        """The entries whose keys begin with `prefix`, in order of key. Each page of them is of its own instant."""
        return _Stream(self._native.scan(prefix).next_entry)

    def watch(self, prefix: str = "") -> Watch:
        """The `Entries` whose keys begin with `prefix`, and then all `Changes` to them: once, and in order.

        After `Unavailable` the same iterator goes on where it was. After `InvalidInput` an event is lost, so
        start another watch.
        """
        return Watch(self._native.watch(prefix).next_event)
