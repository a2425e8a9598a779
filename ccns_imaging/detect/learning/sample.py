"""The stars that an image's PSF and noise are learnt from."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from ccns_imaging.arrays import Bools, Floats, Ints
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.fit import draw_states, refine_stamps
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.detect.field import cut_stamps, nearest_pixels
from ccns_imaging.detect.frame import Frame, filtered, matched_taps
from ccns_imaging.detect.peaks import compiled_peaks, first_guesses

FEWEST_STARS = 8
MAD_TO_SIGMA = 1.4826

_SAMPLE_SIZE = 300
_NARROWEST_SIGMA, _WIDEST_SIGMA = 0.25, 12.0


@dataclass(frozen=True)
class SourceNoise:
    """The variance that a source's light m adds to a pixel: m / gain + (roughness · m)².

    Attributes
    ----------
    gain : true electrons for each of the frame's.
    roughness : the part of a pixel's light by which the PSF model is typically wrong.
    """

    gain: float = 1.0
    roughness: float = 0.0


@dataclass(frozen=True, eq=False)
class Sample:
    """Stamps of lone stars, brightest first, with their neighbours blanked, and their last fitted states."""

    data: k.Plane
    variance: k.Plane
    state: Floats

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, which: Bools | slice) -> Self:
        data, variance = np.ascontiguousarray(self.data[which]), np.ascontiguousarray(self.variance[which])
        return replace(self, data=data, variance=variance, state=self.state[which])

    def fit(self, psf: PsfModel, noise: SourceNoise, fit_background: bool = True) -> tuple[Floats, Floats]:
        """States, in the frame's unit, and reports under this PSF and noise."""
        gain, state = np.float32(noise.gain), self.state.copy()
        state[:, k.WIDTH] = psf.sigma
        state[:, k.BACKGROUND] *= gain
        variance = gain**2 * (self.variance + (np.float32(noise.roughness) * self.data) ** 2)
        report = refine_stamps(gain * self.data, variance, state, psf, fit_background)
        state[:, [k.FLUX, k.BACKGROUND]] /= gain
        return state, report

    def model(self, state: Floats, psf: PsfModel) -> Floats:
        """The stamps as these states predict them."""
        return draw_states(state, psf, self.data.shape[1:]) + state[:, k.BACKGROUND, None, None]

    def errors(self, noise: SourceNoise) -> Floats:
        """Each pixel's standard error, with a floor that keeps a few bright stars from deciding all."""
        light = np.maximum(self.data, 0).astype(float)
        return np.sqrt(self.variance + light / noise.gain + (max(noise.roughness, 0.003) * light) ** 2)

    def cores(self, half: int) -> Self:
        """The middles of the stamps."""
        cut = max(self.data.shape[1] // 2 - half, 0)
        inner = np.s_[:, cut : -cut or None, cut : -cut or None]
        state = self.state.copy()
        state[:, k.X : k.Y + 1] -= cut
        return replace(self, data=self.data[inner].copy(), variance=self.variance[inner].copy(), state=state)


def choose_sample(frame: Frame, psf: PsfModel) -> Sample | None:
    """Up to a few hundred unclipped stars of the common width, each fitted for its own; None if none."""
    response = filtered(frame.signal, matched_taps(psf))
    stars = first_guesses(frame, response, compiled_peaks(response, frame.sky_variance, 5.0), psf)
    stars = stars[np.argsort(-stars[:, k.FLUX])]
    xy = stars[:, k.X : k.Y + 1]
    centres, tree = nearest_pixels(xy, response.shape), cKDTree(xy)
    at_peaks = centres[:, 1], centres[:, 0]
    lone = tree.query(xy, 2)[0][:, 1] > 5 * math.hypot(psf.sigma, 12**-0.5)
    chosen = _best_stars(response[at_peaks] / frame.noise, frame.variance[at_peaks] > 0, lone)
    if not len(chosen):
        return None
    half = math.ceil(4.5 * psf.sigma) + 2
    variance = cut_stamps(frame.variance, centres[chosen], half, np.inf)
    variance[variance < 0] = np.inf
    rows, columns = np.indices(variance.shape[1:]) - half
    reach = psf.reach(stars[:, k.FLUX] / frame.noise) + 0.5
    for n, (star, near) in enumerate(zip(chosen, tree.query_ball_point(xy[chosen], 2.0 * half), strict=True)):
        for other in set(near) - {star}:
            dx, dy = xy[other] - centres[star]
            radius = min(reach[other], 0.6 * math.hypot(dx, dy))
            variance[n, np.hypot(columns - dx, rows - dy) < radius] = np.inf
    state = stars[chosen]
    state[:, k.X : k.Y + 1] += half - centres[chosen]
    return _point_like(Sample(cut_stamps(frame.signal, centres[chosen], half, 0.0), variance, state), psf)


def _best_stars(snr: NDArray[np.floating], unclipped: Bools, lone: Bools) -> Ints:
    """Lone, strong stars if there are enough; and whatever stands out, so that its rings do not count."""
    usable = unclipped & (lone | (snr > 50))
    for least_snr in (15, 8, 0):
        chosen = np.flatnonzero(usable & (snr > least_snr))
        if len(chosen) >= 2 * FEWEST_STARS:
            break
    if not len(chosen):
        return np.flatnonzero(unclipped)[:_SAMPLE_SIZE]
    if len(chosen) <= _SAMPLE_SIZE:
        return chosen
    # Bright stars show the wings, and fainter ones the gain.
    skipped = np.linspace(0, 1, _SAMPLE_SIZE) ** 2 * (len(chosen) - _SAMPLE_SIZE)
    return chosen[np.arange(_SAMPLE_SIZE) + skipped.astype(int)]


def _spills(sample: Sample) -> Bools:
    """Whether there is light beside the peak along both axes, as there is not beside a warm pixel."""
    data, middle = sample.data, sample.data.shape[1] // 2
    beside = [middle - 1, middle + 1]
    least = np.minimum(data[:, middle, beside].sum(axis=1), data[:, beside, middle].sum(axis=1))
    return least > 2 * np.sqrt(2 * sample.variance.min(axis=(1, 2)))


def _point_like(sample: Sample, psf: PsfModel) -> Sample | None:
    """Drop what is not of the common width: warm pixels, hits, galaxies and blends."""
    state, report = sample.fit(replace(psf, spread=1.0), SourceNoise(roughness=0.05))
    widths = state[:, k.WIDTH]
    good = (report[:, k.CONVERGED] > 0) & (widths > _NARROWEST_SIGMA) & (widths < _WIDEST_SIGMA)
    good &= _spills(sample)
    if not good.any():
        return None
    offsets = np.abs(np.log(widths / np.median(widths[good])))
    good &= offsets <= max(3 * MAD_TO_SIGMA * np.median(offsets[good]), 0.15)
    return replace(sample, state=state)[good]
