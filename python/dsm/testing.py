"""A cluster inside a test's own process. It needs nothing installed, and runs on Linux and macOS."""

from pathlib import Path
from typing import Self

import dsm
from dsm import _native
from dsm._base import Handle

__all__ = ["Cluster"]

if not hasattr(_native, "Cluster"):
    raise ImportError("dsm's nodes do not run on Windows; test against a cluster on Linux or macOS")


class Cluster(Handle[_native.Cluster]):
    """Three nodes, each on a thread of this process, with their disks in memory.

    Making one waits until they serve. Its calls block, in asyncio tests too, and raise `RuntimeError` if they fail.
    """

    def __init__(self) -> None:
        super().__init__(_native.Cluster())

    @property
    def path(self) -> Path:
        """The folder to give to `dsm.connect`, or to another process as `DSM_DIR`."""
        return self._native.path

    def kill_leader(self) -> str:
        """Kills the leader as a power cut would, and returns its name. A second kill leaves no majority."""
        return self._native.kill_leader()

    def restart(self) -> None:
        """Starts the nodes that were killed, with their data, and waits until every node serves."""
        self._native.restart()

    def end_session(self, client: dsm.Client | dsm.aio.Client) -> None:
        """Takes a client's locks, jobs, places at barriers and ephemeral entries, as a long pause would."""
        self._native.end_session(client._native)

    def lose_reply(self, client: dsm.Client | dsm.aio.Client) -> None:
        """Lets a client's next change take effect, and has its call raise `OutcomeUnknown`.

        Reads, calls that are refused, and calls that take a lock or a job do not count.
        """
        self._native.lose_reply(client._native)

    def stop(self) -> None:
        """Stops the nodes and drops their data, as the end of its `with` block does."""
        self._native.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *ending: object) -> None:
        self.stop()
