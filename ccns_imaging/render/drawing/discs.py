"""The discs of the Sun, the Moon and the Earth, pixel by pixel."""

import math
from typing import NamedTuple

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.camera.projection import unproject_point
from ccns_imaging.render.drawing.imager import Imager
from ccns_imaging.render.drawing.vectors import Vector, dot, matrix_at, norm, rotate, vector_at
from ccns_imaging.render.poses import Poses
from ccns_imaging.render.timeline import DISC_COLUMNS, DISCS, RADIANCE, RADIUS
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
def draw_discs(light: Singles, sensors: Ints, corners: Ints, imager: Imager, poses: Poses) -> None:
    """Lay each disc over the background (windows, frames, height, width), with an edge one pixel soft.

    Discs stand where they are at the frame's middle: neither smear nor the PSF blurs them.
    """
    light, imager, poses = borrowed((light, imager, poses))
    for window in range(len(sensors)):
        sensor = sensors[window]
        corner = corners[window, 0], corners[window, 1]
        mounting = matrix_at(imager.mountings, sensor)
        for frame in range(light.shape[1]):
            pose = poses.firsts[window] + frame
            attitude = matrix_at(poses.means, pose)
            sun = rotate(mounting, rotate(attitude, vector_at(poses.middles, pose, DISCS)))
            for column in range(DISCS, poses.middles.shape[1], DISC_COLUMNS):
                centre = rotate(mounting, rotate(attitude, vector_at(poses.middles, pose, column)))
                electrons = poses.middles[pose, column + RADIANCE] * imager.e_per_radiance[sensor]
                disc = _Disc(centre, poses.middles[pose, column + RADIUS], electrons, column > DISCS, sun)
                if disc.radius > 0:
                    tile_angle = _TILE_PX * imager.pixel_angles[sensor, 1]
                    _draw_disc(light[window, frame], corner, imager.lenses[sensor], tile_angle, disc)


@helper
def _angle(a: Vector, b: Vector) -> float:
    cross = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    return math.atan2(norm(cross), dot(a, b))


@helper
def _draw_disc(image: Singles, corner: tuple[int, int], lens: Floats, tile_angle: float, disc: _Disc) -> None:
    """Tiles are fixed to the sensor, so that a window interpolates just as the full frame does."""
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
                    for i in range(len(pixels)):
                        lit = level + by_x * (columns.start + i - middle_x) + by_y * (y - middle_y)
                        pixels[i] += electrons * max(lit, 0.0) - pixels[i]
                continue
            for y in rows:
                for x in columns:
                    ray = unproject_point(lens, float(x), float(y))
                    cover = 1.0 if is_covered else min(0.5 + (radius - _angle(ray, centre)) * lens[0], 1.0)
                    if cover > 0:
                        lit = max(_sunlight(ray, disc), 0.0) if is_shaded else 1.0
                        image[y - y0, x - x0] += cover * (electrons * lit - image[y - y0, x - x0])


@helper
def _sunlight(ray: Vector, disc: _Disc) -> float:
    """The cosine of the Sun's zenith angle where a ray meets a sphere, or passes nearest to it."""
    size = math.sin(disc.radius)
    along = dot(ray, disc.centre)
    distance = along - math.sqrt(max(size * size - (1 - along * along), 0.0))
    return (distance * dot(ray, disc.sun) - dot(disc.centre, disc.sun)) / size
