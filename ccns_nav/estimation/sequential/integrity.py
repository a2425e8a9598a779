"""The filter's estimate as a mixture: nothing has jumped, or a burn has happened, or one beacon is faulty.

Each hypothesis has a prior probability and a few normal priors for the size of its jump. The innovations
turn these into posterior weights. The protection level is the radius that holds all but 10⁻⁷ of the mixture,
and a hypothesis that becomes nearly certain is merged into the filter.
"""

import functools
import math
from collections.abc import Container

import numpy as np

from ccns_core.jit import helper, kernel
from ccns_nav.estimation.sequential.jumps import BURN
from ccns_nav.estimation.sequential.kalman import ORBIT, POSITION, KalmanState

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
_IDENTITY = np.eye(3)


class Mixture:
    """The posterior over the hypotheses, as the filter now stands.

    `untested` are the beacons whose errors have jumped already, so that their first prior no longer holds.
    `thrusting` says whether a burn was found a short while ago.
    """

    def __init__(self, kalman: KalmanState, untested: Container[int], thrusting: bool) -> None:
        self._kalman, jumps, prior = kalman, kalman.jumps, kalman.ephemeris_variance
        # A fault from the first sighting on is only another prior, so the filter's own covariance tests it.
        tested = [beacon for beacon in kalman.constant_blocks if beacon not in untested]
        self._columns = columns = kalman.columns(tested)
        left = kalman.covariance[columns[:, :, None], columns[:, None]]
        information = np.concatenate([jumps.information, _IDENTITY / prior - left / prior**2])
        score = np.concatenate([jumps.score, kalman.mean[columns] / prior])
        spans = np.concatenate([jumps.span_s, [_FAULT_ONSET_S] * len(tested)])
        self._beacon_id = np.concatenate([jumps.beacon_id, np.array(tested, int)])

        is_burn = (self._beacon_id == BURN).view(np.uint8)
        sigmas, rates = _priors(kalman.options.protected_burn_m_s, thrusting).take(is_burn, 1)
        self._prior_odds = rates * spans[:, None]
        log_odds, self._jumps, self._covariances = _posteriors(information, score, sigmas, self._prior_odds)
        largest = log_odds.max(initial=0.0)
        odds = np.exp(log_odds - largest)
        total = odds.sum() + math.exp(-largest)
        self._weights, self._no_jump = odds / total, math.exp(-largest) / total
        self.log_odds = -math.log(max(self._no_jump, 1e-16))
        """Of all the hypotheses together, that of no jump included, against that one alone."""

    def accept(self) -> tuple[int, float] | None:
        """Merge a nearly certain jump into the filter. Gives its beacon or `BURN`, and size in m or m/s."""
        if 1 - self._no_jump < _CERTAIN:
            return None
        beacon = self._beacon_id[self._weights.sum(axis=1).argmax()]
        weights = self._weights * (self._beacon_id == beacon)[:, None]
        if weights.sum() < _CERTAIN:
            return None
        weights /= weights.sum()
        shift, spread = self._moments(weights, slice(None))
        self._kalman.mean += shift
        self._kalman.covariance += (spread + spread.T) / 2
        self._kalman.jumps.clear()
        return int(beacon), float(np.linalg.norm(np.tensordot(weights, self._jumps)))

    def orbit(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The orbit (6,), its covariance and the protection level, given the filter's own covariance.

        The first two take in only the hypotheses for which there is evidence. Else every gap in the sightings
        would swell the covariance by burns that nothing suggests, which are the protection level's concern.
        """
        shown = self._weights - _TELLING_ODDS * self._no_jump * self._prior_odds
        shift, spread = np.zeros(6), np.zeros((6, 6))
        if shown.max() > 0:
            shown = shown.clip(0)
            shift, spread = self._moments(shown / (self._no_jump + shown.sum()), ORBIT)
        parts = self._weights, self._jumps, self._covariances, self._sensitivity(POSITION)
        protection = _protection_level(self._no_jump, *parts, shift, covariance)
        return self._kalman.mean[ORBIT] + shift, covariance + spread, protection

    def _moments(self, weights: np.ndarray, states: slice) -> tuple[np.ndarray, np.ndarray]:
        """What a mixture with these weights adds to the mean and to the covariance of some states."""
        sensitivity, weighted = self._sensitivity(states), weights[..., None] * self._jumps
        squares = np.einsum("hs,hsij->hij", weights, self._covariances) + weighted.mT @ self._jumps
        flat = sensitivity.reshape(len(sensitivity), -1)
        carried = (squares @ sensitivity.transpose(1, 2, 0)).reshape(-1, len(flat))
        shift = flat @ weighted.sum(axis=1).ravel()
        return shift, flat @ carried - shift[:, None] * shift

    def _sensitivity(self, states: slice) -> np.ndarray:
        """Of some states to each hypothesis: (states, hypotheses, 3)."""
        kalman = self._kalman
        from_start = kalman.covariance[states].take(self._columns.ravel(), 1) / kalman.ephemeris_variance
        both = np.concatenate([kalman.jumps.sensitivity[states], from_start], 1)
        return both.reshape(len(both), -1, 3)


@functools.lru_cache(maxsize=4)
def _priors(protected_burn_m_s: float, thrusting: bool) -> np.ndarray:
    """The sigmas, and how often a second each is expected: a row for faults, then one for burns."""
    sizes = [_FAULT_SIZES_M, _BURN_SIZES * protected_burn_m_s]
    rates = [_FAULT_CHANCES / _FAULT_ONSET_S, _BURN_RATES * (_THRUSTING_ODDS if thrusting else 1)]
    return np.array([sizes, rates])


@kernel
def _posteriors(
    information: np.ndarray, score: np.ndarray, sigmas: np.ndarray, prior_odds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each hypothesis and prior size: its log odds against none, and the jump's mean and covariance."""
    count, sizes = sigmas.shape
    log_odds = np.empty((count, sizes))
    jumps, covariances = np.zeros((count, sizes, 3)), np.zeros((count, sizes, 3, 3))
    for h in range(count):
        for s in range(sizes):
            log_odds[h, s], normal, prior = -math.inf, information[h], 1 / (sigmas[h, s] * sigmas[h, s])
            xx, yy, zz = normal[0, 0] + prior, normal[1, 1] + prior, normal[2, 2] + prior
            xy, xz, yz = normal[0, 1], normal[0, 2], normal[1, 2]
            adjugate = (
                (yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy),
                (xz * yz - xy * zz, xx * zz - xz * xz, xy * xz - xx * yz),
                (xy * yz - xz * yy, xy * xz - xx * yz, xx * yy - xy * xy),
            )
            determinant = xx * adjugate[0][0] + xy * adjugate[0][1] + xz * adjugate[0][2]
            if prior_odds[h, s] > 0 and determinant > 0:
                log_odds[h, s] = math.log(prior_odds[h, s] * prior * math.sqrt(prior / determinant))
                for i in range(3):
                    for j in range(3):
                        covariances[h, s, i, j] = adjugate[i][j] / determinant
                        jumps[h, s, i] += covariances[h, s, i, j] * score[h, j]
                    log_odds[h, s] += jumps[h, s, i] * score[h, i] / 2
    return log_odds, jumps, covariances


@kernel
def _protection_level(
    no_jump: float,
    weights: np.ndarray,
    jumps: np.ndarray,
    covariances: np.ndarray,
    sensitivity: np.ndarray,
    shift: np.ndarray,
    covariance: np.ndarray,
) -> float:
    """Bound each component by a sphere of its largest sigma, and find the radius that leaves the risk out."""
    low, spread = _largest_sigma(covariance), np.empty((3, 3))
    spheres = [(no_jump, math.sqrt(shift[0] ** 2 + shift[1] ** 2 + shift[2] ** 2), low)]
    high = spheres[0][1] + 7 * low
    for h in range(len(weights)):
        for s in range(weights.shape[1]):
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
            distance, sigma = math.sqrt(square), _largest_sigma(spread)
            spheres.append((weights[h, s], distance, sigma))
            high = max(high, distance + 7 * sigma)

    for _ in range(_BISECTIONS):
        radius, risk = math.sqrt(low * high), 0.0
        for weight, distance, sigma in spheres:
            risk += weight * _outside_sphere((radius - distance) / sigma)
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
