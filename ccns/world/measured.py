"""What a user measured of a real camera: its PSF, and maps of its pixels."""

from collections.abc import Hashable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ccns.scenario import Scenario
from ccns.world.sky import file_version
from ccns_core.errors import InputError, error_context
from ccns_core.tables import read_table
from ccns_imaging.camera import PixelMaps, PsfGrid, Rig, Sampled
from ccns_imaging.errors import ImagingError
from ccns_imaging.io import Image, count_planes, read_image

_CALIBRATION_MAPS = ("BIAS", "DARK", "FLAT")
_TABLE_SUFFIXES = (".csv", ".ecsv", ".tsv", ".txt")
_LARGEST_RESPONSE = 1e6  # times the median; such a pixel is saturated anyway


class _MapSettings(NamedTuple):
    """The part of [detector] that decides its maps, so that drawing another setting reads no file again."""

    flat_file: str
    dark_file: str
    hot_pixel_file: str
    gain_e_per_adu: float
    bias_adu: float
    hot_pixel_e_per_s: float


def measured_psf(scenario: Scenario) -> PsfGrid:
    """The images in `optics.psf_file`; a grid of one unless `optics.psf_grid` says otherwise."""
    return _read_psf(*file_version(scenario.optics.psf_file), *scenario.optics.psf_grid)


def pixel_maps(scenario: Scenario, rig: Rig) -> PixelMaps:
    """The maps that the scenario names, with the hot pixels added to the dark current."""
    detector = _MapSettings(*(getattr(scenario.detector, name) for name in _MapSettings._fields))
    if not any(names := (detector.flat_file, detector.dark_file, detector.hot_pixel_file)):
        return PixelMaps()
    width, height = rig.sizes[0].tolist()
    if (rig.sizes != (width, height)).any():
        raise InputError("detector: maps need sensors of one size, since all sensors share them")
    return _read_maps(detector, (height, width), tuple(map(file_version, filter(None, names))))


@lru_cache(maxsize=4)
def _read_psf(path: Path, _modified: int, columns: int, rows: int) -> PsfGrid:
    images = [read_image(path).pixels]
    if (planes := count_planes(path, None)) != columns * rows:
        raise InputError(f"{path}: holds {planes} images, where optics.psf_grid has {columns} x {rows}")
    images += [read_image(path, plane=plane).pixels for plane in range(1, planes)]
    with error_context(f"{path}: optics.psf_file"):
        if len({image.shape for image in images}) > 1:
            raise InputError("its images differ in size")
        return PsfGrid(tuple(map(Sampled.of, images)), columns)


@lru_cache(maxsize=2)
def _read_maps(detector: _MapSettings, shape: tuple[int, int], _versions: Hashable) -> PixelMaps:
    flat = dark = None
    if detector.flat_file:
        flat = _filled(_read_map(detector.flat_file, "FLAT", shape))
        if not (typical := np.median(flat)) > 0:
            raise InputError(f"{detector.flat_file}: detector.flat_file: most of its pixels have no response")
        flat = (flat / typical).clip(0, _LARGEST_RESPONSE).astype(np.float32)
    if detector.dark_file:
        dark = _dark_e_per_s(_read_map(detector.dark_file, "DARK", shape), detector)
    if detector.hot_pixel_file:
        dark = _hot_e_per_s(detector, shape) + (0 if dark is None else dark)
    return PixelMaps(flat, None if dark is None else dark.clip(0, 1e12).astype(np.float32))


def _read_map(name: str, extension: str, shape: tuple[int, int]) -> Image:
    """The extension that `ccns calibrate detector` would have written, or else the first image."""
    image = read_image(name)
    with suppress(ImagingError):
        image = read_image(name, hdu=extension)
    if (found := image.header.get("EXTNAME")) in set(_CALIBRATION_MAPS) - {extension}:
        raise InputError(f"{name}: has no {extension} map; its first image is {found}")
    if image.pixels.shape != shape:
        (height, width), (rows, columns) = image.pixels.shape, shape
        raise InputError(f"{name}: is {width} x {height} px, but the sensor has {columns} x {rows}")
    if not np.isfinite(image.pixels).any():
        raise InputError(f"{name}: holds no finite value")
    return image


def _filled(image: Image) -> np.ndarray:
    """A pixel that could not be measured is taken to be a typical one."""
    pixels = image.pixels.astype(float)
    known = np.isfinite(pixels)
    return np.where(known, pixels, np.median(pixels[known]))


def _dark_e_per_s(image: Image, detector: _MapSettings) -> np.ndarray:
    """From a rate in the unit that the header states, or from a dark frame, which has its bias still in."""
    header = image.header
    unit = str(header.get("BUNIT", "")).lower().replace(" ", "")
    gain = 1.0 if unit.startswith("e") else detector.gain_e_per_adu
    if unit.endswith(("/s", "s-1", "/sec")):
        return _filled(image) * gain
    exposure_s = header.get("EXPTIME", header.get("EXPOSURE"))
    if not (isinstance(exposure_s, int | float) and exposure_s > 0):
        raise InputError(
            f"{detector.dark_file}: detector.dark_file: its header needs EXPTIME, for a dark frame, "
            "or a BUNIT of adu/s or electron/s"
        )
    return (_filled(image) - (0 if unit.startswith("e") else detector.bias_adu)) * gain / exposure_s


def _hot_e_per_s(detector: _MapSettings, shape: tuple[int, int]) -> np.ndarray:
    path = Path(detector.hot_pixel_file)
    if path.suffix.lower() not in _TABLE_SUFFIXES:
        is_hot = np.nan_to_num(_read_map(str(path), "HOT", shape).pixels) != 0
        if is_hot.mean() > 0.5:
            raise InputError(
                f"{path}: detector.hot_pixel_file: marks most pixels as hot; good ones must be 0"
            )
        return is_hot * detector.hot_pixel_e_per_s
    table = read_table(
        path, {"x": int, "y": int}, {"e_per_s": float}, aliases={"x": ["column"], "y": ["row"]}
    )
    x, y, (rows, columns) = table["x"], table["y"], shape
    rates = table.get("e_per_s", detector.hot_pixel_e_per_s)
    with error_context(path):
        table.require((x >= 0) & (x < columns) & (y >= 0) & (y < rows), "x, y: not a pixel of the sensor")
        table.require((rates >= 0) & np.isfinite(rates), "e_per_s: not a dark current")
    hot = np.zeros(shape)
    hot[y, x] = rates
    return hot
