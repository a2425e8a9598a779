"""Calibrations to files. All are JSON of one format, told apart by their `method`."""

import hashlib
import io
from dataclasses import asdict
from pathlib import Path
from typing import Any

from astropy.io import fits

from calibration.chessboard import ChessboardCalibration
from calibration.detector.fit import DetectorCalibration
from calibration.stars.bundle import RigCalibration
from calibration.stars.model import PARAMETERS
from ccns_core.files import write_bytes, write_document
from ccns_imaging.sky import ARCSEC

FORMAT, VERSION = "ccns-calibration", 1
_MAP_UNITS = {"bias": "adu", "dark": "adu/s"}


def write_rig_calibration(
    path: Path, calibration: RigCalibration, *, sensor: int | None = None, mirrored: bool = False
) -> None:
    """Store a star calibration with its uncertainties.

    `sensor` is a single camera's place in a rig; None lets it stand for every sensor. If `mirrored`, the
    camera describes its images with their columns reversed.
    """
    undetermined = calibration.undetermined
    quality = [
        {
            "calibrated": bool(calibration.calibrated[index]),
            "stars": int(calibration.star_counts[index]),
            "excess_px": float(calibration.excess_px[index]),
            "direction_sigma_arcsec": float(calibration.direction_sigma[index] / ARCSEC),
            "pointing_sigma_arcsec": (calibration.pointing_sigma[index] / ARCSEC).tolist(),
            "undetermined": undetermined[index],
            "sigmas": dict(zip(PARAMETERS, calibration.sigmas[index].tolist(), strict=True)),
            "covariance": covariance.tolist(),
        }
        for index, covariance in enumerate(calibration.own_covariances)
    ]
    content = {"mirrored": mirrored, "rms_px": calibration.rms_px, "rig": calibration.rig.to_dict()}
    _write(path, "stars", sensor, {**content, "quality": quality})


def write_chessboard_calibration(
    path: Path, calibration: ChessboardCalibration, *, sensor: int | None = None
) -> None:
    """Store a chessboard calibration. `sensor` is as for `write_rig_calibration`."""
    content = {
        "rms_px": calibration.rms_px,
        "camera": asdict(calibration.camera),
        "sigmas": calibration.sigmas,
        "undetermined": calibration.undetermined,
        "view_rms_px": dict(zip(calibration.views, calibration.view_rms_px.tolist(), strict=True)),
    }
    _write(path, "chessboard", sensor, content)


def maps_path(path: Path) -> Path:
    """Where a detector calibration keeps its per-pixel maps."""
    return path.with_suffix(".maps.fits")


def write_detector_calibration(path: Path, calibration: DetectorCalibration, *, sensor: int = 0) -> None:
    """Store the calibration of one sensor's detector. Its maps go beside it, tied to it by their checksum."""
    checksum = None
    if calibration.maps:
        units = fits.HDUList([fits.PrimaryHDU()])
        for name, values in calibration.maps.items():
            units.append(fits.ImageHDU(values, name=name))
            if name in _MAP_UNITS:
                units[-1].header["BUNIT"] = _MAP_UNITS[name]
        buffer = io.BytesIO()
        units.writeto(buffer)
        write_bytes(maps_path(path), buffer.getvalue())
        checksum = hashlib.sha256(buffer.getvalue()).hexdigest()
    content = {
        "width": calibration.shape[1],
        "height": calibration.shape[0],
        "values": {name: asdict(estimate) for name, estimate in calibration.values.items()},
        "bad_pixels": calibration.bad_pixels,
        "undetermined": calibration.undetermined,
        "map_noise": calibration.map_noise,
        "maps_sha256": checksum,
    }
    _write(path, "detector", sensor, content)


def _write(path: Path, method: str, sensor: int | None, content: dict[str, Any]) -> None:
    write_document(path, FORMAT, VERSION, {"method": method, "sensor": sensor, **content})
