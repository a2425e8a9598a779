"""The error of a solved image's attitude, with the parts that more stars do not average away."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander2d

from calibration.stars.matching import MatchedPlate
from calibration.stars.plate import PlateEquations, PlateModel
from ccns_core.arrays import Floats
from ccns_imaging.camera import Camera

WIDENED = "the errors are widened to allow for it"

_WARP_ORDER = 5
_AMPLITUDES_PX = np.geomspace(0.002, 10.0, 12)
_EXCESS_SHARES = np.array([1.0, 0.5, 0.2])  # what is left of the excess scatter once a term explains it
_FAULT_PRIOR = 0.1  # that the model lacks a term, before the residuals are seen
_CERTAIN = 0.99
_NOTABLE_WIDENING = 1.5
_NOTABLE_SCATTER = 3.0  # times the stated errors, with each star counting by its weight
_LENS_FAULT = f"the lens model does not fit the stars; {WIDENED}"
_BRIGHTNESS_FAULT = f"bright and faint stars disagree on the pointing; {WIDENED}"


class ErrorBudget(NamedTuple):
    """The attitude's covariance (3, 3) in rad² about the image's axes, and the reasons why it was widened."""

    covariance: Floats
    notes: tuple[str, ...]


def error_budget(plate: MatchedPlate, shared_px: float, misplaced_px: float = 0.0) -> ErrorBudget:
    """Add to the fit's own covariance what its residuals show of terms that the model lacks.

    Two kinds are tried: a smooth warp of the frame, as from a fisheye, refraction or a rolling shutter, and
    a shift that depends on brightness, as from a wrong PSF. `shared_px` is the error on each axis that is
    common to all the sources, which no residual can show. `misplaced_px` is one that may also vary over
    the frame, and so turn it.
    """
    model, pairs = plate
    camera = model.camera
    # The centre gives the pointing, and two points above and below it give the roll.
    lever = camera.height / 4
    x, y = (camera.width - 1) / 2, (camera.height - 1) / 2
    probes = np.array([(x, y), (x, y - lever), (x, y + lever)])
    to_turn = np.zeros((3, 6))
    to_turn[0, 1], to_turn[1, 0] = -1 / camera.fy, 1 / camera.fx
    to_turn[2, 2], to_turn[2, 4] = 1 / (2 * lever), -1 / (2 * lever)
    probe_design = model.design(np.nan_to_num(camera.unproject(probes), nan=1.0) @ model.sensor_from_inertial)
    sensitivity = to_turn @ probe_design.reshape(6, -1)
    own = sensitivity @ model.covariance @ sensitivity.T

    shared = math.hypot(shared_px, misplaced_px)
    covariance = own + np.diag([shared / camera.fy, shared / camera.fx, misplaced_px / (2 * lever)]) ** 2
    notes = []
    equations = model.equations(pairs)
    scatter = np.sqrt(np.sum(1 / equations.variances) / np.sum(1 / model.widened(equations.variances)))
    if scatter > _NOTABLE_SCATTER:
        notes.append(f"the stars scatter {scatter:.0f} times as much as their centroids should; {WIDENED}")
    # The pointing is that of a star of middling brightness, for which this term is zero.
    faintness = np.linspace(-1, 1, len(pairs.stars))[:, None]
    # At the measured places a warp would hold each star's own noise, and so seem to explain it.
    places = np.nan_to_num(model.project(pairs.apparent))
    faults = {
        _LENS_FAULT: (_warps(places, camera), _warps(probes, camera)),
        _BRIGHTNESS_FAULT: (faintness, np.zeros((3, 1))),
    }
    for fault, (at_stars, at_probes) in faults.items():
        effect = to_turn @ _on_both_axes(at_probes).reshape(6, -1)
        terms = (equations.axes @ _on_both_axes(at_stars)).reshape(2 * len(at_stars), -1)
        squares, probability = _mean_square_error(model, equations, terms, sensitivity, effect)
        values, vectors = np.linalg.eigh(squares - own)
        covariance += vectors * np.maximum(values, 0.0) @ vectors.T
        widening = np.sqrt(np.max(np.diag(squares) / np.diag(own)))
        if probability > _CERTAIN and widening > _NOTABLE_WIDENING:
            notes.append(fault)
    if _LENS_FAULT in notes:
        # A lens that was bent to mimic a shear has rows and columns that disagree on the roll.
        covariance[2, 2] += _skew(camera, probes[0]) ** 2
    return ErrorBudget(covariance, tuple(notes))


def _skew(camera: Camera, pixel: Floats) -> float:
    """By how many radians the row and the column through a pixel miss a right angle on the sky."""
    along_row, along_column = camera.unproject(pixel + np.eye(2)) - camera.unproject(pixel - np.eye(2))
    return float(along_row @ along_column / np.linalg.norm(along_row) / np.linalg.norm(along_column))


def _warps(pixels: Floats, camera: Camera) -> Floats:
    """(n, terms) Legendre polynomials over the frame, without the constant."""
    u, v = (2 * (pixels + 0.5) / (camera.width, camera.height) - 1).T
    orders = np.add.outer(*[np.arange(_WARP_ORDER + 1)] * 2).ravel()
    return legvander2d(u, v, [_WARP_ORDER] * 2)[:, (orders > 0) & (orders <= _WARP_ORDER)]


def _on_both_axes(terms: Floats) -> Floats:
    """(n, 2, 2 t) for terms (n, t) that may each shift x and y."""
    both = np.zeros((len(terms), 2, 2, terms.shape[1]))
    both[:, 0, 0] = both[:, 1, 1] = terms
    return both.reshape(len(terms), 2, -1)


def _mean_square_error(
    model: PlateModel, equations: PlateEquations, terms: Floats, sensitivity: Floats, effect: Floats
) -> tuple[Floats, float]:
    """The attitude's mean square error if the truth may hold more terms, and the probability that it does.

    `terms` (2k, t) are their part in the equations. `sensitivity` (3, 12) and `effect` (3, t) are the turns
    that the model's parameters and they cause. Each amplitude of the terms, at each level of noise, gives a
    shift and a covariance, and these are averaged by their evidence.
    """
    design = equations.design.reshape(len(terms), -1)
    stated = model.error_scale**2 * equations.variances.ravel()
    variances = stated + (model.excess_px * _EXCESS_SHARES[:, None]) ** 2
    steps, covariances = equations.solve(variances, model.state)
    log_evidence = equations.log_evidence(variances, model.state)
    plain_shifts, plain_covariances = steps @ sensitivity.T, sensitivity @ covariances @ sensitivity.T

    # The parameters mimic part of each term. The rest splits into modes that the residuals show separately.
    mimicked = covariances @ (design.T / variances[:, None] @ terms)
    rest = terms - design @ mimicked
    strengths, modes = np.linalg.eigh(rest.mT / variances[:, None] @ rest + mimicked.mT @ mimicked)
    strengths = np.maximum(strengths, 0.0)
    residuals = equations.residuals.ravel() - steps @ design.T
    signals = np.einsum("gt,gtm->gm", residuals / variances @ terms, modes)
    turns = (effect - sensitivity @ mimicked) @ modes

    priors = _AMPLITUDES_PX[:, None, None] ** 2
    spreads = priors / (1 + priors * strengths)  # (amplitudes, noise levels, modes)
    shifts = plain_shifts + np.einsum("gim,agm->agi", turns, spreads * signals)
    squares = (
        plain_covariances + turns * spreads[:, :, None] @ turns.mT + shifts[..., None] * shifts[:, :, None]
    )
    log_gains = np.sum(spreads * signals**2 - np.log1p(priors * strengths), axis=2) / 2
    log_odds = log_evidence - log_evidence[0] + log_gains
    log_odds += math.log(_FAULT_PRIOR / (1 - _FAULT_PRIOR) / log_odds.size)
    posterior = np.exp(log_odds - np.logaddexp.reduce(log_odds.ravel(), initial=0.0))
    probability = float(posterior.sum())
    without = plain_covariances[0] + np.outer(plain_shifts[0], plain_shifts[0])
    return np.tensordot(posterior, squares, 2) + (1 - probability) * without, probability
