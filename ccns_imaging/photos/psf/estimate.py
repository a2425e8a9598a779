"""The PSF in two rounds: roughly from blobs, and then fully from the stars that the rough one finds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.drawing import FLUX, WIDTH, Plane, X, Y
from ccns_imaging.centroid.fit import draw_states
from ccns_imaging.centroid.frame import Frame, cut_stamps, nearest_pixels, values_at
from ccns_imaging.centroid.joint import JointFit, fit_jointly
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.result import Flag
from ccns_imaging.photos.classify.streaks import SHORTEST_STREAK
from ccns_imaging.photos.detect.matched import MatchedFilter, matched_filter
from ccns_imaging.photos.detect.search import Filtered
from ccns_imaging.photos.masks import widened
from ccns_imaging.photos.prepare.sky import Prepared
from ccns_imaging.photos.psf import profile, table, trails
from ccns_imaging.photos.psf.blobs import Blobs, find_blobs, ranks_in_cells
from ccns_imaging.photos.psf.gain import fit_gain_and_misfit
from ccns_imaging.photos.psf.halo import measure_halo, without_halos
from ccns_imaging.photos.psf.sample import Sample, StarFit

_TYPICAL_SKY_NOISE = 6.0  # Electrons: sets the gain until the stars tell it.
_UNKNOWN_SIGMA, _WIDEST_SIGMA = 1.0, 25.0
# Sigmas in pixels. What is sharper than a lens is a hot pixel, unless enough stars are that sharp.
SHARPEST_LENS, _SHARP_LENS, _SHARPEST_DETAIL, _FEWEST_SHARP_STARS = 0.35, 0.45, 0.6, 6
_WELL_FITTED, _NOT_GAUSSIAN, _WORST_MISFIT = 0.025, 0.1, 0.3
_SMALLEST_DISC, _HOLLOW = 1.3, 0.6  # An RMS size in pixels; and a ring's middle, as a part of its rim.
_LONG_TRAIL, _OVAL_SIGMAS = 8.0, 5.5  # Pixels, and the PSF's sigmas.
_CELLS, _BRIGHTEST_A_CELL, _FAINTER = 6, 5, 50  # The stars to try: each cell's brightest, and some others.
_THRESHOLD, _TELLING_SNR = 6.0, 15.0
_FEWEST_STARS, _ENOUGH_STARS, _MOST_STARS = 3, 16, 150
_MOST_PIXELS = 40_000  # Of the stars, if they are more than round Gaussians.
_NEIGHBOUR_DOUBT = 0.3  # The part of a neighbouring ring or trail that may be left when it is taken away.


@dataclass(frozen=True, eq=False)
class PsfEstimate:
    """What the stars tell. `ImageModel` describes the attributes that it shares."""

    psf: PsfModel
    gain: float
    stars: int = 0  # With none, the rest is a guess.
    misfit: float = 0.0
    halo: Plane | None = None
    trail_error: float = 0.0
    centre_error: float = 0.0
    missed_trail: float = 0.0  # The length, in pixels, of stars that are long though the PSF has no trail.
    is_stated: bool = False  # The caller gave the PSF's width.

    @property
    def sharpest(self) -> float:
        """The least sigma, in pixels, that a star may seem to have. What is sharper is a hot pixel."""
        psf = self.psf
        if psf.gaussian_sigma < SHARPEST_LENS:
            return 0.9 * psf.sigma
        return max(min(psf.sigma, _SHARPEST_DETAIL) if psf.detail.size else psf.sigma, SHARPEST_LENS)


def estimate_psf(image: Prepared, psf_sigma: float | None, gain: float | None) -> PsfEstimate:
    """The PSF, its trails and halo, and the gain, as far as they are not given."""
    psf = PsfModel(psf_sigma or _UNKNOWN_SIGMA, image_shape=image.extended.shape)
    guess = PsfEstimate(psf, gain or _TYPICAL_SKY_NOISE / image.background.noise, is_stated=bool(psf_sigma))
    rough = _from_blobs(image.frame(guess.gain, 0.0), image.avoided, guess)
    if not guess.is_stated and rough.psf.sigma < SHARPEST_LENS and rough.stars < _FEWEST_SHARP_STARS:
        rough = _from_blobs(image.frame(guess.gain, _SHARP_LENS), image.avoided, guess)  # They were hits.
    return _from_stars(image, rough, gain is not None) if rough.stars else rough


def _from_blobs(frame: Frame, avoid: Bools, guess: PsfEstimate) -> PsfEstimate:
    """Trails, and a Gaussian or a ring."""
    blobs = find_blobs(frame, avoid)
    if not len(blobs):
        return guess
    psf, agreeing = trails.with_trails(guess.psf, blobs)
    if psf.trail is not None:
        return _fit_blobs(frame, blobs[agreeing], replace(guess, psf=psf))
    is_short = np.abs(blobs.trail) < SHORTEST_STREAK * np.maximum(blobs.sigma, 1)
    at_rest = _fit_blobs(frame, blobs[agreeing & is_short], guess)
    if not len(long := trails.long_blobs(blobs[is_short])):
        return at_rest
    # The stars are long, but too few to agree on a rotation.
    psf, agreeing = trails.with_brightest_trail(guess.psf, long)
    trailed = _fit_blobs(frame, long[agreeing], replace(guess, psf=psf))
    if trailed.stars and trailed.misfit < _NOT_GAUSSIAN:
        return trailed
    if at_rest.misfit >= _WORST_MISFIT and not guess.is_stated:  # They may be close pairs.
        at_rest = replace(at_rest, psf=replace(guess.psf, sigma=float(long.sigma[0])))
    return replace(at_rest, missed_trail=float(np.abs(long.trail).max()))


def _fit_blobs(frame: Frame, blobs: Blobs, guess: PsfEstimate) -> PsfEstimate:
    if not len(blobs):
        return guess
    brighter = blobs[: math.ceil(2 * len(blobs) / 3)]
    free = profile.HELD if guess.is_stated else profile.WIDTH_FREE
    breadth, sigma = np.median([brighter.breadth, brighter.sigma], axis=1).tolist()
    psf = replace(guess.psf, sigma=min(sigma, _WIDEST_SIGMA)) if free else guess.psf
    sample = Sample.cut(frame, blobs.xy, psf, table.disc_reach(breadth) + 1)
    stars, sigma = profile.of_common_width(sample.affordable(), psf)
    if not len(stars):
        return guess
    fit = profile.fit_profile(stars.fit(replace(psf, sigma=sigma) if free else psf), free)
    if free and fit.misfit > _NOT_GAUSSIAN and breadth > _SMALLEST_DISC:
        fit = _or_ring(fit, sample.affordable(), breadth)
    misfit = min(fit.misfit, _WORST_MISFIT)
    return replace(guess, psf=fit.psf, stars=len(fit.sample), misfit=misfit, trail_error=fit.trail_error)


def _or_ring(gaussian: StarFit, sample: Sample, breadth: float) -> StarFit:
    """A PSF that is all table has no wings. So it is kept for a hollow star, or a disc with a sharp rim."""
    ring = sample.fit(table.as_disc(gaussian.psf, breadth))
    ring = profile.fit_profile(table.fit_table(ring, (table.ROUND,), validate=False), profile.HELD)
    light = ring.psf.detail[0]
    if light.flat[light.size // 2] < _HOLLOW * light.max():
        return ring if ring.misfit < 0.6 * gaussian.misfit else gaussian
    filled = table.fit_table(gaussian, (table.ROUND,), validate=False)
    return ring if ring.misfit < filled.misfit / 3 else gaussian


def _from_stars(image: Prepared, rough: PsfEstimate, gain_is_known: bool) -> PsfEstimate:
    """The whole model, from fitted stars with their neighbours taken away."""
    frame = image.frame(rough.gain, rough.sharpest)
    joint = _fit_some(frame, rough.psf, image.avoided)
    stars = _lone_stars(frame, joint, rough.misfit)
    halo = measure_halo(frame, joint, stars.ids) if stars else None
    if halo and halo.tail_error:
        frame = without_halos(frame, joint, halo.light)
        stars = _lone_stars(frame, _fit_some(frame, rough.psf, image.avoided), rough.misfit)
    if not stars:
        return replace(rough, misfit=0.0)
    is_round = not (rough.misfit or rough.psf.longest_trail)
    brightest = stars.affordable() if is_round else stars.affordable(_MOST_PIXELS)
    fit, tail_error = brightest.fit(rough.psf), halo.tail_error if halo else 0.0
    fit = profile.fit_profile(fit, profile.HELD) if rough.is_stated else _whole_shape(fit)
    psf, gain, misfit = fit.psf, 1.0, 0.0
    if halo and not tail_error:  # The wings and the table have taken over a part of it.
        joint.state[:, WIDTH] = psf.sigma
        leaders = fit_jointly(frame, psf, joint.state[halo.stars], sweeps=1)
        halo = measure_halo(frame, leaders, np.arange(len(halo.stars)), halo.area)
    if len(stars) >= _FEWEST_STARS:
        gain, misfit = fit_gain_and_misfit(replace(stars, doubt=0 * stars.doubt).fit(psf), gain_is_known)
    # A table can stand in for a part of the trail, as far as its knots are apart.
    trail_error = math.hypot(fit.trail_error, psf.detail_step * bool(psf.detail.size and psf.longest_trail))
    errors = trail_error, math.hypot(fit.centre_error, tail_error), rough.missed_trail
    light = halo.light if halo else None
    return PsfEstimate(psf, rough.gain * gain, len(stars), misfit, light, *errors, rough.is_stated)


def _whole_shape(fit: StarFit) -> StarFit:
    """With the wings, the table and the scatter of widths that the stars call for."""
    will_do = fit.psf.longest_trail > _LONG_TRAIL and not fit.psf.is_tabulated and fit.misfit < _WELL_FITTED
    fit = profile.fit_profile(fit, profile.WIDTH_FREE if will_do else profile.WINGS_FREE)
    if len(fit.sample) >= _FEWEST_STARS and not will_do:
        fit = table.fit_table(fit, table.ALL_GROUPS)
    psf = fit.psf
    if 0 < psf.longest_trail < _OVAL_SIGMAS * psf.sigma and psf.shares and psf.detail.size:
        # An oval or comatic PSF passes for a short trail, but then needs a table, which does as well alone.
        gaussian = PsfModel(psf.gaussian_sigma, image_shape=psf.image_shape)
        if (at_rest := _whole_shape(fit.refit(gaussian))).is_better_than(fit, 1.03):
            return at_rest
    return replace(fit, psf=replace(psf, spread=profile.width_spread(fit)))


def _fit_some(frame: Frame, psf: PsfModel, avoid: Bools) -> JointFit:
    """Well-spread bright sources, some fainter ones, and their neighbours: a small part of a crowd."""
    guesses = Filtered(frame, matched_filter(psf), avoid).search(_THRESHOLD)
    guesses = guesses[_brightest_first(guesses[:, FLUX])]
    xy, reach = guesses[:, X : Y + 1], _reach(psf) + 3 * psf.spot + psf.longest_trail
    is_chosen = ranks_in_cells(xy, avoid.shape, _CELLS) < _BRIGHTEST_A_CELL
    is_chosen[: len(xy) // 2 : len(xy) // (2 * _FAINTER) + 1] = True
    near, cells = np.zeros(np.floor_divide(avoid.shape, 4) + 1, bool), xy / 4
    near[tuple(nearest_pixels(cells[is_chosen], near.shape).T[::-1])] = True
    return fit_jointly(frame, psf, guesses[values_at(widened(near, round(reach / 4)), cells)], sweeps=3)


def _reach(psf: PsfModel) -> float:
    return table.disc_reach(psf.sigma) if psf.is_tabulated else 6 * psf.sigma + 2.5


def _lone_stars(frame: Frame, joint: JointFit, misfit: float) -> Sample | None:
    """The stars that are like the rough PSF, without the light of the others or the pixels that it fills."""
    chosen, psf = _best_stars(joint, frame.noise), joint.psf
    if not len(chosen):
        return None
    state = joint.state[chosen]
    sample = Sample.cut(frame, state[:, X : Y + 1], psf, _reach(psf))
    state[:, X : Y + 1] = sample.state[:, X : Y + 1]
    own = draw_states(state, psf, sample.data.shape[1:], joint.local_psfs[chosen])[0]
    others = np.maximum(cut_stamps(joint.light, sample.centres, sample.half, 0.0) - own, 0)
    if not psf.is_compact:
        sample.variance[(_NEIGHBOUR_DOUBT * others) ** 2 > sample.variance + own] = np.inf
    sample = replace(sample, data=sample.data - others, ids=chosen)
    sample = sample if psf.is_tabulated else profile.of_common_width(sample, psf)[0]
    if not len(sample):
        return None
    fit = sample.fit(psf)
    # Unresolved pairs are worse than most, and leaves or pieces of a streak worse than the blobs were.
    is_like = fit.misfits <= min(3 * np.percentile(fit.misfits, 60) + 0.05, 3 * misfit + 0.15)
    return fit.settled()[is_like]


def _best_stars(joint: JointFit, noise: float) -> Ints:
    """Brightest first. Faint ones would hide what the others show, and are a last resort."""
    found = joint.centroids
    is_whole = (found.flags & (Flag.FAILED | Flag.EDGE) == 0) & (joint.report[:, k.ON_BLANK] < 0.1)
    is_bright = is_whole & (found.flux * MatchedFilter(joint.psf).norm > _TELLING_SNR * noise)
    chosen = np.flatnonzero(is_bright if np.count_nonzero(is_bright) >= _ENOUGH_STARS else is_whole)
    chosen = chosen[_brightest_first(found.flux[chosen])]
    # Bright stars show the wings, and fainter ones the gain.
    skipped = np.linspace(0, 1, min(len(chosen), _MOST_STARS)) ** 2 * max(len(chosen) - _MOST_STARS, 0)
    return chosen[np.arange(len(skipped)) + skipped.astype(int)]


def _brightest_first(flux: Floats) -> Ints:
    """Stars of like flux are shuffled: by flux, unresolved pairs would come first."""
    order = np.random.default_rng(0).permutation(len(flux))
    octaves = np.log2(flux[order] / np.median(flux)).round() if len(flux) else flux
    return order[np.argsort(-octaves, kind="stable")]
