"""The part of a PSF that round Gaussians miss: ellipticity, coma, diffraction rings, or all of a ring."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import kernel
from ccns_imaging.centroid.drawing import (
    BEND_X,
    FIELD_TERMS,
    FLUX,
    TRAIL_X,
    Plane,
    X,
    Y,
    instant,
    instant_count,
    spline_weights,
)
from ccns_imaging.centroid.psf import PIXEL_VARIANCE, PsfModel
from ccns_imaging.photos.learning.sample import MAD_TO_SIGMA, OUTLIER_SIGMAS, Sample
from ccns_imaging.photos.learning.solvers import conjugate_gradients

FEWEST_FOR_A_TABLE = 3
CLEARLY_BETTER = 0.97  # The cost of a more complex PSF, as a part of a simpler one's.

_MAX_KNOTS_EACH_WAY = 16
_EMPTY_KNOTS = 3  # Around the table, so that it falls smoothly to zero.
_MAJORITY, _FAR_BETTER = 0.6, 0.9
_ITERATIONS, _TOLERANCE = 25, 1e-4
_FAR_FROM_GAUSSIAN = 0.08  # A misfit from which the table reaches farther, for a comatic tail.
_VARYING_PRIOR = 0.6  # Of the constant term's.
_WIDEST_RIPPLING_STEP, _RIPPLING_SIGMA = 0.56, 0.45  # Pixels.
_RIPPLE_ERROR = 0.007  # Pixels: what a table for so sharp a PSF leaves unknown.
_VARYING_STEP = 0.8  # In the PSF's sigmas. The stars are too few to fill finer tables for every field term.


@dataclass(frozen=True)
class _Freedom:
    """Which field terms shape the table's even part and its odd part, and how many stars that needs.

    Defocus and astigmatism are even, and quadratic over the field. Coma is odd. Its tail grows linearly, but
    the skew of a star about its centre of light with the cube of that.
    """

    even: tuple[int, ...]
    odd: tuple[int, ...]
    fewest_stars: int


_CONSTANT, _QUADRATIC, _ODD_CUBIC = (0,), (0, 1, 2, 3, 4, 5), (0, 1, 2, 6, 7, 8, 9)
_SYMMETRIC = _Freedom(_CONSTANT, (), FEWEST_FOR_A_TABLE)
_LOPSIDED = _Freedom(_CONSTANT, _CONSTANT, FEWEST_FOR_A_TABLE)
_FREEDOMS = (_SYMMETRIC, _LOPSIDED, _Freedom(_QUADRATIC, (), 14), _Freedom(_QUADRATIC, _ODD_CUBIC, 14))


@dataclass(frozen=True, eq=False)
class _Prior:
    """What a table is expected to be: that of `psf`, give or take `sigmas` at each knot."""

    psf: PsfModel
    sigmas: Floats


def ring_radius(size: float) -> float:
    """The radius that holds the light of a ring or disc whose RMS size per axis is given, in pixels."""
    return 2 * size + 1.5


def tabulated(sample: Sample, psf: PsfModel, size: float) -> PsfModel:
    """A PSF that is one symmetric table, for stars of this RMS size that are nothing like a Gaussian."""
    prior = _disc_prior(replace(psf, sigma=size))
    return _fit_table(sample, prior, prior.psf, _SYMMETRIC, rounds=3)


def with_detail(sample: Sample, psf: PsfModel) -> tuple[PsfModel, float]:
    """Give the table more freedom while that, learnt from half of the stars, fits the others better.

    Returns the PSF, and the standard error per axis, in pixels, of the centres of light that it gives.
    """
    if len(sample) < FEWEST_FOR_A_TABLE:
        return psf, 0.0
    misfit = sample.typical_misfit(psf)
    is_far = misfit > _FAR_FROM_GAUSSIAN and psf.is_compact

    def prior(freedom: _Freedom) -> _Prior:
        return _disc_prior(psf) if psf.is_tabulated else _halo_prior(psf, misfit, len(freedom.even) > 1)

    def validated(training: Sample, held_out: Sample) -> tuple[PsfModel, _Freedom | None]:
        best, chosen = psf, None
        least = np.full(len(held_out), np.inf) if psf.is_tabulated else held_out.costs(psf)
        untried = [freedom for freedom in _FREEDOMS if len(sample) >= freedom.fewest_stars]
        while untried:
            freedom = untried.pop(0)
            trial = _fit_table(training, prior(freedom), best, freedom, rounds=2 if is_far else 1)
            costs = held_out.costs(trial)
            # A few unresolved pairs can lower the sum, but not the costs of most stars.
            most_gain = np.mean((costs < least)[: len(costs) // 2 + 1]) > _MAJORITY
            if costs.sum() < (CLEARLY_BETTER if most_gain else _FAR_BETTER) * least.sum() - 1:
                if freedom is _SYMMETRIC and costs.sum() < _FAR_BETTER * least.sum():
                    untried.insert(0, freedom)  # Or more freedom would get the credit for one more round.
                best, chosen, least = trial, freedom, costs
        return best, chosen

    best, chosen = validated(sample[::2], sample[1::2])
    if chosen is None and is_far:  # The one half may have left a part of the field unseen.
        best, chosen = validated(sample[1::2], sample[::2])
    if chosen is None:
        return psf, 0.0
    whole = min(best, _fit_table(sample, prior(chosen), best, chosen, rounds=3), key=sample.cost)
    ripple = _RIPPLE_ERROR if whole.sigma <= _RIPPLING_SIGMA else 0.0
    if not chosen.odd:
        return whole, ripple
    # Twice the stars halve the variance, so the change that they bring is as large as the error that is left.
    before, after = (
        sample.fit(each)[0][:, X : Y + 1] + each.centre_of_light(sample.places) for each in (best, whole)
    )
    change = MAD_TO_SIGMA * float(np.median(np.abs(after - before)))
    return whole, max(change, ripple, _noise_in_centre(sample.refitted(whole), whole, len(chosen.odd)))


def _noise_in_centre(sample: Sample, psf: PsfModel, odd_terms: int) -> float:
    """The standard error per axis, in pixels, that the stars' noise gives a table's centre of light."""
    planes = sample.planes(sample.state, psf)
    light, flux = planes[:, 0], sample.state[:, FLUX]
    rows, columns = np.divmod(sample.pixels, sample.data.shape[2])
    squares = ((columns - sample.state[:, X, None]) ** 2 + (rows - sample.state[:, Y, None]) ** 2) / 2
    # Each star measures it as a plain first moment would, over the pixels where there is light.
    lit = (sample.weights > 0) & (light > 0.002 * light.max(axis=1, keepdims=True))
    lever = np.minimum(squares, ring_radius(psf.gaussian_sigma) ** 2)
    variances = (lit * lever / np.where(lit, sample.weights, 1) ** 2).sum(axis=1)
    return math.sqrt(odd_terms / np.sum(flux**2 / np.maximum(variances, 1e-30)))


def _knot_radii(reach: float, step: float) -> Floats:
    knots = step * np.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1)
    return np.hypot(knots, knots[:, None])


def _padded(tables: Floats) -> Floats:
    return np.pad(tables, ((0, 0), (_EMPTY_KNOTS,) * 2, (_EMPTY_KNOTS,) * 2))


def _halo_prior(psf: PsfModel, misfit: float, varies: bool) -> _Prior:
    """No detail, give or take a part of the light of a somewhat wider star."""
    spot = math.sqrt(psf.gaussian_sigma**2 + PIXEL_VARIANCE)
    reach = (4.5 if misfit < _FAR_FROM_GAUSSIAN else 6.5) * spot + 1
    step = max(0.5, min(0.55 * psf.sigma, 0.7 + 0.1 * psf.sigma), reach / _MAX_KNOTS_EACH_WAY)
    step = max(step, _VARYING_STEP * psf.sigma * varies)
    radii = _knot_radii(reach, step) / spot
    envelope = np.exp(-0.5 * (radii / 1.3) ** 2) + 0.1 * np.exp(-0.5 * (radii / 2.5) ** 2) + 0.01
    envelope *= np.exp(-((radii * spot / reach) ** 8))  # The grid's corners lie beyond the stars' stamps.
    sigmas = float(np.clip(2 * misfit, 0.1, 0.6)) * envelope / (2 * np.pi * spot**2)
    return _Prior(replace(psf, detail=_padded(0 * sigmas[None]), detail_step=step), sigmas)


def _disc_prior(psf: PsfModel) -> _Prior:
    """An evenly lit disc, give or take all of its light."""
    radius = ring_radius(psf.sigma)
    step = max(0.8, 1.3 * radius / _MAX_KNOTS_EACH_WAY)
    radii = _knot_radii(1.3 * radius, step) / radius
    disc = np.exp(-((radii / 0.85) ** 8))
    disc /= disc.sum() * step**2
    sigmas = disc.max() * (np.exp(-(radii**6)) + 0.02)
    return _Prior(replace(psf, ratios=(), shares=(), detail=_padded(disc[None]), detail_step=step), sigmas)


def _fit_table(sample: Sample, prior: _Prior, psf: PsfModel, freedom: _Freedom, rounds: int) -> PsfModel:
    """Least squares for the table, starting from `psf`. Each round refits the stars and their weights.

    The unknowns are the knots' departures from the prior, in its sigmas. The normal equations are solved
    by conjugate gradients, with each star's own unknowns projected out. Every step stays among the
    allowed tables, so only results need to be brought back to them.
    """
    terms = np.arange(max(freedom.even + freedom.odd) + 1)[:, None, None]
    is_even, is_odd = np.isin(terms, freedom.even), np.isin(terms, freedom.odd)
    sigmas = (prior.sigmas * np.where(terms > 0, _VARYING_PRIOR, 1.0)).reshape(len(terms), -1)
    kept, turned = (is_even[:, 0] / 2 + sign * is_odd[:, 0] / 2 for sign in (1, -1))
    fixed = _fixed_sums(prior)

    def allowed(unknowns: Floats) -> Floats:
        """Only the odd parts that are free, and no change of the fixed sums."""
        unknowns = kept * unknowns + turned * unknowns[:, ::-1]
        return unknowns - unknowns @ fixed.T @ fixed

    solution = np.zeros_like(sigmas)
    for _ in range(rounds):
        sample = replace(sample, roughness=min(sample.typical_misfit(psf), 0.3)).refitted(psf)
        state = sample.state
        scores = sample.residuals(state, psf) * sample.weights
        weights = sample.weights / np.sqrt(1 + (scores / OUTLIER_SIGMAS) ** 2 / 4)
        design = _Design(sample, prior.psf, sigmas, weights, sample.own_directions(state, psf, weights))

        def normal(unknowns: Floats, design: _Design = design) -> Floats:
            return allowed(design.transposed(design.apply(unknowns))) + unknowns

        def precondition(unknowns: Floats, diagonal: Floats = design.diagonal() + 1) -> Floats:  # noqa: B008
            return allowed(unknowns / diagonal)

        right = allowed(design.transposed(sample.as_stamps(sample.residuals(state, prior.psf) * weights)))
        solution = conjugate_gradients(normal, precondition, right, solution, _TOLERANCE, _ITERATIONS)
        detail = _padded((sigmas * allowed(solution)).reshape(-1, *prior.sigmas.shape))
        detail[0] += prior.psf.detail[0]
        psf = replace(prior.psf, detail=detail)
    return psf


def _fixed_sums(prior: _Prior) -> Floats:
    """Orthonormal rows that span the sums of a table's unknowns which must stay 0: its flux, and its ripple.

    A flux or a centre of light that ripples with the pixel phase cannot be told from the stars' own fluxes
    and positions. Left free, it biases them by 0.005 px. Knots that are far apart draw no such ripple, and a
    very sharp PSF has one.
    """
    step, count = prior.psf.detail_step, len(prior.sigmas)
    sums = [np.ones((count, count))]
    if step < _WIDEST_RIPPLING_STEP and prior.psf.sigma > _RIPPLING_SIGMA:
        for places in step * (np.indices((count, count)) - count // 2):
            waves = np.cos(math.tau * places), np.sin(math.tau * places)
            sums += [*waves, *(places * wave for wave in waves)]
    _, sizes, rows = np.linalg.svd((prior.sigmas * sums).reshape(len(sums), -1), full_matrices=False)
    return rows[sizes > 1e-9 * sizes[0]]


class _Design:
    """The linear map from a table's unknowns (terms, knots²) to the sample's weighted stamps, and back.

    A stamp is Σ down · table · acrossᵀ over the instants of the exposure, where `down` and `across` hold the
    spline's weights along each axis. All that is done for each star is in single precision.
    """

    def __init__(self, sample: Sample, psf: PsfModel, sigmas: Floats, weights: Floats, own: Floats) -> None:
        self._sigmas, self._weights = sigmas, sample.as_stamps(weights)
        stars, height, width = sample.data.shape
        self._own = np.stack([sample.as_stamps(each) for each in np.moveaxis(own, 2, 0)], axis=1)
        self._own = self._own.reshape(stars, own.shape[2], -1)
        sites, step, knots = psf.sites(sample.places), psf.detail_step, math.isqrt(sigmas.shape[1])
        count = instant_count(float(np.hypot(*sites[:, TRAIL_X:BEND_X].T).max()), 1.5 * step)
        times = np.array([instant(index, count) for index in range(count)])
        trail, bend = sites[:, TRAIL_X:BEND_X, None], sites[:, BEND_X:FIELD_TERMS, None]
        paths = sample.state[:, X : Y + 1, None] + times * (trail + times * bend)
        across = _spline_matrix(np.ascontiguousarray(paths[:, 0]), width, knots, step)
        down = _spline_matrix(np.ascontiguousarray(paths[:, 1]), height, knots, step)
        self._across, self._down = across.reshape(stars, width, -1), down.reshape(stars, -1, knots)
        self._across_turned = np.ascontiguousarray(self._across.mT)  # BLAS is quicker on this copy.
        amounts = sites[:, FIELD_TERMS:][:, : len(sigmas)] * sample.state[:, FLUX, None] / count
        self._amounts = amounts.astype(np.float32)

    def apply(self, unknowns: Floats) -> Plane:
        return self._weights * self._draw(self._amounts.dot((self._sigmas * unknowns).astype(np.float32)))

    def transposed(self, scores: Plane) -> Floats:
        """Of what each star's own unknowns leave of the scores."""
        absorbed = (self._own @ scores.reshape(len(scores), -1, 1)).mT @ self._own
        left = scores - absorbed.reshape(scores.shape)
        return self._sigmas * self._amounts.T.dot(self._gather(self._weights * left))

    def diagonal(self) -> Floats:
        """The row sums of the normal matrix, which stand in for its diagonal."""
        flat = np.ones((len(self._amounts), self._sigmas.shape[1]), np.float32)
        sums = self._gather(self._weights**2 * self._draw(flat))
        return self._sigmas**2 * (self._amounts.T.astype(float) ** 2 @ sums)

    def _draw(self, tables: Plane) -> Plane:
        stars, _, knots = self._down.shape
        rows = self._down @ tables.reshape(stars, knots, knots)
        return rows.reshape(*self._weights.shape[:2], -1) @ self._across_turned

    def _gather(self, stamps: Plane) -> Plane:
        rows = (stamps @ self._across).reshape(self._down.shape)
        return (self._down.mT @ rows).reshape(len(stamps), -1)


@kernel(fast=True)
def _spline_matrix(paths: Floats, side: int, knots: int, step: float) -> Plane:
    """Each knot's weight along one axis: (stars, pixels, instants, knots), from paths (stars, instants)."""
    matrix = np.zeros((len(paths), side, paths.shape[1], knots), np.float32)
    for star in range(len(paths)):
        for pixel in range(side):
            for index in range(paths.shape[1]):
                at = (pixel - paths[star, index]) / step + (knots - 1) / 2 + _EMPTY_KNOTS
                first, weights, _ = spline_weights(max(at, 0.0))
                for offset in range(4):
                    knot = first + offset - _EMPTY_KNOTS
                    if 0 <= knot < knots:
                        matrix[star, pixel, index, knot] = weights[offset]
    return matrix
