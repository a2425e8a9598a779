"""Finds the point sources near each window, and has them drawn."""

import math

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import kernel
from ccns_imaging.camera.optics.psf_table import PixelBox
from ccns_imaging.camera.projection import unproject_point
from ccns_imaging.io.source import Windows
from ccns_imaging.render.drawing import moving_sources
from ccns_imaging.render.drawing.canvas import SPOT_COLUMNS, Canvas, WindowExposure
from ccns_imaging.render.drawing.imager import Imager, widest_reach
from ccns_imaging.render.drawing.stars import draw_stars
from ccns_imaging.render.poses import Poses
from ccns_imaging.render.timeline import VELOCITY, Knots
from ccns_imaging.sky.catalog import SPEED_OF_LIGHT
from ccns_imaging.sky.index import StarIndex, find_stars
from ccns_imaging.sky.vectors import compose, distance, dot, matrix_at, norm, rotate_back, vector_at
from ccns_imaging.vector import LANES, ZERO, Singles, borrowed

_SLACK_PX = 2.0  # how far the sky may drift before the stars near a window are looked up again
_KEPT_STEPS = 512  # of a trail, whose attitudes all stars share
_COSINE_MARGIN = 1e-7  # interpolated directions are not quite unit vectors


def draw_points(
    pixels: Singles,
    windows: Windows,
    imager: Imager,
    stars: StarIndex,
    knots: Knots,
    poses: Poses,
    log_rows: int = 0,
) -> Floats | None:
    """Add stars, beacons and space objects to `pixels`, which is laid out as `Canvas.pixels`.

    With `log_rows`, for one window in one frame, returns the logged spots, or None if they need more rows.
    Their source is an index into the stars or, as ~index, into the moving sources.
    """
    spots, logged = np.empty((log_rows, SPOT_COLUMNS)), np.zeros(1, np.int64)
    log = (spots, logged) if log_rows else None
    canvas = Canvas(pixels, imager, poses, knots, np.empty((_KEPT_STEPS, 9)), log)
    states = np.empty((len(poses.times), len(knots.unlit), moving_sources.STATE_COLUMNS))
    place = windows.sensors, windows.corners, len(windows.frames), windows.height, windows.width
    _draw_windows(canvas, place, stars, np.empty(len(stars.ids), np.int32), states)
    return spots[: logged[0]] if logged[0] <= log_rows else None


@kernel
def _draw_windows(canvas: Canvas, place: tuple, stars: StarIndex, nearby: np.ndarray, states: Floats) -> None:
    """`nearby` and `states` are scratch space."""
    canvas, stars, nearby, states = borrowed((canvas, stars, nearby, states))
    (sensors, corners, frames, height, width), imager, poses = place, canvas.imager, canvas.poses
    for pose in range(len(poses.times)):
        moving_sources.fill_states(canvas.knots, poses.times[pose], poses.half_span_s, states[pose])

    for window in range(len(sensors)):
        sensor, left, top = sensors[window], corners[window, 0], corners[window, 1]
        mounting = matrix_at(imager.mountings, sensor)
        pixel_angle = imager.pixel_angles[sensor, 1]
        # Rows for blooming may hang over the sensor's edge, where the lens model need not hold.
        middle_y = min(max(top + (height - 1) / 2, 0.0), imager.heights[sensor] - 1.0)
        half_width = (width - 1) / 2
        half_height = max(middle_y - top, top + height - 1 - middle_y)
        centre = unproject_point(imager.lenses[sensor], left + half_width, middle_y)
        longest = imager.longest_reach
        farthest = pixel_angle * math.hypot(half_width + longest, half_height + longest)

        # `nearby[:found]` serves while the window stays within `slack` radians of `lookup_axis`.
        lookup_axis = centre
        slack = -1.0
        found = ZERO
        for frame in range(frames):
            pose = poses.firsts[window] + frame
            sensor_from_inertial = compose(mounting, matrix_at(poses.means, pose))
            origin = LANES + ((window * frames + frame) * height - top) * width - left
            box = PixelBox(origin, width, left, left + width, top, top + height)
            exposure = WindowExposure(box, sensor, pose, sensor_from_inertial)
            axis = rotate_back(sensor_from_inertial, centre)
            axis = axis[0] / norm(axis), axis[1] / norm(axis), axis[2] / norm(axis)

            # How far a star can be, during the frame, from where the catalogue and the mean pose put it.
            aberration = norm(vector_at(poses.middles, pose, VELOCITY)) / SPEED_OF_LIGHT
            sweep = 2 * poses.turn_rates[pose] * poses.half_span_s + aberration
            if distance(axis, lookup_axis) + sweep > slack:
                lookup_axis = axis
                slack = sweep + _SLACK_PX * pixel_angle
                found = ZERO
                for tier in range(len(stars.brightest)):
                    if stars.brightest[tier] >= imager.faintest_flux:
                        reach = widest_reach(imager, sensor, stars.brightest[tier] * imager.zero_magnitude_e)
                        radius = pixel_angle * math.hypot(half_width + reach, half_height + reach) + slack
                        found = find_stars(stars, tier, axis, radius, nearby, found)
            draw_stars(canvas, exposure, stars.stars, nearby[:found])

            state = states[pose]
            for source in range(len(state)):
                limit = farthest + sweep + 2 * state[source, moving_sources.PATH]
                least_cosine = 1 - _COSINE_MARGIN - limit * limit / 2
                if dot(axis, vector_at(state, source, ZERO)) > least_cosine:
                    moving_sources.draw(canvas, exposure, state, source)
