"""Sightings against an orbit: how far each one misses, and the normal equations of those that are kept."""

import numpy as np
from scipy import sparse

from ccns_nav.estimation.arc import Arc
from ccns_nav.estimation.banded import NormalEquations, sparse_rows
from ccns_nav.estimation.process import FORCE_PARAMETERS, node_columns
from ccns_nav.estimation.slow_errors import SlowErrors
from ccns_nav.geometry import apparent_line, apply, dot, length, rac_axes, unit
from ccns_nav.positioning.views import Views, best_attitude, linearise

CLOCK = slice(FORCE_PARAMETERS, FORCE_PARAMETERS + 2)
"""The next shared unknowns: what remains of the clock's offset and drift."""

_PAIR_SIGMAS = 4.0
_LOWER_QUARTILE = 0.1015  # of χ² with one degree of freedom


def ephemeris_columns(beacon: np.ndarray) -> np.ndarray:
    """Where the errors (..., 3) of beacons stand among the shared unknowns, by their places in the list."""
    return CLOCK.stop + 3 * beacon[..., None] + np.arange(3)


class PredictedViews:
    """What the user's states (epochs, 6) and the shared unknowns say that some views should show."""

    def __init__(self, views: Views, beacon: np.ndarray, user: np.ndarray, shared: np.ndarray) -> None:
        """`beacon` is each slot's place in the list of beacons."""
        self._views, self._beacon = views, beacon
        self._relative_velocity = views.beacon_state[..., 3:] - user[:, None, 3:]
        self._beacon_axes = rac_axes(views.beacon_state)
        offset, drift = shared[CLOCK]
        self.lines, _ = apparent_line(user[:, None], views.beacon_state)
        self.lines -= self._relative_velocity * (offset + drift * views.time_s)[:, None, None]
        self.lines -= apply(self._beacon_axes.mT, shared[ephemeris_columns(beacon)])

    def seen_directions(self, position_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The measured directions in GCRF, and the χ² of each against its prediction.

        Where no attitude was measured, it is fitted to the sightings that agree with one another.
        χ² is NaN where that leaves nothing to test against.
        """
        views, inertial = self._views, unit(self.lines)
        extra = position_variance[:, None] / dot(self.lines, self.lines)
        free = ~views.has_attitude
        agreeing = _agreeing(views[free], inertial[free], extra[free])
        attitude = views.attitude.copy()
        attitude[free] = best_attitude(views.direction[free], inertial[free], agreeing)
        extra[~free] += np.linalg.trace(np.linalg.inv(views.attitude_information[~free]))[:, None] / 3

        miss = views.direction - inertial @ attitude.mT
        whitened = apply(views.whitener(extra), miss)
        chi_square = np.where(length(miss) < 1, dot(whitened, whitened), np.inf)
        chi_square[np.flatnonzero(free)[agreeing.sum(axis=1) < 2]] = np.nan
        return views.direction @ attitude, chi_square

    def normal(self, kept: np.ndarray, arc: Arc, slow: SlowErrors, width: int) -> tuple[NormalEquations, int]:
        """The kept slots' equations with the attitudes eliminated, and their degrees of freedom."""
        views = self._views.keeping(kept)
        attitude, free = views.attitude.copy(), ~views.has_attitude
        attitude[free] = best_attitude(views.direction[free], unit(self.lines[free]), views.used[free])
        residual, by_line, by_rotation = linearise(views, views.whitener(), self.lines, attitude)

        epoch, slot = np.nonzero(views.used)
        residual, by_line, times = residual[epoch, slot].ravel(), by_line[epoch, slot], views.time_s[epoch]
        by_offset = -apply(by_line, self._relative_velocity[epoch, slot])[..., None]
        by_error = by_line @ -self._beacon_axes[epoch, slot].mT
        by_attitude = by_rotation[epoch, slot] * views.has_attitude[epoch, None, None]
        parts = [
            by_line @ -arc.position_jacobian(views.time_s)[epoch],
            by_offset,
            by_offset * times[:, None, None],
            by_error,
            by_attitude,
            by_error,
        ]
        first_shared, first_slow = arc.states.size, width - slow.size
        common = np.append(np.arange(first_slow - arc.burns.size, first_slow), first_shared + np.r_[CLOCK])
        columns = [
            node_columns(arc.interval(times), common),
            first_shared + ephemeris_columns(self._beacon[epoch, slot]),
            width + slow.columns[views.row[epoch, slot]],
        ]
        rows = sparse_rows(np.concatenate(parts, axis=2), np.hstack(columns)[:, None], width)

        # The attitude is linearised about its measurement, so that has no residual. The added identity, a
        # prior of one radian, holds the roll about a lone beacon.
        stacked = by_rotation.reshape(len(attitude), -1, 3)
        root = np.linalg.cholesky(stacked.mT @ stacked + views.attitude_information + np.eye(3))
        turning = by_rotation[epoch, slot] @ np.linalg.inv(root).mT[epoch]
        absorb = sparse_rows(turning, (3 * epoch[:, None] + np.arange(3))[:, None], 3 * len(attitude)).T
        absorbed = NormalEquations.of(sparse.csr_array(absorb @ rows), absorb @ residual)
        freedom = len(residual) - np.minimum(2 * views.count[free], 3).sum()
        return NormalEquations.of(rows, residual) + absorbed * -1.0, int(freedom)


def _agreeing(views: Views, inertial: np.ndarray, extra_variance: np.ndarray) -> np.ndarray:
    """The slots whose angles to at least half of the others are as predicted."""
    measured, predicted = (np.arccos(np.clip(u @ u.mT, -1, 1)) for u in (views.direction, inertial))
    variance = views.variances.mean(axis=-1) + extra_variance
    pairs = views.used[:, None] & views.used[..., None] & ~np.eye(views.used.shape[1], dtype=bool)
    square = (measured - predicted) ** 2 / (variance[:, None] + variance[..., None])
    # The lower quartile, since one bad beacon in four spoils half of the pairs.
    spread = max(np.quantile(square[pairs], 0.25) / _LOWER_QUARTILE, 1) if pairs.any() else 1
    votes = (pairs & (square < _PAIR_SIGMAS**2 * spread)).sum(axis=2)
    return views.used & (votes > 0) & (2 * votes >= views.count[:, None] - 1)
