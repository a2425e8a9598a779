"""Learning in two stages: roughly from blobs, and then fully from the stars that the rough model finds."""

import math
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ccns_core.arrays import Bools, Ints
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.drawing import WIDTH, X, Y
from ccns_imaging.centroid.fit import draw_states
from ccns_imaging.centroid.psf import PIXEL_VARIANCE, PsfModel
from ccns_imaging.centroid.result import Flag
from ccns_imaging.photos.frame import Frame, cut_stamps
from ccns_imaging.photos.joint import JointFit
from ccns_imaging.photos.learning.blobs import Blob, centres_of, find_blobs
from ccns_imaging.photos.learning.detail import (
    CLEARLY_BETTER,
    FEWEST_FOR_A_TABLE,
    ring_radius,
    tabulated,
    with_detail,
)
from ccns_imaging.photos.learning.noise import SourceNoise, learn_noise
from ccns_imaging.photos.learning.sample import FEWEST_STARS, MAD_TO_SIGMA, Sample
from ccns_imaging.photos.learning.screening import leaves_a_pattern
from ccns_imaging.photos.learning.shape import ShapeFit, fit_width_and_trails, width_spread, with_wings
from ccns_imaging.photos.learning.trails import long_blobs, with_brightest_trail, with_trails

_UNKNOWN_SIGMA = 1.0
_NARROWEST_SIGMA, _WIDEST_SIGMA = 0.16, 25.0
_NOT_GAUSSIAN = 0.1  # The misfit from which a table alone is tried.
_WORST_MISFIT = 0.3
_WELL_FITTED = 0.025  # The misfit below which long trails are not tried with wings or a table, which is slow.
_LONG_TRAIL = 8.0  # Pixels.
_OVAL_SIGMAS = 5.5
_ONE_SIDED_SIGMA = 0.3
_SAMPLE_SIZE, _MAX_FITTED_PIXELS = 160, 35_000
_NEIGHBOUR_DOUBT = 0.3  # The part of a neighbour's light that may be left when it is taken away.


@dataclass(frozen=True)
class Learnt:
    """What the stars tell.

    Attributes
    ----------
    stars : how many there were. With none, the rest is a guess.
    trail_error, centre_error : standard errors, in pixels, of the trails and of the PSF's centre of light.
    missed_trail : the length, in pixels, of stars that are long though the PSF has no trail; otherwise 0.
    """

    psf: PsfModel
    noise: SourceNoise = field(default_factory=SourceNoise)
    stars: int = 0
    trail_error: float = 0.0
    centre_error: float = 0.0
    missed_trail: float = 0.0


def first_estimate(frame: Frame, avoid: Bools, psf_sigma: float | None) -> Learnt:
    """Trails, and a Gaussian or a ring, from the brightest blobs outside `avoid`. Hot pixels may remain."""
    guess = Learnt(PsfModel(psf_sigma or _UNKNOWN_SIGMA, image_shape=frame.signal.shape))
    blobs, labels = find_blobs(frame, avoid)
    if not blobs:
        return guess
    psf, agreeing = with_trails(guess.psf, blobs)
    learnt = _from_blobs(frame, list(compress(blobs, agreeing)), labels, psf, psf_sigma) or guess
    missed = long_blobs(blobs)[:FEWEST_STARS] if psf.trail is None else []
    return replace(learnt, missed_trail=max((abs(blob.trail) for blob in missed), default=0.0))


def lone_trail_estimate(frame: Frame, avoid: Bools, psf_sigma: float | None) -> Learnt | None:
    """For stars that are long, but too few to agree on a rotation: the brightest one's trail, if it fits."""
    blobs, labels = find_blobs(frame, avoid)
    if not (blobs := long_blobs(blobs)):
        return None
    psf, agreeing = with_brightest_trail(PsfModel(_UNKNOWN_SIGMA, image_shape=frame.signal.shape), blobs)
    learnt = _from_blobs(frame, list(compress(blobs, agreeing)), labels, psf, psf_sigma)
    return learnt if learnt and learnt.noise.roughness < _NOT_GAUSSIAN else None


def better_estimate(earlier: Learnt, later: Learnt) -> Learnt:
    """The later of two first estimates, unless it fits badly where the earlier fitted more stars well."""
    is_worse = later.noise.roughness >= _WORST_MISFIT and earlier.noise.roughness < _NOT_GAUSSIAN
    return earlier if is_worse and earlier.stars > later.stars else later


def _from_blobs(
    frame: Frame, blobs: list[Blob], labels: NDArray[np.int32], psf: PsfModel, psf_sigma: float | None
) -> Learnt | None:
    """A Gaussian or a ring for blobs that share the PSF's trails, if any of them can be fitted."""
    if not blobs:
        return None
    brighter = blobs[: math.ceil(len(blobs) / 2)]
    size = float(np.median([blob.size for blob in brighter]))
    psf = replace(psf, sigma=psf_sigma or min(float(np.median([b.sigma for b in brighter])), _WIDEST_SIGMA))
    sample = Sample.cut(frame, centres_of(blobs), psf, 1.3 * ring_radius(size) + 1)
    half = np.array(sample.data.shape[:0:-1]) // 2
    owners = cut_stamps(labels, sample.corners + half, half, 0)
    sample.variance[(owners != 0) & (owners != np.array([b.label for b in blobs])[:, None, None])] = np.inf
    sample = _affordable(replace(sample, roughness=0.05))

    gaussian, stars = _common_width(sample, psf)
    if not len(stars):
        return None
    shape = fit_width_and_trails(stars, psf if psf_sigma else gaussian, hold_width=psf_sigma is not None)
    misfit = stars.typical_misfit(shape.psf)
    if psf_sigma is None and misfit > _NOT_GAUSSIAN and size > 1.3:
        table = tabulated(sample, shape.psf, size)
        if (remaining := sample.typical_misfit(table)) < 0.6 * misfit:
            stars, misfit = sample.refitted(table), remaining
            shape = fit_width_and_trails(stars, table, hold_width=True)
    return Learnt(shape.psf, SourceNoise(roughness=min(misfit, _WORST_MISFIT)), len(stars), shape.trail_error)


def refined_estimate(
    frame: Frame, fit: JointFit, earlier: Learnt, psf_is_known: bool, gain_is_known: bool
) -> Learnt:
    """The whole model, from fitted stars with their neighbours taken away."""
    psf = earlier.psf
    chosen = _best_stars(fit, frame.noise * math.sqrt(4 * math.pi * (psf.gaussian_sigma**2 + PIXEL_VARIANCE)))
    if not len(chosen):
        return replace(earlier, noise=SourceNoise())
    sample = _isolated(frame, fit, chosen, psf)
    if not psf.is_tabulated:
        sample = sample[_spills(sample, psf)] if psf.is_compact else sample
        sample = _common_width(replace(sample, roughness=0.05), psf)[1]
        if not len(sample):
            return replace(earlier, noise=SourceNoise())
    sample = replace(sample, roughness=0.0).refitted(psf)
    misfits = sample.misfits(psf)
    sample = sample[misfits <= 3 * np.percentile(misfits, 60) + 0.05]  # Unresolved pairs.
    brightest = _affordable(sample)

    shape = fit_width_and_trails(brightest, psf, hold_width=psf_is_known)
    if not psf_is_known:
        shape = _in_full(brightest, shape)
    psf = shape.psf
    sample = sample.refitted(psf)
    noise = learn_noise(sample, psf, gain_is_known) if len(sample) >= FEWEST_FOR_A_TABLE else SourceNoise()
    # A table can stand in for a part of the trail, as far as its knots are apart.
    trail_error = math.hypot(shape.trail_error, psf.detail_step if psf.detail.size else 0)
    return Learnt(
        psf,
        noise,
        len(sample),
        0.0 if psf.trail is None else trail_error,
        shape.centre_error,
        earlier.missed_trail,
    )


def _in_full(sample: Sample, plain: ShapeFit) -> ShapeFit:
    """The PSF with whatever wings, detail and scatter of widths the stars call for."""
    psf, shape = plain.psf, plain
    is_long = psf.longest_trail > _LONG_TRAIL
    if is_long and not psf.is_tabulated and sample.typical_misfit(psf) < _WELL_FITTED:
        return plain
    if is_long or psf.is_tabulated or leaves_a_pattern(sample, psf):
        shape = plain if psf.is_tabulated else with_wings(sample, plain)
        detailed, centre_error = with_detail(sample, shape.psf)
        shape = replace(shape, psf=detailed, centre_error=centre_error)
    if psf.trail is not None and psf.longest_trail < _OVAL_SIGMAS * psf.sigma and not psf.is_tabulated:
        # An oval or comatic PSF passes for a short trail, until a table shows that it fits better without.
        at_rest = _in_full(sample, fit_width_and_trails(sample, replace(psf, trail=None), hold_width=False))
        if sample.cost(replace(at_rest.psf, spread=0.0)) < CLEARLY_BETTER * sample.cost(shape.psf):
            return at_rest
    return replace(shape, psf=replace(shape.psf, spread=width_spread(sample, shape.psf)))


def _affordable(sample: Sample) -> Sample:
    """As many of the brightest stars as are quick to fit."""
    return sample[: max(3 * FEWEST_STARS, _MAX_FITTED_PIXELS // sample.pixels.shape[1])]


def _spills(sample: Sample, psf: PsfModel) -> Bools:
    """Whether there is light beside each peak, as there is not beside a warm pixel.

    The sharpest stars often spill along one axis only.
    """
    data, (row, column) = sample.data, np.array(sample.data.shape[1:]) // 2
    beside = [
        data[:, row, [column - 1, column + 1]].sum(axis=1),
        data[:, [row - 1, row + 1], column].sum(axis=1),
    ]
    spill = np.max(beside, axis=0) if psf.sigma < _ONE_SIDED_SIGMA else np.min(beside, axis=0)
    noise = np.sqrt(2 * np.where(sample.variance > 0, sample.variance, np.inf).min(axis=(1, 2)))
    return (spill > 3 * noise) | (spill > 0.5 * data[:, row, column])


def _common_width(sample: Sample, psf: PsfModel) -> tuple[PsfModel, Sample]:
    """The PSF with the stars' median width, and the stars near that: no hits, galaxies or blends."""
    state, report = sample.fit(replace(psf, spread=1.0))
    widths = state[:, WIDTH]
    good = (report[:, k.CONVERGED] > 0) & (widths > _NARROWEST_SIGMA) & (widths < _WIDEST_SIGMA)
    if good.any():
        psf = replace(psf, sigma=float(np.median(widths[good])))
        offsets = np.abs(np.log(widths / psf.sigma))
        good &= offsets <= max(3 * MAD_TO_SIGMA * np.median(offsets[good]), 0.15)
    return psf, replace(sample, state=state)[good]


def _best_stars(fit: JointFit, flux_noise: float) -> Ints:
    """Up to a few hundred sources, brightest first. Fainter, blended and clipped ones are a last resort."""
    found = fit.centroids
    whole = (found.flags & (Flag.FAILED | Flag.EDGE)) == 0
    whole &= fit.report[:, k.ON_BLANK] < 0.1
    snr = np.minimum(found.flux / flux_noise, 2 * found.snr)
    lone = fit.report[:, k.FROM_NEIGHBOURS] < 0.05
    unclipped = (found.flags & Flag.SATURATED) == 0
    for good in (
        lone & unclipped & (snr > 15),
        lone & (snr > 8),
        snr > 8,
        snr > 0,
    ):
        chosen = np.flatnonzero(whole & good)
        if len(chosen) >= 2 * FEWEST_STARS:
            break
    # Stars of like flux are shuffled: by flux they would be in the order of how well the PSF suits them.
    chosen = np.random.default_rng(0).permutation(chosen)
    ranks = np.log2(found.flux[chosen] / np.median(found.flux[chosen])).round() if len(chosen) else chosen
    chosen = chosen[np.argsort(-ranks, kind="stable")]
    if len(chosen) <= _SAMPLE_SIZE:
        return chosen
    # Bright stars show the wings, and fainter ones the gain.
    skipped = np.linspace(0, 1, _SAMPLE_SIZE) ** 2 * (len(chosen) - _SAMPLE_SIZE)
    return chosen[np.arange(_SAMPLE_SIZE) + skipped.astype(int)]


def _isolated(frame: Frame, fit: JointFit, chosen: Ints, psf: PsfModel) -> Sample:
    """Stamps of some sources, without the light of the others and with less weight where that was."""
    state = fit.state[chosen]
    reach = 1.3 * ring_radius(psf.sigma) if psf.is_tabulated else 6 * psf.sigma + 2.5
    sample = Sample.cut(frame, state[:, X : Y + 1], psf, reach)
    state[:, X : Y + 1] -= sample.corners
    half = np.array(sample.data.shape[:0:-1]) // 2
    own = draw_states(state, psf, sample.data.shape[1:], sample.places)
    others = np.maximum(cut_stamps(fit.light, sample.corners + half, half, 0.0) - own, 0)
    doubt = np.where(sample.variance > 0, others + (np.float32(_NEIGHBOUR_DOUBT) * others) ** 2, 0)
    return Sample(sample.data - others, sample.variance + doubt, state, sample.corners)
