"""The PSF and the noise of bright sources, learnt from an image's own stars."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq, least_squares
from scipy.spatial import cKDTree

from ccns_imaging.arrays import Floats
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.fit import draw_states, refine_stamps
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.detect.field import cut_stamps, nearest_pixels
from ccns_imaging.detect.frame import Frame, filtered, matched_taps
from ccns_imaging.detect.peaks import compiled_peaks, first_guesses

UNKNOWN_PSF = PsfModel(1.0)

_SAMPLE_SIZE = 240
_FEWEST_STARS = 8
_WIDEST_SIGMA = 12.0
_MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class Learnt:
    """What the stars tell.

    Attributes
    ----------
    gain_factor : true electrons for each of the frame's.
    roughness : the part of a pixel's light by which the PSF model is typically wrong.
    stars : how many stars told it.
    """

    psf: PsfModel
    gain_factor: float = 1.0
    roughness: float = 0.0
    stars: int = 0


@dataclass(frozen=True, eq=False)
class _Sample:
    """Stamps of lone stars, brightest first, with their neighbours blanked, and their last fitted states."""

    data: k.Plane
    variance: k.Plane
    state: Floats

    def __getitem__(self, which: np.ndarray | slice) -> "_Sample":
        return _Sample(self.data[which], self.variance[which], self.state[which])

    def fit(self, psf: PsfModel, noise: Learnt, fit_background: bool = True) -> tuple[Floats, Floats]:
        """States and reports under this PSF and noise; the states are in the frame's unit."""
        gain, state = np.float32(noise.gain_factor), self.state.copy()
        state[:, k.WIDTH] = psf.sigma
        state[:, k.BACKGROUND] *= gain
        variance = gain**2 * (self.variance + (np.float32(noise.roughness) * self.data) ** 2)
        report = refine_stamps(gain * self.data, variance, state, psf, fit_background)
        state[:, [k.FLUX, k.BACKGROUND]] /= gain
        return state, report

    def model(self, state: Floats, psf: PsfModel) -> Floats:
        return (
            draw_states(state, psf, (self.data.shape[1], self.data.shape[2]))
            + state[:, k.BACKGROUND, None, None]
        )

    def cores(self, half: int) -> "_Sample":
        cut = max(self.data.shape[1] // 2 - half, 0)
        inner = np.s_[:, cut : -cut or None, cut : -cut or None]
        state = self.state.copy()
        state[:, k.X : k.Y + 1] -= cut
        return _Sample(self.data[inner].copy(), self.variance[inner].copy(), state)


def learn_from_stars(frame: Frame, psf_sigma: float | None, gain_is_known: bool) -> Learnt:
    """Estimate what is not given. With no star to learn from, that stays at `UNKNOWN_PSF` and the frame's unit."""
    learnt = Learnt(UNKNOWN_PSF if psf_sigma is None else PsfModel(psf_sigma))
    sample = None
    for _ in range(4 if psf_sigma is None else 1):
        guess = learnt.psf
        found = _choose_sample(frame, guess)
        if found is None:
            break
        sample, learnt = found, replace(learnt, stars=len(found.state))
        if psf_sigma is None:
            learnt = replace(learnt, psf=PsfModel(float(np.median(sample.state[:, k.WIDTH]))))
        if abs(math.log(learnt.psf.sigma / guess.sigma)) < 0.15:
            break
    if sample is None:
        return learnt
    for _ in range(2):
        if psf_sigma is None:
            learnt = replace(learnt, psf=_learn_psf(sample, learnt))
        sample = replace(sample, state=sample.fit(learnt.psf, learnt)[0])
        if learnt.stars >= _FEWEST_STARS:
            learnt = _learn_noise(sample, learnt, gain_is_known, frame.noise)
    return learnt


def _choose_sample(frame: Frame, psf: PsfModel) -> _Sample | None:
    response = filtered(frame.signal, matched_taps(psf))
    stars = first_guesses(frame, response, compiled_peaks(response, frame.sky_variance, 5.0), psf)
    stars = stars[np.argsort(-stars[:, k.FLUX])]
    if not len(stars):
        return None
    xy, spot = stars[:, k.X : k.Y + 1], math.hypot(psf.sigma, 12**-0.5)
    centres = nearest_pixels(xy, response.shape)
    tree = cKDTree(xy)
    snr = response[centres[:, 1], centres[:, 0]] / frame.noise
    unclipped = frame.variance[centres[:, 1], centres[:, 0]] > 0
    lone = tree.query(xy, 2)[0][:, 1] > 5 * spot
    choices = [unclipped & lone & (snr > 15), unclipped & lone & (snr > 8), unclipped & lone, unclipped]
    chosen = np.flatnonzero(
        next(
            (c for c in choices if c.sum() >= 2 * _FEWEST_STARS),
            choices[2] if choices[2].any() else unclipped,
        )
    )
    if not len(chosen):
        return None
    if len(chosen) > _SAMPLE_SIZE:  # Bright stars show the wings, and fainter ones the gain.
        chosen = chosen[
            np.unique(
                (np.linspace(0, 1, _SAMPLE_SIZE) ** 3 * (len(chosen) - _SAMPLE_SIZE)).astype(int)
                + np.arange(_SAMPLE_SIZE)
            )
        ]
    half = math.ceil(4.5 * psf.sigma) + 2
    data = cut_stamps(frame.signal, centres[chosen], half, 0.0)
    variance = cut_stamps(frame.variance, centres[chosen], half, np.inf)
    variance[variance < 0] = np.inf
    rows, columns = np.indices(data.shape[1:]) - half
    reach = psf.reach(stars[:, k.FLUX] / frame.noise) + 0.5
    for n, (star, near) in enumerate(zip(chosen, tree.query_ball_point(xy[chosen], 2.0 * half), strict=True)):
        for other in set(near) - {star}:
            dx, dy = xy[other] - centres[star]
            variance[n, np.hypot(columns - dx, rows - dy) < min(reach[other], 0.6 * math.hypot(dx, dy))] = (
                np.inf
            )
    state = stars[chosen]
    state[:, k.X : k.Y + 1] += half - centres[chosen]
    return _point_like(_Sample(data, variance, state), psf)


def _point_like(sample: _Sample, psf: PsfModel) -> _Sample | None:
    """Drop what is not of the common width: hits, galaxies and blends."""
    state, report = sample.fit(replace(psf, spread=1.0), Learnt(psf, roughness=0.02))
    widths = state[:, k.WIDTH]
    good = (report[:, k.CONVERGED] > 0) & (widths > 0.25) & (widths < _WIDEST_SIGMA)
    if not good.any():
        return None
    offsets = np.abs(np.log(widths / np.median(widths[good])))
    good &= offsets <= max(3 * _MAD_TO_SIGMA * np.median(offsets[good]), 0.05)
    return replace(sample, state=state)[good]


def _mixture(parameters: Floats) -> PsfModel:
    """From log(sigma) alone; or with two steps in width, the wings' share, and the outer wing's part of it."""
    if len(parameters) == 1:
        return PsfModel(math.exp(parameters[0]))
    log_sigma, step, next_step, wings, outer = map(float, parameters)
    return PsfModel(
        math.exp(log_sigma), (1.0, step, step * next_step), (1 - wings, wings * (1 - outer), wings * outer)
    )


def _learn_psf(sample: _Sample, learnt: Learnt) -> PsfModel:
    """One Gaussian, or three if they fit clearly better. Each trial PSF refits every star."""
    sample = sample[: max(_FEWEST_STARS, min(120, 40_000 // sample.data[0].size))]
    light = np.maximum(sample.data, 0)
    errors = np.sqrt(
        sample.variance + light / learnt.gain_factor + (max(learnt.roughness, 0.005) * light) ** 2
    )

    def residuals(parameters: Floats) -> Floats:
        psf = _mixture(parameters)
        return ((sample.data - sample.model(sample.fit(psf, learnt)[0], psf)) / errors).ravel()

    def best(start: list[float], low: list[float], high: list[float]) -> tuple[Floats, float]:
        # Wide steps, since the stars' own fits stop a little short of their minima.
        def jacobian(at: Floats) -> Floats:
            here = residuals(at)
            return np.column_stack([(residuals(at + step) - here) / 0.01 for step in 0.01 * np.eye(len(at))])

        found = least_squares(
            residuals, start, jacobian, (low, high), loss="cauchy", f_scale=3.0, ftol=1e-3, max_nfev=20
        )
        return found.x, found.cost

    middle = math.log(learnt.psf.gaussian_sigma)
    plain, plain_cost = best([middle], [middle - 0.4], [middle + 0.4])
    core = float(plain[0])
    winged, winged_cost = best(
        [core - 0.2, 1.7, 1.9, 0.4, 0.3], [core - 0.8, 1.3, 1.3, 0, 0], [core + 0.1, 3, 3, 0.85, 0.8]
    )
    psf = _mixture(winged if winged_cost < 0.98 * plain_cost - 10 else plain)
    return replace(psf, spread=_width_spread(sample, psf, learnt))


def _width_spread(sample: _Sample, psf: PsfModel, learnt: Learnt) -> float:
    """The scatter of log(width) from star to star that noise does not explain."""
    if len(sample.state) < _FEWEST_STARS:
        return 0.0
    state, report = sample.fit(replace(psf, spread=1.0), learnt)
    scatter = _MAD_TO_SIGMA * np.median(np.abs(np.log(state[:, k.WIDTH] / psf.sigma)))
    excess = scatter**2 - 2 * np.median(report[:, k.VAR_X]) / psf.gaussian_sigma**2
    return min(math.sqrt(excess), 0.3) if excess > 0.02**2 else 0.0


def _learn_noise(sample: _Sample, learnt: Learnt, gain_is_known: bool, sky_noise: float) -> Learnt:
    """Make the median chi-square of the stars' cores right: the fainter by the gain, the brightest by roughness."""
    cores = sample.cores(max(1, round(1.6 * learnt.psf.gaussian_sigma)))

    def excess(stars: _Sample, noise: Learnt) -> float:
        report = stars.fit(learnt.psf, noise, fit_background=False)[1]
        freedom = np.maximum(report[:, k.FREEDOM], 1)
        ratios = report[:, k.CHI2] / (freedom * (1 - 2 / (9 * freedom)) ** 3)
        return float(np.median(np.nan_to_num(ratios, nan=1.0))) - 1

    if not gain_is_known:
        fainter = cores[len(cores.state) // 4 :]

        def by_gain(log_gain: float) -> float:
            return excess(fainter, replace(learnt, gain_factor=math.exp(log_gain), roughness=0.0))

        low, high = math.log(0.1 / sky_noise), math.log(300 / sky_noise)
        log_gain = (
            low if by_gain(low) > 0 else high if by_gain(high) < 0 else brentq(by_gain, low, high, xtol=0.01)
        )
        learnt = replace(learnt, gain_factor=math.exp(log_gain))
    brightest = cores[: max(_FEWEST_STARS, len(cores.state) // 4)]

    def by_roughness(roughness: float) -> float:
        return excess(brightest, replace(learnt, roughness=roughness))

    if by_roughness(0.0) < 2.5 / math.sqrt(len(brightest.state)):
        return replace(learnt, roughness=0.0)
    return replace(
        learnt, roughness=0.3 if by_roughness(0.3) > 0 else brentq(by_roughness, 0, 0.3, xtol=5e-4)
    )
