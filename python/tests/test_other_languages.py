"""Python, Rust and the command, on a cluster of real node processes."""

import json
import os
import subprocess
from pathlib import Path

import numpy
import pytest

import dsm

BUILT = Path(__file__).parents[2] / os.environ.get("CARGO_TARGET_DIR", "target") / "debug"
SAMPLE = {"text": 'é "\n😀', "large": 2**64 - 1, "fraction": 0.1 + 0.2, "missing": None}


def run(program, *arguments, **options):
    assert (BUILT / program).exists(), "run `cargo test --workspace --no-run` first"
    return subprocess.run([BUILT / program, *arguments], stdout=subprocess.PIPE, check=True, **options).stdout


@pytest.fixture
def client(tmp_path, monkeypatch):
    monkeypatch.setenv("DSM_DIR", str(tmp_path / "cluster"))
    run("dsm", "cluster", "up", "--detach")
    try:
        with dsm.connect(timeout=30) as client:
            yield client
    finally:
        run("dsm", "cluster", "down")


def test_rust_reads_what_python_wrote_and_python_its_answers(client):
    samples, blobs, jobs = client.map("samples"), client.map("blobs", raw=True), client.queue("jobs")
    samples["python"] = SAMPLE
    blobs["python"] = b"\0\xff"
    jobs.push([-2, 2**40])
    with client.array("input", shape=(3, 2), dtype="float32").writing() as rows:
        rows.flat = numpy.arange(-3, 3) / 2
    run("examples/peer")
    assert samples["python"] == SAMPLE | {"text": SAMPLE["text"] + " and Rust"}
    assert (blobs["python"], jobs.pop().job) == (b"\xff\0", [2**40 - 2])
    output = client.array("output")
    assert (output.dtype, output.data.tolist()) == ("int16", [[-3, -2, -1], [0, 1, 2]])


def test_the_command_and_python_read_each_other(client):
    samples = client.map("samples")
    samples["python"] = SAMPLE
    assert json.loads(run("dsm", "map", "get", "samples", "python")) == SAMPLE
    run("dsm", "map", "put", "samples", "shell", json.dumps(SAMPLE, indent=2) + "\n")
    run("dsm", "map", "add", "samples", "count", "2")
    assert (samples["shell"], samples.add("count")) == (SAMPLE, 3)

    # Python refuses to convert so many digits.
    run("dsm", "map", "put", "samples", "huge", "9" * 5000)
    with pytest.raises(dsm.InvalidInput, match='key "huge" in map "samples"'):
        samples.pop("huge")
    assert "huge" in samples

    jobs = client.queue("jobs")
    run("dsm", "queue", "push", "jobs", '{"from": "shell"}')
    with jobs.pop() as delivery:
        jobs.push(delivery.job | {"by": "python"})
    with subprocess.Popen([BUILT / "dsm", "queue", "work", "jobs", "--", "cat"], stdout=subprocess.PIPE) as worker:
        line = worker.stdout.readline()
        worker.terminate()
    assert json.loads(line) == {"from": "shell", "by": "python"}

    grid = client.array("grid", shape=2, dtype="uint8")
    with grid.writing(0, 1) as rows:
        rows[:] = ord("a")
    run("dsm", "write", "grid", "4097", "--text", "b")
    grid.sync()
    assert run("dsm", "read", "grid", "4096", "--len", "2") == grid.data == b"ab"
