"""Image sets on disk: two workers against one, and time and memory against the set's size.

Each figure is that of a whole `ccns render` command, start-up included. It needs two idle cores,
and 7 GB free in the temporary folder.
"""

import hashlib
import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks.command import Cost, command
from benchmarks.harness import Row, format_rows

SENSORS, FRAMES, REPEATS = 21, 100, 3


@dataclass(frozen=True)
class Rendering:
    """`digest` covers the name and content of every file."""

    cost: Cost
    size_mb: float
    digest: str


def render(frames: int, workers: int) -> Rendering:
    """Write the default scenario's sequence to a temporary folder."""
    with tempfile.TemporaryDirectory() as name:
        cost = command("render", f"--out={name}", "--no-coco", f"--frames={frames}", f"--workers={workers}")
        digest, size = hashlib.sha256(), 0
        for path in sorted(Path(name).rglob("*.*")):
            digest.update(path.name.encode())
            digest.update(path.read_bytes())
            size += path.stat().st_size
    return Rendering(cost, size / 1e6, digest.hexdigest())


def rows() -> list[Row]:
    render(1, 1)  # Compiles the kernels, if they are not cached yet.
    small = render(FRAMES // 10, 2).cost
    # They take turns, so that both meet the same load and the same state of the disk's cache.
    runs = [render(FRAMES, workers) for _ in range(REPEATS) for workers in (2, 1)]
    if len({run.digest for run in runs}) > 1:
        raise AssertionError("one worker and two wrote different files")
    two, one = (min((run.cost for run in runs[first::2]), key=lambda c: c.seconds) for first in (0, 1))
    images = SENSORS * FRAMES
    image_s = (two.cpu_s - small.cpu_s) / (images - images // 10)
    growth = "Image set, 10 times the frames", f"{images // 10} images", two.seconds, small.seconds
    return [
        Row(
            f"{images:,} images with their truth written to disk, two workers",
            "one worker",
            two.seconds,
            one.seconds,
            one.seconds / two.seconds,
            1.7,
            f"identical files; {image_s * 1e3:.0f} ms of CPU and {runs[0].size_mb / images:.1f} MB an image",
        ),
        Row(*growth, two.seconds / small.seconds, 10, at_most=True),
        Row(
            "Its peak memory",
            *growth[1:],
            two.gigabytes / small.gigabytes,
            1.1,
            f"largest process {two.gigabytes:.2f} GB against {small.gigabytes:.2f} GB",
            at_most=True,
        ),
    ]


if __name__ == "__main__":
    print(format_rows(rows()))
