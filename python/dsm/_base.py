"""What the blocking classes and the asyncio classes share: all that never waits."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, ItemsView, Iterator, Mapping, ValuesView
from functools import cached_property
from typing import Any, Generic, NoReturn, TypeVar

from dsm import _native
from dsm._records import Entry, Stats

Native = TypeVar("Native")


class Handle(Generic[Native]):
    def __init__(self, native: Native) -> None:
        self._native = native

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"a dsm {type(self).__name__} cannot be copied or sent to another process; connect there and open it"
        )


class ClientBase(Handle[_native.Client]):
    def stats(self) -> Stats:
        """What the client's cache and connections have done so far."""
        return self._native.stats()


Opened = TypeVar("Opened", _native.Region, _native.Map, _native.Queue, _native.View)


class Named(Handle[Opened]):
    @property
    def _region(self) -> _native.Region:
        return self._native if isinstance(self._native, _native.Region) else self._native.region

    @property
    def name(self) -> str:
        """Its name in the cluster."""
        return self._region.name

    def __repr__(self) -> str:
        return f"<dsm {type(self).__name__} {self.name!r}>"


class RegionBase(Named[_native.Region]):
    @property
    def size(self) -> int:
        """Its size in bytes."""
        return self._native.size

    @property
    def model(self) -> str:
        """Its consistency model."""
        return self._native.model


Held = TypeVar("Held", _native.Guard, _native.Delivery)


class Hold(Handle[Held]):
    _is_in_block = False

    def _enter(self) -> None:
        # The block keeps only the native object alive, so this one may be collected while the block runs.
        self._native.enter()
        self._is_in_block = True

    @property
    def is_lost(self) -> bool:
        """Whether it has been given up, or must be taken for lost. Once true, it stays true."""
        return self._native.is_lost

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if not self._is_in_block and not self.is_lost and not is_finalizing():
            logging.getLogger("dsm").warning(
                "a %s was dropped, which gave up its lock or job and any writes under it; use it in a `with` block",
                type(self).__name__,
            )


class GuardBase(Hold[_native.Guard]):
    @property
    def token(self) -> int:
        """The fencing token, which is higher than that of every earlier grant."""
        return self._native.token


class DeliveryBase(Hold[_native.Delivery]):
    @cached_property
    def job(self) -> Any:
        """The job. One that cannot be decoded raises here, so that it can still be acknowledged."""
        return self._native.job()

    @property
    def attempt(self) -> int:
        """How often the job has been delivered, from 1."""
        return self._native.attempt


class FollowedBase(Handle[_native.Followed], Mapping[str, Any]):
    def __getitem__(self, key: str) -> Any:
        return self._native.get(key, ())

    def __iter__(self) -> Iterator[str]:
        return iter(self._native.keys())

    def __len__(self) -> int:
        return len(self._native.keys())

    def items(self) -> ItemsView[str, Any]:
        """The keys with their values, as of one instant."""
        return {entry.key: entry.value for entry in self.entries()}.items()

    def values(self) -> ValuesView[Any]:
        """The values as of one instant."""
        return dict(self.items()).values()

    def entries(self) -> list[Entry]:
        """All of the entries as of one instant, in order of key."""
        return self._native.entries()

    @property
    def is_connected(self) -> bool:
        """Whether the client can reach a leader. While it cannot, the copy stands still."""
        return self._native.is_connected
