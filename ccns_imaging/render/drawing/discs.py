"""The discs of the Sun, the Moon and the Earth, pixel by pixel."""

import math

from ccns_imaging.arrays import Floats, Ints
from ccns_imaging.geometry.camera import unproject_point
from ccns_imaging.jit import entry, inner
from ccns_imaging.render.drawing.imager import Imager
from ccns_imaging.render.drawing.vectors import Vector, dot, matrix_at, norm, rotate, vector_at
from ccns_imaging.render.poses import Poses
from ccns_imaging.render.timeline import DISCS
from ccns_imaging.vector import Singles

_TILE_PX = 16


@entry
def draw_discs(
    light: Singles,
    sensors: Ints,
    corners: Ints,
    imager: Imager,
    poses: Poses,
    e_per_radiance: Floats,
) -> None:
    """Lay each disc over the background (windows, frames, height, width), with an edge one pixel soft.

    Discs stand where they are at the frame's middle: neither smear nor the PSF blurs them.
    `e_per_radiance` gives each sensor's electrons per pixel for a radiance of `Bodies.discs`.
    """
    for n in range(len(sensors)):
        sensor, corner = sensors[n], (corners[n, 0], corners[n, 1])
        mounting, lens = matrix_at(imager.mountings, sensor), imager.lenses[sensor]
        for k in range(light.shape[1]):
            sun = 0.0, 0.0, 0.0
            for column in range(DISCS, poses.middles.shape[1], 5):
                centre = rotate(
                    mounting, rotate(matrix_at(poses.means, k), vector_at(poses.middles, k, column))
                )
                radius, radiance = poses.middles[k, column + 3], poses.middles[k, column + 4]
                sun = centre if column == DISCS else sun
                if radius > 0:
                    shine = radiance * e_per_radiance[sensor], column > DISCS, sun
                    _draw_disc(
                        light[n, k], corner, lens, imager.pixel_angles[sensor, 1], (centre, radius), shine
                    )


@inner
def _angle(a: Vector, b: Vector) -> float:
    cross = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    return math.atan2(norm(cross), dot(a, b))


@inner
def _draw_disc(
    image: Singles,
    corner: tuple[int, int],
    lens: Floats,
    widest_pixel: float,
    disc: tuple[Vector, float],
    shine: tuple[float, bool, Vector],
) -> None:
    """Tiles are fixed to the sensor, so that a window interpolates just as the full frame does."""
    (centre, radius), (electrons, reflects, sun), (x0, y0) = disc, shine, corner
    tile_angle = _TILE_PX * widest_pixel
    for top in range(y0 - y0 % _TILE_PX, y0 + image.shape[0], _TILE_PX):
        for left in range(x0 - x0 % _TILE_PX, x0 + image.shape[1], _TILE_PX):
            middle_x, middle_y = left + _TILE_PX / 2, top + _TILE_PX / 2
            ray = unproject_point(lens, middle_x, middle_y)
            depth = radius - _angle(ray, centre)
            if depth < -tile_angle:
                continue
            # Deep inside a disc the shading is all but a plane.
            is_deep, level, by_x, by_y = depth > 6 * tile_angle, 1.0, 0.0, 0.0
            if is_deep and reflects and electrons > 0:
                level = _sunlight(ray, disc, sun)
                by_x = _sunlight(unproject_point(lens, middle_x + 1, middle_y), disc, sun) - level
                by_y = _sunlight(unproject_point(lens, middle_x, middle_y + 1), disc, sun) - level
            for y in range(max(top, y0), min(top + _TILE_PX, y0 + image.shape[0])):
                for x in range(max(left, x0), min(left + _TILE_PX, x0 + image.shape[1])):
                    cover, lit = 1.0, level + by_x * (x - middle_x) + by_y * (y - middle_y)
                    if not is_deep:
                        ray = unproject_point(lens, float(x), float(y))
                        cover = 0.5 + (radius - _angle(ray, centre)) * lens[0]
                        lit = _sunlight(ray, disc, sun) if reflects else 1.0
                    if cover > 0:
                        image[y - y0, x - x0] += min(cover, 1.0) * (
                            electrons * max(lit, 0.0) - image[y - y0, x - x0]
                        )


@inner
def _sunlight(ray: Vector, disc: tuple[Vector, float], sun: Vector) -> float:
    """The cosine of the Sun's zenith angle where a ray meets a sphere, or passes nearest to it."""
    centre, size, along = disc[0], math.sin(disc[1]), dot(ray, disc[0])
    distance = along - math.sqrt(max(size * size - (1 - along * along), 0.0))
    return (distance * dot(ray, sun) - dot(centre, sun)) / size
