"""The client of dsm, a distributed shared memory runtime.

    with dsm.connect() as client:
        users = client.map("users")
        users["ada"] = {"visits": 1}

A call that waits frees the GIL, and ends on Ctrl-C. `dsm.aio` has the same calls for asyncio, and `dsm.testing`
runs a cluster inside a test.
"""

from dsm import aio
from dsm._array import Array
from dsm._client import Client, connect
from dsm._errors import (
    AlreadyExists,
    BarrierBroken,
    Closed,
    ConfigError,
    Conflict,
    ContinuityLost,
    Denied,
    Error,
    InvalidInput,
    LimitReached,
    LockLost,
    NotFound,
    OutcomeUnknown,
    Unavailable,
    Unsupported,
)
from dsm._locks import Barrier, Guard
from dsm._map import Followed, Map, Watch
from dsm._native import Link
from dsm._queue import Delivery, Queue
from dsm._records import Change, Changes, Entries, Entry, Lagged, RegionInfo, Stats, WatchEvent
from dsm._region import Region

__all__ = [
    "AlreadyExists",
    "Array",
    "Barrier",
    "BarrierBroken",
    "Change",
    "Changes",
    "Client",
    "Closed",
    "ConfigError",
    "Conflict",
    "ContinuityLost",
    "Delivery",
    "Denied",
    "Entries",
    "Entry",
    "Error",
    "Followed",
    "Guard",
    "InvalidInput",
    "Lagged",
    "LimitReached",
    "Link",
    "LockLost",
    "Map",
    "NotFound",
    "OutcomeUnknown",
    "Queue",
    "Region",
    "RegionInfo",
    "Stats",
    "Unavailable",
    "Unsupported",
    "Watch",
    "WatchEvent",
    "aio",
    "connect",
]

# Tracebacks then name each error as programs do.
for _class in (Error, *Error.__subclasses__()):
    _class.__module__ = __name__
