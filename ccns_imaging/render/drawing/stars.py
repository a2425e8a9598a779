"""The stars near one window, drawn where they are while their rows are exposed."""

import math

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import helper
from ccns_imaging.camera.optics.psf_table import prefetch_spot, touches
from ccns_imaging.camera.projection import project_point, pupil_share
from ccns_imaging.render.drawing.canvas import Canvas, WindowExposure, locate, log_ends, log_spot
from ccns_imaging.render.drawing.imager import row_delay, smear_steps, step_start, sweep_px, widest_reach
from ccns_imaging.render.drawing.spreading import spread_spot
from ccns_imaging.render.drawing.vectors import dot, matrix_at, rotate, vector_at
from ccns_imaging.render.poses import mean_pose
from ccns_imaging.render.timeline import EARTH, RADIUS, VELOCITY
from ccns_imaging.sky.catalog import aberrate_point
from ccns_imaging.sky.index import FLUX
from ccns_imaging.vector import ZERO

BATCH_SHAPE, ATTITUDES_SHAPE = (64, 7), (512, 9)
_X, _Y, _INDEX = 3, 4, 6  # columns of `Canvas.batch`
_PREFETCH_AHEAD = 3  # stars: about as long as a read from memory takes


@helper
def draw_stars(canvas: Canvas, exposure: WindowExposure, stars: Floats, nearby: np.ndarray) -> None:
    """Draw the `nearby` rows of `StarIndex.stars`."""
    imager, poses = canvas.imager, canvas.poses
    turn = poses.turn_rates[exposure.pose] * imager.exposure_s
    steps, shift = smear_steps(imager, exposure.sensor, turn, poses.nodes.shape[1])
    step_s = imager.exposure_s / steps
    is_still = steps == 1 and imager.line_time_s == 0
    box, sensor, batch, attitudes = exposure.box, exposure.sensor, canvas.batch, canvas.attitudes
    posed = math.nan  # the `opens` of the attitudes at hand, which all stars share under a global shutter
    # Stars are projected in batches: in a loop of their own, the divisions of several overlap.
    for first in range(0, len(nearby), len(batch)):
        count = _project_batch(canvas, exposure, stars, nearby[first : first + len(batch)])
        for i in range(count):
            coming = min(i + _PREFETCH_AHEAD, count - 1)
            prefetch_spot(canvas.pixels, box, batch[coming, _X], batch[coming, _Y])

            star, (x, y, pupil) = int(batch[i, _INDEX]), vector_at(batch, i, _X)
            electrons = stars[star, FLUX] * imager.zero_magnitude_e
            opens = row_delay(imager, sensor, y) - imager.exposure_s / 2
            before = math.nan, math.nan, math.nan
            for step in range(steps):
                if not is_still:
                    row = min(step, len(attitudes) - 1)  # Further steps take turns in the last row.
                    if opens != posed or row == len(attitudes) - 1:
                        start = opens + step_start(step, shift) * step_s
                        mean_pose(poses, exposure.pose, start, start + step_s, attitudes[row])
                    x, y, pupil = locate(imager, sensor, matrix_at(attitudes, row), vector_at(batch, i, 0))
                spot = x, y, electrons * pupil / steps
                reach = spread_spot(canvas.pixels, box, imager, sensor, spot, electrons)
                if len(canvas.spots):
                    log_spot(canvas, exposure, star, spot, step_s, electrons, reach)
                    log_ends(canvas, before, spot, step, steps, shift)
                    before = spot
            posed = opens


@helper(inline=True)
def _project_batch(canvas: Canvas, exposure: WindowExposure, stars: Floats, chosen: np.ndarray) -> int:
    """Fill `canvas.batch` with the chosen stars that are clear of the Earth and can light the window."""
    box, sensor, pose, sensor_from_inertial = exposure
    imager, poses = canvas.imager, canvas.poses
    earth = vector_at(poses.middles, pose, EARTH)
    earth_radius = poses.middles[pose, EARTH + RADIUS]
    limb_cosine = math.cos(earth_radius) if earth_radius > 0 else math.inf
    sweep = sweep_px(imager, sensor, poses.turn_rates[pose] * poses.half_span_s)
    count = ZERO
    for star in chosen:
        if stars[star, FLUX] < imager.faintest_flux:
            continue
        direction = aberrate_point(stars[star], poses.middles[pose, VELOCITY:])
        u, v, cosine = rotate(sensor_from_inertial, direction)
        x, y = project_point(imager.lenses[sensor], u, v, cosine)
        reach = widest_reach(imager, sensor, stars[star, FLUX] * imager.zero_magnitude_e)
        row = canvas.batch[count]
        row[0], row[1], row[2] = direction
        row[3], row[4], row[5], row[6] = x, y, pupil_share(imager.lenses[sensor], cosine), star
        # The next star overwrites a rejected one: a branch here would be mispredicted.
        count += touches(box, x, y, reach + sweep) & (dot(direction, earth) <= limb_cosine)
    return count
