"""Real images, each solved and with its sources measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from calibration import PlateSolution
from ccns.studies.calibrating.solving import SolvedFrame, ViewingConditions, solve_frames
from ccns.support.progress import Progress
from ccns_core.errors import InputError
from ccns_imaging.centroid import Flag
from ccns_imaging.io import Image, ImageSequence
from ccns_imaging.photos import Sources, balance_mosaic, find_sources
from ccns_nav import Epoch

MOST_PHOTOS = 8  # more add little to a fit of twenty numbers

_FULL_SCALE = 2**16 - 1
_LEAST_NOISE = 0.25  # counts: with less, they cannot be a converter's
_RESCALED_NOISE, _RESCALED_SKY = 8.0, 200.0
_MOST_BLACK = 0.1


@dataclass(frozen=True, eq=False)
class Photo:
    """A solved image, in counts that fit 16 bits, and not mirrored. `gain` is the header's, if it has one."""

    name: str
    counts: np.ndarray
    gain: float | None
    sources: Sources
    solution: PlateSolution
    when: Epoch | None
    exposure_s: float | None

    @property
    def pointing(self) -> tuple[float, float, float]:
        """RA, Dec and roll, in degrees."""
        found = self.solution.summary()
        return found["ra_deg"], found["dec_deg"], found["roll_deg"]

    @property
    def stars(self) -> Sources:
        """The sources that are neither clipped nor cut by the edge, brightest first."""
        is_whole = self.sources.flags & (Flag.SATURATED | Flag.EDGE) == 0
        return self.sources[is_whole & (self.sources.flux > 0)]


def point_sources(pixels: np.ndarray, saturation: float | None, gain: float | None = None) -> Sources:
    found = find_sources(pixels, gain=gain, saturation=saturation)
    return found[found.flags & (Flag.FAILED | Flag.EXTENDED) == 0]


def read_photos(
    paths: Sequence[Path], viewing: ViewingConditions, progress: Progress, notes: list[str]
) -> list[Photo]:
    """The first few images that can be solved and that share one exposure. `notes` names the others."""
    frames = ImageSequence(paths)
    if len(frames) > MOST_PHOTOS:
        notes.append(f"used the first {MOST_PHOTOS} of {len(frames):,} images")
    photos: list[Photo] = []
    errors = []
    for frame in islice(solve_frames(frames, viewing, progress), MOST_PHOTOS):
        name, image, solution = frame.source.name, frame.source.image, frame.solution
        if image is None or solution is None:
            errors.append(str(frame.error))
            continue
        if photos and image.pixels.shape != photos[0].counts.shape:
            raise InputError(
                f"{name}: --like: differs in size from {photos[0].name}; give one camera's images"
            )
        if photos and not math.isclose(frame.exposure_s or 0, photos[0].exposure_s or 0, rel_tol=0.02):
            notes.append(f"skipped {name}: its exposure differs from that of {photos[0].name}")
            continue
        photos.append(_measured(frame, image, solution, notes))
    if not photos:
        raise InputError("\n".join(errors))
    notes += [f"skipped {error}" for error in errors]
    return photos


def _measured(frame: SolvedFrame, image: Image, solution: PlateSolution, notes: list[str]) -> Photo:
    name, converted = frame.source.name, _in_counts(image)
    notes += [f"{name}: {note}" for note in frame.notes]
    if solution.mirrored:
        notes.append(f"{name}: is mirrored; the twin has its columns in reverse order")
    if converted is not image:
        notes.append(f"{name}: its values are not counts of up to 16 bits, so the twin's are rescaled")
    pixels = converted.pixels[:, ::-1] if solution.mirrored else converted.pixels
    sources = point_sources(pixels, converted.saturation, converted.gain)
    balanced = pixels.astype(np.float32)
    balance_mosaic(balanced, balanced >= sources.model.saturation, _LEAST_NOISE)
    if not np.array_equal(balanced, pixels.astype(np.float32), equal_nan=True):
        notes.append(f"{name}: has a colour mosaic; the twin is like it with the colours balanced")
    if (black := np.mean(pixels <= np.nanmin(pixels))) > _MOST_BLACK:
        notes.append(
            f"{name}: {black:.0%} of it is black, which hides the sky and the noise; expect a poor twin"
        )
    return Photo(name, balanced, converted.gain, sources, solution, frame.when, frame.exposure_s)


def _in_counts(image: Image) -> Image:
    """The image itself, if a converter could have given it; else scaled and shifted so that one could."""
    if image.pixels.dtype.kind == "u" and image.pixels.itemsize <= 2:
        return image
    sky = float(np.nanmedian(image.pixels))
    noise = float(np.nanmean(np.abs(np.diff(image.pixels[::4].astype(float)))))
    is_in_range = np.nanpercentile(image.pixels, 0.1) >= 0 and np.nanmax(image.pixels) <= _FULL_SCALE
    if noise > _LEAST_NOISE and is_in_range:
        return image
    scale = _RESCALED_NOISE / noise
    pixels = np.clip((image.pixels - sky) * scale + _RESCALED_SKY, 0, _FULL_SCALE)
    return Image(pixels, image.header, _FULL_SCALE, image.gain and image.gain / scale)
