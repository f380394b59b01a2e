"""Forks, pools, signals, the GIL and the end of the interpreter."""

import ctypes
import multiprocessing
import os
import signal

import numpy
import pytest

import dsm

WORKERS = 3
SIDE = 96
STEPS = 20


def first_grid():
    return numpy.random.default_rng(1).random((SIDE, SIDE))


def relax(old, start, stop):
    padded = numpy.pad(old, 1)[start : stop + 2]
    return (padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]) / 4


def solve(worker):
    start, stop = worker * SIDE // WORKERS, (worker + 1) * SIDE // WORKERS
    with dsm.connect(timeout=30) as client:
        old, new = client.array("even"), client.array("odd")
        with old.barrier("step", WORKERS) as step:
            for _ in range(STEPS):
                with new.writing(start, stop) as rows:
                    rows[:] = relax(numpy.asarray(old), start, stop)
                new.wait(step)
                old, new = new, old


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_matches_one_process_bit_for_bit(client, method):
    even = client.array("even", shape=(SIDE, SIDE))
    client.array("odd", shape=(SIDE, SIDE))
    expected = first_grid()
    with even.writing() as rows:
        rows[:] = expected
    with multiprocessing.get_context(method).Pool(WORKERS) as pool:
        pool.map(solve, range(WORKERS), chunksize=1)
    for _ in range(STEPS):
        expected = relax(expected, 0, SIDE)
    even.sync()
    assert even.data.tobytes() == expected.tobytes()


def test_a_child_is_refused_what_it_inherits_and_leaves_its_parent_alone(run_script):
    script = """
        import asyncio, os, sys
        import dsm, dsm.testing, pytest

        async def add():
            async with dsm.aio.connect(cluster.path) as client:
                return await (await client.map("hits")).add("home")

        with dsm.testing.Cluster() as cluster, dsm.connect(cluster.path) as client:
            hits, grid = client.map("hits"), client.array("grid", shape=1)
            asyncio.run(add())
            assert [hits["home"] for _ in range(10)] == [1] * 10
            with hits.acquire("lock") as guard:
                if os.fork() == 0:
                    for call in (lambda: hits["home"], grid.sync, client.regions, guard.release):
                        with pytest.raises(dsm.Closed, match="forked"):
                            call()
                    with pytest.raises(RuntimeError, match="forked"):
                        cluster.kill_leader()
                    assert (grid[0], asyncio.run(add())) == (0, 2)
                    sys.exit()
                assert os.wait()[1] == 0
                hits.transact(put={"done": True}, guard=guard)
            print(asyncio.run(add()))
    """
    assert run_script(script) == "3\n"


WAITS = {
    "lock": 'region.acquire("lock")',
    "array lock": 'client.array("grid").acquire("lock")',
    "job": 'client.queue("jobs").pop()',
    "word": "region.wait_while(0, 0)",
    "barrier": 'region.barrier("step", 2).wait()',
    "watch": "next(watch)",
    "asyncio": "asyncio.run(pop())",
}


@pytest.mark.parametrize("wait", WAITS)
def test_ctrl_c_ends_a_wait_and_leaves_nothing_held(client, start_script, wait):
    region, jobs = client.region("it", size=8), client.queue("jobs")
    lockables = (region, client.array("grid", shape=1))
    guards = [it.acquire("lock") for it in lockables]
    process = start_script(f"""
        import asyncio, signal, threading, time
        import dsm

        async def pop():
            await (await (await dsm.aio.connect(session_timeout=3600)).queue("jobs")).pop()

        signal.signal(signal.SIGINT, signal.default_int_handler)
        client = dsm.connect(session_timeout=3600)
        region, watch = client.region("it"), client.map("map").watch()
        next(watch)
        try:
            threading.Timer(0.3, print, ["waiting"], dict(flush=True)).start()
            {WAITS[wait]}
        except KeyboardInterrupt:
            print("interrupted", flush=True)
            time.sleep(600)
    """)
    assert process.stdout.readline() == "waiting\n"
    process.send_signal(signal.SIGINT)
    assert process.stdout.readline() == "interrupted\n"
    for guard, lockable in zip(guards, lockables, strict=True):
        guard.release()
        lockable.acquire("lock", timeout=30).release()
    jobs.push(1)
    assert jobs.pop(timeout=30).job == 1


def test_a_lock_is_kept_while_the_gil_is_held(cluster):
    with dsm.connect(session_timeout=2) as client, client.map("it").acquire("lock") as guard:
        ctypes.PyDLL(None).sleep(5)
        assert not guard.is_lost


def test_the_interpreter_ends_with_everything_open(start_script):
    process = start_script("""
        import threading
        import dsm, dsm.testing, numpy

        cluster = dsm.testing.Cluster()
        client = dsm.connect(cluster.path)
        seen = numpy.asarray(client.array("grid", shape=10))
        guard = client.map("it").acquire("lock")
        threading.Thread(target=client.queue("jobs").pop, daemon=True).start()
        client.map("it").add("key")
    """)
    assert (process.communicate(), process.returncode) == (("", ""), 0)


def test_ctrl_c_during_the_last_statement_of_a_block_gives_everything_up(client, other):
    jobs, grid = client.queue("jobs"), client.array("grid", shape=1)
    jobs.push(1)

    class Interrupting(dict):
        """An assignment to it runs only C code, as one to a NumPy array does, and leaves a signal pending."""

        __setitem__ = staticmethod(ctypes.CDLL(None).kill)

    interrupt, process, number = Interrupting(), os.getpid(), int(signal.SIGINT)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    kept = []
    for scope in (jobs.pop, lambda: jobs.acquire("lock"), lambda: grid.acquire("lock"), grid.writing):
        with pytest.raises(KeyboardInterrupt) as raised, scope() as held:
            interrupt[process] = number
        kept += [held, raised]
    signal.signal(signal.SIGINT, previous)
    grid.sync()
    with other.queue("jobs").pop(timeout=30) as delivery, other.queue("jobs").acquire("lock", timeout=30):
        assert delivery.attempt == 2
    other.array("grid").acquire("lock", timeout=30).release()
