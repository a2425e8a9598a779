"""From image files to a table of sources."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccns_core.errors import InputError
from ccns_core.tables import write_table
from ccns_imaging.centroid import Flag
from ccns_imaging.io import Image, ImageSequence, SequenceFrame, read_image
from ccns_imaging.photos import ImageModel, Sources, find_sources

FORMAT, VERSION = "ccns-centroids", 1

Columns = dict[str, NDArray[Any]]

_COLUMNS = ("x", "y", "flux", "sigma_x", "sigma_y", "flags", "sigma_flux", "background", "width", "chi2")
_TRAIL_COLUMNS = ("correlation", "trail_x", "trail_y")
_UNITS = dict.fromkeys(("x", "y", "sigma_x", "sigma_y", "width"), "pix")
_UNITS |= dict.fromkeys(("trail_x", "trail_y", "sigma_along", "sigma_across"), "pix")
_UNITS |= dict.fromkeys(("flux", "sigma_flux", "background"), "adu")


class CalibrationFrames:
    """A camera's dark and flat, and the pixels to ignore: those that are not 0 in any of `masks`."""

    def __init__(
        self, dark: Path | None = None, flat: Path | None = None, masks: tuple[Path | None, ...] = ()
    ) -> None:
        self._dark, self._flat, self._masks = dark, flat, [path for path in masks if path]
        self._pixels = {path: read_image(path).pixels for path in (dark, flat, *masks) if path}

    def arguments(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """As `find_sources` takes them, for an image of this shape."""
        for path, pixels in self._pixels.items():
            if pixels.shape != shape:
                sizes = (f"{width} x {height}" for height, width in (pixels.shape, shape))
                raise InputError("{}: size: {} pixels, but the image has {}".format(path, *sizes))
        masks = [self._pixels[path] != 0 for path in self._masks]
        return {
            "dark": self._pixels[self._dark] if self._dark else None,
            "flat": self._pixels[self._flat] if self._flat else None,
            "mask": np.any(masks, axis=0) if masks else None,
        }


@dataclass(frozen=True)
class Finder:
    """What the user knows of a camera. A gain or saturation level given here outranks a header's."""

    calibration: CalibrationFrames
    centroider: str = "fit"
    threshold: float | None = None
    psf_sigma: float | None = None
    gain: float | None = None
    saturation: float | None = None

    def __call__(self, image: Image, model: ImageModel | None = None) -> Sources:
        return find_sources(
            image.pixels,
            psf_sigma=self.psf_sigma,
            gain=image.gain if self.gain is None else self.gain,
            saturation=image.saturation if self.saturation is None else self.saturation,
            threshold=self.threshold,
            centroider=self.centroider,
            model=model,
            **self.calibration.arguments(image.pixels.shape),
        )


@dataclass(frozen=True, eq=False)
class Measured:
    """A frame's sources, or else the reason why there are none, which names the frame."""

    frame: SequenceFrame
    sources: Sources | None = None
    error: str = ""


def measure_frames(frames: ImageSequence, find: Finder, reuse: bool) -> Iterator[Measured]:
    """Each frame in turn. With `reuse`, the last frame's model serves for as long as it fits."""
    model = None
    for frame in frames:
        if frame.image is None:
            yield Measured(frame, error=str(frame.error))
            continue
        try:
            sources = find(frame.image, model)
        except InputError as error:
            yield Measured(frame, error=f"{frame.name}: {error}")
            continue
        if reuse and sources.model.psf_stars:
            model = sources.model
        yield Measured(frame, sources)


def describe(sources: Sources) -> dict[str, Any]:
    """The counts of sources and of each flag, and what was learnt about the image."""
    model = sources.model
    return {
        "sources": len(sources),
        "clean": int(sources.clean.sum()),
        "flagged": {
            name.lower(): int(np.count_nonzero(sources.flags & flag))
            for name, flag in Flag.__members__.items()
        },
        "background_adu": model.background,
        "noise_adu": model.noise,
        "gain_e_per_adu": float(model.gain),
        "psf_fwhm_px": model.psf.fwhm,
        "psf_stars": model.psf_stars,
        "psf_fits": bool(model.fits),
        "longest_trail_px": model.psf.longest_trail,
        "shared_error_px": model.shared_error,
    }


def source_columns(sources: Sources) -> Columns:
    """The table of one image."""
    columns = sources.columns()
    along, across = sources.trail_sigmas.T
    chosen = {name: columns[name] for name in _COLUMNS + _TRAIL_COLUMNS}
    return chosen | {"sigma_along": along, "sigma_across": across}


def frame_columns(frame: SequenceFrame, sources: Sources) -> Columns:
    """The table of one image among many, with its file and its place in that file."""
    names = np.full(len(sources), str(frame.path), object)
    return source_columns(sources) | {"image": names, "plane": np.full(len(sources), frame.index)}


def write_sources(path: Path, tables: list[Columns], facts: dict[str, Any]) -> None:
    """Write tables as one CSV, or as one ECSV with units and the facts, by the file's suffix."""
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    if "image" in columns:
        columns["image"] = columns["image"].astype(str)
    write_table(path, columns, units=_UNITS, kind=FORMAT, version=VERSION, meta=facts)
