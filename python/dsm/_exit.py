"""An `__exit__` that Ctrl-C cannot skip."""

from collections.abc import Callable
from typing import Any


class NativeExit:
    """Stands for the `exit` method of a handle's native object.

    Python runs a pending signal handler as it enters a Python function. So a Ctrl-C during a block's last
    statement would end an ordinary `__exit__` before its first line, and the lock would stay held.
    """

    def __get__(self, handle: Any, owner: object = None) -> Callable[..., None]:
        if handle is None:
            # `ExitStack` takes the method from the class.
            return lambda handle, *ending: handle._native.exit(*ending)
        bound: Callable[..., None] = handle._native.exit
        return bound
