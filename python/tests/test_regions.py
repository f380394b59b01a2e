import array
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

import dsm

MODELS = "linearizable sequential weak release lazy-release abd abd-regular causal causal-memory pram slow"


@pytest.mark.parametrize("model", MODELS.split())
def test_a_handle_reads_its_writes(client, model):
    region = client.region("it", size=4096, model=model)
    region.write(8, array.array("H", [1, 0, 0, 0]))
    region.flush()
    assert (region.read(7, 3), region.load(8), region.model, region.size) == (b"\0\1\0", 1, model, 4096)


def test_atomics(client):
    region = client.region("it", size=4096)
    assert [region.fetch_add(0, -1), region.swap(0, 5), region.compare_and_swap(0, 4, 9)] == [0, 2**64 - 1, 5]
    link = region.load_link(0)
    assert [link.value, region.store_conditional(link, 6), region.store_conditional(link, 7)] == [5, True, False]
    assert region.wait_while(0, 5) == 6
    with pytest.raises(TimeoutError):
        region.wait_while(0, 6, timeout=0.1)


def test_a_transaction_reports_what_it_found(client):
    region = client.region("it", size=4096)
    region.transact(expect={0: b"\0"}, write={0: b"a", 100: b"b"})
    with pytest.raises(dsm.Conflict) as raised:
        region.transact(expect={100: b"\0\0"}, write={0: b"c"})
    assert (raised.value.at, raised.value.found, region.read(0, 1)) == (100, b"b\0", b"a")


def test_ten_times_the_largest_access_goes_in_bulk(client):
    data = random.Random(1).randbytes(10 << 20)
    region = client.region("it", size=2**40)
    region.write_bulk(3, data)
    region.discard(3, 1)
    assert region.read_bulk(3, len(data)) == b"\0" + data[1:]
    with pytest.raises(dsm.InvalidInput, match="read_bulk"):
        region.read(0, 2**40)
    with pytest.raises(dsm.InvalidInput):
        region.read_bulk(2**63, 2**63)


def test_mistakes_name_their_cause(client):
    with pytest.raises(dsm.InvalidInput, match="linearizable"):
        client.region("it", size=8, model="strong")
    with pytest.raises(dsm.NotFound):
        client.region("it")
    with pytest.raises(dsm.Unsupported):
        client.region("it", size=8, model="abd").fetch_add(0, 1)


@pytest.mark.parametrize("model", ["release", "entry"])
def test_a_guard_publishes_all_or_nothing(cluster, client, other, model):
    region = client.region("it", size=4096, model=model)
    if model == "entry":
        region.bind("lock", 0, 16)
    with region.acquire("lock") as first:
        first.store(0, 1)
        with pytest.raises(TimeoutError, match="lock"):
            other.region("it").acquire("lock", timeout=0)
    with pytest.raises(dsm.InvalidInput, match="released"):
        first.store(0, 2)
    with pytest.raises(ZeroDivisionError), region.acquire("lock") as guard:  # noqa: PT012
        guard.store(0, 3)
        raise ZeroDivisionError
    with pytest.raises(dsm.LockLost), region.acquire("lock") as guard:  # noqa: PT012
        guard.store(0, 4)
        cluster.end_session(client)
        guard.lost()
    with other.region("it").acquire("lock", shared=True) as last, region.acquire("lock", shared=True):
        assert (last.load(0), guard.is_lost, last.is_lost, last.token > first.token) == (1, True, False, True)


def test_a_barrier_passes_writes_on_and_breaks_when_a_party_leaves(client, other):
    regions = [it.region("it", size=4096, model="weak") for it in (client, other)]
    barriers = [region.barrier("step", 2) for region in regions]

    def step(party):
        regions[party].store(8 * party, party + 1)
        barriers[party].wait()
        return regions[party].load(0), regions[party].load(8)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(step, range(2))) == [(1, 2), (1, 2)]
    barriers[0].leave()
    with pytest.raises(dsm.BarrierBroken):
        barriers[1].wait()
