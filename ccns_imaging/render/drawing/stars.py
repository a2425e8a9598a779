"""The stars near one window, drawn where they are while their rows are exposed."""

import math

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import helper
from ccns_imaging.camera.optics.psf_table import (
    add_separable_spots,
    prefetch_spot,
    reach_of,
    touches,
    whole_vectors,
)
from ccns_imaging.camera.projection import IS_FISHEYE, project_pinhole, project_point, pupil_share
from ccns_imaging.render.drawing.buffer import (
    ImageBuffer,
    WindowExposure,
    draw_spot,
    locate,
    log_ends,
    log_spot,
)
from ccns_imaging.render.drawing.imager import Imager, row_delay, smear_steps, step_start, sweep_px, widest
from ccns_imaging.render.drawing.vectors import Matrix, Vector, dot, matrix_at, rotate, vector_at
from ccns_imaging.render.poses import Poses, mean_pose
from ccns_imaging.render.timeline import EARTH, RADIUS, VELOCITY
from ccns_imaging.sky.catalog import aberrate_point
from ccns_imaging.sky.index import FLUX
from ccns_imaging.vector import ZERO

BATCH_SHAPE, PATH_SHAPE = (64, 7), (12, 520)  # whole vectors; rows of just 4 kB would collide in the cache
_X, _Y, _INDEX = 3, 4, 6  # columns of `ImageBuffer.batch`
_SPOT = 9  # the row of `ImageBuffer.path` that holds x
_FEWEST_FOR_VECTORS = 12  # spots of a trail: with fewer, starting a vector loop costs more than it saves
_PREFETCH_AHEAD = 3  # stars: about as long as a read from memory takes


@helper
def draw_stars(
    buffer: ImageBuffer,
    exposure: WindowExposure,
    imager: Imager,
    poses: Poses,
    stars: Floats,
    nearby: np.ndarray,
) -> None:
    """Draw the `nearby` rows of `StarIndex.stars`."""
    turn = poses.turn_rates[exposure.pose] * imager.exposure_s
    steps, shift = smear_steps(imager, exposure.sensor, turn, poses.nodes.shape[1])
    step_s = imager.exposure_s / steps
    is_still = steps == 1 and imager.line_time_s == 0
    box, sensor, batch = exposure.box, exposure.sensor, buffer.batch
    psf, path = buffer.psf_table, buffer.path
    are_alike = not (psf.widths or psf.coma_px or imager.corner_growth)
    is_plain_trail = steps >= _FEWEST_FOR_VECTORS and are_alike and not len(buffer.spots)
    posed = math.nan, ZERO  # `opens` and the first step of the attitudes that `buffer.path` holds
    # Stars and steps are projected in batches: in a loop of their own, the divisions of several overlap.
    for first in range(0, len(nearby), len(batch)):
        count = _project_batch(buffer, exposure, imager, poses, stars, nearby[first : first + len(batch)])
        for i in range(count):
            coming = min(i + _PREFETCH_AHEAD, count - 1)
            prefetch_spot(buffer.pixels, box, batch[coming, _X], batch[coming, _Y])

            star = int(batch[i, _INDEX])
            electrons = stars[star, FLUX] * imager.zero_magnitude_e
            opens = row_delay(imager, sensor, batch[i, _Y]) - imager.exposure_s / 2
            before = math.nan, math.nan, math.nan
            for first_step in range(0, steps, path.shape[1]):
                held = min(steps - first_step, path.shape[1])
                if is_still:
                    path[_SPOT, 0], path[_SPOT + 1, 0], pupil = vector_at(batch, i, _X)
                    path[_SPOT + 2, 0] = electrons * pupil
                else:
                    if (opens, first_step) != posed:  # Under a global shutter all stars share them.
                        posed = opens, first_step
                        _fill_attitudes(buffer, held, poses, exposure.pose, opens, first_step, step_s, shift)
                    _fill_spots(path, held, imager, sensor, vector_at(batch, i, 0), electrons, steps)
                if is_plain_trail:
                    reach = reach_of(psf, electrons, imager.widths[sensor])
                    add_separable_spots(buffer.pixels, box, psf, path[_SPOT:], held, reach, buffer.profiles)
                    continue
                for step in range(held):
                    spot = x, y, _ = path[_SPOT, step], path[_SPOT + 1, step], path[_SPOT + 2, step]
                    reach = draw_spot(buffer, box, imager, sensor, spot, electrons)
                    if len(buffer.spots):
                        width, is_seen = imager.widths[sensor], touches(box, x, y, reach)
                        log_spot(buffer, star, spot, step_s, electrons, width, is_seen)
                        number = first_step + step
                        if number == 1 or 1 < number == steps - 1:
                            log_ends(buffer.spots, buffer.logged, before, spot, number, steps, shift)
                        before = spot


@helper(inline=True)
def _fill_attitudes(
    buffer: ImageBuffer,
    count: int,
    poses: Poses,
    pose: int,
    opens: float,
    first_step: int,
    step_s: float,
    shift: float,
) -> None:
    for step in range(count):
        start = opens + step_start(first_step + step, shift) * step_s
        mean_pose(poses, pose, start, start + step_s, buffer.attitude[0])
        for k in range(_SPOT):
            buffer.path[k, step] = buffer.attitude[0, k]


@helper(inline=True)
def _fill_spots(
    path: Floats, count: int, imager: Imager, sensor: int, direction: Vector, electrons: float, steps: int
) -> None:
    """A star's spot under each of the path's attitudes, with one of `steps` shares of its electrons."""
    lens = imager.lenses[sensor]
    if count >= _FEWEST_FOR_VECTORS and not lens[IS_FISHEYE]:
        _fill_pinhole_spots(
            path, count, lens, matrix_at(imager.mountings, sensor), direction, electrons, steps
        )
        return
    for step in range(count):
        x, y, pupil = locate(imager, sensor, _attitude_at(path, step), direction)
        path[_SPOT, step], path[_SPOT + 1, step], path[_SPOT + 2, step] = x, y, electrons * pupil / steps


@helper
def _fill_pinhole_spots(
    path: Floats, count: int, lens: Floats, mounting: Matrix, direction: Vector, electrons: float, steps: int
) -> None:
    """The same, as a vector loop."""
    for step in range(whole_vectors(count)):
        u, v, cosine = rotate(mounting, rotate(_attitude_at(path, step), direction))
        path[_SPOT, step], path[_SPOT + 1, step] = project_pinhole(lens, u, v, cosine)
        path[_SPOT + 2, step] = electrons * pupil_share(lens, cosine) / steps


@helper(inline=True)
def _attitude_at(path: Floats, n: int) -> Matrix:
    first, second = (path[0, n], path[1, n], path[2, n]), (path[3, n], path[4, n], path[5, n])
    return first, second, (path[6, n], path[7, n], path[8, n])


@helper(inline=True)
def _project_batch(
    buffer: ImageBuffer,
    exposure: WindowExposure,
    imager: Imager,
    poses: Poses,
    stars: Floats,
    chosen: np.ndarray,
) -> int:
    """Fill `buffer.batch` with the chosen stars that are clear of the Earth and can light the window."""
    box, sensor, pose, sensor_from_inertial = exposure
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
        reach = reach_of(
            buffer.psf_table, stars[star, FLUX] * imager.zero_magnitude_e, widest(imager, sensor)
        )
        row = buffer.batch[count]
        row[0], row[1], row[2] = direction
        row[3], row[4], row[5], row[6] = x, y, pupil_share(imager.lenses[sensor], cosine), star
        # The next star overwrites a rejected one: a branch here would be mispredicted.
        count += touches(box, x, y, reach + sweep) & (dot(direction, earth) <= limb_cosine)
    return count
