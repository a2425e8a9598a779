"""Conversions to GCRF, by the IAU 2006/2000A models."""

import math
import re

import erfa
import numpy as np
from scipy.interpolate import make_interp_spline

from ccns_nav.constants import DAY_S, EARTH_ROTATION_RATE
from ccns_nav.dynamics.engine import engine, note_data_limits, utc_mjd
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError
from ccns_nav.geometry import apply

FRAMES = ("GCRF", "EME2000", "ECLIPJ2000", "MOD", "TOD", "TEME", "CIRS", "TIRS", "ITRF")
EARTH_FIXED_FRAMES = ("TIRS", "ITRF")
FRAMES_OF_DATE = ("MOD", "TOD", "TEME", "CIRS")

_OTHER_NAMES = {
    "GCRF": r"[GI]CR[FS]\d?",
    "EME2000": r"(MEAN|EME)?J2000|J2K|EME2K|EME00",
    "MOD": r"MODEARTH|MOE(EARTH)?|MEANOF(DATE|EPOCH)",
    "TOD": r"TODEARTH|TOE(EARTH)?|TETE|TRUEOF(DATE|EPOCH)",
    "TEME": r"TEMEOF(DATE|EPOCH)",
    "TIRS": r"TIRF|PEF|GTOD|TDR|GRC|EFG",
    "ITRF": r"(ITRF?|IG[SBC]|IER|SLRF?|DPOD|GTRF|WGS|PZ|CGCS)\d.*|ITR[FS]|IGS|GTRF|ECE?F|CTS|(EARTH)?FIXED",
}
_OBLIQUITY_J2000 = 84381.448 * erfa.DAS2R  # of IAU 1976, which defines ECLIPJ2000
_SLOW_STEP_S = 3600.0  # nutation and Earth orientation are evaluated this often and interpolated


def frame_named(label: str, has_epoch: bool = False) -> str:
    """Which of `FRAMES` a file means by a label. Raises `NavError` if it is none, or lacks its epoch."""
    if needs_frame_epoch(label) and not has_epoch:
        raise NavError(f"{label.strip()[:40]} names the axes of some date, and the file gives none")
    plain = _plain(label)
    for frame in FRAMES:
        if plain == frame or re.fullmatch(_OTHER_NAMES.get(frame, frame), plain):
            return frame
    raise NavError(f"{label.strip()[:40]} is not one of {', '.join(FRAMES)}")


def needs_frame_epoch(label: str) -> bool:
    """Whether a label, such as TOE or MeanOfEpoch, names axes that are frozen at some date."""
    return _plain(label).startswith(("MOE", "TOE")) or _plain(label).endswith("OFEPOCH")


def gcrf_from(frame: str, epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """Rotations (n, 3, 3) from one of `FRAMES` to GCRF, at seconds after the epoch."""
    if frame in EARTH_FIXED_FRAMES:
        return _earth_rotation(frame, epoch, times)[0]
    if frame in FRAMES_OF_DATE:
        grid = _slow_grid(times)
        return make_interp_spline(grid, _of_date_from_gcrf(frame, epoch, grid), k=3)(times).mT
    bias = erfa.bp06(erfa.DJ00, 0.0)[0]
    from_gcrf = {"GCRF": np.eye(3), "EME2000": bias, "ECLIPJ2000": erfa.rx(_OBLIQUITY_J2000, bias)}[frame]
    return np.broadcast_to(from_gcrf.T, (len(times), 3, 3))


def to_gcrf(
    frame: str, epoch: Epoch, times: np.ndarray, states: np.ndarray, frame_epoch: Epoch | None = None
) -> np.ndarray:
    """States (n, 6) in one of `FRAMES` as GCRF states. A missing (NaN) velocity stays missing.

    `frame_epoch` freezes one of `FRAMES_OF_DATE` at that date. The other frames' definitions leave it no say.
    """
    spin = np.zeros(3)
    if frame in EARTH_FIXED_FRAMES:
        rotation, spin = _earth_rotation(frame, epoch, times)
    elif frame in FRAMES_OF_DATE and frame_epoch is not None:
        rotation = gcrf_from(frame, frame_epoch, np.zeros(1))
    else:
        rotation = gcrf_from(frame, epoch, times)
    position = apply(rotation, states[:, :3])
    return np.hstack([position, apply(rotation, states[:, 3:]) + np.cross(spin, position)])


def _plain(label: str) -> str:
    return re.sub(r"[\s_-]", "", label.upper())


def _of_date_from_gcrf(frame: str, epoch: Epoch, times: np.ndarray) -> np.ndarray:
    date = epoch.julian_date(times)
    if frame == "MOD":
        return erfa.pmat06(*date)
    if frame == "TOD":
        return erfa.pnm06a(*date)
    if frame == "CIRS":
        return erfa.c2i06a(*date)
    # TEME turns with the Earth by the sidereal time of 1982, and CIRS by the Earth rotation angle. The two
    # part so slowly that UTC serves for UT1.
    universal = epoch.julian_date(times - epoch.tai_minus_utc, "TAI")
    return erfa.rz(erfa.era00(*universal) - erfa.gmst82(*universal), erfa.c2i06a(*date))


def _slow_grid(times: np.ndarray) -> np.ndarray:
    """The whole hours around the times, however far apart those lie."""
    hours = np.unique(np.floor(np.asarray(times) / _SLOW_STEP_S))
    return np.unique(hours[:, None] + np.arange(-1, 3)) * _SLOW_STEP_S


def _earth_rotation(frame: str, epoch: Epoch, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rotations from an Earth-fixed frame to GCRF, and the Earth's angular velocity in GCRF."""
    note_data_limits(epoch + times.min(), epoch + times.max())
    grid = _slow_grid(times)
    slow = [_orientation(epoch + time) for time in grid]
    x, y, s, pole_x, pole_y, ut1_minus_tai = make_interp_spline(grid, slow, k=3)(times).T
    intermediate_from_gcrf = erfa.c2ixys(x, y, s)
    day, fraction = epoch.julian_date(times, "TAI")
    angle = erfa.era00(day, fraction + ut1_minus_tai / DAY_S)
    wobble = erfa.pom00(pole_x, pole_y, erfa.sp00(day, fraction)) if frame == "ITRF" else np.eye(3)
    fixed_from_gcrf = erfa.c2tcio(intermediate_from_gcrf, angle, wobble)
    return fixed_from_gcrf.mT, EARTH_ROTATION_RATE * intermediate_from_gcrf[:, 2]


def _orientation(epoch: Epoch) -> list[float]:
    """The celestial pole X, Y and s, polar motion, and UT1 − TAI, which has no leaps."""
    day = math.floor(utc_mjd(epoch))
    weight = utc_mjd(epoch) - day
    values = np.zeros(5)
    for mjd, share in ((day, 1 - weight), (day + 1, weight)):
        pole_x, pole_y, ut1_lead, dx, dy, _ = engine().get_global_eop(float(mjd))
        leaps = (epoch + (mjd + 0.5 - day - weight) * DAY_S).tai_minus_utc
        values += share * np.array([dx, dy, pole_x, pole_y, ut1_lead - leaps])
    x, y, s = erfa.xys06a(*epoch.julian_date(0.0))
    return [x + values[0], y + values[1], s, *values[2:]]


def ut1_minus_utc(epoch: Epoch) -> float:
    """In seconds, from the Earth orientation data."""
    note_data_limits(epoch, epoch)
    return _orientation(epoch)[-1] + epoch.tai_minus_utc
