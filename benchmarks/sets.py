"""Image sets against GalSim's noise step alone, on demand and on disk; then two workers, and a larger set.

The workers and the larger set are timed as whole `ccns render` commands. They need two idle cores, and 3 GB
free in the temporary folder. `--loader` leaves out all that writes to disk.
"""

import hashlib
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import galsim

from benchmarks.command import Cost, command
from benchmarks.harness import Row, best_times, format_rows
from ccns import ImageSet

SENSORS, FRAMES = 21, 30
_PEER = "GalSim's noise step"
_WIDTHS = {"optics.psf_sigma_px": "0.5:1.2"}
_NOISE = {"detector.read_noise_e": "3:12", "sky.background_mag": "20:22"}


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


def galsim_noise() -> None:
    """Shot and read noise on a default frame of empty sky: no stars, no labels and no file."""
    image = galsim.ImageF(1024, 1024, scale=1, init_value=6.6)
    image.addNoise(galsim.CCDNoise(galsim.BaseDeviate(1), read_noise=6.0))


def rows() -> list[Row]:
    """Every comparison. It takes about two minutes."""
    return [*loader_rows(), _disk_row(), *_command_rows()]


def loader_rows() -> list[Row]:
    """In a loader's steady state: an untimed pass has made the few PSF tables that drawn widths share."""
    cases = {
        "`ImageSet` image with its labels, PSF width drawn": ("default", _WIDTHS, 20, 3.4),
        "The same with `flight`": ("flight", _WIDTHS, 8, 1.5),
        "The same with `flight`, noise and sky drawn instead": ("flight", _NOISE, 8, 1.5),
    }
    found = []
    for work, (scenario, draws, count, target) in cases.items():
        images = ImageSet(scenario, count, pointing="random", draws=draws)
        total, theirs = best_times(partial(_count_sources, images), galsim_noise, repeats=3)
        sources = f"{count / total:.0f} images a second, {_count_sources(images) / count:,.0f} sources each"
        found.append(Row(work, _PEER, total / count, theirs, theirs * count / total, target, sources))
    return found


def _count_sources(images: ImageSet) -> int:
    return sum(len(labels) for _, labels in images)


def _write(frames: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        ImageSet("default", frames).write(name, workers=1, coco=False)


def _disk_row() -> Row:
    """The cost of one more image, without what a set costs once."""
    short, long, noise_s = best_times(partial(_write, 1), partial(_write, 5), galsim_noise)
    image_s = (long - short) / (4 * SENSORS)
    return Row("An image on disk with its truth", _PEER, image_s, noise_s, noise_s / image_s, 2.2)


def _command_rows() -> list[Row]:
    render(1, 1)  # Compiles the kernels, if they are not cached yet.
    small = render(FRAMES // 10, 2).cost
    runs = [render(FRAMES, workers) for workers in (2, 1)]
    if len({run.digest for run in runs}) > 1:
        raise AssertionError("one worker and two wrote different files")
    two, one = (run.cost for run in runs)
    images = SENSORS * FRAMES
    growth = "Image set, 10 times the frames", f"{images // 10} images", two.seconds, small.seconds
    return [
        Row(
            f"{images:,} images with their truth written to disk, two workers",
            "one worker",
            two.seconds,
            one.seconds,
            one.seconds / two.seconds,
            1.2,
            f"identical files, {runs[0].size_mb / images:.1f} MB an image",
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
    print(format_rows(loader_rows() if "--loader" in sys.argv else rows()))
