"""What stars and movers share while they are drawn: finding a spot's place, painting it, and noting it."""

import math
from typing import NamedTuple

from ccns_imaging.arrays import Floats
from ccns_imaging.geometry.camera import project_point
from ccns_imaging.jit import inlined
from ccns_imaging.optics.brush import Brush, Patch, paint, reach_of
from ccns_imaging.render.drawing.imager import Imager, width_at
from ccns_imaging.render.drawing.vectors import Matrix, Vector, matrix_at, rotate
from ccns_imaging.render.poses import Poses, mean_pose
from ccns_imaging.vector import Singles


class Easel(NamedTuple):
    """A flat canvas (windows, frames, height, width), with LANES to spare at each end, and the tools.

    Attributes
    ----------
    pose : (1, 9) scratch space.
    batch : (n, 7) scratch space for stars: direction, x, y, cosine of incidence, index.
    tally : the sum of electrons × (1, x, y) over the spots of the source in hand.
    """

    canvas: Singles
    brush: Brush
    pose: Floats
    batch: Floats
    tally: Floats


class Shot(NamedTuple):
    """One window in frame k of the poses, and its attitude while the centre row is exposed."""

    patch: Patch
    sensor: int
    k: int
    sensor_from_inertial: Matrix


@inlined
def mean_place(
    easel: Easel, shot: Shot, imager: Imager, poses: Poses, direction: Vector, start: float, duration: float
) -> Vector:
    """A direction's mean pixel (x, y) over part of the frame, and the cosine of its incidence."""
    mean_pose(poses, shot.k, start, start + duration, easel.pose[0])
    u, v, cosine = rotate(
        matrix_at(imager.mountings, shot.sensor), rotate(matrix_at(easel.pose, 0), direction)
    )
    x, y = project_point(imager.lenses[shot.sensor], u, v, cosine)
    return x, y, cosine


@inlined
def draw_spot(easel: Easel, patch: Patch, imager: Imager, sensor: int, spot: Vector, whole_e: float) -> None:
    """Paint and tally a spot (x, y, electrons), which is part of a source of `whole_e` electrons."""
    x, y, electrons = spot
    if not math.isnan(x):
        width = width_at(imager, sensor, x, y)
        paint(easel.canvas, patch, easel.brush, spot, width, reach_of(easel.brush, whole_e, width))
        easel.tally[0] += electrons
        easel.tally[1] += electrons * x
        easel.tally[2] += electrons * y


@inlined
def close_tally(tally: Floats, source: int, labels: Floats, count: int) -> int:
    """Move the tally into row `count` of the labels, if they have room, and return the new count."""
    electrons, x, y = tally[0], tally[1], tally[2]
    tally[0] = tally[1] = tally[2] = 0.0
    if count == len(labels) or electrons <= 0:
        return count
    labels[count, 0], labels[count, 1] = source, electrons
    labels[count, 2], labels[count, 3] = x / electrons, y / electrons
    return count + 1
