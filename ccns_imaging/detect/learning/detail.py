"""The part of a PSF that round Gaussians miss: ellipticity, smear, diffraction rings."""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from ccns_imaging.arrays import Floats
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.fit import draw_stamps
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.detect.learning.sample import FEWEST_STARS, Sample, SourceNoise

_MAX_KNOTS_EACH_WAY = 13
_OUTLIER_SIGMAS = 3.0
_NUDGE = 0.01
_FLUX_TOLERANCE = 1e-4


def with_detail(sample: Sample, psf: PsfModel, noise: SourceNoise) -> PsfModel:
    """Add a table of detail if one learnt from half of the stars clearly improves the fit of the others.

    The table is symmetric and sums to zero, so that a star's position and flux keep their meaning.
    """
    if len(sample) < 2 * FEWEST_STARS:
        return psf
    held_out = sample[1::2]
    trial = _fit_detail(sample[::2], psf, noise, rounds=1)
    if _misfit(held_out, trial, noise) > 0.96 * _misfit(held_out, psf, noise):
        return psf
    refined = _fit_detail(sample, trial, noise, rounds=3)
    return min(trial, refined, key=lambda candidate: _misfit(sample, candidate, noise))


def _misfit(sample: Sample, psf: PsfModel, noise: SourceNoise) -> float:
    scores = (sample.data - sample.model(sample.fit(psf, noise)[0], psf)) / sample.errors(noise)
    return float(np.log1p((scores / _OUTLIER_SIGMAS) ** 2).sum())


def _fit_detail(sample: Sample, psf: PsfModel, noise: SourceNoise, rounds: int) -> PsfModel:
    """Least squares for the spline, with each star's own unknowns eliminated and a prior towards zero."""
    half = sample.data.shape[1] // 2
    step = max(0.5, 0.55 * psf.sigma, half / (_MAX_KNOTS_EACH_WAY - 2))
    side = 2 * (math.ceil(half / step) + 2) + 1
    knots = (np.arange(side) - side // 2) * step
    # A coefficient may differ from zero by about the light of a somewhat wider star at its place.
    wider = PsfModel(1.3 * psf.sigma / step, psf.ratios, psf.shares)
    envelope = draw_stamps(wider, np.full((1, 2), side // 2), step**-2, (side, side))[0].astype(float)
    prior = (0.2 * envelope + 0.002 * envelope.max()).ravel()
    index = np.arange(side**2)
    mirror = sparse.csr_array((prior, (index, np.minimum(index, index[::-1]))))
    added_flux = mirror.sum(axis=0) * step**2 / _FLUX_TOLERANCE
    constraints = np.eye(len(added_flux)) + np.outer(added_flux, added_flux)
    for _ in range(rounds):
        state = sample.fit(psf, noise)[0]
        residuals, errors = sample.data - sample.model(state, psf), sample.errors(noise)
        weights = 1 / errors / np.sqrt(1 + (residuals / errors / _OUTLIER_SIGMAS) ** 2 / 4)
        plain = replace(psf, detail=np.zeros((0, 0)))
        target = ((sample.data - sample.model(state, plain)) * weights).ravel()
        design = _design(state, weights, knots, step) @ mirror
        own = _own_directions(sample, state, psf, weights)
        shared = (own @ design).toarray()
        normal = (design.T @ design).toarray() - shared.T @ shared + constraints
        solution = linalg.solve(normal, design.T @ target - shared.T @ (own @ target), assume_a="sym")
        psf = replace(psf, detail=(mirror @ solution).reshape(side, side), detail_step=step)
    return psf


def _design(state: Floats, weights: Floats, knots: Floats, step: float) -> sparse.csr_array:
    """How each weighted pixel of each stamp depends on each coefficient."""
    count, side = weights.shape[:2]
    spans = knots[0] + step * np.arange(-2, len(knots) + 2)

    def axis(centres: Floats) -> tuple[Floats, Floats]:
        offsets = (np.arange(side) - centres[:, None]).ravel()
        inside = (offsets >= knots[1]) & (offsets < knots[-2])
        basis = BSpline.design_matrix(np.where(inside, offsets, 0), spans, 3)
        values = basis.data.reshape(-1, 4) * inside[:, None]
        return values.reshape(count, side, 4), basis.indices.reshape(count, side, 4)

    (across, columns), (down, rows) = axis(state[:, k.X]), axis(state[:, k.Y])
    scale = (weights * state[:, k.FLUX, None, None])[..., None, None]
    values = scale * down[:, :, None, :, None] * across[:, None, :, None, :]
    places = rows[:, :, None, :, None] * len(knots) + columns[:, None, :, None, :]
    starts = 16 * np.arange(weights.size + 1)
    return sparse.csr_array((values.ravel(), places.ravel(), starts), (weights.size, len(knots) ** 2))


def _own_directions(sample: Sample, state: Floats, psf: PsfModel, weights: Floats) -> sparse.csr_array:
    """Orthonormal rows that span what each star's flux, position and background can absorb."""
    base = sample.model(state, psf)
    slopes = [base, np.ones_like(base)]
    for unknown in (k.X, k.Y):
        nudge = _NUDGE * np.eye(5)[unknown]
        slopes.append(sample.model(state + nudge, psf) - sample.model(state - nudge, psf))
    weighted = (np.stack(slopes, axis=-1) * weights[..., None]).reshape(len(state), -1, len(slopes))
    return sparse.csr_array(sparse.block_diag([q.T for q in np.linalg.qr(weighted)[0]]))
