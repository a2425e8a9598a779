"""The paper's Algorithm 1: a position from the inner products of all pairs of lines of sight.

With unit vectors uᵢ and ranges ρᵢ from the position to the beacons, sᵢⱼ = uᵢ·uⱼ (Eq. 22), and its derivative
by the position is hᵢⱼ = −(uⱼ − sᵢⱼ uᵢ)/ρᵢ − (uᵢ − sᵢⱼ uⱼ)/ρⱼ (Eq. 24). All pairs have the same weight.
"""

import math

import numpy as np

from ccns_core.jit import helper, kernel
from ccns_nav.geometry import length, quadratic, unit

_TOLERANCE_M = 1e-3
_MOST_ITERATIONS = 40


def cofactors(beacons: np.ndarray, used: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Eq. 28's (HᵀH)⁻¹ in m², whose diagonal holds the squared DOPs; NaN where HᵀH is singular.

    `beacons` is (epochs, slots, 3), `used` (epochs, slots) and `positions` (epochs, 3).
    """
    lines = beacons - positions[:, None]
    u = unit(lines) * used[..., None]
    # With Aᵢ = (I − uᵢuᵢᵀ)/ρᵢ, hᵢⱼ = −Aᵢuⱼ − Aⱼuᵢ, so the sum over pairs splits into sums over beacons.
    across = (np.eye(3) - u[..., None] * u[..., None, :]) * (used / length(lines))[..., None, None]
    mixed = np.einsum("eiab,eic->eabc", across, u)
    normal = (across @ (u.mT @ u)[:, None] @ across).sum(axis=1) + np.einsum("eabc,ecdb->ead", mixed, mixed)
    regular = np.isfinite(normal).all(axis=(1, 2))
    regular[regular] = np.linalg.det(normal[regular]) > 1e-14 * np.linalg.trace(normal[regular]) ** 3
    inverse = np.full_like(normal, np.nan)
    inverse[regular] = np.linalg.inv(normal[regular])
    return inverse


def inner_product_variance(directions: np.ndarray, covariances: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Eq. 29's σ₀² for each epoch: the mean over pairs of uⱼᵀ Cᵢ uⱼ + uᵢᵀ Cⱼ uᵢ."""
    kept, count = directions * used[..., None], used.sum(axis=1)
    total = np.einsum("eij,eij->e", (covariances * used[..., None, None]).sum(axis=1), kept.mT @ kept)
    total -= quadratic(covariances, kept).sum(axis=1)
    return total / np.maximum(count * (count - 1) / 2, 1)


def solve_inner_products(
    directions: np.ndarray, beacons: np.ndarray, used: np.ndarray, start: np.ndarray, cofactor: np.ndarray
) -> np.ndarray:
    """Positions (epochs, runs, 3), iterated until a step is under 1 mm; NaN if that never happens.

    Parameters
    ----------
    directions, beacons
        Unit vectors in any one frame, and GCRF positions: (epochs, runs, slots, 3).
    used
        (epochs, slots), shared by the runs.
    start, cofactor
        A position for each epoch, good to some kilometres, and `cofactors` there. That matrix is kept
        through the iterations, which changes how fast Hᵀy falls to zero but not where.
    """
    return _iterate(*map(np.ascontiguousarray, (directions, beacons, used, start, cofactor)))


@helper(inline=True)
def _line_of_sight(beacon: np.ndarray, x: float, y: float, z: float, out: np.ndarray) -> None:
    """The unit vector from a point to a beacon, then the inverse of the range."""
    dx, dy, dz = beacon[0] - x, beacon[1] - y, beacon[2] - z
    inverse = 1 / math.sqrt(dx * dx + dy * dy + dz * dz)
    out[0], out[1], out[2], out[3] = dx * inverse, dy * inverse, dz * inverse, inverse


@kernel
def _iterate(
    directions: np.ndarray, beacons: np.ndarray, used: np.ndarray, start: np.ndarray, cofactor: np.ndarray
) -> np.ndarray:
    """Hᵀy = −Σᵢ (I − uᵢuᵢᵀ) wᵢ / ρᵢ with wᵢ = (Σⱼ uⱼuⱼᵀ) uᵢ − (Σⱼ uⱼbⱼᵀ) bᵢ, so no loop runs over pairs."""
    positions = np.full((*directions.shape[:2], 3), np.nan)
    u, uu, ub = np.empty((used.shape[1], 4)), np.empty((3, 3)), np.empty((3, 3))
    w, gradient, step = np.empty(3), np.empty(3), np.empty(3)
    for epoch in range(len(used)):
        slots = np.flatnonzero(used[epoch])
        for run in range(directions.shape[1]):
            b = directions[epoch, run]
            x, y, z = start[epoch]
            for _ in range(_MOST_ITERATIONS):
                uu[:], ub[:], gradient[:] = 0.0, 0.0, 0.0
                for i in slots:
                    _line_of_sight(beacons[epoch, run, i], x, y, z, u[i])
                    for a in range(3):
                        for c in range(3):
                            uu[a, c] += u[i, a] * u[i, c]
                            ub[a, c] += u[i, a] * b[i, c]
                for i in slots:
                    along = 0.0
                    for a in range(3):
                        w[a] = 0.0
                        for c in range(3):
                            w[a] += uu[a, c] * u[i, c] - ub[a, c] * b[i, c]
                        along += w[a] * u[i, a]
                    for a in range(3):
                        gradient[a] -= (w[a] - along * u[i, a]) * u[i, 3]
                for a in range(3):
                    step[a] = 0.0
                    for c in range(3):
                        step[a] += cofactor[epoch, a, c] * gradient[c]
                x, y, z = x - step[0], y - step[1], z - step[2]
                size = math.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2)
                if size < _TOLERANCE_M:
                    positions[epoch, run, 0], positions[epoch, run, 1], positions[epoch, run, 2] = x, y, z
                if not size >= _TOLERANCE_M:
                    break
    return positions
