"""Calibration files put to use: on a receiver's rig, on its frames, or as a rig to simulate."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from calibration.detector.correction import CorrectedFrames
from calibration.detector.fit import DetectorCalibration
from calibration.documents import FORMAT, VERSION, maps_path
from calibration.opencv_files import read_opencv_camera
from calibration.stars.model import single_camera_rig
from ccns_core.arrays import Floats
from ccns_core.files import MAX_DOCUMENT_BYTES, fields_of, read_document
from ccns_core.text import read_text
from ccns_imaging.camera import RIG_FORMAT, RIG_VERSION, Camera, Readout, Rig
from ccns_imaging.errors import ImagingError
from ccns_imaging.io import FrameSource
from ccns_imaging.sky import ARCSEC

_METHODS = ("stars", "chessboard", "detector")
_READOUT_VALUES = ("gain_e_per_adu", "bias_adu", "read_noise_e")


def apply_calibration(path: str | Path, rig: Rig) -> Rig:
    """Update a rig with what a calibration file measured.

    - A rig file replaces all of it.
    - A star calibration of several sensors replaces their lenses, mountings and PSF widths.
    - One camera, from stars, a chessboard or OpenCV, replaces the lens of the sensor that the file names, or
      else of every sensor. The mountings stay.
    - A detector calibration replaces the gain, bias and read noise. Its maps are no part of a rig.

    Parameters
    ----------
    path : one of those files.
    rig : the sensors as they were believed to be.

    Returns
    -------
    Rig : a copy, with the measured values.

    Raises
    ------
    ImagingError : if the file is none of these, or is for another number or size of sensors.
    """
    with _opened(path) as document:
        if document["method"] == "detector":
            _targets(document.get("sensor"), rig, document["width"], document["height"])
            values = document["values"]
            measured = {name: values[name]["value"] for name in _READOUT_VALUES if name in values}
            return replace(rig, readout=replace(rig.readout, **measured))
        if document.get("mirrored"):
            raise ValueError("mirrored: the images were mirrored; reverse their columns and calibrate again")
        found = _rig_of(document)
        if len(found.sensors) == 1 and document["method"] != "rig":
            (only,), sensors = found.sensors, list(rig.sensors)
            for index in _targets(document.get("sensor"), rig, only.camera.width, only.camera.height):
                sensors[index] = replace(sensors[index], camera=only.camera)
                if document["method"] == "stars":
                    sensors[index] = replace(sensors[index], psf_sigma_px=only.psf_sigma_px)
            return replace(rig, sensors=tuple(sensors))
        if len(found.sensors) != len(rig.sensors):
            raise ValueError(f"sensors: the file has {len(found.sensors)}, and the rig {len(rig.sensors)}")
        for index, sensor in enumerate(found.sensors):
            _targets(index, rig, sensor.camera.width, sensor.camera.height)
        return found if document["method"] == "rig" else replace(found, readout=rig.readout)


def read_direction_sigmas(path: str | Path, rig: Rig) -> Floats:
    """(sensors,) the error that a rig's star calibration leaves in a direction, in radians on each axis.

    Any other file says nothing of the mountings, and gives zeros.
    """
    count = len(rig.sensors)
    with _opened(path) as document:
        if document["method"] != "stars" or len(document["rig"]["sensors"]) != count:
            return np.zeros(count)
        sigmas = np.array([sensor["direction_sigma_arcsec"] for sensor in document["quality"]], float)
        if sigmas.shape != (count,) or not np.all(np.isfinite(sigmas) & (sigmas >= 0)):
            raise ValueError("direction_sigma_arcsec: each sensor needs a finite one of 0 or more")
        return sigmas * ARCSEC


def correct_frames(path: str | Path, source: FrameSource, rig: Rig) -> FrameSource:
    """The frames with a detector calibration's maps taken out; any other file leaves them as they are.

    A map that holds more noise than pattern would add noise, so only its mean is taken out.
    """
    with _opened(path) as document:
        if document["method"] != "detector" or document["maps_sha256"] is None:
            return source
        readout = apply_calibration(path, rig).readout
        maps = _read_maps(maps_path(Path(path)), document)
        for name in DetectorCalibration(maps=maps, map_noise=document["map_noise"]).noisy_maps:
            maps[name] = np.full_like(maps[name], np.nanmean(maps[name]))
        return CorrectedFrames(source, document["sensor"], maps, readout)


def read_calibrated_rig(path: str | Path, readout: Readout | None = None, psf_sigma_px: float = 0.6) -> Rig:
    """Build a rig from a calibration file alone.

    Parameters
    ----------
    path : a rig file, a star or chessboard calibration, or an OpenCV camera file.
    readout : for all but a rig file, which has its own.
    psf_sigma_px : the width of the PSF, for a file in which no stars have measured it.

    Returns
    -------
    Rig : the sensors in the file. A chessboard or OpenCV camera gives one.
    """
    with _opened(path) as document:
        rig = _rig_of(document)
    if document["method"] == "rig":
        return rig
    if document["method"] == "stars":
        return Rig(rig.sensors, readout or rig.readout)
    return Rig((replace(rig.sensors[0], psf_sigma_px=psf_sigma_px),), readout or rig.readout)


@contextmanager
def _opened(path: str | Path) -> Iterator[dict[str, Any]]:
    """Any of the files as a document with a `method`. An error in its use names the file."""
    text = read_text(path := Path(path), MAX_DOCUMENT_BYTES, error_type=ImagingError)
    with fields_of(path, ImagingError):
        if not (text.lstrip().startswith("{") and '"format"' in text):
            yield {"method": "opencv", "camera": asdict(read_opencv_camera(path))}
        elif f'"{RIG_FORMAT}"' in text and f'"{FORMAT}"' not in text:
            yield {"method": "rig", "rig": read_document(path, RIG_FORMAT, RIG_VERSION)}
        elif (document := read_document(path, FORMAT, VERSION)).get("method") in _METHODS:
            yield document
        else:
            raise ValueError(f"method: {document.get('method')!r} is not stars, chessboard or detector")


def _rig_of(document: dict[str, Any]) -> Rig:
    if document["method"] == "detector":
        raise ValueError("method: a detector calibration holds no camera")
    is_rig = document["method"] in ("rig", "stars")
    return Rig.from_dict(document["rig"]) if is_rig else single_camera_rig(Camera(**document["camera"]))


def _targets(named: Any, rig: Rig, width: int, height: int) -> list[int]:
    """The sensor that is named, or else all, once they are known to have this size."""
    everyone = range(len(rig.sensors))
    if named is not None and (type(named) is not int or named not in everyone):
        raise ValueError(f"sensor: {named!r} is not one of the rig's sensors, 0 to {len(everyone) - 1}")
    targets = list(everyone) if named is None else [named]
    for index in targets:
        camera = rig.sensors[index].camera
        if (camera.width, camera.height) != (width, height):
            raise ValueError(
                f"width, height: the file is for {width}x{height} px, "
                f"but sensor {index} has {camera.width}x{camera.height}"
            )
    return targets


def _read_maps(path: Path, document: dict[str, Any]) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file:
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise ValueError(f"maps: {path}: {error.strerror}; it must stay beside the calibration") from None
    if checksum != document["maps_sha256"]:
        raise ValueError(f"maps_sha256: {path} is not the file that was written with this calibration")
    with fits.open(path) as units:
        if any(unit.shape != (document["height"], document["width"]) for unit in units[1:]):
            raise ValueError(f"width, height: differ from those of the maps in {path}")
        return {unit.name.lower(): np.array(unit.data) for unit in units[1:]}
