"""The errors of a solved image's attitude and width, with the parts that more stars do not average away."""

import math

import numpy as np
from numpy.polynomial.legendre import legvander2d

from calibration.stars.plate import Plate, StarPairs
from ccns_core.arrays import Floats
from ccns_imaging.camera import Camera
from ccns_imaging.io import image_from_sensor

WIDENED = "the errors are widened to allow for it"

_WARP_ORDER = 4
_AMPLITUDES_PX = np.geomspace(0.002, 10.0, 12)[:, None]
_FAULT_PRIOR = 0.1  # that the model lacks a term, before the residuals are seen
_CERTAIN = 0.99
_NOTABLE_WIDENING = 1.5
_NOTABLE_SCATTER = 3.0  # times the stated errors, with each star counting by its weight
_GROSS_SCATTER, _MOST_WIDENING = 10.0, 3.0
_UNEVEN_SHARE = 0.05  # of a shared error, by which it may differ at the frame's sides, and so turn it
_NUDGE_PX = 1e-3


def probe_pixels(camera: Camera) -> Floats:
    """(4, 2) the frame's centre, the pixel above it, and the ends of the middle row where the lens holds."""
    row = np.column_stack([np.linspace(-0.5, camera.width - 0.5, 33), np.full(33, camera.height / 2 - 0.5)])
    return np.vstack([row[16], row[16] - (0, 1), row[np.isfinite(camera.unproject(row)[:, 0])][[0, -1]]])


def width_of(directions: Floats) -> Floats:
    """The angle from one end through the centre to the other, for the probes' directions (..., 4, 3)."""
    chords = np.linalg.norm(directions[..., 2:, :] - directions[..., :1, :], axis=-1)
    return 2 * np.arcsin(chords / 2).sum(axis=-1)


def error_budget(
    plate: Plate, pairs: StarPairs, shared_px: float, outward_px: float
) -> tuple[Floats, tuple[str, ...]]:
    """The covariance (4, 4) in rad² of turns about the image's axes and of the width, and why it was widened.

    To the fit's own is added what its residuals show of terms that the model lacks. Two kinds are tried: a
    smooth warp of the frame, as from refraction or a rolling shutter, and a shift that depends on brightness,
    as from a wrong PSF. No residual can show `shared_px`, an error on each axis that all the sources have
    in common, nor `outward_px`, by which those at the frame's sides may all lie too far out.
    """
    camera, probes = plate.camera, probe_pixels(plate.camera)
    seen = camera.unproject(probes + _NUDGE_PX * np.eye(9, 8, -1).reshape(9, 4, 2))
    centre, above = (seen[:, :2] @ image_from_sensor(camera).T).swapaxes(0, 1)
    roll = np.arctan2(above[:, 0] - centre[:, 0], centre[:, 1] - above[:, 1])
    figures = np.array([-centre[:, 1], centre[:, 0], roll, width_of(seen)])
    by_probes = (figures[:, 1:] - figures[:, :1]) / _NUDGE_PX
    sensitivity = by_probes @ plate.design(seen[0] @ plate.sensor_from_inertial).reshape(8, -1)
    own = sensitivity @ plate.covariance @ sensitivity.T
    outwards = math.hypot(shared_px, outward_px) * np.array([0, 0, 0, 0, -1, 0, 1, 0])
    shifts = by_probes @ np.column_stack([shared_px * np.tile(np.eye(2), (4, 1)), outwards])
    covariance, notes = own + shifts @ shifts.T, []
    covariance[2, 2] += (_UNEVEN_SHARE * shared_px / (camera.width / 2)) ** 2
    # The width leaves out any part of the row to which the lens cannot be extrapolated.
    covariance[3, 3] += ((camera.width - np.ptp(probes[2:, 0])) / camera.fx) ** 2

    sigmas = np.sqrt(plate.variances(pairs))[..., None]
    if (scatter := math.sqrt(np.sum(1 / pairs.variances) / np.sum(sigmas**-2))) > _NOTABLE_SCATTER:
        notes.append(f"the stars scatter {scatter:.0f} times as much as their centroids should; {WIDENED}")
    # So great a scatter is a wrong lens's or a wrong star's, which the other stars do not average away.
    covariance += own * min((scatter / _GROSS_SCATTER) ** 2, _MOST_WIDENING**2)
    equations = (pairs.equations / sigmas).reshape(sigmas.size, -1)
    # The stars that weigh most may scatter more than the rest, which a jackknife shows.
    gains = plate.covariance @ equations[:, :-1].T
    omissions = sensitivity @ gains * equations[:, -1] / (1 - np.vecdot(gains.T, equations[:, :-1]))
    covariance += np.diag(np.maximum(np.vecdot(omissions, omissions) - np.diag(own), 0))
    # At the measured places a warp would hold each star's own noise, and so seem to explain it.
    warps = _warps(np.vstack([np.nan_to_num(plate.project(pairs.apparent)), probes]), camera)
    # The pointing is that of a star of middling brightness, for which this term is zero.
    faintness = np.append(np.linspace(-1, 1, len(pairs.stars)), np.zeros(4))[:, None]
    faults = {"the lens model does not fit the stars": warps, "bright and faint stars disagree": faintness}
    for fault, values in faults.items():
        on_both_axes = (values[:, None, :, None] * np.eye(2)[:, None]).reshape(len(values), 2, -1)
        terms = (pairs.axes @ on_both_axes[:-4] / sigmas).reshape(sigmas.size, -1)
        # The parameters mimic part of each term, and only the rest shows in the residuals.
        mimicked = plate.response(pairs, on_both_axes[:-4])
        effects = by_probes @ on_both_axes[-4:].reshape(8, -1) - sensitivity @ mimicked
        rest = terms - equations[:, :-1] @ mimicked
        gradient = equations[:, -1] @ rest + plate.state @ mimicked
        squares, probability = _mean_squares(rest.T @ rest + mimicked.T @ mimicked, gradient, effects)
        covariance += squares
        if probability > _CERTAIN and np.max(1 + np.diag(squares) / np.diag(own)) > _NOTABLE_WIDENING**2:
            notes.append(f"{fault}; {WIDENED}")
    return covariance, tuple(notes)


def _warps(pixels: Floats, camera: Camera) -> Floats:
    """(n, terms) Legendre polynomials over the frame, without the constant."""
    u, v = (2 * (pixels + 0.5) / (camera.width, camera.height) - 1).T
    orders = np.add.outer(*[np.arange(_WARP_ORDER + 1)] * 2).ravel()
    return legvander2d(u, v, [_WARP_ORDER] * 2)[:, (orders > 0) & (orders <= _WARP_ORDER)]


def _mean_squares(information: Floats, gradient: Floats, effects: Floats) -> tuple[Floats, float]:
    """The mean square (4, 4) of the `effects` (4, t) of t terms that may exist, and the chance that they do.

    Each size that the terms might have gives a shift and a covariance, which are averaged by their evidence.
    """
    strengths, modes = np.linalg.eigh(information)
    signals, effects = gradient @ modes, effects @ modes
    variances = _AMPLITUDES_PX**2 / (1 + _AMPLITUDES_PX**2 * np.maximum(strengths, 0.0))
    log_odds = np.sum(variances * signals**2 + np.log(variances / _AMPLITUDES_PX**2), axis=1) / 2
    log_odds += math.log(_FAULT_PRIOR / (1 - _FAULT_PRIOR) / len(log_odds))
    posterior = np.exp(log_odds - np.logaddexp.reduce(log_odds, initial=0.0))
    shifts = variances * signals @ effects.T
    return effects * (posterior @ variances) @ effects.T + shifts.T * posterior @ shifts, posterior.sum()
