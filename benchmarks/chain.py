"""The whole command, as a user runs it: speed, memory, start-up, and how they grow with the job."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass

from benchmarks.harness import Row, format_rows

_MEMORY_LIMIT_GB = 1.5


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float
    output: str


def command(*arguments: str) -> Cost:
    """Wall time and peak memory of one `ccns` process."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "ccns", *arguments], stdout=subprocess.PIPE, text=True
    ) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"ccns {' '.join(arguments)} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(time.perf_counter() - start, usage.ru_maxrss * unit / 1e9, output)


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
    return Row(
        work, peer, cost.seconds, base.seconds, cost.seconds / base.seconds, factor, note, at_most=True
    )


def rows(scaling: bool = True) -> list[Row]:
    run(40)  # compile first
    helped = min(command("--help").seconds for _ in range(5))
    two_hours = run(7200)
    memory = f"GB, of {_MEMORY_LIMIT_GB} allowed"
    found = [
        Row("`ccns --help`", "half a second", helped, 0.5, 0.5 / helped, 1),
        Row(
            "2 h, frames to orbit",
            "real time",
            two_hours.seconds,
            7200,
            7200 / two_hours.seconds,
            30,
            _outcome(two_hours),
        ),
        Row(
            "Its peak memory",
            memory,
            two_hours.seconds,
            7200,
            two_hours.gigabytes / _MEMORY_LIMIT_GB,
            1,
            at_most=True,
        ),
    ]
    if scaling:
        base = run(600)
        large = run(600, "sensor.width_px=4096", "sensor.height_px=4096")
        crowded = run(600, "constellation.satellites=250", "constellation.planes=10")
        found += [
            _growth("20 h arc", run(72_000), two_hours, "2 h", 10),
            _growth("10 min, 4096² sensors", large, base, "1024²", 16),
            _growth("10 min, 250 beacons", crowded, base, "54 beacons", 250 / 54),
        ]
    return found


if __name__ == "__main__":
    print(format_rows(rows(scaling="--quick" not in sys.argv)))
