"""Image sets on disk: two workers against one, and time and memory against the set's size.

Each figure is that of a whole `ccns render` command, start-up included. It needs two idle cores,
and 7 GB free in the temporary folder.
"""

import hashlib
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import Row, format_rows

SENSORS, FRAMES, REPEATS = 21, 100, 3


@dataclass(frozen=True)
class Rendering:
    """`peak_mb` is that of the largest process; `digest` covers the name and content of every file."""

    wall_s: float
    cpu_s: float
    peak_mb: float
    size_mb: float
    digest: str


def render(frames: int, workers: int) -> Rendering:
    """Write the default scenario's sequence to a temporary folder."""
    with tempfile.TemporaryDirectory() as name:
        command = [sys.executable, "-m", "ccns", "render", "--out", name, "--no-coco"]
        start = time.perf_counter()
        process = subprocess.Popen(
            [*command, f"--frames={frames}", f"--workers={workers}"], stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        wall_s, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        digest, size = hashlib.sha256(), 0
        for path in sorted(Path(name).rglob("*.*")):
            digest.update(path.name.encode())
            digest.update(path.read_bytes())
            size += path.stat().st_size
    peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Rendering(wall_s, usage.ru_utime + usage.ru_stime, peak_mb, size / 1e6, digest.hexdigest())


def rows() -> list[Row]:
    render(1, 1)  # Compiles the kernels, if they are not cached yet.
    small = render(FRAMES // 10, 2)
    # They take turns, so that both meet the same load and the same state of the disk's cache.
    turns = [(render(FRAMES, 2), render(FRAMES, 1)) for _ in range(REPEATS)]
    two, one = (min(runs, key=lambda run: run.wall_s) for runs in zip(*turns, strict=True))
    if one.digest != two.digest:
        raise AssertionError("one worker and two wrote different files")
    images = SENSORS * FRAMES
    image_s = (two.cpu_s - small.cpu_s) / (images - images // 10)
    return [
        Row(
            f"{images:,} images with their truth written to disk, two workers",
            "one worker",
            two.wall_s,
            one.wall_s,
            one.wall_s / two.wall_s,
            1.7,
            f"identical files; {image_s * 1e3:.0f} ms of CPU and {two.size_mb / images:.1f} MB an image",
        ),
        Row(
            "Image set, 10 times the frames: time",
            f"{images // 10} images",
            two.wall_s,
            small.wall_s,
            two.wall_s / small.wall_s,
            10,
            at_most=True,
        ),
        Row(
            "Image set, 10 times the frames: peak memory",
            f"{images // 10} images",
            two.wall_s,
            small.wall_s,
            two.peak_mb / small.peak_mb,
            1.1,
            f"largest process {two.peak_mb:.0f} MB against {small.peak_mb:.0f} MB",
            at_most=True,
        ),
    ]


if __name__ == "__main__":
    print(format_rows(rows()))
