"""Conversions to GCRF, by the IAU 2006/2000A models."""

import math

import erfa
import numpy as np
from scipy.interpolate import make_interp_spline

from ccns_nav.constants import DAY_S, EARTH_ROTATION_RATE
from ccns_nav.dynamics.engine import engine, note_data_limits, utc_mjd
from ccns_nav.epoch import Epoch
from ccns_nav.geometry import apply

FRAMES = ("GCRF", "EME2000", "TOD", "ITRF")
_SLOW_STEP_S = 3600.0  # nutation and Earth orientation are evaluated this often and interpolated


def gcrf_from(frame: str, epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """Rotations (n, 3, 3) from one of `FRAMES` to GCRF, at seconds after the epoch."""
    if frame == "ITRF":
        return _earth_rotation(epoch, times)[0]
    if frame == "TOD":
        grid = _slow_grid(times)
        return make_interp_spline(grid, erfa.pnm06a(*epoch.julian_date(grid)), k=3)(times).mT
    bias = {"GCRF": np.eye(3), "EME2000": erfa.bp06(erfa.DJ00, 0.0)[0].T}[frame]
    return np.broadcast_to(bias, (len(times), 3, 3))


def to_gcrf(frame: str, epoch: Epoch, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """States (n, 6) in one of `FRAMES` as GCRF states. A missing (NaN) velocity stays missing."""
    if frame == "ITRF":
        rotation, spin = _earth_rotation(epoch, times)
    else:
        rotation, spin = gcrf_from(frame, epoch, times), np.zeros(3)
    position = apply(rotation, states[:, :3])
    return np.hstack([position, apply(rotation, states[:, 3:]) + np.cross(spin, position)])


def _slow_grid(times: np.ndarray) -> np.ndarray:
    """The whole hours around the times, however far apart those lie."""
    hours = np.unique(np.floor(np.asarray(times) / _SLOW_STEP_S))
    return np.unique(hours[:, None] + np.arange(-1, 3)) * _SLOW_STEP_S


def _earth_rotation(epoch: Epoch, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rotations from ITRF to GCRF, and the Earth's angular velocity in GCRF."""
    note_data_limits(epoch + times.min(), epoch + times.max())
    grid = _slow_grid(times)
    slow = [_orientation(epoch + time) for time in grid]
    x, y, s, pole_x, pole_y, ut1_minus_tai = make_interp_spline(grid, slow, k=3)(times).T
    intermediate_from_gcrf = erfa.c2ixys(x, y, s)
    day, fraction = epoch.julian_date(times, "TAI")
    angle = erfa.era00(day, fraction + ut1_minus_tai / DAY_S)
    wobble = erfa.pom00(pole_x, pole_y, erfa.sp00(day, fraction))
    itrf_from_gcrf = erfa.c2tcio(intermediate_from_gcrf, angle, wobble)
    return itrf_from_gcrf.mT, EARTH_ROTATION_RATE * intermediate_from_gcrf[:, 2]


def _orientation(epoch: Epoch) -> list[float]:
    """The celestial pole X, Y and s, polar motion, and UT1 − TAI, which has no leaps."""
    day = math.floor(utc_mjd(epoch))
    weight = utc_mjd(epoch) - day
    values = np.zeros(5)
    for mjd, share in ((day, 1 - weight), (day + 1, weight)):
        pole_x, pole_y, ut1_minus_utc, dx, dy, _ = engine().get_global_eop(float(mjd))
        leaps = (epoch + (mjd + 0.5 - day - weight) * DAY_S).tai_minus_utc
        values += share * np.array([dx, dy, pole_x, pole_y, ut1_minus_utc - leaps])
    x, y, s = erfa.xys06a(*epoch.julian_date(0.0))
    return [x + values[0], y + values[1], s, *values[2:]]
