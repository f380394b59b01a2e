"""The values of maps and queues, as Rust and the command read and write them."""

import json
from typing import Any

from dsm._errors import InvalidInput


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays are stored as numbers and lists."""
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"JSON has no {type(value).__name__}")


# JSON has no NaN and no infinity, and no other reader would take Python's words for them.
_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_plain).encode
_decode_start = json.JSONDecoder().raw_decode


def encode(value: Any) -> bytes:
    try:
        return _encode(value).encode()
    except (TypeError, ValueError) as error:
        raise InvalidInput(f"cannot write this {type(value).__name__} as JSON: {error}") from error


def decode(data: bytes) -> Any:
    """As `json.loads`, which spends most of a cached read on finding the encoding and skipping spaces."""
    text = data.decode().strip()
    value, end = _decode_start(text)
    if end < len(text):
        raise ValueError(f"there is more after the value, at character {end}")
    return value
