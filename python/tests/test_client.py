import inspect
import logging
import pickle
import time

import pytest

import dsm
import dsm.testing


def test_a_folder_without_a_cluster_is_named(tmp_path):
    with pytest.raises(dsm.ConfigError, match=tmp_path.name):
        dsm.connect(tmp_path)


@pytest.mark.parametrize("seconds", [-1, float("nan")])
def test_a_senseless_time_is_refused(cluster, seconds):
    with pytest.raises(dsm.InvalidInput, match="not negative"):
        dsm.connect(timeout=seconds)


@pytest.mark.parametrize(
    ("kind", "needs"), [("map", {}), ("queue", {}), ("region", {"size": 8}), ("array", {"shape": 1})]
)
def test_each_kind_is_opened_or_created_as_asked(client, kind, needs):
    open_ = getattr(client, kind)
    with pytest.raises(dsm.NotFound):
        open_("it", create=False, **needs)
    assert open_("it", exist_ok=False, **needs).name == "it"
    with pytest.raises(dsm.AlreadyExists):
        open_("it", exist_ok=False, **needs)
    with pytest.raises(dsm.InvalidInput, match="leave one out"):
        open_("it", create=False, exist_ok=False)
    handle = open_("it", timeout=float("inf"))
    assert [(info.name, info.kind) for info in client.regions()] == [("it", kind if not needs else "bytes")]
    client.delete("it")
    with pytest.raises(dsm.NotFound):
        handle.acquire("lock")


def test_a_region_of_another_kind_is_refused(client):
    client.map("it")
    for open_ in (client.queue, client.region, client.array, lambda name: client.map(name, raw=True)):
        with pytest.raises(dsm.InvalidInput):
            open_("it")


def test_a_closed_client_says_so_even_for_a_cached_key(client):
    flags = client.map("flags")
    flags["on"] = True
    while client.stats().hits == 0:
        assert flags["on"]
    client.close()
    client.close()
    with pytest.raises(dsm.Closed):
        flags["on"]


def test_errors_cross_processes_and_handles_do_not(client):
    flags = client.map("flags")
    with pytest.raises(dsm.Conflict) as raised:
        flags.transact(expect={"on": 7})
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (type(copy), copy.at, copy.found, str(copy)) == (dsm.Conflict, "on", 0, str(raised.value))
    for handle in (client, flags):
        with pytest.raises(TypeError, match="connect there"):
            pickle.dumps(handle)


def test_a_warning_reaches_logging_as_text(client, caplog):
    client.region("100%s", size=8, model="weak").store(0, 1)
    while not any("100%s" in message for message in caplog.messages):
        time.sleep(0.01)
    assert (caplog.records[-1].name, caplog.records[-1].levelno) == ("dsm", logging.WARNING)


def test_calls_fail_without_a_majority_and_work_after_a_restart(cluster, client):
    client.map("hits").add("home")
    hits = client.map("hits", timeout=2)
    assert cluster.kill_leader() != cluster.kill_leader()
    with pytest.raises(dsm.Unavailable):
        hits["home"]
    with pytest.raises(RuntimeError, match="restart"):
        cluster.kill_leader()
    cluster.restart()
    assert client.map("hits")["home"] == 1


def test_a_stopped_cluster_leaves_nothing():
    with dsm.testing.Cluster() as cluster:
        assert cluster.path.exists()
    assert not cluster.path.exists()
    with pytest.raises(RuntimeError, match="stopped"):
        cluster.restart()


@pytest.mark.parametrize("name", sorted(set(dsm.aio.__all__) - {"Pending"}))
def test_asyncio_has_each_call_with_the_same_parameters(name):
    def calls(item):
        members = inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else [(name, item)]
        return {name: inspect.signature(call).parameters for name, call in members if not name.startswith("_")}

    blocking, asynchronous = calls(getattr(dsm, name)), calls(getattr(dsm.aio, name))
    only_on_one_side = {"keys", "items", "values", "update", "popitem", "contains", "count"} if name == "Map" else set()
    assert blocking.keys() ^ asynchronous.keys() == only_on_one_side
    for call in blocking.keys() & asynchronous.keys():
        assert blocking[call] == asynchronous[call]


@pytest.mark.parametrize(
    ("kind", "needs"), [("map", {}), ("queue", {}), ("array", {"shape": 1}), ("region", {"size": 8})]
)
def test_a_region_goes_beside_one_that_exists(client, kind, needs):
    with pytest.raises(dsm.NotFound, match="neighbour"):
        getattr(client, kind)("it", beside="neighbour", **needs)
    client.map("neighbour")
    getattr(client, kind)("it", beside="neighbour", **needs)
    assert [(info.name, info.group) for info in client.regions()] == [("it", 0), ("neighbour", 0)]
