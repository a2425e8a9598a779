"""Sweeps and image sets on a real Dask scheduler with two worker processes, all on loopback."""

import json
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from ccns.scenario import load_scenario
from ccns.sets import ImageSet
from ccns.studies.sweep.plan import Sweep
from ccns.support import parallel
from ccns_core.errors import InputError

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A client, and the worker processes by name."""
    folder = tmp_path_factory.mktemp("dask")
    with ExitStack() as stack:

        def start(program, *arguments):
            command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *LOOPBACK, *arguments]
            process = stack.enter_context(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        file = folder / "scheduler.json"
        start("scheduler", "--port=0", f"--scheduler-file={file}")
        address = json.loads(wait_for(lambda: file.exists() and file.read_text()))["address"]
        options = ["--nthreads=1", "--no-nanny", f"--local-directory={folder}"]
        workers = {name: start("worker", address, f"--name={name}", *options) for name in ("a", "b")}
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=300)
        yield client, workers


def test_a_sweep_that_loses_a_worker_gives_the_local_result(cluster, tmp_path):
    client, workers = cluster
    scenario = load_scenario(
        "default", {"run.duration_s": 60, "truth.gravity_degree": 8, "filter.gravity_degree": 8}
    )
    sweep = Sweep(scenario, {"constellation.ephemeris_error_m": "0,100"}, {}, 4, "measurements")
    victim = next(
        address for address, info in client.scheduler_info()["workers"].items() if info["name"] == "a"
    )
    with ThreadPoolExecutor(1) as thread:
        (tmp_path / "dask").mkdir()
        running = thread.submit(sweep.run, tmp_path / "dask", None, client.scheduler.address)
        wait_for(lambda: client.processing()[victim])
        workers["a"].kill()
        outcomes = running.result(timeout=300)
    assert len(client.nthreads()) == 1
    local = [case.run(scenario, sweep.level, None) for case in sweep.cases()]
    assert [outcome.results for outcome in outcomes] == local
    assert len({outcome.results["fix_rms_m"] for outcome in outcomes}) == 8


def test_a_set_written_by_the_cluster_equals_the_local_one(cluster, tmp_path):
    scenario = load_scenario(
        "default", {"sensor.width_px": 80, "sensor.height_px": 48, "sky.limiting_mag": 5}
    )
    images = ImageSet(scenario, 20, pointing="random", draws={"detector.read_noise_e": "1:9"})
    assert images.write(tmp_path / "dask", scheduler=cluster[0].scheduler.address).rendered == 20
    images.write(tmp_path / "local")
    for path in (tmp_path / "local").rglob("*.*"):
        assert path.read_bytes() == (tmp_path / "dask" / path.relative_to(tmp_path / "local")).read_bytes()


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            list(parallel.parallel_map(abs, [1], scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}"))
