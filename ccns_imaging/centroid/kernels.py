"""The compiled PSF fit. It works on boxes of one image; a stack of stamps is a tall image of boxes.

Boxes, states and local PSFs are those of `drawing`. A pixel whose variance is infinite is blank, and one
whose variance is negative is saturated: neither is fitted.
"""

import math
from typing import NamedTuple

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.centroid.drawing import (
    BACKGROUND,
    BY_WIDTH,
    BY_X,
    BY_Y,
    FLUX,
    SCRATCH_ROWS,
    SHAPE,
    TRAIL_X,
    TRAIL_Y,
    WIDTH,
    WITH_POSITION,
    WITH_WIDTH,
    Plane,
    Scratch,
    Sources,
    X,
    Y,
    draw,
    draw_state,
    pitch_of,
)
from ccns_imaging.vector import (
    LANES,
    borrowed,
    counting,
    load,
    load_part,
    maximum,
    splat,
    store,
    store_part,
    total,
    where,
)

# Columns of a fit's report. The covariances are those of flux, x and y.
VAR_FLUX, VAR_X, VAR_Y, COV_XY, COV_FLUX_X, COV_FLUX_Y, CHI2, FREEDOM, CONVERGED = range(9)
ON_BLANK, ON_SATURATED, FROM_NEIGHBOURS = range(9, 12)  # Parts of the source's own light.
MOVED = 12  # By this fit, in sigmas of x.
OVALITY = 13  # The chi-square that an oval shape would remove, with two degrees of freedom.
REPORT_COLUMNS = 14
SATURATED_VARIANCE = -1.0
MIN_WIDTH, MAX_WIDTH = 0.15, 30.0

# The rows of the scratch array that drawing leaves free.
_DATA, _VARIANCE, _USED, _OTHERS = range(BY_WIDTH + 1, SCRATCH_ROWS)
_RESIDUAL = 5  # The column beside the normal matrix.
_ITERATIONS = 30
_TELLING_SNR = 10.0  # A fainter source's shape shows no companion.


class Planes(NamedTuple):
    """The image, its variance, and the models of all sources in `light`, unless that is empty.

    Each source is then fitted with the others' light taken away, and `light` is kept current: repeated
    fits converge on the joint one.
    """

    data: Plane
    variance: Plane
    light: Plane


class FitOptions(NamedTuple):
    """The widths' prior, as in `PsfModel`."""

    usual_width: float
    width_spread: float
    fit_background: bool


@helper(fast=True)
def _gather(
    work: Floats, data: Plane, variance: Plane, light: Plane, box: Ints, flux: float, is_trailed: bool
) -> tuple[int, float, float]:
    """Copy a box's pixels to the scratch array, less the light of all but the source that is drawn there.

    Returns how many are used, and the parts of the source that fall on blank and on saturated ones.
    """
    left, top, w, h = box[0], box[1], box[2], box[3]
    used = unused = saturated = others = splat(0.0)
    for i in range(0, w, LANES):
        is_inside = counting() < w - i
        for j in range(h):
            p = j * pitch_of(w) + i
            shape = load(work, SHAPE, p)
            value = load_part(data, (top + j, left + i), is_inside)
            noise = load_part(variance, (top + j, left + i), is_inside)
            if light.size:
                others = load_part(light, (top + j, left + i), is_inside) - flux * shape
            is_used = (noise > 0.0) & (noise < math.inf) & (value > -math.inf) & (value < math.inf)
            if is_trailed:
                is_used = is_used & (shape != 0.0)
            store(work, _OTHERS, p, others)
            store(work, _DATA, p, where(is_used, value - others, 0.0))
            store(work, _VARIANCE, p, where(is_used, noise + maximum(others, 0.0), 1.0))
            store(work, _USED, p, where(is_used, 1.0, 0.0))
            used += where(is_used, 1.0, 0.0)
            unused += where(is_used, 0.0, shape)
            saturated += where(noise < 0.0, shape, 0.0)
    return int(total(used)), total(unused - saturated), total(saturated)


@helper(fast=True)
def _put_back(light: Plane, work: Floats, box: Ints, flux: float) -> float:
    """Add the drawn source to the others' light again. Returns theirs under it, as a part of its own."""
    left, top, w, h = box[0], box[1], box[2], box[3]
    overlap = square = splat(0.0)
    for i in range(0, w, LANES):
        for j in range(h):
            p = j * pitch_of(w) + i
            shape, others = load(work, SHAPE, p), load(work, _OTHERS, p)
            store_part(light, (top + j, left + i), counting() < w - i, others + flux * shape)
            overlap, square = overlap + others * shape, square + shape * shape
    return float(total(overlap) / (flux * total(square)))


@helper(fast=True)
def _ovality(work: Floats, size: int, flux: float, width: float) -> float:
    """A close companion shows first in the second derivatives, which are about slope² / shape."""
    straight = slanted = straight_norm = slanted_norm = splat(1e-100)
    for p in range(0, size, LANES):
        f, x, y = load(work, SHAPE, p), load(work, BY_X, p), load(work, BY_Y, p)
        weight = load(work, _USED, p) / (load(work, _VARIANCE, p) + maximum(flux * f, 0.0))
        inverse, r = f / (f * f + 1e-6 / width**4), weight * (load(work, _DATA, p) - flux * f)
        plus, cross = (x * x - y * y) * inverse, x * y * inverse
        straight, straight_norm = straight + r * plus, straight_norm + weight * plus * plus
        slanted, slanted_norm = slanted + r * cross, slanted_norm + weight * cross * cross
    return float(total(straight) ** 2 / total(straight_norm) + total(slanted) ** 2 / total(slanted_norm))


@helper(fast=True)
def _first_guess(work: Floats, size: int, count: int, level: float, free: bool) -> tuple[float, float]:
    """Flux, and the background if it is `free`, by unweighted least squares on `count` used pixels."""
    shapes = squares = values = products = splat(0.0)
    for p in range(0, size, LANES):
        own, value = load(work, _USED, p) * load(work, SHAPE, p), load(work, _DATA, p)
        shapes, squares = shapes + own, squares + own * own
        values, products = values + value, products + own * value
    shape, square, data, product = total(shapes), total(squares), total(values), total(products)
    if free:
        flux = (count * product - shape * data) / (count * square - shape * shape)
        return flux, (data - flux * shape) / count
    return (product - level * shape) / square, level


@helper(fast=True)
def _accumulate(normal: Floats, work: Floats, size: int, flux: float, level: float, width_too: bool) -> float:
    """Fill the upper triangle of the normal equations, and return chi-square.

    A pixel's variance is its own plus the model's Poisson term, so that the solution is the maximum
    of the likelihood. The unknowns are flux, flux·dx, flux·dy, background and flux·dlog(width).
    """
    ff = fx = fy = fb = xx = xy = xb = yy = yb = bb = fr = xr = yr = br = chi2 = splat(0.0)
    fs = xs = ys = bs = ss = sr = splat(0.0)
    for p in range(0, size, LANES):
        f, x, y = load(work, SHAPE, p), load(work, BY_X, p), load(work, BY_Y, p)
        model = flux * f + level
        b = load(work, _USED, p) / (load(work, _VARIANCE, p) + maximum(model, 0.0))
        r = load(work, _DATA, p) - model
        wf, wx, wy, wr = b * f, b * x, b * y, b * r
        ff, fx, fy, fb, fr = ff + wf * f, fx + wf * x, fy + wf * y, fb + wf, fr + wf * r
        xx, xy, xb, xr = xx + wx * x, xy + wx * y, xb + wx, xr + wx * r
        yy, yb, yr = yy + wy * y, yb + wy, yr + wy * r
        bb, br, chi2 = bb + b, br + wr, chi2 + wr * r
        if width_too:
            s = load(work, BY_WIDTH, p)
            fs, xs, ys = fs + wf * s, xs + wx * s, ys + wy * s
            bs, ss, sr = bs + b * s, ss + b * s * s, sr + wr * s
    normal[0, 0], normal[0, 1], normal[0, 2], normal[0, 3] = total(ff), total(fx), total(fy), total(fb)
    normal[1, 1], normal[1, 2], normal[1, 3] = total(xx), total(xy), total(xb)
    normal[2, 2], normal[2, 3], normal[3, 3] = total(yy), total(yb), total(bb)
    normal[0, _RESIDUAL], normal[1, _RESIDUAL] = total(fr), total(xr)
    normal[2, _RESIDUAL], normal[3, _RESIDUAL] = total(yr), total(br)
    if width_too:
        normal[0, 4], normal[1, 4], normal[2, 4] = total(fs), total(xs), total(ys)
        normal[3, 4], normal[4, 4], normal[4, _RESIDUAL] = total(bs), total(ss), total(sr)
    return float(total(chi2))


@helper(fast=True)
def _solve(normal: Floats, fit_background: bool, fit_width: bool) -> float:
    """Sweep each free unknown, which leaves the step in the last column and minus the covariance beside it.

    Returns the fall in chi-square that the step predicts, or NaN if the equations are singular.
    """
    normal[_RESIDUAL, _RESIDUAL] = 0.0
    for i in range(6):
        for j in range(i):
            normal[i, j] = normal[j, i]
    for k in range(5):
        if (k == BACKGROUND and not fit_background) or (k == WIDTH and not fit_width):
            continue
        if not normal[k, k] > 1e-300:
            return math.nan
        is_pivot = counting() == k
        pivot_row = where(is_pivot, -1.0, load(normal, k, 0)) * (1.0 / normal[k, k])
        for i in range(6):
            store(normal, i, 0, where(is_pivot, 0.0, load(normal, i, 0)) - normal[i, k] * pivot_row)
        store(normal, k, 0, pivot_row)
    return -normal[_RESIDUAL, _RESIDUAL]


@helper(fast=True)
def _is_near(position: float, side: int, slack: float) -> bool:
    return -slack <= position <= side - 1 + slack


def fit_boxes(report: Floats, chosen: Ints, planes: Planes, sources: Sources, options: FitOptions) -> None:
    """Refine the states of the `chosen` sources in place by Fisher scoring, in turn, and report on each."""
    _fit_boxes(Scratch.of(sources), report, chosen, planes, sources, options)


@kernel(fast=True)
def _fit_boxes(
    scratch: Scratch, report: Floats, chosen: Ints, planes: Planes, sources: Sources, options: FitOptions
) -> None:
    scratch, report, planes, sources = borrowed((scratch, report, planes, sources))
    (work, _, normal), (data, variance, light), (boxes, state, local_psfs, psf) = scratch, planes, sources
    usual_width, width_spread, fit_background = options
    joint, fit_width = light.size > 0, width_spread > 0.0
    rows = WITH_WIDTH if fit_width else WITH_POSITION
    for n in chosen:
        box, local_psf, w, h = boxes[n], local_psfs[n], boxes[n, 2], boxes[n, 3]
        flux, x, y, width = state[n, FLUX], state[n, X], state[n, Y], state[n, WIDTH]
        level, size = state[n, BACKGROUND], pitch_of(w) * h
        is_trailed = local_psf[TRAIL_X] != 0.0 or local_psf[TRAIL_Y] != 0.0
        # The middle of a source may lie this far outside its box, which the image's edge can cut.
        slack_x = 1.0 + abs(local_psf[TRAIL_X]) / 2 + (0.0 if len(psf[0]) else 2.0 * width)
        slack_y = 1.0 + abs(local_psf[TRAIL_Y]) / 2 + (0.0 if len(psf[0]) else 2.0 * width)
        draw(scratch, rows, sources, n, x, y, width)
        used, on_blank, on_saturated = _gather(work, data, variance, light, box, flux, is_trailed)
        flux, level = _first_guess(work, size, used, level, fit_background)
        freedom = used - 3 - fit_background - fit_width
        converged, chi2, first_flux = False, math.nan, flux
        for iteration in range(_ITERATIONS if freedom >= 0 else 0):
            if not (flux > 0.0 and _is_near(x, w, slack_x) and _is_near(y, h, slack_y)):
                break
            if iteration:
                draw(scratch, rows, sources, n, x, y, width)
            chi2 = _accumulate(normal, work, size, flux, level, fit_width)
            if fit_width:
                prior = 1.0 / (flux * width_spread) ** 2
                normal[WIDTH, WIDTH] += prior
                normal[WIDTH, _RESIDUAL] -= prior * flux * math.log(width / usual_width)
            chi2_fall = _solve(normal, fit_background, fit_width)
            if math.isnan(chi2_fall):
                break
            dx, dy = normal[X, _RESIDUAL] / flux, normal[Y, _RESIDUAL] / flux
            widen = normal[WIDTH, _RESIDUAL] / flux if fit_width else 0.0
            brighten = normal[FLUX, _RESIDUAL] / flux
            # What is left after a step is of second order in it: far below both the noise and 0.001 px.
            stride = max(abs(dx), abs(dy), 2.0 * width * abs(widen), 0.2 * abs(brighten))
            converged = chi2_fall < 0.05 or (stride < 0.005 and chi2_fall < 30.0) or stride < 1e-5
            # Short steps keep a poor start from leaping away, and damp the rocking of faint sources.
            scale = min(1.0 if iteration < 6 else 0.5, max(0.5, width) / (stride + 1e-30))
            flux *= 1.0 + max(scale * brighten, -0.7)
            x, y = x + scale * dx, y + scale * dy
            if fit_background:
                level += scale * normal[BACKGROUND, _RESIDUAL]
            if fit_width:
                width = min(max(width * math.exp(scale * widen), MIN_WIDTH), MAX_WIDTH)
            if converged or (iteration == _ITERATIONS - 1 and chi2_fall < 1.0):
                converged = _is_near(x, w, slack_x) and _is_near(y, h, slack_y)
                chi2 = max(chi2 - chi2_fall, 0.0)
                break
        report[n] = 0.0
        if converged:
            moved_x, moved_y = x - state[n, X], y - state[n, Y]
            report[n, MOVED] = flux * math.sqrt((moved_x**2 + moved_y**2) / -normal[X, X])
            state[n, X], state[n, Y], state[n, BACKGROUND], state[n, WIDTH] = x, y, level, width
            state[n, FLUX], report[n, VAR_FLUX] = flux, -normal[FLUX, FLUX]
            report[n, VAR_X], report[n, VAR_Y] = -normal[X, X] / flux**2, -normal[Y, Y] / flux**2
            report[n, COV_XY] = -normal[X, Y] / flux**2
            report[n, COV_FLUX_X], report[n, COV_FLUX_Y] = -normal[FLUX, X] / flux, -normal[FLUX, Y] / flux
        elif joint and first_flux < state[n, FLUX]:  # A false guess gives up the light of its neighbours.
            state[n, FLUX] = max(first_flux, 0.01 * state[n, FLUX])
        report[n, CHI2], report[n, FREEDOM], report[n, CONVERGED] = chi2, freedom, converged
        report[n, ON_BLANK], report[n, ON_SATURATED] = on_blank, on_saturated
        if joint:
            is_bright = converged and flux * flux > _TELLING_SNR**2 * report[n, VAR_FLUX]
            draw_state(scratch, WITH_POSITION if is_bright else 1, sources, n)
            report[n, OVALITY] = _ovality(work, size, flux, width) if is_bright else 0.0
            report[n, FROM_NEIGHBOURS] = _put_back(light, work, box, state[n, FLUX])
