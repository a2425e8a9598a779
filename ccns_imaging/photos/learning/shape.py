"""The few numbers of a PSF that all stars share: its width, its wings and its trails."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ccns_core.arrays import Floats
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.drawing import TRAIL_X, TRAIL_Y, WIDTH
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.photos.learning.sample import FEWEST_STARS, MAD_TO_SIGMA, OUTLIER_SIGMAS, Sample, without
from ccns_imaging.photos.learning.solvers import fit_robustly
from ccns_imaging.photos.learning.trails import trail_modes

_DIFFERENCE_STEP = 0.002
_LOG_WIDTH_RANGE = 0.6
_FAINTEST_WINGS = 0.03  # In about the fourth moment that they add, as a part of the core's.


@dataclass(frozen=True)
class _Unknown:
    start: float
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class ShapeFit:
    """A PSF, its robust cost, and the standard errors of its trails and of its centre of light, in pixels."""

    psf: PsfModel
    cost: float
    trail_error: float
    centre_error: float = 0.0


def fit_width_and_trails(sample: Sample, psf: PsfModel, hold_width: bool) -> ShapeFit:
    """Refine the PSF's sigma, unless it is held, and its trails, if it has any."""
    if hold_width or psf.is_tabulated:
        return _fit_shared(sample, psf, [], lambda _: psf)
    log_sigma = math.log(psf.sigma)
    low = max(log_sigma - _LOG_WIDTH_RANGE, math.log(0.99 * k.MIN_WIDTH))
    unknowns = [_Unknown(log_sigma, low, log_sigma + _LOG_WIDTH_RANGE)]
    return _fit_shared(sample, psf, unknowns, lambda values: replace(psf, sigma=math.exp(values[0])))


def with_wings(sample: Sample, plain: ShapeFit) -> ShapeFit:
    """Three Gaussians in place of one, if they fit clearly better."""

    def mixture(values: Floats) -> PsfModel:
        log_sigma, ratio, next_ratio, wings, outer = map(float, values)
        ratios, shares = (1.0, ratio, ratio * next_ratio), (1 - wings, wings * (1 - outer), wings * outer)
        return replace(plain.psf, sigma=math.exp(log_sigma), ratios=ratios, shares=shares)

    log_sigma = math.log(plain.psf.sigma)
    unknowns = [
        _Unknown(log_sigma - 0.2, log_sigma - 0.8, log_sigma + 0.1),
        _Unknown(1.7, 1.3, 3.0),
        _Unknown(1.9, 1.3, 3.0),
        _Unknown(0.4, 0.0, 0.85),
        _Unknown(0.3, 0.0, 0.8),
    ]
    winged = _fit_shared(sample, plain.psf, unknowns, mixture)
    # The second fit may gain from better trails alone, with wings that hold next to no light.
    excess = np.dot(winged.psf.shares, (np.square(winged.psf.ratios) - 1) ** 2)
    if excess < _FAINTEST_WINGS:
        return replace(plain, psf=replace(plain.psf, trail=winged.psf.trail))
    return winged if winged.cost < 0.98 * plain.cost - 10 else plain


def width_spread(sample: Sample, psf: PsfModel) -> float:
    """The scatter of log(width) from star to star that noise does not explain."""
    if len(sample) < FEWEST_STARS or psf.is_tabulated:
        return 0.0
    state, report = sample.fit(replace(psf, spread=1.0))
    widths = np.log(state[:, WIDTH])
    scatter = MAD_TO_SIGMA * np.median(np.abs(widths - np.median(widths)))
    position_variance = np.median(np.minimum(report[:, k.VAR_X], report[:, k.VAR_Y]))
    excess = scatter**2 - 1.5 * position_variance / psf.gaussian_sigma**2
    return min(math.sqrt(excess), 0.3) if excess > 0.02**2 else 0.0


def _fit_shared(
    sample: Sample, start: PsfModel, unknowns: list[_Unknown], build: Callable[[Floats], PsfModel]
) -> ShapeFit:
    """Robust least squares by variable projection: every trial PSF refits each star's own unknowns.

    `build` makes a PSF from the values of `unknowns`. The amounts of the trails' modes follow those.
    """
    modes = np.zeros((0, 6, 2)) if start.trail is None else trail_modes(start.longest_trail)
    mode_trails = (start.field_terms(sample.places) @ modes).transpose(1, 2, 0)  # (stars, 2, modes)
    own = len(unknowns)
    unknowns = unknowns + [_Unknown(0.0)] * len(modes)
    if not unknowns:
        return ShapeFit(start, sample.cost(start), 0.0)
    prior = np.eye(len(unknowns))[own:]
    latest: dict[bytes, Floats] = {}

    def psf_at(values: Floats) -> PsfModel:
        trail = None if start.trail is None else start.trail + np.tensordot(values[own:], modes, 1)
        return replace(build(values[:own]), trail=trail)

    def residuals(values: Floats) -> Floats:
        psf = psf_at(values)
        state = latest[values.tobytes()] = sample.fit(psf)[0]
        return np.append(sample.residuals(state, psf) * sample.weights, prior @ values)

    def jacobian(values: Floats) -> Floats:
        psf, state = psf_at(values), latest[values.tobytes()]
        light = sample.planes(state, psf)[:, 0]

        def change(other: PsfModel, sites: Floats | None = None) -> Floats:
            widened = state.copy()
            widened[:, WIDTH] = other.sigma
            return (light - sample.planes(widened, other, sites)[:, 0])[..., None] / _DIFFERENCE_STEP

        columns = [change(psf_at(values + step)) for step in _DIFFERENCE_STEP * np.eye(len(values))[:own]]
        if len(modes):
            sites = psf.sites(sample.places)
            steps = _DIFFERENCE_STEP * np.eye(sites.shape[1])[[TRAIL_X, TRAIL_Y]]
            columns.append(np.concatenate([change(psf, sites + step) for step in steps], -1) @ mode_trails)
        changes = np.concatenate(columns, axis=-1) * sample.weights[..., None]
        projected = without(sample.own_directions(state, psf, sample.weights), changes)
        return np.vstack([projected.reshape(-1, len(values)), prior])

    starts, lows, highs = np.array([(each.start, each.low, each.high) for each in unknowns]).T
    found = fit_robustly(residuals, jacobian, starts, lows, highs, OUTLIER_SIGMAS / 2)
    covariance = np.linalg.pinv(found.information)[own:, own:]
    variances = np.einsum("nim,mk,nik->ni", mode_trails, covariance, mode_trails)
    return ShapeFit(psf_at(found.values), found.cost, math.sqrt(max(variances.sum(axis=1).mean(), 0)))
