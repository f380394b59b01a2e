import subprocess
import sys
import textwrap

import pytest

import dsm
import dsm.testing


@pytest.fixture(scope="session")
def shared_cluster():
    with dsm.testing.Cluster() as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster, monkeypatch):
    """An empty cluster, which `dsm.connect()` finds here and in child processes."""
    monkeypatch.setenv("DSM_DIR", str(shared_cluster.path))
    yield shared_cluster
    shared_cluster.restart()
    with dsm.connect(timeout=30) as client:
        for region in client.regions():
            client.delete(region.name)


@pytest.fixture
def client(cluster):
    with dsm.connect(timeout=30, session_timeout=3600) as client:
        yield client


@pytest.fixture
def other(cluster):
    with dsm.connect(timeout=30) as client:
        yield client


@pytest.fixture
def start_script(cluster, tmp_path):
    started = []

    def start(source, *arguments):
        script = tmp_path / f"script_{len(started)}.py"
        script.write_text(textwrap.dedent(source))
        command = [sys.executable, *arguments, script]
        started.append(
            subprocess.Popen(command, cwd=tmp_path, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        )
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def run_script(start_script):
    def run(source, *arguments):
        process = start_script(source, *arguments)
        output, errors = process.communicate()
        assert process.returncode == 0, output + errors
        return output

    return run
