"""The filter once it has started: update, watch for burns and faults, and notice when it has diverged."""

import math
from collections import defaultdict

import numpy as np

from ccns_nav.estimation.clock import OUTLIER_SIGMAS
from ccns_nav.estimation.faults import (
    LARGEST_HONEST_ERROR_M,
    LEAST_SIGHTINGS,
    LEAST_SIZE_M,
    Fault,
    gross_faults,
)
from ccns_nav.estimation.sequential.innovations import Innovations, NoiseLevel, screen
from ccns_nav.estimation.sequential.integrity import Mixture
from ccns_nav.estimation.sequential.jumps import BURN
from ccns_nav.estimation.sequential.kalman import OFFSET, ORBIT, POSITION, KalmanState
from ccns_nav.geometry import length, unit
from ccns_nav.sightings import Attitudes, Sightings, join

_MANEUVER_S = 60.0
_LEAST_WITNESSES = 2  # the beacons that must agree with the orbit before another is blamed
_LEAST_WITHOUT_ATTITUDE = 3
_TIMING_BIAS = 0.2  # the share of an emission time's sigma that lasts for a pass
_MOST_JUMPED = 2  # and a quarter of the beacons: more, and the fault lies with the stated sigma
_RECOVERY_S = 100.0
_VARIANCE_FACTORS, _UNDERSTATED_LOG_ODDS, _BEACONS_JUDGED = (4.0, 16.0, 64.0, 256.0), 5.0, 10
_PRIOR_INFLATION = 2.0  # since the prior has much the same error each time that it is used


class OrbitTracker:
    """Runs a Kalman state through the epochs.

    Attributes
    ----------
    innovations : those of the last epoch; None if it had no sightings.
    contradictions : for how many epochs in a row most sightings, or their times, were rejected.
    """

    def __init__(self, kalman: KalmanState, noise: NoiseLevel) -> None:
        self.kalman = kalman
        self.innovations: Innovations | None = None
        self.contradictions = 0
        self._burn_found_s = -math.inf
        self._noise = noise
        self._jumped: dict[int, float] = {}
        self._timing_information: dict[int, float] = defaultdict(float)
        self._outliers: dict[int, list[tuple[Sightings, np.ndarray, np.ndarray]]] = defaultdict(list)
        self.mixture = Mixture(kalman, self._jumped, False)

    @property
    def thrusting(self) -> bool:
        """Whether a burn was found in the last minute."""
        return self.kalman.time_s - self._burn_found_s < _MANEUVER_S

    def update(self, time_s: float, sightings: Sightings, attitude: Attitudes | None) -> list[Fault]:
        """Take one epoch, and return the faults that it revealed."""
        kalman, faults = self.kalman, []
        interval_s = time_s - kalman.time_s or math.inf
        kalman.predict(time_s)
        self._hold_to_prior()
        self.innovations = None
        if len(sightings):
            self.innovations = self._measure(sightings, attitude, interval_s)
            faults += self._gross_faults(sightings, self.innovations)
            misplaced = (fault for fault in faults if fault.reason == "bad ephemeris")
            self._jumped |= {fault.beacon_id: fault.size_m for fault in misplaced}

        self.mixture = Mixture(kalman, self._jumped, self.thrusting)
        if len(sightings) and self._widen_understated_ephemerides():
            self.mixture = Mixture(kalman, self._jumped, self.thrusting)
        if jump := self.mixture.accept():
            beacon, size = jump
            if beacon == BURN:
                self._burn_found_s = time_s
            else:
                self._jumped[beacon] = size
                own = sightings.beacon_id == beacon
                if size > LEAST_SIZE_M and np.count_nonzero(~own) >= _LEAST_WITNESSES:
                    tracks = tuple(sightings.track[own].tolist())
                    faults.append(Fault(beacon, tracks, "bad ephemeris", size))
            self.mixture = Mixture(kalman, self._jumped, self.thrusting)
        return faults

    def understated_sigma_m(self) -> float | None:
        """The ephemeris error that the beacons show, if too many seem faulty for the stated one to hold."""
        jumped = len(self._jumped)
        if jumped <= _MOST_JUMPED or 4 * jumped < len(self.kalman.constant_blocks):
            return None
        shown = float(np.median([*self._jumped.values()])) / math.sqrt(3)
        return max(shown, 2 * math.sqrt(self.kalman.ephemeris_variance))

    def miss_m(self, sightings: Sightings) -> float:
        """How far the last epoch's lights typically were from their predicted places; 0 if unknown."""
        found = self.innovations
        if found is None or found.body_from_inertial is None:
            return 0.0
        seen = unit(sightings.direction) @ found.body_from_inertial
        return float(np.median(length(seen * length(found.lines)[:, None] - found.lines)))

    def widen(self, sightings: Sightings) -> bool:
        """Raise the covariance to cover the last epoch's misses, unless they are too large.

        Too few beacons are in view to tell whether they or the orbit are wrong, so both are widened.
        """
        miss = self.miss_m(sightings)
        if not 0 < miss < LARGEST_HONEST_ERROR_M:
            return False
        self.kalman.covariance[ORBIT, ORBIT] += np.diag(np.repeat([3 * miss, 3 * miss / _RECOVERY_S], 3) ** 2)
        beacon_ids = sightings.beacon_id.tolist()
        errors = self.kalman.columns(beacon_ids).ravel()
        self.kalman.covariance[errors, errors] += (3 * miss) ** 2
        self._jumped |= dict.fromkeys(beacon_ids, miss)
        self.contradictions = 0
        return True

    def _widen_understated_ephemerides(self) -> bool:
        """Raise the stated error of all beacons, if that explains them far better than one fault does."""
        beacons = [beacon for beacon in self.kalman.constant_blocks if beacon not in self._jumped]
        if len(beacons) < _LEAST_WITHOUT_ATTITUDE:
            return False
        evidence: dict[float, float] = {}
        for factor in _VARIANCE_FACTORS:
            evidence[factor] = self.kalman.ephemeris_evidence(beacons[-_BEACONS_JUDGED:], factor)
            if evidence[factor] < 0:  # as it nearly always is; a larger factor then does worse
                break
        factor = max(evidence, key=evidence.__getitem__)
        if is_understated := evidence[factor] > _UNDERSTATED_LOG_ODDS + self.mixture.log_odds:
            self.kalman.widen_ephemerides(beacons, factor)
        return is_understated

    def _hold_to_prior(self) -> None:
        """After one pass, the orbit can grow less certain than the rough one that was given."""
        kalman = self.kalman
        variance = (_PRIOR_INFLATION * kalman.options.prior_sigma_m) ** 2
        if kalman.options.prior is not None and kalman.covariance[POSITION, POSITION].trace() > 3 * variance:
            miss = kalman.options.prior.states(kalman.time_s - kalman.mean[OFFSET])[0] - kalman.mean[ORBIT]
            spread = kalman.covariance[POSITION, POSITION] + variance * np.eye(3)
            whitener = np.linalg.inv(np.linalg.cholesky(spread))
            kalman.correct(whitener @ np.eye(3, len(kalman.mean)), whitener @ miss[POSITION])

    def _measure(self, sightings: Sightings, attitude: Attitudes | None, interval_s: float) -> Innovations:
        kalman, beacon_ids = self.kalman, sightings.beacon_id.tolist()
        kalman.admit(beacon_ids, sightings.slow_sigma)
        factor = self._noise.factor
        found = screen(kalman, sightings, attitude, interval_s, factor)
        if found.disagree and attitude is not None and len(sightings) >= _LEAST_WITHOUT_ATTITUDE:
            # The attitude is to blame if the sightings agree without it.
            without = screen(kalman, sightings, None, interval_s, factor)
            found = without if without.used.all() else found
        if len(sightings) >= _LEAST_WITHOUT_ATTITUDE:
            self._noise.follow(found.chi_square)
        if found.disagree:
            self.contradictions += 1
        elif found.used.any():
            kalman.jumps.allow_ephemeris_steps(kalman.time_s, beacon_ids, kalman.columns(beacon_ids))
            on_time = self._correct(sightings, found)
            self.contradictions = 0 if on_time else self.contradictions + 1
        return found

    def _correct(self, sightings: Sightings, found: Innovations) -> bool:
        """Update on the directions and the emission times. Returns false if most times were rejected."""
        kalman = self.kalman
        variance = kalman.covariance[OFFSET, OFFSET]
        leads = kalman.time_s - kalman.mean[OFFSET] - found.light_time_s - sightings.emission_s
        total = weighted = 0.0
        agreeing = 0
        columns = found.used, sightings.beacon_id, leads, np.maximum(sightings.emission_sigma_s, 1e-9)
        for is_used, beacon, lead, sigma in zip(*(column.tolist() for column in columns), strict=True):
            if not (is_used and kalman.has_clock and math.isfinite(lead + sigma)):
                continue
            bias_variance = kalman.options.beacon_clock_sigma_s**2 + (_TIMING_BIAS * sigma) ** 2
            if lead**2 > OUTLIER_SIGMAS**2 * (variance + bias_variance + sigma**2):
                agreeing -= 1
                continue
            # Times that share a bias say ever less: this is the information that one more adds.
            before = self._timing_information[beacon]
            after = self._timing_information[beacon] = before + sigma**-2
            weight = sigma**-2 / ((1 + bias_variance * before) * (1 + bias_variance * after))
            total, weighted, agreeing = total + weight, weighted + weight * lead, agreeing + 1

        jacobian, innovation = found.jacobian, found.innovation
        if total:
            # One more step of the Cholesky factor whitens the times' mean against the directions.
            shared = jacobian @ kalman.covariance[OFFSET]
            sigma = math.sqrt(variance + 1 / total - shared @ shared)
            row = -shared @ jacobian
            row[OFFSET] += 1
            jacobian = np.concatenate([jacobian, [row / sigma]])
            innovation = np.concatenate([innovation, [(weighted / total - shared @ innovation) / sigma]])
        kalman.correct(jacobian, innovation)
        return agreeing >= 0

    def _gross_faults(self, sightings: Sightings, found: Innovations) -> list[Fault]:
        """Name the tracks that were rejected several times in a row while others agreed with the orbit."""
        if self._outliers:
            for track in sightings.track[found.used].tolist():
                self._outliers.pop(track, None)
        faults: list[Fault] = []
        if found.disagree or np.count_nonzero(found.used) < _LEAST_WITNESSES:
            return faults
        for row in found.rejected.nonzero()[0]:
            history = self._outliers[track := int(sightings.track[row])]
            seen = unit(sightings.direction[row]) @ found.body_from_inertial
            history.append((sightings[row : row + 1], seen, found.lines[row]))
            if len(history) >= LEAST_SIGHTINGS:
                doubles = np.flatnonzero(found.used & (sightings.beacon_id == sightings.beacon_id[row]))
                agreeing = [(sightings[[k]], seen, found.lines[k]) for k in doubles]
                rows, directions, lines = zip(*self._outliers.pop(track), *agreeing, strict=True)
                tested, outlier = np.ones(len(rows), bool), np.arange(len(rows)) < len(history)
                faults += gross_faults(join(rows), tested, outlier, np.array(directions), np.array(lines))
        return faults
