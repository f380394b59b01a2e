import time
from collections.abc import MutableMapping
from concurrent.futures import ThreadPoolExecutor

import numpy
import pytest

import dsm


def test_a_map_behaves_as_a_dict(client):
    shared, local = client.map("it"), {}
    assert isinstance(shared, MutableMapping)
    for it in (shared, local):
        it.update({"": None, "a": [1, 2.5], "b": {"c": "é\n\0😀"}, "d": 2**80, "e": 0.1 + 0.2})
        assert (it.setdefault("a", 0), it.setdefault("f", 0)) == ([1, 2.5], 0)
        assert (it.pop("f"), it.pop("f", None), it.get("f", 7), it.get("", 7)) == (0, None, 7, None)
        for fails in (it.__getitem__, it.__delitem__, it.pop):
            with pytest.raises(KeyError, match="f"):
                fails("f")
        assert ("" in it, "f" in it, 1 in it, None in it.values(), 7 in it.values()) == (
            True,
            False,
            False,
            True,
            False,
        )
    assert (shared, len(shared), list(shared), list(shared.values())) == (local, 5, list(local), list(local.values()))
    assert shared.popitem() == ("", None)
    shared.clear()
    with pytest.raises(KeyError, match="empty"):
        shared.popitem()


def test_many_long_keys_are_listed_and_cleared(client):
    it = client.map("it")
    keys = [f"{number:05}".ljust(1024, "x") for number in range(5000)]
    for start in range(0, len(keys), 1000):
        it.transact(put=dict.fromkeys(keys[start : start + 1000], 1))
    assert list(it) == keys
    it.clear()
    assert len(it) == 0


def test_a_cached_value_is_fresh_and_is_a_copy(client, other):
    mine, theirs = client.map("it"), other.map("it")
    for round_ in range(3):
        theirs["key"] = [round_]
        hits = client.stats().hits
        while client.stats().hits < hits + 2:
            assert mine["key"] == [round_]
            mine["key"].append("local")


@pytest.mark.parametrize("value", [float("nan"), {1, 2}, b"bytes", "\ud800", "x" * 2**20], ids=range(5))
def test_a_value_that_cannot_be_stored_changes_nothing(client, value):
    it = client.map("it")
    with pytest.raises(dsm.InvalidInput):
        it["key"] = value
    with pytest.raises(dsm.InvalidInput):
        it.transact(put={"good": 1, "key": value})
    assert len(it) == 0


def test_raw_values_are_bytes(client):
    it = client.map("it", raw=True)
    it["key"] = bytearray(b"\xff\0")
    assert it.modify("key", lambda value: value * 2) == it["key"] == b"\xff\0\xff\0"
    for value in ("text", 3):
        with pytest.raises(TypeError, match="bytes-like"):
            it["key"] = value


def test_threads_lose_no_change_and_share_no_entry(client):
    it = client.map("it")
    it.update({f"ticket/{number}": numpy.int64(number) for number in range(20)})

    def work(thread):
        for _ in range(10):
            it.add("added")
            it.modify("modified", lambda count: count + 1, default=0)
        return it.setdefault("first", thread), [it.pop(f"ticket/{number}", None) for number in range(20)]

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, range(4)))
    assert dict(it) == {"added": 40, "modified": 40, "first": results[0][0]}
    assert len({first for first, _ in results}) == 1
    assert sorted(ticket for _, tickets in results for ticket in tickets if ticket is not None) == list(range(20))


def test_a_change_that_raises_writes_nothing(client):
    it = client.map("it")
    version = it.put("key", 0)
    with pytest.raises(ZeroDivisionError):
        it.modify("key", lambda value: 1 / value)
    with pytest.raises(KeyError):
        it.modify("absent", abs)
    with pytest.raises(dsm.InvalidInput, match="return the new value"):
        it.modify("key", print)
    with pytest.raises(dsm.InvalidInput, match="both"):
        it.transact(put={"key": 1}, remove=["key"])
    assert it.entry("key") == dsm.Entry("key", 0, version)


def test_a_transaction_is_conditional_and_fenced(cluster, client):
    it = client.map("it")
    version = it.put("a", 1)
    with pytest.raises(dsm.Conflict) as raised:
        it.transact(expect={"a": 0}, put={"b": 2})
    assert (raised.value.at, raised.value.found) == ("a", version)
    with pytest.raises(TypeError):
        it.transact(remove="abc")
    guard = it.acquire("lock")
    it.transact(put={"c": 3}, guard=guard)
    cluster.end_session(client)
    with pytest.raises(dsm.LockLost):
        it.transact(put={"d": 4}, guard=guard)
    assert it == {"a": 1, "c": 3}


def test_a_watch_sees_entries_end(cluster, client, other):
    it, watch = client.map("it"), other.map("it").watch()
    assert next(watch) == dsm.Entries([])
    with pytest.raises(dsm.InvalidInput, match="choose one"):
        it.put("both", 1, ttl=1, ephemeral=True)
    it.put("null", None, ttl=0.1)
    it.add("online", ephemeral=True)
    cluster.end_session(client)
    changes = [(change.key, change.value, change.removed) for _ in range(4) for change in next(watch).changes]
    assert sorted(changes, key=lambda it: it[0]) == [
        ("null", None, False),
        ("null", None, True),
        ("online", 1, False),
        ("online", None, True),
    ]


def test_a_watch_and_a_copy_outlast_an_outage(cluster, client):
    it = client.map("it")
    it["a"] = 1
    watch, copy = client.map("it", timeout=2).watch(), it.follow()
    next(watch)
    cluster.kill_leader()
    cluster.kill_leader()
    with pytest.raises(dsm.Unavailable):
        next(watch)
    while copy.is_connected:
        time.sleep(0.01)
    assert (copy["a"], copy.get("b"), "a" in copy, "b" in copy) == (1, None, True, False)
    cluster.restart()
    it["b"] = 2
    assert next(watch).changes[0].key == "b"
    copy.changed()
    assert (dict(copy), len(copy)) == ({"a": 1, "b": 2}, 2)
    for wait in (watch.next, copy.changed):
        with pytest.raises(TimeoutError):
            wait(timeout=0.05)
