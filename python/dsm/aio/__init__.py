"""The calls of `dsm`, for asyncio. The errors and the plain data are those of `dsm`.

    async with dsm.aio.connect() as client:
        users = await client.map("users")
        await users.put("ada", {"visits": 1})

A call that is cancelled takes effect whole or not at all, and leaves no lock or job held. Of a call that goes
in pieces, such as `clear`, that holds for each piece.
"""

from dsm.aio._array import Array
from dsm.aio._client import Client, connect
from dsm.aio._locks import Barrier, Guard
from dsm.aio._map import Followed, Map, Watch
from dsm.aio._pending import Pending
from dsm.aio._queue import Delivery, Queue
from dsm.aio._region import Region

__all__ = [
    "Array",
    "Barrier",
    "Client",
    "Delivery",
    "Followed",
    "Guard",
    "Map",
    "Pending",
    "Queue",
    "Region",
    "Watch",
    "connect",
]
