"""The part of a PSF that round Gaussians miss: ellipticity, coma, diffraction rings, or all of a ring.

It is a sum of bumps at even radii, times cos mθ and sin mθ, times polynomials over the field. The amounts
are linear, with a Gaussian prior. They come in groups, and a group is kept if it better predicts stars
that were left out of the fit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from ccns_core.arrays import Bools, Complexes, Floats, Ints
from ccns_imaging.centroid.drawing import FIELD_TERMS, Plane, draw_tables
from ccns_imaging.centroid.psf import TABLE_TERM_COUNT, PsfModel, knot_places
from ccns_imaging.photos.psf.sample import StarFit

_MOST_RADII, _EMPTY_KNOTS = 16, 3  # Around the table, so that it falls smoothly to zero.
_SLIGHT = 0.015  # A misfit under which the highest angular orders hold nothing.
_VARYING_PRIOR = 0.6  # Of the constant term's.
_FOLDS, _ROUNDS = 3, 3
_LEAST_FALL, _FALL_SIGMAS = 0.005, 1.0  # Of the mean log(chi-square) of the stars that were left out.
_RIPPLING_SIGMA, _RIPPLE_ERROR = 0.45, 0.007  # Pixels: what a table for so sharp a PSF leaves unknown.


@dataclass(frozen=True)
class Group:
    """Some angular orders m, and the field terms of `PsfModel` by which they vary."""

    orders: tuple[int, ...]
    terms: tuple[int, ...] = (0,)


ROUND, EVEN, ODD = Group((0,)), Group((2, 4, 6)), Group((1, 3, 5))
# Defocus and astigmatism are quadratic over the field. A comatic tail grows linearly, but the skew of a star
# about its centre of light with the cube of that. Few stars cannot tell cubic terms, which are tried last.
_VARYING = Group((0, 2), (1, 2, 3, 4, 5)), Group((1, 3), (1, 2)), Group((1, 3), (6, 7, 8, 9))
ALL_GROUPS = (ROUND, EVEN, ODD, *_VARYING)


def disc_reach(size: float) -> float:
    """A radius that amply holds the light of a ring or disc whose RMS size per axis is given, in pixels."""
    return 2.6 * size + 2


def as_disc(psf: PsfModel, size: float) -> PsfModel:
    """A PSF that is all table: an evenly lit disc, as a start for stars that are nothing like a Gaussian."""
    reach = disc_reach(size)
    step = max(0.8, reach / _MOST_RADII)
    disc = np.exp(-((np.abs(_knots(reach, step)) / (0.65 * reach)) ** 8))
    disc /= disc.sum() * step**2
    return replace(psf, sigma=size, ratios=(), shares=(), detail=disc[None], detail_step=step)


def fit_table(fit: StarFit, groups: tuple[Group, ...], validate: bool = True) -> StarFit:
    """Add the groups that the stars call for, or all. Each round refits the stars and their weights."""
    base = fit.psf
    shapes, orders, step = _basis(base, fit.misfit)
    unknowns = [
        np.outer(np.isin(range(TABLE_TERM_COUNT), group.terms), np.isin(orders, group.orders))
        for group in groups
    ]
    priors = np.where(np.arange(TABLE_TERM_COUNT), _VARYING_PRIOR, 1)
    terms = replace(base, detail=shapes).sites(fit.sample.centres)[:, FIELD_TERMS:] * priors
    chosen = np.any(unknowns, axis=0) & (not validate)
    for _ in range(_ROUNDS):
        grams, shifts = fit.normal_equations(_design(fit, base, shapes, step))
        chosen = _validated(grams, terms, unknowns, chosen, orders % 2)
        if not chosen.any():
            return fit
        (normal, right), (term_of, shape_of) = _equations(grams, terms, chosen), np.nonzero(chosen)
        root, amounts = cholesky(normal + np.eye(len(right)), check_finite=False), np.zeros(chosen.shape)
        amounts[chosen] = cho_solve((root, False), right, check_finite=False) * priors[term_of]
        detail = np.tensordot(amounts[: term_of.max() + 1], shapes, 1)
        detail[: len(base.detail)] += base.detail
        earlier, fit = fit, fit.refit(replace(base, detail=detail, detail_step=step))
        if not fit.is_better_than(earlier, 0.9):
            break
    # A shape moves the centre of light, and the fit moves back by as much as it absorbs.
    moments = np.tensordot(shapes, knot_places(shapes.shape[1], step), 2) * step**2
    levers = terms[:, term_of] * (moments - shifts[:, :-1])[:, shape_of]
    spreads = solve_triangular(root, np.vstack([levers.real, levers.imag]).T, "T", check_finite=False)
    error = math.sqrt(np.mean(spreads**2) * len(right))
    return replace(fit, centre_error=max(error, _RIPPLE_ERROR * (base.sigma <= _RIPPLING_SIGMA)))


def _knots(reach: float, step: float) -> Complexes:
    return knot_places(2 * (math.ceil(reach / step) + _EMPTY_KNOTS) + 1, step)


def _basis(psf: PsfModel, misfit: float) -> tuple[Floats, Ints, float]:
    """Tables (k, knots, knots) of no net flux, each one sigma of the prior; their orders; the knots' step."""
    if psf.is_tabulated:  # Give or take all of the light.
        reach, step = disc_reach(psf.sigma), psf.detail_step
        radii, highest = np.arange(0, reach, step), 4
        sigmas = (np.exp(-((1.3 * radii / reach) ** 6)) + 0.02) / (np.pi * (reach / 1.5) ** 2)
    else:  # Give or take a part of the light of a somewhat wider star.
        reach = 4.5 * psf.spot + 1
        radii, highest = np.arange(0, reach, max(0.55, 0.6 * psf.spot)), 6 if misfit > _SLIGHT else 4
        step = max(0.5, 0.45 * psf.spot)
        squares = -0.5 * (radii / psf.spot) ** 2
        envelope = np.exp(squares / 1.3**2) + 0.1 * np.exp(squares / 2.5**2) + 0.01
        sigmas = float(np.clip(2 * misfit, 0.1, 0.6)) * envelope / (2 * np.pi * psf.spot**2)
    # Each knot is the mean of four points, so that no table's flux ripples with the pixel phase.
    points = _knots(reach, step) + step / 2 * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])[:, None, None]
    bumps = np.exp(-(((np.abs(points) - radii[:, None, None, None]) / (0.8 * radii[1])) ** 2), dtype="f4")
    bumps *= sigmas[:, None, None, None] / 4
    kinds = [(order, np.pi / 2 * sine) for order in range(highest + 1) for sine in range(1 + (order > 0))]
    angles = np.angle(points).astype(np.float32)
    tables = [(bumps[math.ceil(m / 2) :] * np.cos(m * angles - phase)).sum(axis=1) for m, phase in kinds]
    orders = np.repeat([order for order, _ in kinds], [len(each) for each in tables])
    shapes, whole = np.concatenate(tables, dtype=float), tables[0].sum(axis=0)
    return shapes - shapes.sum(axis=(1, 2), keepdims=True) * whole / whole.sum(), orders, step


def _design(fit: StarFit, base: PsfModel, shapes: Floats, step: float) -> Plane:
    """Each shape at each star's pixels, and last what the `base` PSF leaves."""
    _, rows, columns = np.unravel_index(fit.pixels, fit.sample.data.shape)
    design = np.zeros((*fit.pixels.shape, len(shapes) + 1), np.float32)
    tables = np.ascontiguousarray(shapes.transpose(1, 2, 0), np.float32)
    draw_tables(design, tables, step, columns + 1j * rows, fit.state, base.sites(fit.sample.centres))
    design[..., -1] = fit.residuals + (0 if fit.psf is base else fit.planes[:, 0] - fit.draw(base)[:, 0])
    return design


def _equations(grams: Plane, terms: Floats, chosen: Bools) -> tuple[Floats, Floats]:
    """Some stars' normal equations. An unknown is a field term times a shape, where `chosen` has them."""
    has_term, shapes = chosen.any(axis=1), np.flatnonzero(chosen.any(axis=0))
    used, kept = terms[:, has_term].astype(np.float32), chosen[has_term][:, shapes].ravel()
    sums = np.tensordot(used[:, :, None] * used[:, None], grams[:, shapes].take(shapes, axis=2), (0, 0))
    normal = sums.transpose(0, 2, 1, 3).reshape(len(kept), -1)[kept].compress(kept, axis=1)
    return normal.astype(float), (terms.T @ grams[:, -1, :-1])[chosen]


def _validated(grams: Plane, terms: Floats, groups: list[Bools], chosen: Bools, parities: Ints) -> Bools:
    """The chosen unknowns, with each further group that clearly helps the stars that are left out.

    Odd and even orders hardly mix, so a group is solved for only with those of its own parity.
    """
    if all(chosen[group].all() for group in groups):
        return chosen
    kept, amounts = np.zeros_like(chosen), np.zeros((len(grams), len(parities)))
    best = np.log(np.maximum(grams[:, -1, -1], 1))
    for group in groups:
        is_alike = parities == parities[group.any(axis=0)][0]
        trial = np.where(is_alike, _held_out(grams, terms, (kept | group) & is_alike), amounts)
        mix = np.column_stack([trial, -np.ones(len(trial))]).astype(np.float32)[:, None]
        costs = np.log(np.maximum((mix @ grams @ mix.mT).ravel(), 1))  # Each star's log(chi-square).
        falls = best - costs
        if chosen[group].all() or falls.mean() > _LEAST_FALL + _FALL_SIGMAS * falls.std() / len(falls) ** 0.5:
            kept, amounts, best = kept | group, trial, costs
    return kept


def _held_out(grams: Plane, terms: Floats, chosen: Bools) -> Floats:
    """How much of each shape each star has, as the stars of the other folds tell."""
    folds = [_equations(grams[first::_FOLDS], terms[first::_FOLDS], chosen) for first in range(_FOLDS)]
    normals, rights = (sum(each) - np.array(each) for each in zip(*folds, strict=True))
    amounts = np.zeros((_FOLDS, *chosen.shape))
    amounts[:, chosen] = np.linalg.solve(normals + np.eye(chosen.sum()), rights[..., None])[..., 0]
    return np.asarray(terms[:, None] @ amounts[np.arange(len(terms)) % _FOLDS])[:, 0]
