"""The connection to a cluster."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Self, SupportsIndex

from dsm import _native
from dsm._array import Array
from dsm._base import ClientBase
from dsm._elements import describe
from dsm._map import Map
from dsm._queue import Queue
from dsm._records import RegionInfo
from dsm._region import Region
from dsm._relay import relay

if TYPE_CHECKING:
    from numpy.typing import DTypeLike


class Client(ClientBase):
    """A connection to a cluster. It reconnects and fails over by itself, and one serves all threads.

    Each way to open a region takes four more arguments. With `create=False` a missing region raises `NotFound`,
    and with `exist_ok=False` one that exists raises `AlreadyExists`. `timeout` replaces the client's for that handle.
    """

    def region(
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

        A new region is "linearizable" unless `model` says otherwise. Whatever is stated must match a region
        that exists. `no_cache` lets no client cache it, and `cell` is the size of a quorum region's registers.
        With `pipelined`, a write returns once it is queued, and `flush` reports its fate.

        A new region of any kind goes to the group of the region that `beside` names, or else to the data group
        with the most room.
        """
        return Region(
            self._native.region(
                (name, create, exist_ok, timeout, beside), size, model, no_cache, cell, pipelined
            ).wait()
        )

    def map(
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

        Its values are JSON, or bytes if every opener says `raw`. `no_cache` lets no client cache its keys.
        """
        return Map(self._native.map((name, create, exist_ok, timeout, beside), raw, no_cache).wait())

    def queue(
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

        Its jobs are JSON, or bytes if every opener says `raw`.
        """
        return Queue(self._native.queue((name, create, exist_ok, timeout, beside), raw).wait())

    def array(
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

        A new array has zeros, of "float64" unless `dtype` says otherwise. Whatever is stated must match an
        array that exists. If the fetch fails, a new array remains.
        """
        return Array(
            self._native.array((name, create, exist_ok, timeout, beside), *describe(shape, dtype, rows)).wait()
        )

    def regions(self) -> list[RegionInfo]:
        """Lists the regions of every kind, in order of name."""
        return self._native.regions().wait()

    def delete(self, name: str) -> None:
        """Deletes a region of any kind, with its data and its locks."""
        self._native.delete(name).wait()

    def close(self) -> None:
        """Frees the client's locks and jobs, and disconnects. Its arrays can still be read.

        It does not publish a region's buffered writes: `flush` those first.
        """
        self._native.close().wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()


def connect(
    path: str | PathLike[str] | None = None,
    *,
    timeout: float | None = None,
    session_timeout: float | None = None,
    cache_bytes: int | None = None,
    label: str | None = None,
    prefer_node: str | None = None,
) -> Client:
    """Connects to the cluster whose folder or client bundle is at `path`.

    With no path it reads `$DSM_DIR`, else the variables that go with `$DSM_NODES`, else `./.dsm`.

    Args:
        timeout: The seconds that a call may take, retries included; 5 by default. A wait for a lock, a job or
            the like fails only when the cluster has been out of reach for this long.
        session_timeout: The seconds for which locks, jobs and ephemeral entries outlive this process; 10 by default.
        cache_bytes: The most memory that cached pages and keys may take; 64 MiB by default.
        label: What to call this client in lists of lock holders.
        prefer_node: The node to talk through while it is healthy.
    """
    # This starts the thread that passes warnings on.
    relay()
    return Client(_native.connect(path, timeout, session_timeout, cache_bytes, label, prefer_node).wait())
