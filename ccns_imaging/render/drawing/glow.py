"""The sky's uneven glow, interpolated across small tiles."""

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.camera.projection import unproject_point
from ccns_imaging.render.drawing.imager import Imager
from ccns_imaging.render.drawing.vectors import Matrix, compose, matrix_at, rotate_back
from ccns_imaging.render.poses import Poses
from ccns_imaging.sky.glow import glow_at
from ccns_imaging.vector import Singles, borrowed

_TILE_PX = 16


@kernel
def draw_glow(
    light: Singles, sensors: Ints, corners: Ints, imager: Imager, poses: Poses, glow: Floats
) -> None:
    """Add a map of `sky.glow` to the background (windows, frames, height, width), at the mean attitude."""
    light, imager, poses, glow = borrowed((light, imager, poses, glow))
    for window in range(len(sensors)):
        sensor = sensors[window]
        corner = corners[window, 0], corners[window, 1]
        for frame in range(light.shape[1]):
            attitude = matrix_at(poses.means, poses.firsts[window] + frame)
            view = imager.lenses[sensor], compose(matrix_at(imager.mountings, sensor), attitude)
            _draw_tiles(light[window, frame], corner, view, glow, imager.e_per_radiance[sensor])


@helper
def _draw_tiles(
    image: Singles, corner: tuple[int, int], view: tuple[Floats, Matrix], glow: Floats, electrons: float
) -> None:
    """Tiles are fixed to the sensor, so that a window interpolates just as the full frame does."""
    x0, y0 = corner
    for top in range(y0 - y0 % _TILE_PX, y0 + image.shape[0], _TILE_PX):
        for left in range(x0 - x0 % _TILE_PX, x0 + image.shape[1], _TILE_PX):
            right, bottom = left + _TILE_PX, top + _TILE_PX
            top_left, top_right = _radiance(glow, view, left, top), _radiance(glow, view, right, top)
            low_left, low_right = _radiance(glow, view, left, bottom), _radiance(glow, view, right, bottom)
            for y in range(max(top, y0), min(bottom, y0 + image.shape[0])):
                down = (y - top) / _TILE_PX
                start = top_left + down * (low_left - top_left)
                slope = (top_right + down * (low_right - top_right) - start) / _TILE_PX
                for x in range(max(left, x0), min(right, x0 + image.shape[1])):
                    image[y - y0, x - x0] += electrons * (start + slope * (x - left))


@helper
def _radiance(glow: Floats, view: tuple[Floats, Matrix], x: int, y: int) -> float:
    lens, sensor_from_inertial = view
    return glow_at(glow, rotate_back(sensor_from_inertial, unproject_point(lens, float(x), float(y))))
