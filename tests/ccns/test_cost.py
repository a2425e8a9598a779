"""Work that would not fit in memory, or would never end, is refused or announced before it begins."""

import itertools
import resource

import psutil
import pytest

import ccns
from ccns.runs.cost import check_cost
from ccns_core import memory

HUGE = ["--set", "sensor.width_px=16384", "--set", "sensor.height_px=16384"]


@pytest.mark.parametrize(
    "command",
    [
        ["run", "--duration", "1", *HUGE],
        ["render", *HUGE],
        ["render", "--pointing", "random", "--draw", "sensor.width_px=64:16384", *HUGE[2:]],
    ],
)
def test_frames_too_large_for_memory_are_refused(ccns_command, tmp_path, monkeypatch, command):
    monkeypatch.setattr(memory, "spare_memory", lambda: (4e9, "the limit"))
    status, _, error = ccns_command(*command, "--out", tmp_path / "out")
    assert status == 2
    assert "16384 x 16384 pixels needs about" in error
    assert "the limit leaves 4.0 GB" in error
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="only Linux enforces it")
def test_the_limit_of_the_process_counts():
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 11 * 10**8, limits[1]))
    try:
        spare, workers = memory.spare_memory(), memory.workers_that_fit(8, 4e7)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
    assert spare == (pytest.approx(1e8, rel=0.1), "the process's limit (ulimit -v)")
    assert workers == 2


@pytest.mark.parametrize(("frame_s", "is_slow"), [(0.005, False), (0.5, True)])
def test_slow_frames_are_announced(monkeypatch, caplog, frame_s, is_slow):
    source, a_priori = ccns.open_frames(ccns.load_scenario("default", {"run.duration_s": 1}))
    monkeypatch.setattr("time.thread_time", itertools.count(0, frame_s).__next__)
    check_cost(source, a_priori.rig)
    assert ("378 CPU seconds" in caplog.text, "slow" in caplog.text) == (is_slow, is_slow)


def test_more_particle_hits_than_pixels_are_refused():
    settings = {"detector.cosmic_rays_per_s": 1e5, "sensor.exposure_s": 100, "sensor.frame_rate_hz": 0.01}
    with pytest.raises(ccns.InputError, match="cosmic_rays_per_s: 10,000,000 hits"):
        ccns.ImageSet(ccns.load_scenario("default", settings), pointing="random")[0]
