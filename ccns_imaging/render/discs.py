"""The discs of the Sun, the Moon and the Earth, pixel by pixel."""

import math

from ccns_imaging.arrays import Floats, Ints
from ccns_imaging.geometry.camera import unproject_point
from ccns_imaging.render.imager import Imager
from ccns_imaging.render.poses import Poses
from ccns_imaging.render.timeline import DISCS
from ccns_imaging.render.vectors import Vector, dot, matrix_at, rotate, vector_at
from ccns_imaging.vector import Singles, entry, inner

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
    return math.atan2(math.sqrt(dot(cross, cross)), dot(a, b))


@inner
def _draw_disc(
    image: Singles,
    corner: tuple[int, int],
    lens: Floats,
    widest_pixel: float,
    disc: tuple[Vector, float],
    shine: tuple[float, bool, Vector],
) -> None:
    (centre, radius), (electrons, reflects, sun) = disc, shine
    for top in range(0, image.shape[0], _TILE_PX):
        bottom = min(top + _TILE_PX, image.shape[0])
        for left in range(0, image.shape[1], _TILE_PX):
            right = min(left + _TILE_PX, image.shape[1])
            middle = unproject_point(lens, corner[0] + (left + right) / 2, corner[1] + (top + bottom) / 2)
            if _angle(middle, centre) > radius + _TILE_PX * widest_pixel:
                continue
            for y in range(top, bottom):
                for x in range(left, right):
                    ray = unproject_point(lens, float(corner[0] + x), float(corner[1] + y))
                    angle = _angle(ray, centre)
                    cover = min(0.5 + (radius - angle) * lens[0], 1.0)
                    if cover > 0 and not math.isnan(angle):
                        lit = _sunlight(ray, centre, min(angle, radius), radius, sun) if reflects else 1.0
                        image[y, x] += cover * (electrons * lit - image[y, x])


@inner
def _sunlight(ray: Vector, centre: Vector, angle: float, radius: float, sun: Vector) -> float:
    """The cosine of the Sun's zenith angle where a ray, `angle` from its centre, meets a sphere."""
    size, miss = math.sin(radius), math.sin(angle)
    distance = math.cos(angle) - math.sqrt(max(size * size - miss * miss, 0.0))
    return max((distance * dot(ray, sun) - dot(centre, sun)) / size, 0.0)
