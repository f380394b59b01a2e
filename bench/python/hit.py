"""Times cached reads of a map and redis-py's GET in turns, and prints the nanoseconds of each as JSON."""

import json
import sys
import time
from collections.abc import Callable, Sequence

import redis

import dsm

KEYS = [f"key-{number}" for number in range(1024)]
VALUE = "x" * 62


def time_reads(read: Callable[[str], object], keys: Sequence[str]) -> float:
    """The nanoseconds that one read takes."""
    began = time.perf_counter_ns()
    for key in keys:
        read(key)
    return (time.perf_counter_ns() - began) / len(keys)


def main(folder: str, redis_port: int, rounds: int) -> None:
    """Both sides hold the same 64 bytes under each key. Only dsm's reads decode them."""
    with dsm.connect(folder) as client, redis.Redis("127.0.0.1", redis_port) as peer:
        values = client.map("values")
        values.transact(put=dict.fromkeys(KEYS, VALUE))
        peer.mset(dict.fromkeys(KEYS, json.dumps(VALUE)))
        # This puts every key in the cache.
        time_reads(values.get, 10 * KEYS)
        times = [(time_reads(values.get, 200 * KEYS), time_reads(peer.get, 5 * KEYS)) for _ in range(rounds)]
    print(json.dumps({"version": redis.__version__, "rounds": times}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
