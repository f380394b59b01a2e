import contextlib
import gc
from concurrent.futures import ThreadPoolExecutor

import numpy
import pytest

import dsm

TYPES = "float32 float64 int8 int16 int32 int64 uint8 uint16 uint32 uint64"


@pytest.fixture
def grid(client):
    return client.array("grid", shape=(4, 2), dtype=int)


@pytest.fixture
def published(other):
    return lambda: other.array("grid")[:, 0].tolist()


@pytest.mark.parametrize("dtype", TYPES.split())
def test_the_name_is_enough_to_open_each_type(client, other, dtype):
    expected = numpy.arange(24, dtype=dtype).reshape(2, 3, 4)
    with client.array("it", shape=expected.shape, dtype=expected.dtype).writing() as rows:
        rows[:] = expected
    found = other.array("it")
    assert (found.shape, found.dtype, found.data.tolist()) == ((2, 3, 4), dtype, expected.tolist())
    numpy.testing.assert_array_equal(numpy.asarray(found), expected, strict=True)


def test_numpy_sees_the_memory_itself_and_cannot_write_to_it(grid, other):
    seen, copied = numpy.asarray(grid), numpy.array(grid)
    with other.array("grid").writing(1, 2) as rows:
        rows[:] = 7
    assert seen.sum() == 0
    grid.sync()
    assert (seen.sum(), copied.sum()) == (14, 0)
    for array in (seen, rows):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    with pytest.raises(ValueError, match="WRITEABLE"):
        seen.flags.writeable = True
    with grid.writing() as rows:
        assert numpy.shares_memory(rows, seen)


def test_a_view_of_some_rows_counts_from_its_first(client, grid, published):
    part = client.array("grid", rows=range(2, 4))
    with part.writing(1, 2) as rows:
        rows[:] = 5
    with part.writing(2, 2) as rows:
        assert rows.shape == (0, 2)
    assert (part.shape, part.rows, numpy.asarray(part).shape, published()) == (
        (4, 2),
        range(2, 4),
        (2, 2),
        [0, 0, 0, 5],
    )
    assert numpy.asarray(client.array("grid", rows=range(0))).shape == (0, 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"shape": (4, 3)}, "has the shape"),
        ({"dtype": "float64"}, "has elements of type"),
        ({"rows": range(5)}, "4 rows"),
        ({"rows": range(-1, 2)}, "4 rows"),
        ({"rows": (0, 2)}, "must be a range"),
        ({"name": "new", "shape": (0, 2)}, "length 1 or more"),
        ({"name": "new", "shape": -1}, "length of 1 or more"),
        ({"name": "new", "shape": (2**30, 2**30)}, "1 TiB"),
        ({"name": "new", "shape": 1, "dtype": "complex128"}, "choose from float32"),
        ({"name": "new", "shape": 1, "dtype": ">f8"}, "choose from float32"),
        ({"name": "new", "shape": 1, "dtype": "no such"}, "choose from float32"),
    ],
)
def test_a_mistake_names_its_cause_and_creates_nothing(client, grid, arguments, cause):
    with pytest.raises(dsm.InvalidInput, match=cause):
        client.array(**{"name": "grid"} | arguments)
    assert len(client.regions()) == 1


@pytest.mark.parametrize("is_locked", [False, True])
def test_an_exception_discards_and_the_array_goes_on(grid, published, is_locked):
    def write(row, value, error=None):
        with grid.acquire("all") if is_locked else contextlib.nullcontext(), grid.writing(row, row + 1) as rows:
            rows += value
            if error:
                raise error

    write(0, 1)
    with pytest.raises(ZeroDivisionError):
        write(0, 10, ZeroDivisionError)
    assert grid[0, 0] == 1
    write(0, 1)
    with pytest.raises(KeyboardInterrupt):
        write(1, 10, KeyboardInterrupt)
    grid.sync()
    assert published() == grid[:, 0].tolist() == [2, 0, 0, 0]


def test_inner_blocks_are_published_with_the_outermost(grid, published):
    with grid.writing(0, 1) as outer:
        with grid.writing(1, 2) as inner:
            inner[:] = 2
        assert published() == [0, 0, 0, 0]
        outer[:] = 1
    assert published() == [1, 2, 0, 0]


@pytest.mark.parametrize("is_lock", [False, True])
def test_writes_that_a_caught_exception_took_along_are_reported(grid, published, is_lock):
    with pytest.raises(dsm.InvalidInput, match="nothing was published"):  # noqa: PT012, SIM117
        with grid.acquire("all") if is_lock else grid.writing(3, 4):
            with grid.writing(0, 1) as rows:
                rows[:] = 1
            with contextlib.suppress(ZeroDivisionError), grid.writing(1, 2):
                raise ZeroDivisionError
            with grid.writing(2, 3) as rows:
                rows[:] = 3
    with grid.acquire("all"):
        assert published() == grid[:, 0].tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize("ending", ["lost", "dropped", "dropped in the block", "released in the block"])
def test_writes_never_outlive_their_lock(cluster, client, grid, published, ending):
    guard = grid.acquire("all")
    refusal = pytest.raises(dsm.InvalidInput) if "in the block" in ending else contextlib.nullcontext()
    with refusal, grid.writing() as rows:
        rows[:] = 1
        if ending == "dropped in the block":
            del guard
        if ending == "released in the block":
            guard.release()
    if ending == "dropped":
        del guard
    if ending == "lost":
        cluster.end_session(client)
        with pytest.raises(dsm.LockLost):
            guard.release()
    with grid.acquire("all"):
        assert published() == grid[:, 0].tolist() == [0, 0, 0, 0]


def test_a_lost_reply_is_not_published_again(cluster, client, other, grid, published):
    cluster.lose_reply(client)
    with pytest.raises(dsm.OutcomeUnknown), grid.writing() as rows:
        rows[:] = 1
    with other.array("grid").writing(0, 1) as rows:
        rows[:] = 2
    grid.sync()
    assert published() == grid[:, 0].tolist() == [2, 1, 1, 1]


def test_nothing_synchronizes_under_a_block_or_a_lock(grid):
    barrier = grid.barrier("step", 1)
    for scope in (grid.writing, lambda: grid.acquire("one")):
        with scope():
            for call in (grid.sync, lambda: grid.wait(barrier), lambda: grid.acquire("two")):
                with pytest.raises(dsm.InvalidInput, match="cannot synchronize"):
                    call()
    with grid.acquire("one", shared=True), pytest.raises(dsm.InvalidInput, match="shared"), grid.writing():
        pass
    grid.wait(barrier)


def test_more_than_one_release_can_carry_goes_without_a_lock(client, other):
    large = client.array("large", shape=(80, 2**17))
    with pytest.raises(dsm.InvalidInput), large.acquire("all"), large.writing():
        pass
    with large.writing() as rows:
        rows[:] = numpy.arange(80)[:, None]
    assert numpy.array_equal(other.array("large"), large)


def test_the_memory_outlives_the_client_and_the_array(cluster):
    with dsm.connect() as client:
        array = client.array("it", shape=2**20)
        with array.writing() as rows:
            rows[:] = 1
        seen = numpy.asarray(array)[::2]
    with pytest.raises(dsm.Closed):
        array.sync()
    with pytest.raises(dsm.Closed), array.writing():
        pass
    del client, array, rows
    gc.collect()
    assert seen.sum() == 2**19


def test_arrays_need_no_numpy(run_script):
    script = """
        import sys
        sys.modules["numpy"] = None
        import dsm

        with dsm.connect() as client:
            with client.array("it", shape=(2, 2), dtype="int16").writing(1, 2) as rows:
                rows[0, 1] = -7
            print(client.array("it").data.tolist(), client.array("it")[1, 1])
    """
    assert run_script(script) == "[[0, 0], [0, -7]] -7\n"


def test_a_block_that_is_dropped_half_way_is_discarded(grid, published):
    grid.writing(0, 1).__enter__()[:] = 1
    with grid.writing(1, 2) as rows:
        rows[:] = 2
    assert published() == [0, 2, 0, 0]


def test_another_thread_cannot_slip_its_writes_into_a_block_or_a_lock(grid):
    def write():
        with grid.writing(3, 4):
            pass

    for scope in (grid.writing, lambda: grid.acquire("all")):
        with scope(), ThreadPoolExecutor() as pool, pytest.raises(dsm.InvalidInput, match="its own"):
            pool.submit(write).result()


def test_a_refused_write_is_not_shown(cluster, client, grid):
    with pytest.raises(dsm.LockLost), contextlib.ExitStack() as stack:  # noqa: PT012
        stack.enter_context(grid.acquire("all"))
        stack.enter_context(grid.writing())[:] = 1
        cluster.end_session(client)
    assert grid[0, 0] == 0


def test_rows_that_a_new_array_would_lack_create_nothing(client):
    with pytest.raises(dsm.InvalidInput, match="10 rows"):
        client.array("a", shape=10, rows=range(20))
    assert client.regions() == []
