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
        jobs.pop(timeout)
    jobs.push(b"\xff")
    assert jobs.pop(30).job == b"\xff"
