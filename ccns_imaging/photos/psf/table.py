"""The part of a PSF that round Gaussians miss: ellipticity, coma, diffraction rings, or all of a ring.

It is a sum of bumps at even radii, times cos mθ and sin mθ, times polynomials over the field. The amounts
are linear, with a Gaussian prior. They come in groups, and a group is kept if it better predicts stars
that were left out of the fit.
"""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import kernel
from ccns_imaging.centroid.drawing import (
    FIELD_TERMS,
    FLUX,
    Plane,
    X,
    Y,
    instant,
    instant_count,
    spline_weights,
)
from ccns_imaging.centroid.psf import TABLE_TERM_COUNT, PsfModel
from ccns_imaging.photos.psf.sample import StarFit

_FEWEST_TO_VARY = 14
_MOST_RADII, _EMPTY_KNOTS = 16, 3  # Around the table, so that it falls smoothly to zero.
_FAR_FROM_GAUSSIAN = 0.08  # A misfit from which the table reaches farther, for a comatic tail.
_VARYING_PRIOR = 0.6  # Of the constant term's.
_FOLDS, _ROUNDS = 3, 3
_LEAST_FALL, _FALL_SIGMAS = 0.005, 2.0  # Of the mean log(chi-square) of the stars that were left out.
_RIPPLING_SIGMA, _RIPPLE_ERROR = 0.45, 0.007  # Pixels: what a table for so sharp a PSF leaves unknown.


@dataclass(frozen=True)
class Group:
    """Some angular orders m, and the field terms of `PsfModel` by which they vary."""

    orders: tuple[int, ...]
    terms: tuple[int, ...] = (0,)


ROUND, EVEN, ODD = Group((0,)), Group((2, 4, 6)), Group((1, 3, 5))
# Defocus and astigmatism are quadratic over the field. A comatic tail grows linearly, but the skew of a star
# about its centre of light with the cube of that. Few stars cannot tell cubic terms, which are tried last.
SYMMETRIC = (ROUND, EVEN, Group((0, 2), (1, 2, 3, 4, 5)))
ALL_GROUPS = (ROUND, EVEN, ODD, SYMMETRIC[-1], Group((1, 3), (1, 2)), Group((1, 3), (6, 7, 8, 9)))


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
    base, stars = fit.psf, len(fit.sample)
    groups = tuple(group for group in groups if stars >= _FEWEST_TO_VARY or group.terms == (0,))
    shapes, orders, step = _basis(base, fit.misfit)
    group_of, shape_of, term_of = np.transpose(
        [
            (number, shape, term)
            for number, group in enumerate(groups)
            for shape, term in product(np.flatnonzero(np.isin(orders, group.orders)), group.terms)
        ]
    )
    terms = replace(base, detail=shapes).sites(fit.sample.centres)[:, FIELD_TERMS:]
    terms[:, 1:] *= _VARYING_PRIOR
    factors, chosen = terms[:, term_of], np.full(len(shape_of), not validate)
    for _ in range(_ROUNDS):
        grams, shifts = fit.normal_equations(_design(fit, base, shapes, step))
        equations = _Equations.of(grams, terms, shape_of, term_of)
        chosen = equations.validated(group_of, chosen)
        if not chosen.any():
            return fit
        amounts, covariance = equations.solved(chosen)
        weights = np.zeros((term_of[chosen].max() + 1, len(shapes)))
        weights[term_of[chosen], shape_of[chosen]] = amounts * np.where(term_of[chosen], _VARYING_PRIOR, 1)
        detail = np.tensordot(weights, shapes, 1)
        detail[: len(base.detail)] += base.detail
        earlier, fit = fit, fit.refit(replace(base, detail=detail, detail_step=step))
        if not fit.is_better_than(earlier, 0.9):
            break
    # A shape moves the centre of light, and the fit moves back by as much as it absorbs.
    moments = np.tensordot(shapes, _knots_like(shapes, step), 2) * step**2
    levers = factors[:, chosen] * (moments - shifts[:, :-1])[:, shape_of[chosen]]
    variance = np.mean(np.vecdot(levers @ covariance, levers).real) / 2
    return replace(
        fit, centre_error=max(math.sqrt(variance), _RIPPLE_ERROR * (base.sigma <= _RIPPLING_SIGMA))
    )


def _knots(reach: float, step: float) -> np.ndarray:
    """Their places x + iy about the star."""
    count = math.ceil(reach / step) + _EMPTY_KNOTS
    return _knots_like(np.empty(2 * count + 1), step)


def _knots_like(tables: Floats, step: float) -> np.ndarray:
    line = step * (np.arange(tables.shape[-1]) - tables.shape[-1] // 2)
    return line + 1j * line[:, None]


def _basis(psf: PsfModel, misfit: float) -> tuple[Floats, Ints, float]:
    """Tables (k, knots, knots) of no net flux, each one sigma of the prior; their orders; the knots' step."""
    if psf.is_tabulated:  # Give or take all of the light.
        reach, step = disc_reach(psf.sigma), psf.detail_step
        radii, highest = np.arange(0, reach, step), 4
        sigmas = (np.exp(-((1.3 * radii / reach) ** 6)) + 0.02) / (np.pi * (reach / 1.5) ** 2)
    else:  # Give or take a part of the light of a somewhat wider star.
        reach = (4.5 if misfit < _FAR_FROM_GAUSSIAN else 5.5) * psf.spot + 1
        radii, highest = np.arange(0, reach, max(0.55, 0.6 * psf.spot)), 6
        step = max(0.5, 0.45 * psf.spot)
        squares = -0.5 * (radii / psf.spot) ** 2
        envelope = np.exp(squares / 1.3**2) + 0.1 * np.exp(squares / 2.5**2) + 0.01
        sigmas = float(np.clip(2 * misfit, 0.1, 0.6)) * envelope / (2 * np.pi * psf.spot**2)
    # Each knot is the mean of four points, so that no table's flux ripples with the pixel phase.
    points = _knots(reach, step) + step / 2 * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])[:, None, None]
    bumps = np.exp(-(((np.abs(points) - radii[:, None, None, None]) / (0.8 * radii[1])) ** 2))
    bumps *= sigmas[:, None, None, None]
    tables: list[Floats] = []
    orders: list[int] = []
    for order in range(highest + 1):
        waves = (bumps[math.ceil(order / 2) :] * (points / np.abs(points)) ** order).mean(axis=1)
        parts = [waves.real, waves.imag] if order else [waves.real]
        tables, orders = tables + parts, orders + [order] * len(waves) * len(parts)
    shapes, whole = np.concatenate(tables), tables[0].sum(axis=0)
    return shapes - shapes.sum(axis=(1, 2), keepdims=True) * whole / whole.sum(), np.array(orders), step


def _design(fit: StarFit, base: PsfModel, shapes: Floats, step: float) -> Plane:
    """Each shape at each star's pixels, and last what the `base` PSF leaves."""
    trail, bend = (base.sites(fit.sample.centres)[:, :FIELD_TERMS].reshape(-1, 2, 2) @ [1, 1j]).T
    count = instant_count(float(np.abs(trail).max()), 1.5 * step)
    times = np.array([instant(index, count) for index in range(count)])
    paths = (fit.state[:, X : Y + 1] @ [1, 1j])[:, None] + times * (trail[:, None] + times * bend[:, None])
    rows, columns = np.divmod(fit.pixels, fit.sample.data.shape[2])
    design = np.zeros((*fit.pixels.shape, len(shapes) + 1), np.float32)
    tables = np.ascontiguousarray(shapes.transpose(1, 2, 0), np.float32)
    _draw_shapes(design, tables, (columns + 1j * rows) / step, paths / step, fit.state[:, FLUX] / count)
    design[..., -1] = fit.residuals + (0 if fit.psf is base else fit.planes[:, 0] - fit.draw(base)[:, 0])
    return design


@kernel(fast=True)
def _draw_shapes(design: Plane, tables: Plane, pixels: np.ndarray, paths: np.ndarray, flux: Floats) -> None:
    """Add up the spline of each table at each star's pixels over its path. Both are in the knots' steps."""
    knots = len(tables)
    weights = np.zeros((knots, knots), np.float32)
    for star in range(len(pixels)):
        for p in range(pixels.shape[1]):
            left, right, top, bottom = knots, 0, knots, 0
            for at in paths[star]:
                offset = pixels[star, p] - at
                if max(abs(offset.real), abs(offset.imag)) < knots // 2 - 1:
                    i, across, _ = spline_weights(offset.real + knots // 2)
                    j, down, _ = spline_weights(offset.imag + knots // 2)
                    left, right = min(left, i), max(right, i + 4)
                    top, bottom = min(top, j), max(bottom, j + 4)
                    for b in range(4):
                        for a in range(4):
                            weights[j + b, i + a] += flux[star] * down[b] * across[a]
            row = design[star, p]
            for j in range(top, bottom):
                for i in range(left, right):
                    weight, weights[j, i], table = weights[j, i], 0, tables[j, i]
                    for shape in range(len(table) if weight else 0):
                        row[shape] += weight * table[shape]


@dataclass(frozen=True, eq=False)
class _Equations:
    """The normal equations of each fold of stars. An unknown is one shape times one field term."""

    grams: Plane
    terms: Floats
    shape_of: Ints
    term_of: Ints
    normals: Floats
    rights: Floats

    @classmethod
    def of(cls, grams: Plane, terms: Floats, shape_of: Ints, term_of: Ints) -> "_Equations":
        size = grams.shape[1]
        products = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1).astype(np.float32)
        term_pairs = term_of[:, None] * TABLE_TERM_COUNT + term_of
        places = (term_pairs * size + shape_of[:, None]) * size + shape_of
        folds = [slice(first, None, _FOLDS) for first in range(_FOLDS)]
        normals = [(products[fold].T @ grams.reshape(len(grams), -1)[fold]).take(places) for fold in folds]
        rights = [(terms[fold].T @ grams[fold, -1])[term_of, shape_of] for fold in folds]
        return cls(grams, terms, shape_of, term_of, np.array(normals, float), np.array(rights))

    def solved(self, chosen: np.ndarray) -> tuple[Floats, Floats]:
        """The chosen amounts, and their covariance."""
        covariance = np.linalg.inv(self.normals.sum(axis=0)[chosen][:, chosen] + np.eye(chosen.sum()))
        return covariance @ self.rights.sum(axis=0)[chosen], covariance

    def validated(self, group_of: Ints, chosen: np.ndarray) -> np.ndarray:
        """The chosen unknowns, with each further group that clearly helps the stars that are left out."""
        untried = np.unique(group_of[~chosen])
        best = self._held_out_costs(chosen) if len(untried) else np.zeros(0)
        for group in untried:
            costs = self._held_out_costs(trial := chosen | (group_of == group))
            falls = best - costs
            if falls.mean() > _LEAST_FALL + _FALL_SIGMAS * falls.std() / math.sqrt(len(falls)):
                chosen, best = trial, costs
        return chosen

    def _held_out_costs(self, chosen: np.ndarray) -> Floats:
        """Each star's log(chi-square) under the amounts that the other folds give."""
        normals, rights = self.normals[:, chosen][:, :, chosen], self.rights[:, chosen, None]
        amounts = np.zeros((_FOLDS, TABLE_TERM_COUNT, self.grams.shape[1]))
        others = normals.sum(axis=0) - normals + np.eye(chosen.sum())
        solution = np.linalg.solve(others, rights.sum(axis=0) - rights)
        amounts[:, self.term_of[chosen], self.shape_of[chosen]] = solution[..., 0]
        local = (self.terms[:, None] @ amounts[np.arange(len(self.terms)) % _FOLDS]).astype(np.float32)
        local[..., -1] = -1
        return np.log(np.maximum((local @ self.grams @ local.mT).ravel(), 1.0), dtype=float)
