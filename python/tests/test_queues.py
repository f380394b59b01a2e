from concurrent.futures import ThreadPoolExecutor

import pytest

import dsm


def test_a_job_comes_back_until_it_is_acknowledged(cluster, client):
    jobs = client.queue("jobs")
    jobs.push({"n": 1})
    with pytest.raises(ZeroDivisionError), jobs.pop():
        raise ZeroDivisionError
    with jobs.pop() as delivery:
        delivery.give_back()
    jobs.pop()
    with pytest.raises(dsm.LockLost), jobs.pop() as delivery:  # noqa: PT012
        cluster.end_session(client)
        delivery.lost()
        assert delivery.is_lost
    with jobs.pop() as delivery:
        assert (delivery.job, delivery.attempt, jobs.count()) == ({"n": 1}, 5, 1)
    with pytest.raises(dsm.InvalidInput, match="already"):
        delivery.ack()
    assert jobs.count() == 0


@pytest.mark.parametrize("timeout", [0, 0.1])
def test_an_empty_queue_times_out(client, timeout):
    jobs = client.queue("jobs", raw=True)
    with pytest.raises(TimeoutError, match="jobs"):
        jobs.pop(timeout=timeout)
    jobs.push(b"\xff")
    assert jobs.pop(timeout=30).job == b"\xff"


def test_closing_the_client_ends_a_pop_with_closed(client):
    jobs = client.queue("jobs")
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(jobs.pop)
        with pytest.raises(TimeoutError):
            waiting.result(0.2)
        client.close()
        with pytest.raises(dsm.Closed):
            waiting.result()


def test_a_block_that_does_not_name_its_guard_or_job_warns_of_nothing(client, caplog):
    jobs = client.queue("jobs")
    jobs.push(1)
    with jobs.acquire("lock"), jobs.pop():
        pass
    assert "was dropped" not in caplog.text


def test_what_is_no_longer_held_says_so(client, caplog):
    jobs = client.queue("jobs")
    jobs.push(1)
    for take in (lambda: jobs.acquire("lock"), jobs.pop):
        caplog.clear()
        take()
        assert "was dropped" in caplog.text
        with take() as held, pytest.raises(TimeoutError):
            held.lost(timeout=0.05)
        held.lost()
        assert held.is_lost
        with pytest.raises(dsm.InvalidInput), held:
            pass
