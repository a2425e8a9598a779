"""Positions in closed form, from which the least-squares solutions start."""

import numpy as np

from ccns_nav.constants import LOWEST_RADIUS_M
from ccns_nav.geometry import apply, dot, hidden_by_earth, length, rac_axes, unit

_EXACT_RAD = 3e-3  # a root that fits three beacons this well is a solution, not a near miss
_SAME_PLACE_M = 1e3


def intersect(inertial: np.ndarray, beacons: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The points (epochs, 3) nearest to the lines through the used beacons along their GCRF directions."""
    kept = inertial * used[..., None]
    normal = (used.sum(axis=1) + 1e-12)[:, None, None] * np.eye(3) - kept.mT @ kept
    across = beacons * used[..., None] - kept * dot(kept, beacons)[..., None]
    return np.linalg.solve(normal, across.sum(axis=1)[..., None])[..., 0]


def resect(directions: np.ndarray, beacons: np.ndarray, used: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Positions (epochs, 3) from three or more body-frame directions each, with no attitude.

    Three well-spread beacons give up to four positions. Those inside the Earth, or with a beacon behind it,
    are dropped, and the other beacons choose among the rest. If there are no others, the position much the
    nearest to `guess` (which may be NaN) is taken; failing that the result is NaN.
    """
    epochs = np.arange(len(used))
    triple = epochs[:, None], _spread_triple(directions, used)
    with np.errstate(all="ignore"):
        positions, attitudes = _three_point(directions[triple], beacons[triple])
        predicted = unit(beacons[:, None] - positions[:, :, None]) @ attitudes.mT
        residual = (length(predicted - directions[:, None]) * used[:, None]).max(axis=2)
        hidden = hidden_by_earth(positions[:, :, None], beacons[triple][:, None], margin_m=-100e3).any(axis=2)
    residual[np.isnan(residual) | hidden | (length(positions) < LOWEST_RADIUS_M)] = np.inf
    best = positions[epochs, residual.argmin(axis=1)]
    best[np.isinf(residual.min(axis=1))] = np.nan

    exact = (residual < _EXACT_RAD) & (used.sum(axis=1) == 3)[:, None]
    ambiguous = (exact & (length(positions - best[:, None]) > _SAME_PLACE_M)).any(axis=1)
    distance = np.where(exact, length(positions - guess[:, None]), np.inf)
    nearest, runner_up = np.sort(distance, axis=1).T[:2]
    settled = np.where((5 * nearest < runner_up)[:, None], positions[epochs, distance.argmin(axis=1)], np.nan)
    return np.where(ambiguous[:, None], settled, best)


def _spread_triple(directions: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Slots (epochs, 3) whose directions make a large triangle."""
    epochs = np.arange(len(used))

    def farthest(distance: np.ndarray) -> np.ndarray:
        return np.where(used, distance, -np.inf).argmax(axis=1)

    first = farthest(-dot(directions, (directions * used[..., None]).sum(axis=1, keepdims=True)))
    chords = directions - directions[epochs, first][:, None]
    second = farthest(length(chords))
    third = farthest(length(np.cross(chords, chords[epochs, second][:, None])))
    return np.stack([first, second, third], axis=1)


def _three_point(directions: np.ndarray, beacons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Grunert's solution: positions (epochs, 4, 3) and attitudes, one for each root of his quartic.

    The unknown is v, the third range over the first. A complex root is taken by its real part, since
    noise can push a double root off the real axis; the caller judges each by how well it fits.
    """
    sides = beacons[:, [1, 0, 0]] - beacons[:, [2, 2, 1]]
    a2, b2, c2 = dot(sides, sides).T[..., None]
    ca, cb, cc = dot(directions[:, [1, 0, 0]], directions[:, [2, 2, 1]]).T[..., None]
    a, c = a2 / b2, c2 / b2
    p, q = a - c, a + c
    lower_terms = [
        4 * (p * (1 - p) * cb - (1 - q) * ca * cc + 2 * c * ca**2 * cb),
        2 * (p**2 * (1 + 2 * cb**2) - 1 + 2 * (1 - c) * ca**2 - 4 * q * ca * cb * cc + 2 * (1 - a) * cc**2),
        4 * (2 * a * cc**2 * cb - p * (1 + p) * cb - (1 - q) * ca * cc),
        (1 + p) ** 2 - 4 * a * cc**2,
    ]
    companion = np.tile(np.eye(4, k=-1), (len(a), 1, 1))
    companion[:, 0] = np.nan_to_num(-np.hstack(lower_terms) / ((p - 1) ** 2 - 4 * c * ca**2), False, 0, 0, 0)
    v = np.linalg.eigvals(companion).real
    u = ((p - 1) * v**2 - 2 * p * cb * v + 1 + p) / (2 * (cc - v * ca))
    first = np.sqrt(b2 / (1 + v**2 - 2 * v * cb))
    seen = np.stack([first, u * first, v * first], axis=-1)[..., None] * directions[:, None]
    attitudes = _triangle_axes(seen).mT @ _triangle_axes(beacons)[:, None]
    return beacons[:, None, 0] - apply(attitudes.mT, seen[:, :, 0]), attitudes


def _triangle_axes(corners: np.ndarray) -> np.ndarray:
    return rac_axes((corners[..., 1:, :] - corners[..., :1, :]).reshape(*corners.shape[:-2], 6))
