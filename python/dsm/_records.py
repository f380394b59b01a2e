"""The plain data that calls return."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Entry:
    """A key of a map. Its version is higher than every earlier one, even from before a removal."""

    key: str
    value: Any
    version: int


@dataclass(frozen=True, slots=True)
class Change:
    """A write to a key, or its removal, and then `value` is `None`."""

    key: str
    value: Any
    version: int
    removed: bool


@dataclass(frozen=True, slots=True)
class Entries:
    """All that a watch covers, as of one instant. It comes first, and after each `Lagged`."""

    entries: list[Entry]


@dataclass(frozen=True, slots=True)
class Changes:
    """The next changes that a watch covers, which happened together."""

    changes: list[Change]


@dataclass(frozen=True, slots=True)
class Lagged:
    """The watch has fallen too far behind, and has missed changes."""


WatchEvent = Entries | Changes | Lagged


@dataclass(frozen=True, slots=True)
class RegionInfo:
    """A region in the catalog. Its `kind` is "map", "queue" or "bytes", which arrays are too."""

    name: str
    kind: str
    size: int
    model: str
    group: int


@dataclass(frozen=True, slots=True)
class Stats:
    """How many reads a client's cache has served and missed, and how many bytes it has moved."""

    hits: int
    misses: int
    bytes_sent: int
    bytes_received: int
