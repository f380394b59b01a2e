import asyncio
import contextlib
import logging
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

import dsm


@pytest.fixture
def run(cluster):
    """Runs a story with a client whose session outlasts the test, so that whatever it leaks stays held."""

    async def with_client(story):
        async with dsm.aio.connect(timeout=30, session_timeout=3600) as client:
            return await story(client)

    return lambda story: asyncio.run(with_client(story))


def test_each_kind_can_be_used(cluster, run):
    async def story(client):
        users = await client.map("users")
        watch = users.watch()
        assert await anext(watch) == dsm.Entries([])
        version = await users.put("ada", 1)
        assert await anext(watch) == dsm.Changes([dsm.Change("ada", 1, version, False)])
        assert [await users.modify("ada", str), await users.contains("ada"), await users.count()] == ["1", True, 1]
        assert [(await users.follow())["ada"], await users.pop("ada"), await users.get("ada")] == ["1", "1", None]

        grid = await client.array("grid", shape=2)
        async with grid.acquire("all"), grid.writing(1, 2) as rows:
            rows[:] = 5
        again = await client.array("grid")
        async with grid.barrier("step", 2) as mine, again.barrier("step", 2) as theirs:
            await asyncio.gather(grid.wait(mine), again.wait(theirs))
        assert again.data.tolist() == [0, 5]

        region = await client.region("region", size=8)
        changed = asyncio.create_task(region.wait_while(0, 0))
        cluster.lose_reply(client)
        with pytest.raises(dsm.OutcomeUnknown):
            await region.fetch_add(0, 3)
        assert await changed == 3

    run(story)


def test_thousands_of_tasks_in_several_loops_are_all_woken(run):
    async def story(client):
        hits = await client.map("hits")
        return await asyncio.gather(*(hits.add("home") for _ in range(2500)))

    with ThreadPoolExecutor(2) as pool:
        one, two = pool.map(run, [story, story])
    assert sorted(one + two) == list(range(1, 5001))


def test_tasks_that_are_cancelled_at_any_moment_leave_nothing_held(run, other):
    chance = random.Random(1)

    async def story(client):
        jobs, grid = await client.queue("jobs"), await client.array("grid", shape=2, dtype=int)
        await asyncio.gather(*map(jobs.push, range(5)))

        async def hold():
            async with jobs.acquire("lock"), jobs.pop():
                await asyncio.Event().wait()

        async def count():
            while True:
                async with grid.acquire("lock"), grid.writing() as rows:
                    rows[0] += 1
                    await asyncio.sleep(0)
                    rows[1] += 1

        # Their tracebacks are kept, and with those whatever their frames refer to.
        endings = []
        for _ in range(200):
            tasks = [asyncio.create_task(work) for work in (hold(), hold(), count())]
            await asyncio.sleep(chance.choice([0, chance.random() / 100]))
            for task in tasks:
                task.cancel()
            for task in tasks:
                with pytest.raises(asyncio.CancelledError) as ending:
                    await task
                endings.append(ending)

        theirs = other.queue("jobs")
        deliveries = [theirs.pop(timeout=30) for _ in range(5)]
        assert sorted(delivery.job for delivery in deliveries) == list(range(5))
        assert max(delivery.attempt for delivery in deliveries) > 1
        counted = other.array("grid")
        with theirs.acquire("lock", timeout=30), counted.acquire("lock", timeout=30):
            assert counted[0] == counted[1] > 0

    run(story)


def test_a_timeout_takes_a_waiter_out_of_line(run):
    async def story(client):
        jobs = await client.queue("jobs")
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(jobs.pop(), 0.1)
        waiting = asyncio.create_task(jobs.pop())
        await jobs.push("job")
        async with await waiting as delivery:
            assert delivery.job == "job"

    run(story)


def test_two_tasks_cannot_synchronize_one_array_at_once(run):
    async def story(client):
        grid = await client.array("grid", shape=1)
        async with (await client.array("grid")).acquire("lock"):
            waiting = asyncio.create_task(grid.acquire("lock"))
            await asyncio.sleep(0)
            with pytest.raises(dsm.InvalidInput, match="its own"):
                await grid.sync()
        await (await waiting).release()

    run(story)


def test_a_log_handler_that_raises_stops_no_task(run, capsys):
    class Broken(logging.Handler):
        def emit(self, record):
            logging.getLogger("dsm").removeHandler(self)
            raise ZeroDivisionError

    async def story(client):
        logging.getLogger("dsm").addHandler(Broken())
        await (await client.region("it", size=8, model="weak")).store(0, 1)
        while logging.getLogger("dsm").handlers:
            await client.regions()
        await client.regions()

    run(story)
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_a_task_that_is_left_on_a_closed_loop_keeps_no_lock(cluster, other):
    async def start():
        client = await dsm.aio.connect(session_timeout=3600)
        task = asyncio.create_task((await client.map("it")).acquire("lock"))
        await asyncio.sleep(0.2)
        return client, task

    with other.map("it").acquire("lock"), contextlib.closing(asyncio.new_event_loop()) as loop:
        client, task = loop.run_until_complete(start())
    other.map("it").acquire("lock", timeout=30).release()
    assert not task.done()
    asyncio.run(client.close())


def test_a_clear_that_fails_half_way_does_not_say_that_nothing_changed(other, run):
    theirs = other.map("it")
    for start in range(0, 5000, 1000):
        theirs.transact(put={str(key): 1 for key in range(start, start + 1000)})

    async def story(client):
        clear = asyncio.create_task((await client.map("it")).clear())
        while len(theirs) == 5000:
            await asyncio.sleep(0)
        other.delete("it")
        with pytest.raises(dsm.OutcomeUnknown, match="some keys were removed"):
            await clear

    run(story)
