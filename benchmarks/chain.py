"""The whole command, as a user runs it: speed, memory, start-up, and how they grow with the job."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from unittest.mock import patch

import ccns
from benchmarks.command import BARE_IMPORTS, FIRST_COMMAND_TARGET, Cost, command
from benchmarks.harness import Row, best_time, format_rows

_MEMORY_LIMIT_GB = 1.0
_TURNING = ("user.spin_deg_per_s=[0, 0, 1]",)
_TURNING_S, _RECORDED_S = 600, 120


def run(duration_s: int, *settings: str) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        changes = [f"--set={setting}" for setting in settings]
        return command(
            "run", f"--duration={duration_s}", "--workers=2", "--json", f"--out={folder}", *changes
        )


def _outcome(cost: Cost) -> str:
    summary = json.loads(cost.output)
    return f"{cost.gigabytes:.2f} GB; orbit {summary['orbit_rms_m']:.1f} m; {summary['false_ids']} false IDs"


def _growth(work: str, cost: Cost, base: Cost, peer: str, factor: float) -> Row:
    note = f"memory {cost.gigabytes / base.gigabytes:.1f}×, {_outcome(cost)}"
    return Row(work, peer, cost.cpu_s, base.cpu_s, cost.cpu_s / base.cpu_s, factor, note, at_most=True)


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
    """What compiling adds to the first run after installing."""
    with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        first, second = run(40), run(40)
    compiling_s = first.cpu_s - second.cpu_s
    bare_s = best_time(partial(subprocess.run, [sys.executable, "-c", BARE_IMPORTS]), clock=time.perf_counter)
    work, peer = "Compiling in the first `ccns run`", f"`{BARE_IMPORTS}`"
    return Row(work, peer, compiling_s, bare_s, compiling_s / bare_s, FIRST_COMMAND_TARGET, at_most=True)


def rows() -> list[Row]:
    """Wall times, which need two idle cores."""
    run(40, *_TURNING)  # compile first
    helped = min(command("--help").seconds for _ in range(5))
    cost, turning = run(7200), run(_TURNING_S, *_TURNING)
    speed, turning_speed = 7200 / cost.seconds, _TURNING_S / turning.seconds
    share = cost.gigabytes / _MEMORY_LIMIT_GB
    return [
        Row("`ccns --help`", "half a second", helped, 0.5, 0.5 / helped, 1),
        Row("2 h, frames to orbit", "real time", cost.seconds, 7200, speed, 120, _outcome(cost)),
        Row("Its peak memory", f"{_MEMORY_LIMIT_GB} GB", cost.seconds, 7200, share, 1, at_most=True),
        Row("10 min at 1°/s", "real time", turning.seconds, _TURNING_S, turning_speed, 15, _outcome(turning)),
        *live_rows(),
        first_run_row(),
    ]


def scaling_rows() -> list[Row]:
    """CPU times of larger jobs against smaller ones. They take a quarter of an hour."""
    run(40)
    base = run(300)
    large = run(300, "sensor.width_px=4096", "sensor.height_px=4096")
    crowded = run(300, "constellation.satellites=250", "constellation.planes=10")
    return [
        _growth("5 min, 4096×4096 sensors", large, base, "1024×1024", 16),
        _growth("5 min, 250 beacons", crowded, base, "54 beacons", 250 / 54),
        _growth("20 h arc", run(72_000), run(7200), "2 h", 10),
    ]


if __name__ == "__main__":
    print(format_rows(scaling_rows() if "--scaling" in sys.argv else rows()))
