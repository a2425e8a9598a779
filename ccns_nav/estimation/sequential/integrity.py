"""The filter's estimate as a mixture: nothing has jumped, or a burn has happened, or one beacon is faulty.

Each hypothesis has a prior probability and a few normal priors for the size of its jump. The innovations
turn these into posterior weights. The protection level is the radius that holds all but 10⁻⁷ of the mixture,
and a hypothesis that becomes nearly certain is merged into the filter.
"""

import functools
import math
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from ccns_core.jit import helper, kernel
from ccns_nav.estimation.sequential.jumps import BURN
from ccns_nav.estimation.sequential.kalman import ORBIT, KalmanState

INTEGRITY_RISK = 1e-7
"""The probability, at each epoch, that the error exceeds the protection level."""

# Sigmas on each axis, as multiples of `protected_burn_m_s`, and how often a second each is expected.
_BURN_SIZES = np.array([0.02, 0.15, 0.7, 10.0])
_BURN_RATES = np.array([1e-5, 1e-5, 3e-5, 1e-8])
_THRUSTING_ODDS = 100.0  # just after a burn was found, it may well be going on
# Sigmas on each axis, and the chance that a beacon is so when first seen.
_FAULT_SIZES_M = np.array([40.0, 200.0, 2e3, 2e4])
_FAULT_CHANCES = np.array([3e-4, 3e-4, 1e-4, 1e-4])
_FAULT_ONSET_S = 3e4  # a beacon turns faulty with those chances again in this time
_TELLING_ODDS = 10.0  # the likelihood ratio from which a hypothesis moves the estimate and its covariance
_CERTAIN = 0.9999
_NEGLIGIBLE = INTEGRITY_RISK / 1000
_BISECTIONS = 10


class Jump(NamedTuple):
    """A hypothesis that was accepted: a beacon's ID or `BURN`, and the jump's length in m or m/s."""

    beacon_id: int
    size: float


class Mixture:
    """The posterior over the hypotheses, as the filter now stands.

    Parameters
    ----------
    untested
        Beacons whose errors have jumped already, so that their first prior no longer holds.
    thrusting
        Whether a burn was found a short while ago.
    """

    def __init__(self, kalman: KalmanState, untested: Container[int], thrusting: bool) -> None:
        self._kalman, jumps = kalman, kalman.jumps
        # A fault from the first sighting on is only another prior, so the filter's own covariance tests it.
        tested = [beacon for beacon in kalman.constant_blocks if beacon not in untested]
        self._columns = kalman.columns(tested)
        self._beacon_id = np.concatenate([jumps.beacon_id, np.array(tested, int)])
        information, score = _with_first_faults(
            jumps.information,
            jumps.score,
            kalman.mean,
            kalman.covariance,
            self._columns,
            kalman.ephemeris_variance,
        )
        spans = np.concatenate([jumps.span_s, np.full(len(tested), _FAULT_ONSET_S)])
        sigmas, rates = _priors(kalman.options.protected_burn_m_s, thrusting)
        self._weights, self._jumps, self._covariances = _posteriors(
            information, score, self._beacon_id, spans, sigmas, rates
        )
        self._prior_odds = rates[(self._beacon_id == BURN).astype(int)] * spans[:, None]

    @property
    def log_odds(self) -> float:
        """Of all the hypotheses together, that of no jump included, against that one alone."""
        return -math.log(max(1 - self._weights.sum(), 1e-16))

    def accept(self) -> Jump | None:
        """If a burn or one beacon's fault is nearly certain, merge it into the filter and return it."""
        if self._weights.sum() < _CERTAIN:
            return None
        beacon = self._beacon_id[self._weights.sum(axis=1).argmax()]
        weights = self._weights * (self._beacon_id == beacon)[:, None]
        if weights.sum() < _CERTAIN:
            return None
        weights /= weights.sum()
        shift, spread = _moments(weights, self._jumps, self._covariances, self._sensitivity(slice(None)))
        self._kalman.mean += shift
        self._kalman.covariance += (spread + spread.T) / 2
        self._kalman.jumps.clear()
        return Jump(int(beacon), float(np.linalg.norm(np.tensordot(weights, self._jumps))))

    def orbit(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The orbit (6,), its covariance and the protection level, given the filter's own covariance.

        The first two take in only the hypotheses for which there is evidence. Else every gap in the sightings
        would swell the covariance by burns that nothing suggests, which are the protection level's concern.
        """
        parts = self._jumps, self._covariances, self._sensitivity(ORBIT)
        no_jump = max(1 - self._weights.sum(), 0.0)
        shown = np.maximum(self._weights - _TELLING_ODDS * no_jump * self._prior_odds, 0.0)
        shift, spread = _moments(shown / (no_jump + shown.sum()), *parts)
        protection = _protection_level(self._weights, *parts, shift, covariance)
        return self._kalman.mean[ORBIT] + shift, covariance + spread, protection

    def _sensitivity(self, states: slice) -> np.ndarray:
        """Of some states to each hypothesis: (states, hypotheses, 3)."""
        kalman = self._kalman
        from_start = kalman.covariance[states].take(self._columns.ravel(), 1) / kalman.ephemeris_variance
        return np.concatenate([kalman.jumps.sensitivity[states], from_start], 1).reshape(
            len(from_start), -1, 3
        )


@functools.lru_cache(maxsize=4)
def _priors(protected_burn_m_s: float, thrusting: bool) -> tuple[np.ndarray, np.ndarray]:
    """The sigmas, and how often a second each is expected: a row for faults, then one for burns."""
    sizes = [_FAULT_SIZES_M, _BURN_SIZES * protected_burn_m_s]
    rates = [_FAULT_CHANCES / _FAULT_ONSET_S, _BURN_RATES * (_THRUSTING_ODDS if thrusting else 1)]
    return np.array(sizes), np.array(rates)


@kernel
def _with_first_faults(
    information: np.ndarray,
    score: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    columns: np.ndarray,
    prior: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The jumps' normal equations, followed by those that the data gave for each beacon's constant error."""
    jumps, count = len(score), len(score) + len(columns)
    all_information, all_scores = np.empty((count, 3, 3)), np.empty((count, 3))
    for h in range(count):
        for i in range(3):
            all_scores[h, i] = score[h, i] if h < jumps else mean[columns[h - jumps, i]] / prior
            for j in range(3):
                if h < jumps:
                    all_information[h, i, j] = information[h, i, j]
                else:
                    posterior = covariance[columns[h - jumps, i], columns[h - jumps, j]]
                    all_information[h, i, j] = ((i == j) - posterior / prior) / prior
    return all_information, all_scores


@kernel
def _posteriors(
    information: np.ndarray,
    score: np.ndarray,
    beacon_id: np.ndarray,
    span_s: np.ndarray,
    sigmas: np.ndarray,
    rates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each hypothesis and prior size: its probability, and the jump's mean and covariance."""
    count, sizes = len(score), sigmas.shape[1]
    weights, largest = np.zeros((count, sizes)), 0.0
    jumps, covariances = np.zeros((count, sizes, 3)), np.zeros((count, sizes, 3, 3))
    for h in range(count):
        xy, xz, yz = information[h, 0, 1], information[h, 0, 2], information[h, 1, 2]
        kind = int(beacon_id[h] == BURN)
        for s in range(sizes):
            prior, odds = 1 / sigmas[kind, s] ** 2, rates[kind, s] * span_s[h]
            xx, yy, zz = (
                information[h, 0, 0] + prior,
                information[h, 1, 1] + prior,
                information[h, 2, 2] + prior,
            )
            adjugate = (
                (yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy),
                (xz * yz - xy * zz, xx * zz - xz * xz, xy * xz - xx * yz),
                (xy * yz - xz * yy, xy * xz - xx * yz, xx * yy - xy * xy),
            )
            determinant = xx * adjugate[0][0] + xy * adjugate[0][1] + xz * adjugate[0][2]
            weights[h, s] = -math.inf  # The logarithm of the odds, until the largest is known.
            if not (odds > 0 and determinant > 0):
                continue
            explained = 0.0
            for i in range(3):
                for j in range(3):
                    covariances[h, s, i, j] = adjugate[i][j] / determinant
                    jumps[h, s, i] += covariances[h, s, i, j] * score[h, j]
                explained += jumps[h, s, i] * score[h, i]
            weights[h, s] = (explained + math.log(odds**2 * prior**3 / determinant)) / 2
            largest = max(largest, weights[h, s])
    total = math.exp(-largest)
    for h in range(count):
        for s in range(sizes):
            weights[h, s] = math.exp(weights[h, s] - largest)
            total += weights[h, s]
    for h in range(count):
        for s in range(sizes):
            weights[h, s] /= total
    return weights, jumps, covariances


@kernel
def _moments(
    weights: np.ndarray, jumps: np.ndarray, covariances: np.ndarray, sensitivity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the mixture adds to the mean and to the covariance of some states."""
    states = len(sensitivity)
    shift, square = np.zeros(states), np.zeros((states, states))
    first, second = np.empty(3), np.empty((3, 3))
    for h in range(len(weights)):
        for i in range(3):
            first[i] = second[i, 0] = second[i, 1] = second[i, 2] = 0.0
        for s in range(weights.shape[1]):
            for i in range(3):
                first[i] += weights[h, s] * jumps[h, s, i]
                for j in range(3):
                    second[i, j] += weights[h, s] * (
                        covariances[h, s, i, j] + jumps[h, s, i] * jumps[h, s, j]
                    )
        for a in range(states):
            for j in range(3):
                shift[a] += sensitivity[a, h, j] * first[j]
                carried = 0.0
                for i in range(3):
                    carried += sensitivity[a, h, i] * second[i, j]
                for b in range(states):
                    square[a, b] += carried * sensitivity[b, h, j]
    for a in range(states):
        for b in range(states):
            square[a, b] -= shift[a] * shift[b]
    return shift, square


@kernel
def _protection_level(
    weights: np.ndarray,
    jumps: np.ndarray,
    covariances: np.ndarray,
    sensitivity: np.ndarray,
    shift: np.ndarray,
    covariance: np.ndarray,
) -> float:
    """Bound each component by a sphere of its largest sigma, and find the radius that leaves the risk out."""
    weight, distance, sigma = (
        np.empty(weights.size + 1),
        np.empty(weights.size + 1),
        np.empty(weights.size + 1),
    )
    weight[0] = max(1 - weights.sum(), 0.0)
    distance[0] = math.sqrt(shift[0] ** 2 + shift[1] ** 2 + shift[2] ** 2)
    spread = np.empty((3, 3))
    sigma[0] = _largest_sigma(covariance)
    count = 1
    for h, s in np.ndindex(weights.shape):
        if weights[h, s] < _NEGLIGIBLE:
            continue
        square = 0.0
        for a in range(3):
            offset = -shift[a]
            for b in range(3):
                spread[a, b] = covariance[a, b]
            for j in range(3):
                offset += sensitivity[a, h, j] * jumps[h, s, j]
                carried = 0.0
                for i in range(3):
                    carried += sensitivity[a, h, i] * covariances[h, s, i, j]
                for b in range(3):
                    spread[a, b] += carried * sensitivity[b, h, j]
            square += offset**2
        weight[count], distance[count], sigma[count] = (
            weights[h, s],
            math.sqrt(square),
            _largest_sigma(spread),
        )
        count += 1

    low, high = sigma[0], (distance[:count] + 7 * sigma[:count]).max()
    for _ in range(_BISECTIONS):
        radius, risk = math.sqrt(low * high), 0.0
        for k in range(count):
            risk += weight[k] * _outside_sphere((radius - distance[k]) / sigma[k])
        low, high = (radius, high) if risk > INTEGRITY_RISK else (low, radius)
    return high


@helper(inline=True)
def _largest_sigma(covariance: np.ndarray) -> float:
    """An upper bound on the root of the largest eigenvalue (Wolkowicz and Styan)."""
    mean, square = 0.0, 0.0
    for a in range(3):
        mean += covariance[a, a] / 3
        for b in range(3):
            square += covariance[a, b] ** 2 / 3
    return math.sqrt(mean + math.sqrt(2 * max(square - mean**2, 0.0)))


@helper(inline=True)
def _outside_sphere(sigmas: float) -> float:
    """An upper bound on the chance that a standard normal vector of three components is longer than this."""
    if sigmas > 7:
        return 0.0
    if sigmas < 1.3:
        return 1.0
    return math.sqrt(2 / math.pi) * (sigmas + 1 / sigmas) * math.exp(-(sigmas**2) / 2)
