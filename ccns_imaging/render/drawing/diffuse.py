"""The sky's uneven glow, and the discs of the Sun, the Moon and the Earth.

Both are interpolated across tiles that are fixed to the sensor, so that a window gets what its frame does.
"""

import math
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.camera.projection import unproject_point
from ccns_imaging.render.drawing.imager import Imager
from ccns_imaging.render.poses import Poses
from ccns_imaging.render.timeline import DISC_COLUMNS, DISCS, RADIANCE, RADIUS
from ccns_imaging.sky.glow import glow_at
from ccns_imaging.sky.vectors import Vector, compose, dot, matrix_at, norm, rotate, rotate_back, vector_at
from ccns_imaging.vector import Singles, borrowed

_TILE_PX = 16
_DEEP_TILES = 6  # this far inside a disc, the shading across a tile is all but a plane


class _Disc(NamedTuple):
    """A body in a sensor's axes. `electrons` is a pixel's charge where the Sun is overhead."""

    centre: Vector
    radius: float
    electrons: float
    reflects: bool
    sun: Vector


@kernel
def draw_glow(
    light: Singles, sensors: Ints, corners: Ints, imager: Imager, poses: Poses, glow: Floats
) -> None:
    """Add a map of `sky.glow` to the background (windows, frames, height, width), at the mean attitude."""
    light, imager, poses, glow = borrowed((light, imager, poses, glow))
    for window, frame in np.ndindex(light.shape[:2]):
        image, sensor, (x0, y0) = light[window, frame], int(sensors[window]), corners[window]
        attitude = matrix_at(poses.means, int(poses.firsts[window]) + frame)
        view = glow, imager.lenses[sensor], compose(matrix_at(imager.mountings, sensor), attitude)
        for top in range(y0 - y0 % _TILE_PX, y0 + image.shape[0], _TILE_PX):
            for left in range(x0 - x0 % _TILE_PX, x0 + image.shape[1], _TILE_PX):
                right, bottom = left + _TILE_PX, top + _TILE_PX
                top_left, top_right = _radiance(view, left, top), _radiance(view, right, top)
                low_left, low_right = _radiance(view, left, bottom), _radiance(view, right, bottom)
                for y in range(max(top, y0), min(bottom, y0 + image.shape[0])):
                    down = (y - top) / _TILE_PX
                    start = top_left + down * (low_left - top_left)
                    slope = (top_right + down * (low_right - top_right) - start) / _TILE_PX
                    for x in range(max(left, x0), min(right, x0 + image.shape[1])):
                        image[y - y0, x - x0] += imager.e_per_radiance[sensor] * (start + slope * (x - left))


@helper
def _radiance(view: tuple, x: int, y: int) -> float:
    glow, lens, sensor_from_inertial = view
    return glow_at(glow, rotate_back(sensor_from_inertial, unproject_point(lens, float(x), float(y))))


@kernel
def draw_discs(light: Singles, sensors: Ints, corners: Ints, imager: Imager, poses: Poses) -> None:
    """Lay each disc over the background (windows, frames, height, width), with an edge one pixel soft.

    Discs stand where they are at the frame's middle: neither smear nor the PSF blurs them.
    """
    light, imager, poses = borrowed((light, imager, poses))
    for window, frame in np.ndindex(light.shape[:2]):
        sensor, pose = int(sensors[window]), int(poses.firsts[window]) + frame
        corner = corners[window, 0], corners[window, 1]
        mounting, attitude = matrix_at(imager.mountings, sensor), matrix_at(poses.means, pose)
        sun = rotate(mounting, rotate(attitude, vector_at(poses.middles, pose, DISCS)))
        for column in range(DISCS, poses.middles.shape[1], DISC_COLUMNS):
            centre = rotate(mounting, rotate(attitude, vector_at(poses.middles, pose, column)))
            electrons = poses.middles[pose, column + RADIANCE] * imager.e_per_radiance[sensor]
            disc = _Disc(centre, poses.middles[pose, column + RADIUS], electrons, column > DISCS, sun)
            if disc.radius > 0:
                tile_angle = _TILE_PX * imager.pixel_angles[sensor, 1]
                if disc.reflects and _angle(centre, sun) < disc.radius - tile_angle:
                    disc = _Disc(centre, disc.radius, 0.0, False, sun)  # In its shadow, all of it is dark.
                _draw_disc(light[window, frame], corner, imager.lenses[sensor], tile_angle, disc)


@helper
def _angle(a: Vector, b: Vector) -> float:
    cross = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    return math.atan2(norm(cross), dot(a, b))


@helper
def _draw_disc(image: Singles, corner: tuple[int, int], lens: Floats, tile_angle: float, disc: _Disc) -> None:
    centre, radius, electrons, reflects, _ = disc
    x0, y0 = corner
    for top in range(y0 - y0 % _TILE_PX, y0 + image.shape[0], _TILE_PX):
        for left in range(x0 - x0 % _TILE_PX, x0 + image.shape[1], _TILE_PX):
            middle_x, middle_y = left + _TILE_PX / 2, top + _TILE_PX / 2
            ray = unproject_point(lens, middle_x, middle_y)
            depth = radius - _angle(ray, centre)
            if depth < -tile_angle:
                continue
            rows = range(max(top, y0), min(top + _TILE_PX, y0 + image.shape[0]))
            columns = range(max(left, x0), min(left + _TILE_PX, x0 + image.shape[1]))
            is_covered, is_shaded = depth > tile_angle, reflects and electrons > 0
            if depth > _DEEP_TILES * tile_angle or (is_covered and not is_shaded):
                level, by_x, by_y = 1.0, 0.0, 0.0
                if is_shaded:
                    level = _sunlight(ray, disc)
                    by_x = _sunlight(unproject_point(lens, middle_x + 1, middle_y), disc) - level
                    by_y = _sunlight(unproject_point(lens, middle_x, middle_y + 1), disc) - level
                for y in rows:
                    pixels = image[y - y0, columns.start - x0 : columns.stop - x0]
                    for i in range(len(pixels)):  # A vector loop can turn only 32-bit integers into floats.
                        lit = level + by_x * (np.int32(columns.start + i) - middle_x) + by_y * (y - middle_y)
                        pixels[i] += electrons * max(lit, 0.0) - pixels[i]
                continue
            for y in rows:
                for x in columns:
                    ray = unproject_point(lens, float(x), float(y))
                    cover = 1.0 if is_covered else min(0.5 + (radius - _angle(ray, centre)) * lens[0], 1.0)
                    if cover > 0:
                        share = max(_sunlight(ray, disc), 0.0) if is_shaded else 1.0
                        image[y - y0, x - x0] += cover * (electrons * share - image[y - y0, x - x0])


@helper
def _sunlight(ray: Vector, disc: _Disc) -> float:
    """The cosine of the Sun's zenith angle where a ray meets a sphere, or passes nearest to it."""
    size = math.sin(disc.radius)
    along = dot(ray, disc.centre)
    distance = along - math.sqrt(max(size * size - (1 - along * along), 0.0))
    return (distance * dot(ray, disc.sun) - dot(disc.centre, disc.sun)) / size
