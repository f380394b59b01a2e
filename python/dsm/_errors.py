"""What can go wrong, sorted by what the caller can do about it."""


class Error(Exception):
    """Why a call failed. After `OutcomeUnknown` it may have taken effect, and after any other it did not."""


class Unavailable(Error):
    """The cluster could not serve the call in time. It is safe to try again."""


class OutcomeUnknown(Error):
    """The call may have taken effect, or may yet. Read to find out."""


class InvalidInput(Error, ValueError):
    """An argument is wrong or at odds with the region, or a stored value cannot be read."""


class Unsupported(Error):
    """The region, or the cluster's format, does not offer this. The message says what does."""


class NotFound(Error):
    """There is no such region, or it has been deleted."""


class AlreadyExists(Error):
    """A region of that name exists."""


class LimitReached(Error):
    """The cluster or this client is at one of its limits."""


class LockLost(Error):
    """The lock or the job is no longer held, so the writes or the acknowledgement were refused."""


class BarrierBroken(Error):
    """A party timed out, left or died. Every party must join the barrier again."""


class ContinuityLost(Error):
    """The replica that this handle was using is gone. Open the region again."""


class ConfigError(Error):
    """A config file or a certificate cannot be used."""


class Denied(Error):
    """This client's certificate does not allow the call, or has been refused or revoked."""


class Closed(Error):
    """The client has been closed, or this process is a fork of the one that connected it. Connect again."""


class Conflict(Error):
    """A condition of a transaction did not hold.

    In a map, `at` is the condition's key and `found` is that key's version. In a byte region, they are its
    offset and the bytes that are there.
    """

    def __init__(self, message: str, at: str | int, found: int | bytes) -> None:
        # Unpickling calls the class with `args`.
        super().__init__(message, at, found)
        self.at = at
        self.found = found

    def __str__(self) -> str:
        return str(self.args[0])
