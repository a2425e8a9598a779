"""Stars as a survey lists them, and how they look at a date through a band."""

import erfa
import numpy as np

from ccns_core.arrays import Floats
from ccns_imaging.sky.catalog import ARCSEC, StarCatalog, direction_of, east_and_north
from ccns_imaging.sky.photometry import Band

MAS = ARCSEC / 1000
UNKNOWN_MOTION_MAS_PER_YEAR = 30.0
"""The RMS proper motion, on each axis, of a star near magnitude 9 that is too slow to be a known fast one."""

STAR = np.dtype(
    [
        ("id", "<i8"),
        ("ra", "<f8"),  # radians, ICRS, from the barycentre
        ("dec", "<f8"),
        ("year", "<f4"),  # the Julian year of that position
        ("pm_ra", "<f4"),  # mas a year, on the sky
        ("pm_dec", "<f4"),
        ("pm_sigma", "<f4"),
        ("parallax", "<f4"),  # mas
        ("g", "<f4"),
        ("colour", "<f4"),  # BP - RP, or NaN
    ]
)


def barycentric_directions(stars: np.ndarray, year: float) -> Floats:
    """Unit vectors (n, 3) of STAR records, moved by their proper motions to a Julian year."""
    return _directions(stars, year, np.zeros(3))


def catalog_at(stars: np.ndarray, year: float, band: Band | None) -> StarCatalog:
    """STAR records as seen from the Earth in a Julian year, through a band or else in G."""
    magnitudes = stars["g"] + (band.offsets(stars["colour"]) if band else np.zeros(1))
    order = np.argsort(magnitudes, kind="stable")
    stars = stars.take(order)
    # The bare function does not warn outside 1900 to 2100, where it is still good enough for parallax.
    _, earth, _ = erfa.ufunc.epv00(*erfa.epj2jd(year))
    return StarCatalog(
        stars["id"].copy(),
        _directions(stars, year, earth["p"]),
        magnitudes[order],
        stars["pm_sigma"] * np.abs(year - stars["year"].astype(float)) * MAS,
        _has_motion(stars),
        stars["colour"].astype(float),
    )


def _has_motion(stars: np.ndarray) -> np.ndarray:
    return (stars["pm_ra"] != 0) | (stars["pm_dec"] != 0)


def _directions(stars: np.ndarray, year: float, observer_au: Floats) -> Floats:
    """Each star moves in a straight line, square to the line of sight, since no radial velocity is known."""
    directions = direction_of(stars["ra"], stars["dec"])
    rows = np.flatnonzero(_has_motion(stars) | (stars["parallax"] > 0))
    moving, start = stars.take(rows), directions[rows]
    east, north = east_and_north(start).transpose(1, 0, 2)
    motion = east * moving["pm_ra"][:, None] + north * moving["pm_dec"][:, None]
    years = year - moving["year"].astype(float)
    moved = start + (motion * years[:, None] - np.outer(moving["parallax"], observer_au)) * MAS
    directions[rows] = moved / np.linalg.norm(moved, axis=1, keepdims=True)
    return directions
