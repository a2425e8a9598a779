"""The whole command, as a user runs it: speed, memory, start-up, and how they grow with the job.

Name the tables that you want: `rows`, `long_rows` or `scaling_rows`. Wall times need two idle cores.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any
from unittest.mock import patch

import ccns
from benchmarks.command import BARE_IMPORTS, Cost, command
from benchmarks.harness import Row, best_time, format_rows

Job = Callable[[], object]

_DEFAULT_SPEED, _CUBESAT_SPEED, _TURNING_SPEED = 65, 190, 9  # times real time
_COMPILING_LIMIT = 54  # times the bare imports
_MEMORY_LIMIT_GB = 1.25
_GROWTH_MARGIN = 1.25  # for the noise in timing a job that grows in exact proportion
_TURNING = "user.spin_deg_per_s=[0, 0, 1]"
_TURNING_S, _RECORDED_S = 300, 120
_TWENTY_CAMERAS = {"array.ring_counts": [10, 10], "array.ring_tilts_deg": [25, 45]}


def run(scenario: str, duration_s: int, *settings: str) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        options = [f"--duration={duration_s}", *(f"--set={setting}" for setting in settings)]
        return command("run", scenario, "--workers=2", "--json", f"--out={folder}", *options)


def _speed(work: str, cost: Cost, limit: float) -> Row:
    summary = json.loads(cost.output)
    note = f"{cost.gigabytes:.2f} GB; orbit {summary['orbit_rms_m']:.1f} m; {summary['false_ids']} false IDs"
    return Row(
        work,
        "real time",
        cost.seconds,
        summary["duration_s"],
        summary["duration_s"] / cost.seconds,
        limit,
        note,
    )


def live_rows() -> list[Row]:
    """A receiver on one core, against the clock. It reads a recording, so nothing is rendered."""
    with tempfile.TemporaryDirectory() as folder:
        ccns.run(ccns.load_scenario("default", {"run.duration_s": _RECORDED_S}), folder, record=True)
        receiver = ccns.Receiver(*ccns.open_frames(folder), workers=1)
        searching, tracking = [], []
        while receiver.steps_ready:
            start = time.process_time()
            state = receiver.step()
            seconds = time.process_time() - start
            (tracking if tracking or state.estimate.beacons else searching).append(seconds)
    worst, cold = max(tracking), sum(searching)
    usual = f"mean {1e3 * sum(tracking) / len(tracking):.1f} ms"
    heaviest = f"{max(searching):.2f} s in its worst second"
    return [
        Row("The worst second of tracking", "real time", worst, 1, 1 / worst, 1, usual),
        Row("A cold start", "real time", cold, len(searching), len(searching) / cold, None, heaviest),
    ]


def first_run_row() -> Row:
    """What compiling adds to the wait for the first run after installing."""
    with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        first, second = run("default", 30), run("default", 30)
    compiling_s = first.seconds - second.seconds
    bare_s = best_time(partial(subprocess.run, [sys.executable, "-c", BARE_IMPORTS]), clock=time.perf_counter)
    work, note = "Compiling in the first `ccns run`, two cores", f"{first.cpu_s - second.cpu_s:.0f} CPU s"
    ratio = compiling_s / bare_s
    return Row(work, f"`{BARE_IMPORTS}`", compiling_s, bare_s, ratio, _COMPILING_LIMIT, note, at_most=True)


def rows() -> list[Row]:
    """Start-up, compiling, and short runs."""
    run("default", 30, _TURNING)  # compile first
    helped = min(command("--help").seconds for _ in range(5))
    return [
        Row("`ccns --help`", "half a second", helped, 0.5, 0.5 / helped, 1),
        _speed("5 min at 1°/s, two cores", run("default", _TURNING_S, _TURNING), _TURNING_SPEED),
        *live_rows(),
        first_run_row(),
    ]


def long_rows() -> list[Row]:
    """Whole arcs, from the command to its report."""
    _fly("cubesat", 120)  # compile first
    default, cubesat = run("default", 2 * 3600), run("cubesat", 6 * 3600)
    share = max(default.gigabytes, cubesat.gigabytes) / _MEMORY_LIMIT_GB
    return [
        _speed("2 h of `default`, two cores", default, _DEFAULT_SPEED),
        _speed("6 h of `cubesat`, warm, two cores", cubesat, _CUBESAT_SPEED),
        Row("Their peak memory", f"{_MEMORY_LIMIT_GB} GB", default.seconds, 2 * 3600, share, 1, at_most=True),
    ]


def _fly(name: str, duration_s: int, settings: dict[str, Any] | None = None) -> object:
    return ccns.run(ccns.load_scenario(name, {"run.duration_s": duration_s, **(settings or {})}), workers=1)


def _predict(duration_s: int, settings: dict[str, Any] | None = None) -> object:
    return ccns.predict(ccns.load_scenario("cubesat", {"run.duration_s": duration_s, **(settings or {})}))


def _sweep(cases: int) -> object:
    scenario = ccns.load_scenario("cubesat", {"run.duration_s": 3600})
    return ccns.sweep(scenario, draw={"user.raan_deg": "0:360"}, seeds=cases, level="predict", workers=1)


def _cpu_s(job: Job) -> float:
    """With that of any worker process."""
    start = sum(os.times()[:4])
    job()
    return sum(os.times()[:4]) - start


def _growth(peer: str, small: Job, larger: Mapping[str, Job], factor: int) -> Iterator[Row]:
    """Jobs that are each `factor` times as large as the small one."""
    small_s = min(_cpu_s(small) for _ in range(2))  # The first loads the code and the catalogue.
    for work, job in larger.items():
        cpu_s, note = _cpu_s(job), f"{factor} times the job"
        yield Row(work, peer, cpu_s, small_s, cpu_s / small_s, factor * _GROWTH_MARGIN, note, at_most=True)


def scaling_rows() -> list[Row]:
    """CPU times of larger jobs against smaller ones. They run in this process: start-up would hide growth."""
    warm, cold = partial(_fly, "cubesat"), partial(_fly, "default", 30)
    predictions = {"`predict`, 24 h": partial(_predict, 86_400)}
    predictions["`predict`, 20 cameras"] = partial(_predict, 8640, _TWENTY_CAMERAS)
    warm_starts = {"A warm start, 1000 s": partial(warm, 1000)}
    warm_starts["A warm start, 20 cameras"] = partial(warm, 100, _TWENTY_CAMERAS)
    cold_starts = {"A cold start, 216 beacons": partial(cold, {"constellation.satellites": 216})}
    cold_starts["A cold start, 2048×2048"] = partial(
        cold, {"sensor.width_px": 2048, "sensor.height_px": 2048}
    )
    return [
        *_growth("2.4 h, 2 cameras", partial(_predict, 8640), predictions, 10),
        *_growth("8 cases", partial(_sweep, 8), {"A sweep of 80 predictions": partial(_sweep, 80)}, 10),
        *_growth("100 s, 2 cameras", partial(warm, 100), warm_starts, 10),
        *_growth("54 beacons, 1024×1024", cold, cold_starts, 4),
    ]


if __name__ == "__main__":
    tables = {table.__name__: table for table in (rows, long_rows, scaling_rows)}
    measured = [row for name in sys.argv[1:] or tables for row in tables[name]()]
    print(format_rows(measured))
    sys.exit(not all(row.met for row in measured))
