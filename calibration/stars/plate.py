"""One image's lens and attitude, fitted to stars whose errors are ellipses, as those of trails are.

The stated errors are not taken on trust. A star's covariance is s² C + φ² I, for its stated C, and the scale
s and the excess φ are averaged over their posterior, so that a few lucky stars cannot claim too much.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from calibration.stars.model import PARAMETERS, Priors, adjusted_lens, lens_values, pixel_jacobians
from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.camera import Camera

FOCAL_PRIOR = 0.1
"""One sigma of the focal length about a candidate's, as a share of it."""
LEAST_ERROR_PX = 0.002  # keeps the normal equations within double precision

_SIZE = len(PARAMETERS)
_FISHEYE_SIGMAS = 0.1, 0.03, 0.01, 0.002, 1.0  # of k1 to k4, from orthographic to stereographic
_ASPECT_PRIOR = 0.02
_SCALES = np.geomspace(1.0, 5.0, 9)[:, None]
_EXCESSES = np.append(0.0, np.geomspace(4e-6, 0.004, 24))  # of the frame's long side
_NOISE_PRIOR = np.log(_SCALES**-4 / np.sum(_SCALES**-4) * np.where(_EXCESSES > 0, 0.7 / 24, 0.3))
# In prior sigmas. No true match needs more, and a false one would run wild.
_LONGEST_STEP, _FURTHEST = 2.0, 8.0
_CONVERGED_CHI2 = 0.05
_WHOLE_STEPS, _MOST_STEPS = 7, 16


def nominal_camera(camera: Camera) -> Camera:
    """The camera without distortion, and with its axis and aspect rounded so that they hold no evidence."""
    size, centre = np.array([camera.width, camera.height]), np.array([camera.width, camera.height]) / 2 - 0.5
    cx, cy = centre + size * np.rint(((camera.cx, camera.cy) - centre) / size)
    log_aspect = 2 * _ASPECT_PRIOR * round(math.log(camera.fy / camera.fx) / (2 * _ASPECT_PRIOR))
    return replace(camera, fy=camera.fx * math.exp(log_aspect), cx=cx, cy=cy, distortion=(0.0,) * 5)


def lens_priors(camera: Camera) -> Priors:
    """What any pinhole lens with this field may be like.

    Each distortion term is bounded by the share by which it moves a corner, since the usual coefficients
    allow a telescope no distortion at all, and a wide lens far too much.
    """
    across, down = max(camera.cx, camera.width - camera.cx), max(camera.cy, camera.height - camera.cy)
    corner = math.hypot(across / camera.fx, down / camera.fy)
    return Priors(
        mounting_rad=0.0,
        focal=FOCAL_PRIOR,
        aspect=_ASPECT_PRIOR * camera.fy / camera.fx,
        principal_point=0.3,
        k1=min(max(Priors.k1, 0.005 / corner**2), 0.2 / corner**2),
        k2=min(max(Priors.k2, 0.0005 / corner**4), 0.1 / corner**4),
        k3=min(Priors.k3, 0.05 / corner**6),
        tangential=max(0.01, 0.0003 / corner),
    )


class StarPairs(NamedTuple):
    """k sources, each with the catalogue star that it is taken to be.

    A plate takes only pairs that are `linearised` about itself.
    """

    sources: Ints  # (k,) the row among the sources
    stars: Ints  # (k,) the row in the catalogue
    ranks: Ints  # (k,) the place among the stars in view
    pixels: Floats  # (k, 2) as measured
    apparent: Floats  # (k, 3) the stars' inertial directions, with aberration
    axes: Floats  # (k, 2, 2) rows along which the errors are independent
    variances: Floats  # (k, 2) along those, as stated
    equations: Floats = np.empty(0)  # (k, 2, 13) along those, a plate's design, then measured less modelled

    def select(self, rows: Bools | Ints) -> "StarPairs":
        """Some of the pairs, by mask or index."""
        return StarPairs._make(column[rows] for column in self)


@dataclass(frozen=True, eq=False)
class Plate:
    """A lens and an attitude, with the noise that the stars have shown."""

    believed: Camera  # the prior's camera
    prior_sigmas: Floats  # (12,) of its `PARAMETERS`
    camera: Camera
    sensor_from_inertial: Floats
    state: Floats  # (12,) `camera` less `believed`, in prior sigmas
    covariance: Floats  # (12, 12) of the errors, in those units
    error_scale: float  # s
    excess_px: float  # φ
    log_evidence: float = -math.inf  # the log probability density of the stars that have shown that noise

    @classmethod
    def start(cls, camera: Camera, attitude: Floats, excess_px: float, *, is_known: bool = False) -> "Plate":
        """A plate that has seen no stars. An unknown camera is where the fit starts, and is no prior."""
        believed = camera if is_known else nominal_camera(camera)
        priors = Priors(focal=FOCAL_PRIOR) if is_known else lens_priors(believed)
        sigmas = np.append(np.ones(3), priors.lens_sigmas(believed))  # one radian leaves the attitude free
        if camera.projection == "fisheye":
            sigmas[7:] = _FISHEYE_SIGMAS
        state = np.append(np.zeros(3), (lens_values(camera) - lens_values(believed)) / sigmas[3:])
        return cls(believed, sigmas, camera, attitude, state, np.zeros((_SIZE, _SIZE)), 1.0, excess_px)

    def project(self, apparent: Floats) -> Floats:
        """Pixels (n, 2) of inertial directions (n, 3)."""
        return self.camera.project(apparent @ self.sensor_from_inertial.T)

    def design(self, apparent: Floats) -> Floats:
        """(n, 2, 12) the change of those pixels for one prior sigma of each parameter."""
        return pixel_jacobians(self.camera, apparent @ self.sensor_from_inertial.T) * self.prior_sigmas

    def linearised(self, pairs: StarPairs) -> StarPairs:
        """The pairs with their `equations` about this plate."""
        offsets = pairs.pixels - self.project(pairs.apparent)
        rows = np.concatenate([self.design(pairs.apparent), offsets[..., None]], axis=2)
        if np.isnan(rows.sum()):  # A star beyond the lens model is a gross outlier.
            rows[np.isnan(rows).any(axis=(1, 2))] = np.eye(_SIZE + 1)[-1] * self.camera.width
        return pairs._replace(equations=pairs.axes @ rows)

    def variances(self, pairs: StarPairs) -> Floats:
        """(k, 2) their stated variances, as the stars have shown them to be."""
        return self.error_scale**2 * pairs.variances + self.excess_px**2

    def solved(self, pairs: StarPairs) -> tuple["Plate", Floats]:
        """This plate with the covariance that the pairs give at its own noise, and the step to their fit."""
        normals = self._normals(pairs, self.variances(pairs))
        covariance = np.linalg.inv(normals[:-1, :-1]).astype(float, copy=False)
        return replace(self, covariance=covariance), covariance @ normals[:-1, -1]

    def fitted(self, pairs: StarPairs) -> tuple["Plate", StarPairs]:
        """The best fit to the pairs at this plate's noise, by Gauss-Newton, and the pairs about that fit."""
        plate = self
        for steps in range(_MOST_STEPS):
            plate, step = plate.solved(pairs)
            if step @ np.linalg.solve(plate.covariance, step) < _CONVERGED_CHI2:
                break
            # The principal point and the distortion about it can swing to and fro; half steps settle them.
            step /= max(1 if steps < _WHOLE_STEPS else 2, np.abs(step).max() / _LONGEST_STEP)
            state = (plate.state + step).clip(-_FURTHEST, _FURTHEST)
            state[:3] = 0.0
            camera = adjusted_lens(self.believed, (state * self.prior_sigmas)[3:])
            attitude = cv2.Rodrigues(step[:3])[0] @ plate.sensor_from_inertial
            plate = replace(plate, camera=camera, sensor_from_inertial=attitude, state=state)
            pairs = plate.linearised(pairs)
        return plate, pairs

    def with_noise(self, pairs: StarPairs) -> "Plate":
        """This plate with the noise that the pairs show.

        s scales the prior's sigmas too, so that one factorisation serves all its values.
        """
        excesses = _EXCESSES * max(self.camera.width, self.camera.height)
        trials = pairs.variances + excesses[:, None, None] ** 2
        normals = self._normals(pairs, trials)
        margin = 1 + 1e-6 * normals[:, -1, -1]  # keeps the last pivot positive despite rounding
        normals[:, -1, -1] += margin
        # The last pivot is the chi-square that the fit leaves, and the others give the determinant.
        pivots = np.einsum("gii->gi", np.linalg.cholesky(normals)) ** 2
        log_volume = np.log(pivots[:, :-1]).sum(axis=1) + np.log(math.tau * trials).sum(axis=(1, 2))
        log_joint = _NOISE_PRIOR - ((pivots[:, -1] - margin) / _SCALES**2 + log_volume) / 2
        log_joint -= pairs.variances.size * np.log(_SCALES)
        posterior = np.exp(log_joint - log_joint.max())
        weighted = posterior / posterior.sum() * _SCALES**2
        scale, excess = weighted.sum() ** 0.5, np.sum(weighted * excesses**2) ** 0.5
        log_evidence = log_joint.max() + math.log(posterior.sum())
        return replace(self, error_scale=scale, excess_px=excess, log_evidence=log_evidence)

    def misfits(self, pairs: StarPairs, step: Floats | None = None) -> tuple[Floats, Floats]:
        """Each star's chi-square, and the area in px² of its one-sigma ellipse.

        Without `step` the stars are new to this plate. With that of `solved` they are among those fitted,
        and each is set against a fit to all the others.
        """
        design, residuals = pairs.equations[..., :-1], pairs.equations[..., -1]
        spread = (design.reshape(-1, _SIZE) @ self.covariance).reshape(design.shape) @ design.mT
        if step is not None:
            # The margin keeps the difference positive for a star that alone determines a parameter.
            residuals, spread = residuals - design @ step, -0.9999 * spread
        (x, y), (xx, yy) = residuals.T, (self.variances(pairs) + np.einsum("kii->ki", spread)).T
        determinants = np.abs(xx * yy - spread[:, 0, 1] ** 2)
        chi2 = (yy * x**2 - 2 * spread[:, 0, 1] * x * y + xx * y**2) / determinants
        return chi2, math.pi * np.sqrt(determinants)

    def response(self, pairs: StarPairs, shifts: Floats) -> Floats:
        """(12, t) how far the state follows each of t ways (k, 2, t) in which the sources might shift."""
        weighted = pairs.axes @ shifts / self.variances(pairs)[..., None]
        return self.covariance @ np.tensordot(pairs.equations[..., :-1], weighted, ((0, 1), (0, 1)))

    def _normals(self, pairs: StarPairs, variances: Floats) -> Floats:
        """(..., 13, 13) the normal equations with the prior, for variances (..., k, 2)."""
        rows, priors = pairs.equations.reshape(-1, _SIZE + 1), np.eye(_SIZE, _SIZE + 1)
        priors[:, -1] = -self.state
        return rows.T.copy() / variances.reshape(*variances.shape[:-2], 1, -1) @ rows + priors.T @ priors
