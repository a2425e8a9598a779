"""What is drawn on and from, and the steps that stars and moving sources share: locating and logging."""

import math
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper
from ccns_imaging.camera.optics.psf_table import PixelBox
from ccns_imaging.camera.projection import project_point, pupil_share
from ccns_imaging.render.drawing.imager import Imager, step_start
from ccns_imaging.render.poses import Poses
from ccns_imaging.render.timeline import Knots
from ccns_imaging.sky.vectors import Matrix, Vector, matrix_at, rotate
from ccns_imaging.vector import ZERO, Singles

SOURCE, ELECTRONS, SUM_X, SUM_Y, SECONDS, TIMED_X, TIMED_Y = range(7)
FIRST_X, FIRST_Y, LAST_X, LAST_Y, SOURCE_E, SPOT_COLUMNS = range(7, 13)
"""Columns of a `SpotLog`. The sums are of electrons × x and y, and the timed ones of seconds × x and
y. `SOURCE_E`, the whole source's electrons, sets how far the light is drawn; it is 0 if no pixel is lit."""
WEIGHTED, TIMED = slice(ELECTRONS, SUM_Y + 1), slice(SECONDS, TIMED_Y + 1)
FIRST, LAST = slice(FIRST_X, FIRST_Y + 1), slice(LAST_X, LAST_Y + 1)
UNBLURRED = -1.0
"""`SOURCE_E` of charge that the lens does not spread."""
SpotLog = tuple[Floats, Ints]
"""Rows of spots, and (1,) how many are in use: one more than there are, if they did not suffice."""


class Canvas(NamedTuple):
    """The pixels that are being drawn, what they are drawn from, and scratch space."""

    pixels: Singles  # (windows, frames, height, width), flattened, with LANES values to spare at each end
    imager: Imager
    poses: Poses
    knots: Knots
    attitudes: Floats  # (n, 9) scratch space for the mean attitudes of the steps of a trail
    log: SpotLog | None  # of what is drawn, for the labels; if None, numba compiles no code for it


class WindowExposure(NamedTuple):
    """One window in one frame: its pixels, its index into `Poses`, and the centre row's mean attitude."""

    box: PixelBox
    sensor: int
    pose: int
    sensor_from_inertial: Matrix


@helper(inline=True)
def locate(imager: Imager, sensor: int, body_from_inertial: Matrix, direction: Vector) -> Vector:
    """A direction's pixel (x, y), and its `pupil_share`."""
    u, v, cosine = rotate(matrix_at(imager.mountings, sensor), rotate(body_from_inertial, direction))
    x, y = project_point(imager.lenses[sensor], u, v, cosine)
    return x, y, pupil_share(imager.lenses[sensor], cosine)


@helper(inline=True)
def log_spot(
    log: SpotLog | None, source: int, spot: Vector, seconds: float, source_e: float, width: float
) -> None:
    """A source's spots within one PSF width of each other share a row, as do those that light no pixel."""
    if log is None:
        return
    (x, y, electrons), (spots, logged), is_seen = spot, log, source_e > 0
    if math.isnan(x) or electrons <= 0 or logged[0] > len(spots):
        return
    row = spots[max(logged[0] - 1, 0)]
    joins = logged[0] > 0 and row[SOURCE] == source and (row[SOURCE_E] > 0) == is_seen
    if not joins or (is_seen and math.hypot(x - row[FIRST_X], y - row[FIRST_Y]) > width):
        logged[0] += 1
        if logged[0] > len(spots):
            return
        row = spots[logged[0] - 1]
        row[:] = 0
        row[SOURCE], row[FIRST_X], row[FIRST_Y] = source, x, y
    row[ELECTRONS] += electrons
    row[SUM_X] += electrons * x
    row[SUM_Y] += electrons * y
    row[SECONDS] += seconds
    row[TIMED_X] += seconds * x
    row[TIMED_Y] += seconds * y
    row[LAST_X], row[LAST_Y] = x, y
    row[SOURCE_E] = max(row[SOURCE_E], source_e)


@helper(inline=True)
def log_ends(log: SpotLog | None, before: Vector, spot: Vector, step: int, steps: int, shift: float) -> None:
    """After a path's second and last spots, move its logged ends out to where the path itself ends."""
    if log is None:
        return
    spots, logged = log
    if not (step == 1 or 1 < step == steps - 1) or logged[0] > len(spots) or math.isnan(before[0] + spot[0]):
        return
    first, second = step_start(ZERO, shift) + 0.5, step_start(ZERO + 1, shift) + 0.5
    overhang = first / (second - first)
    dx, dy = overhang * (spot[0] - before[0]), overhang * (spot[1] - before[1])
    for row in spots[max(logged[0] - 2, 0) : logged[0]]:
        if step == 1 and row[FIRST_X] == before[0] and row[FIRST_Y] == before[1]:
            row[FIRST_X], row[FIRST_Y] = before[0] - dx, before[1] - dy
        if step == steps - 1 and row[LAST_X] == spot[0] and row[LAST_Y] == spot[1]:
            row[LAST_X], row[LAST_Y] = spot[0] + dx, spot[1] + dy


def hit_spots(points: Floats, first_source: int) -> Floats:
    """The rows of `cosmic_rays.hit_points` as spots, with the tracks numbered from `first_source`."""
    spots = np.empty((len(points), SPOT_COLUMNS))
    track, places, electrons = points[:, 0], points[:, 1:3], points[:, 3]
    spots[:, SOURCE], spots[:, ELECTRONS], spots[:, SOURCE_E] = first_source + track, electrons, UNBLURRED
    spots[:, SUM_X : SUM_Y + 1] = places * electrons[:, None]
    spots[:, TIMED] = spots[:, WEIGHTED]  # its charge is even along the track
    spots[:, FIRST] = spots[:, LAST] = places
    return spots[electrons > 0]
