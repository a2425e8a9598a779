"""One image's lens and attitude, fitted to stars whose errors are ellipses, as those of trails are.

The stated errors are not taken on trust. A star's covariance is s² C + φ² I, for its stated C, and the scale
s and the excess φ are averaged over their posterior, so that a few lucky stars cannot claim too much.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from calibration.stars.lens_fit import LensFit, solve_normals
from calibration.stars.model import PARAMETERS, Priors, lens_values, pixel_jacobians
from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.camera import Camera, Rig, Sensor

FOCAL_PRIOR = 0.1
"""One sigma of the focal length about a candidate's, as a share of it."""

_LEAST_ERROR_PX = 0.002  # keeps the normal equations within double precision
_LARGEST_EXCESS = 0.004  # of the frame's long side: stars that scatter more are not a solution
_SCALES = np.geomspace(1.0, 5.0, 9)
_EXCESS_STEPS = 24
_NO_EXCESS_PRIOR = 0.3
_ROUNDING = 1e-6  # far more than a sum of squares loses when a fit is taken from it
_CONVERGED_CHI2 = 0.01
_LONGEST_STEP = 2.0  # in prior sigmas: no true match needs more, and a false one would run wild


def lens_priors(camera: Camera) -> Priors:
    """What any lens with this field may be like.

    Pixels need not be square, and a crop or a tilted detector puts the principal point anywhere. Each
    distortion term is bounded by the share by which it moves a corner, since the usual coefficients
    allow a telescope no distortion at all, and a wide lens far too much.
    """
    corner = math.hypot(camera.width / camera.fx, camera.height / camera.fy) / 2
    return Priors(
        mounting_rad=0.0,
        focal=FOCAL_PRIOR,
        aspect=0.02,
        principal_point=0.25,
        k1=min(max(Priors.k1, 0.005 / corner**2), 0.2 / corner**2),
        k2=min(max(Priors.k2, 0.0005 / corner**4), 0.1 / corner**4),
        k3=min(Priors.k3, 0.05 / corner**6),
        tangential=max(0.01, 0.0003 / corner),
    )


class StarPairs(NamedTuple):
    """k sources, each with the catalogue star that it is taken to be.

    Attributes
    ----------
    sources, stars : (k,) the row of each in the list of sources and in the catalogue.
    pixels, covariances : (k, 2) and (k, 2, 2) as measured.
    apparent : (k, 3) the stars' inertial directions, with aberration.
    """

    sources: Ints
    stars: Ints
    pixels: Floats
    covariances: Floats
    apparent: Floats

    def select(self, rows: Bools | Ints) -> "StarPairs":
        """Some of the pairs, by mask or index."""
        return StarPairs._make(column[rows] for column in self)


class PlateEquations(NamedTuple):
    """Two equations for each of k stars, along the axes of its error ellipse, where they are independent.

    Attributes
    ----------
    axes : (k, 2, 2) rows that turn (x, y) into those axes.
    design : (k, 2, 12) the change of the position for one prior sigma of each of `PARAMETERS`.
    residuals, variances : (k, 2) measured minus modelled, and as stated.
    """

    axes: Floats
    design: Floats
    residuals: Floats
    variances: Floats

    def select(self, rows: Bools | Ints) -> "PlateEquations":
        """Those of some of the stars."""
        return PlateEquations._make(column[rows] for column in self)

    def solve(self, variances: Floats, state: Floats) -> tuple[Floats, Floats]:
        """`solve_normals` for each row of `variances` (g, 2k)."""
        normals = self.normals(variances)
        return solve_normals(normals[:, :-1, :-1], normals[:, :-1, -1], state)

    def log_evidence(self, variances: Floats, state: Floats) -> Floats:
        """(g,) the log of the probability density of the measurements, in pixels, likewise."""
        priors = np.column_stack([np.eye(len(state)), -state])
        normals = self.normals(variances) + priors.T @ priors
        margin = 1 + _ROUNDING * normals[:, -1, -1]  # keeps the last pivot positive
        normals[:, -1, -1] += margin
        # The last pivot is the chi-square that the fit leaves, and the others give the determinant.
        pivots = np.einsum("gii->gi", np.linalg.cholesky(normals)) ** 2
        log_volume = np.log(pivots[:, :-1]).sum(axis=1) + np.log(math.tau * variances).sum(axis=1)
        return -(pivots[:, -1] - margin + log_volume) / 2

    def normals(self, variances: Floats) -> Floats:
        """(g, 13, 13) the normal equations for each row of `variances`, bordered by their right side."""
        rows = np.column_stack([self.design.reshape(-1, len(PARAMETERS)), self.residuals.ravel()])
        size = len(PARAMETERS) + 1
        if len(variances) < size:
            return rows.T / variances[:, None] @ rows
        # One large product is then faster than many small ones.
        products = (rows[:, :, None] * rows[:, None]).reshape(-1, size**2)
        return (1 / variances @ products).reshape(-1, size, size)


class _NoiseGrid(NamedTuple):
    """Hypotheses (g,) on the noise: s², φ² and the log of the prior probability of each."""

    scales2: Floats
    excesses2: Floats
    log_prior: Floats


@lru_cache(maxsize=4)
def _noise_grid(side_px: int, fit_scale: bool) -> _NoiseGrid:
    excesses = np.append(0.0, np.geomspace(_LEAST_ERROR_PX, _LARGEST_EXCESS * side_px, _EXCESS_STEPS))
    scales = _SCALES if fit_scale else _SCALES[:1]
    excess_prior = np.where(excesses > 0, (1 - _NO_EXCESS_PRIOR) / _EXCESS_STEPS, _NO_EXCESS_PRIOR)
    prior = np.outer(scales**-4 / np.sum(scales**-4), excess_prior).ravel()
    scales2, excesses2 = (grid.ravel() ** 2 for grid in np.meshgrid(scales, excesses, indexing="ij"))
    return _NoiseGrid(scales2, excesses2, np.log(prior))


@dataclass(frozen=True, eq=False)
class PlateModel(LensFit):
    """A lens and an attitude, as one sensor mounted on the sky, with the noise that the stars have shown.

    `error_scale` and `excess_px` are s and φ.
    """

    error_scale: float = 1.0
    excess_px: float = 0.0

    @classmethod
    def start(cls, camera: Camera, sensor_from_inertial: Floats, *, is_known: bool) -> "PlateModel":
        """A model that has seen no stars. An unknown camera is where the fit starts, and is no prior."""
        attitude = Rotation.from_matrix(sensor_from_inertial).as_matrix()  # tetra3rs has single precision
        believed = camera if is_known else pinhole_like(camera, camera.fx)
        priors = Priors(focal=FOCAL_PRIOR) if is_known else lens_priors(believed)
        sigmas = np.append(np.ones(3), priors.lens_sigmas(believed))  # one radian leaves the attitude free
        state = np.append(np.zeros(3), lens_values(camera) - lens_values(believed)) / sigmas
        prior, rig = (Rig((Sensor(lens, attitude),)) for lens in (believed, camera))
        return cls(prior, sigmas, rig, state, np.eye(len(PARAMETERS)))

    @property
    def camera(self) -> Camera:
        return self.rig.sensors[0].camera

    @property
    def sensor_from_inertial(self) -> Floats:
        return self.rig.sensors[0].sensor_from_body

    def project(self, apparent: Floats) -> Floats:
        """Pixels (n, 2) of inertial directions (n, 3)."""
        return self.camera.project(apparent @ self.sensor_from_inertial.T)

    def design(self, apparent: Floats) -> Floats:
        """(n, 2, 12) the change of those pixels for one prior sigma of each parameter."""
        return pixel_jacobians(self.camera, apparent @ self.sensor_from_inertial.T) * self.prior_sigmas

    def widened(self, variances: Floats) -> Floats:
        """Stated variances as the stars have shown them to be."""
        return self.error_scale**2 * variances + self.excess_px**2

    def equations(self, pairs: StarPairs) -> PlateEquations:
        """The fit's equations, linearised about this model."""
        axes, variances = _ellipse_axes(pairs.covariances)
        offsets = pairs.pixels - self.project(pairs.apparent)
        offsets[np.isnan(offsets)] = self.camera.width  # a star beyond the lens model is a gross outlier
        return PlateEquations(
            axes,
            axes @ self.design(pairs.apparent),
            np.einsum("kij,kj->ki", axes, offsets),
            np.maximum(variances, _LEAST_ERROR_PX**2),
        )

    def solved(self, equations: PlateEquations) -> tuple["PlateModel", Floats]:
        """This model with the covariance that the equations give at its own noise, and their solution."""
        steps, covariances = equations.solve(self.widened(equations.variances).reshape(1, -1), self.state)
        return replace(self, covariance=covariances[0]), steps[0]

    def with_noise(self, equations: PlateEquations, *, fit_scale: bool) -> tuple["PlateModel", float]:
        """This model with the noise that the equations show, and the log of their probability density."""
        grid = _noise_grid(max(self.camera.width, self.camera.height), fit_scale)
        variances = np.outer(grid.scales2, equations.variances) + grid.excesses2[:, None]
        log_joint = equations.log_evidence(variances, self.state) + grid.log_prior
        log_evidence = float(np.logaddexp.reduce(log_joint))
        posterior = np.exp(log_joint - log_evidence)
        scale, excess = math.sqrt(posterior @ grid.scales2), math.sqrt(posterior @ grid.excesses2)
        return replace(self, error_scale=scale, excess_px=excess), log_evidence

    def deletion_chi2(self, equations: PlateEquations, step: Floats) -> Floats:
        """(k,) each star's chi-square against a fit to all the others."""
        residuals = equations.residuals - equations.design @ step
        # The margin keeps the difference positive for a star that alone determines a parameter.
        own = 1.0001 * self.widened(equations.variances)[:, :, None] * np.eye(2)
        return chi_square(residuals, own - self.spread(equations.design))

    def spread(self, design: Floats) -> Floats:
        """(k, 2, 2) the covariance of the positions that this model predicts, given their `design`."""
        weighted = (design.reshape(-1, len(PARAMETERS)) @ self.covariance).reshape(design.shape)
        return np.einsum("kip,kjp->kij", weighted, design)

    def fitted(self, pairs: StarPairs) -> "PlateModel":
        """The model that fits the pairs best, at this one's noise."""

        def normal_equations(model: PlateModel) -> tuple[Floats, Floats]:
            equations = model.equations(pairs)
            (normals,) = equations.normals(self.widened(equations.variances).reshape(1, -1))
            return normals[:-1, :-1], normals[:-1, -1]

        return self.converged(normal_equations, _CONVERGED_CHI2, longest_step=_LONGEST_STEP)


def pinhole_like(camera: Camera, focal_px: float) -> Camera:
    """A camera of the same size that is centred and has no distortion."""
    return Camera.from_fov(camera.width, camera.height, 2 * math.atan(camera.width / 2 / focal_px))


def chi_square(offsets: Floats, covariances: Floats) -> Floats:
    """(n,) rᵀ C⁻¹ r for offsets (n, 2) and covariances (n, 2, 2)."""
    (x, y), (xx, xy, _, yy) = offsets.T, covariances.reshape(-1, 4).T
    return (yy * x**2 - 2 * xy * x * y + xx * y**2) / determinants(covariances)


def determinants(covariances: Floats) -> Floats:
    """(n,) of covariances (n, 2, 2). LAPACK takes ten times as long on matrices so small."""
    xx, xy, _, yy = covariances.reshape(-1, 4).T
    return xx * yy - xy**2


def _ellipse_axes(covariances: Floats) -> tuple[Floats, Floats]:
    """The unit vectors (n, 2, 2), in rows, along which errors are independent, and their variances (n, 2)."""
    xx, xy, _, yy = covariances.reshape(-1, 4).T
    angle = np.arctan2(2 * xy, xx - yy) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    mean, half_difference = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    axes = np.array([cos, sin, -sin, cos]).T.reshape(-1, 2, 2)
    return axes, np.array([mean + half_difference, mean - half_difference]).T
