"""The connection to a cluster."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Self, SupportsIndex

from dsm import _native
from dsm._base import ClientBase
from dsm._elements import describe
from dsm._records import RegionInfo
from dsm._relay import run
from dsm.aio._array import Array
from dsm.aio._map import Map
from dsm.aio._pending import Pending
from dsm.aio._queue import Queue
from dsm.aio._region import Region

if TYPE_CHECKING:
    from numpy.typing import DTypeLike


class Client(ClientBase):
    """The asyncio form of `dsm.Client`."""

    async def region(
        self,
        name: str,
        *,
        size: int | None = None,
        model: str | None = None,
        no_cache: bool = False,
        cell: int | None = None,
        pipelined: bool = False,
        create: bool = True,
        exist_ok: bool = True,
        beside: str | None = None,
        timeout: float | None = None,
    ) -> Region:
        """Opens a byte region, and creates it if it is missing and `size` is given.

        See `dsm.Client.region`.
        """
        return Region(
            await run(
                self._native.region((name, create, exist_ok, timeout, beside), size, model, no_cache, cell, pipelined)
            )
        )

    async def map(
        self,
        name: str,
        *,
        raw: bool = False,
        no_cache: bool = False,
        create: bool = True,
        exist_ok: bool = True,
        beside: str | None = None,
        timeout: float | None = None,
    ) -> Map:
        """Opens a map, and creates it if it is missing.

        See `dsm.Client.map`.
        """
        return Map(await run(self._native.map((name, create, exist_ok, timeout, beside), raw, no_cache)))

    async def queue(
        self,
        name: str,
        *,
        raw: bool = False,
        create: bool = True,
        exist_ok: bool = True,
        beside: str | None = None,
        timeout: float | None = None,
    ) -> Queue:
        """Opens a queue, and creates it if it is missing.

        See `dsm.Client.queue`.
        """
        return Queue(await run(self._native.queue((name, create, exist_ok, timeout, beside), raw)))

    async def array(
        self,
        name: str,
        *,
        shape: SupportsIndex | Sequence[SupportsIndex] | None = None,
        dtype: DTypeLike | None = None,
        rows: range | None = None,
        create: bool = True,
        exist_ok: bool = True,
        beside: str | None = None,
        timeout: float | None = None,
    ) -> Array:
        """Opens an array and fetches it, or only some `rows`. It is created if it is missing and `shape` is given.

        See `dsm.Client.array`.
        """
        return Array(
            await run(self._native.array((name, create, exist_ok, timeout, beside), *describe(shape, dtype, rows)))
        )

    async def regions(self) -> list[RegionInfo]:
        """Lists the regions of every kind, in order of name."""
        return await run(self._native.regions())

    async def delete(self, name: str) -> None:
        """Deletes a region of any kind, with its data and its locks."""
        await run(self._native.delete(name))

    async def close(self) -> None:
        """Frees the client's locks and jobs, and disconnects. Its arrays can still be read."""
        await run(self._native.close())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        await self.close()


def connect(
    path: str | PathLike[str] | None = None,
    *,
    timeout: float | None = None,
    session_timeout: float | None = None,
    cache_bytes: int | None = None,
    label: str | None = None,
    prefer_node: str | None = None,
) -> Pending[Client]:
    """Connects to a cluster. See `dsm.connect`."""
    return Pending(lambda: _native.connect(path, timeout, session_timeout, cache_bytes, label, prefer_node), Client)
