"""An array's memory as NumPy arrays, or as memoryviews where there is no NumPy."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import math
import operator
import struct
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, SupportsIndex

from dsm import _native
from dsm._base import Handle, Named
from dsm._errors import InvalidInput

if TYPE_CHECKING:
    from numpy.typing import DTypeLike, NDArray

# The `struct` module's letter for each type.
_FORMATS = {
    "float32": "f",
    "float64": "d",
    "int8": "b",
    "int16": "h",
    "int32": "i",
    "int64": "q",
    "uint8": "B",
    "uint16": "H",
    "uint32": "I",
    "uint64": "Q",
}


@functools.cache
def _has_numpy() -> bool:
    return importlib.util.find_spec("numpy") is not None


def describe(
    shape: SupportsIndex | Sequence[SupportsIndex] | None, dtype: DTypeLike | None, rows: range | None
) -> tuple[list[int] | None, str | None, tuple[int, int] | None]:
    """The arguments of `Client.array`, as the native module takes them."""
    if rows is not None and not (isinstance(rows, range) and rows.step == 1):
        raise InvalidInput(f"`rows` must be a range with a step of 1, and not {rows!r}")
    return (
        None if shape is None else _lengths(shape),
        None if dtype is None else _type_name(dtype),
        None if rows is None else (rows.start, rows.stop),
    )


def _lengths(shape: SupportsIndex | Sequence[SupportsIndex]) -> list[int]:
    lengths = [operator.index(length) for length in (shape if isinstance(shape, Sequence) else [shape])]
    if any(length < 0 for length in lengths):
        raise InvalidInput(f"an array cannot have the shape {shape!r}; give each dimension a length of 1 or more")
    return lengths


def _type_name(dtype: DTypeLike) -> str:
    """A type that arrays cannot hold keeps a name that the native module refuses."""
    if _has_numpy():
        import numpy

        with contextlib.suppress(TypeError):
            return str(numpy.dtype(dtype))
    return str(dtype)


class ArrayBase(Named[_native.View]):
    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole array, however many of its rows are viewed."""
        return tuple(self._native.shape)

    @property
    def dtype(self) -> str:
        """NumPy's name for the type of its elements."""
        return self._native.dtype

    @property
    def rows(self) -> range:
        """The rows that are viewed. Indices into the view count from the first of them."""
        return range(*self._native.rows)

    @property
    def data(self) -> memoryview:
        """The viewed rows, read-only and with no copy. This needs no NumPy."""
        return self._as_memoryview(self._native.memory)

    def __len__(self) -> int:
        return len(self.rows)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        import numpy

        rows = self._as_ndarray(self._native.memory)
        return numpy.array(rows, dtype, copy=copy) if copy is not None else numpy.asarray(rows, dtype)

    def __getitem__(self, index: Any) -> Any:
        return self._as_ndarray(self._native.memory)[index] if _has_numpy() else self.data[index]

    def _as_ndarray(self, memory: _native.Memory) -> NDArray[Any]:
        import numpy

        return numpy.frombuffer(memoryview(memory), self.dtype).reshape(-1, *self.shape[1:])

    def _as_memoryview(self, memory: _native.Memory) -> memoryview:
        flat: Any = memoryview(memory)
        rows = len(flat) // struct.calcsize(_FORMATS[self.dtype]) // math.prod(self.shape[1:])
        # A memoryview's shape can have no 0 in it.
        shaped: memoryview = flat.cast(_FORMATS[self.dtype], (rows, *self.shape[1:])) if rows else flat
        return shaped

    def __setitem__(self, index: object, value: object) -> NoReturn:
        raise TypeError("an array is written through the rows that `with array.writing(start, stop) as rows` lends")

    def _wrap_lent(self, memory: _native.Memory) -> tuple[Any, Callable[[], None]]:
        """A write after the block would never be published, so this also returns what makes the rows refuse it."""
        if _has_numpy():
            rows = self._as_ndarray(memory)
            return rows, functools.partial(rows.setflags, write=False)
        elements = self._as_memoryview(memory)
        return elements, elements.release


class WritingBase(Handle[_native.Block]):
    def __init__(self, array: ArrayBase, start: int | None, stop: int | None) -> None:
        if start is None and stop is None:
            start, stop = 0, len(array)
        if start is None or stop is None:
            raise TypeError("`writing` takes both a start and a stop, or neither for all the rows")
        super().__init__(array._native.writing(start, stop))
        self._array = array

    def _enter(self, caller: int) -> Any:
        return self._native.enter(caller, self._array._wrap_lent)
