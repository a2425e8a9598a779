"""The compiled PSF fit. It works on boxes of one image; a stack of stamps is a tall image of boxes.

A box is (left, top, width, height). A source's state is a row of `FLUX, X, Y, BACKGROUND, WIDTH`, with
its position counted from the box's first pixel. A pixel whose variance is infinite is blank, and one
whose variance is negative is saturated: neither is fitted.
"""

import math

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from ccns_imaging.arrays import Floats, Ints
from ccns_imaging.jit import fast_kernel
from ccns_imaging.optics.gaussian import pixel_fractions_and_slopes

Plane = NDArray[np.float32]
PsfArrays = tuple[Floats, Floats, float]
"""A `PsfModel`: its Gaussians as rows of (ratio, share), its detail, and the step of that."""

FLUX, X, Y, BACKGROUND, WIDTH = range(5)
# Columns of a fit's report. The last three are parts of the source's own light.
VAR_FLUX, VAR_X, VAR_Y, CHI2, FREEDOM, CONVERGED, ON_BLANK, ON_SATURATED, FROM_NEIGHBOURS = range(9)
REPORT_COLUMNS = 9
SATURATED_VARIANCE = -1.0
MIN_WIDTH, MAX_WIDTH = 0.15, 30.0

# Rows of the scratch array, each a flattened box. The first four are the PSF and its derivatives.
_SHAPE, _BY_X, _BY_Y, _BY_WIDTH, _DATA, _VARIANCE, _USED, _OTHERS, _WEIGHT = range(9)
_RESIDUAL = 5  # The column beside the normal matrix.
_MAX_ITERATIONS = 30


@fast_kernel
def _draw(
    work: Floats, axes: Floats, w: int, h: int, x: float, y: float, width: float, psf: PsfArrays
) -> None:
    """A source of unit flux, and its derivatives by x, y and log(width)."""
    gaussians, detail, step = psf
    for k in range(len(gaussians)):
        sigma, share = width * gaussians[k, 0], gaussians[k, 1]
        pixel_fractions_and_slopes(axes[0, :w], axes[1], axes[2], x, sigma)
        pixel_fractions_and_slopes(axes[3, :h], axes[4], axes[5], y, sigma)
        for j in range(h):
            row, slope, swell = share * axes[3, j], share * axes[4, j], share * sigma * axes[5, j]
            for i in range(w):
                p = uint64(j * w + i)
                shape, by_x, by_y = row * axes[0, i], row * axes[1, i], slope * axes[0, i]
                by_width = swell * axes[0, i] + row * sigma * axes[2, i]
                if k:
                    shape, by_x = shape + work[_SHAPE, p], by_x + work[_BY_X, p]
                    by_y, by_width = by_y + work[_BY_Y, p], by_width + work[_BY_WIDTH, p]
                work[_SHAPE, p], work[_BY_X, p] = shape, by_x
                work[_BY_Y, p], work[_BY_WIDTH, p] = by_y, by_width
    if detail.size:
        _add_detail(work, w, h, x, y, detail, step)


@fast_kernel
def _add_detail(work: Floats, w: int, h: int, x: float, y: float, detail: Floats, step: float) -> None:
    middle, last = (len(detail) - 1) / 2, len(detail) - 2
    for j in range(h):
        down = (j - y) / step + middle
        if not 1.0 <= down < last:
            continue
        rows, row_slopes = _spline_weights(down - int(down))
        for i in range(w):
            across = (i - x) / step + middle
            if not 1.0 <= across < last:
                continue
            columns, column_slopes = _spline_weights(across - int(across))
            for a in range(4):
                value = slope = 0.0
                for b in range(4):
                    knot = detail[int(down) - 1 + a, int(across) - 1 + b]
                    value, slope = value + knot * columns[b], slope + knot * column_slopes[b]
                work[_SHAPE, j * w + i] += rows[a] * value
                work[_BY_X, j * w + i] -= rows[a] * slope / step
                work[_BY_Y, j * w + i] -= row_slopes[a] * value / step


@fast_kernel
def _spline_weights(t: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The cubic B-spline's weights on four knots, at `t` past the second, and their slopes."""
    s = 1.0 - t
    weights = (s * s * s / 6, t * t * (t / 2 - 1) + 2 / 3, s * s * (s / 2 - 1) + 2 / 3, t * t * t / 6)
    return weights, (-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2)


@fast_kernel
def _paint(light: Plane, work: Floats, left: int, top: int, w: int, h: int, flux: float) -> None:
    for j in range(h):
        for i in range(w):
            light[uint64(top + j), uint64(left + i)] += flux * work[_SHAPE, uint64(j * w + i)]


@fast_kernel
def _first_guess(work: Floats, size: int, level: float, free: bool) -> tuple[float, float]:
    """Flux, and the background if it is `free`, by unweighted least squares."""
    count = shape = square = data = product = 0.0
    for p in range(size):
        used, value = work[_USED, p], work[_DATA, p]
        count += used
        shape += used * work[_SHAPE, p]
        square += used * work[_SHAPE, p] ** 2
        data += used * value
        product += used * value * work[_SHAPE, p]
    if free:
        flux = (count * product - shape * data) / (count * square - shape * shape)
        return flux, (data - flux * shape) / count
    return (product - level * shape) / square, level


@fast_kernel
def _accumulate(normal: Floats, work: Floats, size: int, flux: float, level: float, width_too: bool) -> float:
    """Fill the upper triangle of the normal equations, and return chi-square.

    A pixel's variance is its own plus the model's Poisson term, so that the solution is the maximum
    of the likelihood. The unknowns are flux, flux·dx, flux·dy, background and flux·dlog(width).
    """
    ff = fx = fy = fb = xx = xy = xb = yy = yb = bb = fr = xr = yr = br = chi2 = 0.0
    for p in range(size):
        f, x, y = work[_SHAPE, p], work[_BY_X, p], work[_BY_Y, p]
        model = flux * f + level
        b = work[_USED, p] / (work[_VARIANCE, p] + (model if model > 0.0 else 0.0))
        work[_WEIGHT, p] = b
        r = work[_DATA, p] - model
        wf, wx, wy, wr = b * f, b * x, b * y, b * r
        ff, fx, fy, fb, fr = ff + wf * f, fx + wf * x, fy + wf * y, fb + wf, fr + wf * r
        xx, xy, xb, xr = xx + wx * x, xy + wx * y, xb + wx, xr + wx * r
        yy, yb, yr = yy + wy * y, yb + wy, yr + wy * r
        bb, br, chi2 = bb + b, br + wr, chi2 + wr * r
    normal[0, 0], normal[0, 1], normal[0, 2], normal[0, 3], normal[0, _RESIDUAL] = ff, fx, fy, fb, fr
    normal[1, 1], normal[1, 2], normal[1, 3], normal[1, _RESIDUAL] = xx, xy, xb, xr
    normal[2, 2], normal[2, 3], normal[2, _RESIDUAL] = yy, yb, yr
    normal[3, 3], normal[3, _RESIDUAL] = bb, br
    if width_too:
        fs = xs = ys = bs = ss = sr = 0.0
        for p in range(size):
            ws = work[_WEIGHT, p] * work[_BY_WIDTH, p]
            fs, xs, ys = fs + ws * work[_SHAPE, p], xs + ws * work[_BY_X, p], ys + ws * work[_BY_Y, p]
            bs, ss = bs + ws, ss + ws * work[_BY_WIDTH, p]
            sr += ws * (work[_DATA, p] - flux * work[_SHAPE, p] - level)
        normal[0, 4], normal[1, 4], normal[2, 4], normal[3, 4], normal[4, 4] = fs, xs, ys, bs, ss
        normal[4, _RESIDUAL] = sr
    return chi2


@fast_kernel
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
        inverse = 1.0 / normal[k, k]
        for i in range(6):
            if i != k:
                factor = normal[i, k] * inverse
                for j in range(6):
                    normal[i, j] -= factor * normal[k, j]
                normal[i, k] = factor
        for j in range(6):
            normal[k, j] *= inverse
        normal[k, k] = -inverse
    return -normal[_RESIDUAL, _RESIDUAL]


@fast_kernel
def _scratch(boxes: Ints) -> tuple[Floats, Floats]:
    side = 1
    for n in range(len(boxes)):
        side = max(side, boxes[n, 2], boxes[n, 3])
    return np.zeros((9, side * side)), np.zeros((6, side))


@fast_kernel
def add_light(light: Plane, boxes: Ints, state: Floats, psf: PsfArrays) -> None:
    """Add each source's model, inside its box, to an image."""
    work, axes = _scratch(boxes)
    for n in range(len(boxes)):
        w, h = boxes[n, 2], boxes[n, 3]
        _draw(work, axes, w, h, state[n, X], state[n, Y], state[n, WIDTH], psf)
        _paint(light, work, boxes[n, 0], boxes[n, 1], w, h, state[n, FLUX])


@fast_kernel
def fit_boxes(
    data: Plane,
    variance: Plane,
    light: Plane,
    boxes: Ints,
    state: Floats,
    psf: PsfArrays,
    usual_width: float,
    width_spread: float,
    fit_background: bool,
) -> Floats:
    """Refine `state` in place by Fisher scoring, one source after another, and return the reports.

    If `light` is not empty it holds the models of all sources. Each is then fitted with the others'
    light taken away, and `light` is kept current: repeated calls converge on the joint fit.
    """
    work, axes = _scratch(boxes)
    normal = np.zeros((6, 6))
    report = np.zeros((len(boxes), REPORT_COLUMNS))
    joint, fit_width = light.size > 0, width_spread > 0.0
    for n in range(len(boxes)):
        left, top, w, h = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
        flux, x, y, width = state[n, FLUX], state[n, X], state[n, Y], state[n, WIDTH]
        level, size, used = state[n, BACKGROUND], w * h, 0
        _draw(work, axes, w, h, x, y, width, psf)
        on_blank = on_saturated = 0.0
        for j in range(h):
            for i in range(w):
                p, row, column = uint64(j * w + i), uint64(top + j), uint64(left + i)
                value, noise, others = data[row, column], variance[row, column], 0.0
                if joint:
                    others = light[row, column] - flux * work[_SHAPE, p]
                    light[row, column] = others
                work[_OTHERS, p] = others
                if noise > 0.0 and noise < math.inf and abs(value) < math.inf:
                    work[_DATA, p], work[_VARIANCE, p] = value - others, noise + max(others, 0.0)
                    work[_USED, p] = 1.0
                    used += 1
                else:
                    work[_DATA, p], work[_VARIANCE, p], work[_USED, p] = 0.0, 1.0, 0.0
                    if noise < 0.0:
                        on_saturated += work[_SHAPE, p]
                    else:
                        on_blank += work[_SHAPE, p]
        flux, level = _first_guess(work, size, level, fit_background)
        freedom = used - 3 - fit_background - fit_width
        converged, chi2 = False, math.nan
        for iteration in range(_MAX_ITERATIONS if freedom >= 0 else 0):
            if not (flux > 0.0 and -1.0 <= x <= w and -1.0 <= y <= h):
                break
            if iteration:
                _draw(work, axes, w, h, x, y, width, psf)
            chi2 = _accumulate(normal, work, size, flux, level, fit_width)
            if fit_width:
                prior = 1.0 / (flux * width_spread) ** 2
                normal[WIDTH, WIDTH] += prior
                normal[WIDTH, _RESIDUAL] -= prior * flux * math.log(width / usual_width)
            gain = _solve(normal, fit_background, fit_width)
            if math.isnan(gain):
                break
            dx, dy = normal[X, _RESIDUAL] / flux, normal[Y, _RESIDUAL] / flux
            swell = normal[WIDTH, _RESIDUAL] / flux if fit_width else 0.0
            brighten = normal[FLUX, _RESIDUAL] / flux
            # What is left after a step is of second order in it: far below both the noise and 0.001 px.
            stride = max(abs(dx), abs(dy), 2.0 * width * abs(swell), 0.2 * abs(brighten))
            converged = gain < 0.05 or (stride < 0.005 and gain < 30.0) or stride < 1e-5
            # Short steps keep a poor start from leaping away, and damp the rocking of faint sources.
            scale = min(1.0 if iteration < 6 else 0.5, max(0.5, width) / (stride + 1e-30))
            flux *= 1.0 + max(scale * brighten, -0.7)
            x, y = x + scale * dx, y + scale * dy
            if fit_background:
                level += scale * normal[BACKGROUND, _RESIDUAL]
            if fit_width:
                width = min(max(width * math.exp(scale * swell), MIN_WIDTH), MAX_WIDTH)
            if converged or (iteration == _MAX_ITERATIONS - 1 and gain < 1.0):
                converged, chi2 = -1.0 <= x <= w and -1.0 <= y <= h, max(chi2 - gain, 0.0)
                break
        if converged:
            state[n, X], state[n, Y], state[n, BACKGROUND], state[n, WIDTH] = x, y, level, width
            state[n, FLUX], report[n, VAR_FLUX] = flux, -normal[FLUX, FLUX]
            report[n, VAR_X], report[n, VAR_Y] = -normal[X, X] / flux**2, -normal[Y, Y] / flux**2
        report[n, CHI2], report[n, FREEDOM], report[n, CONVERGED] = chi2, freedom, converged
        report[n, ON_BLANK], report[n, ON_SATURATED] = on_blank, on_saturated
        if joint:
            _draw(work, axes, w, h, state[n, X], state[n, Y], state[n, WIDTH], psf)
            _paint(light, work, left, top, w, h, state[n, FLUX])
            overlap = square = 0.0
            for q in range(size):
                overlap += work[_OTHERS, q] * work[_SHAPE, q]
                square += work[_SHAPE, q] ** 2
            report[n, FROM_NEIGHBOURS] = overlap / (state[n, FLUX] * square)
    return report
