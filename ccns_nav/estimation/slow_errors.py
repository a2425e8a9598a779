"""Errors that last for minutes, in the batch fit: ephemeris drift and steps, mountings and the attitude.

Each beacon has an error of its own between each two nodes of the arc. Within a block of five minutes these
are tied as a Gauss-Markov process, and then eliminated. They must be free to change within a block: else a
bias that creeps along a track would pass for an exact rate, which only a burn or a far-off beacon explains.
Blocks are independent, so each also has a constant error, which restores the power at low frequencies.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ccns_nav.estimation.arc import Arc
from ccns_nav.estimation.banded import BLOCK_NODES, NormalEquations
from ccns_nav.estimation.options import ATTITUDE_DRIFT_TIME_S, MOUNTING_DRIFT_TIME_S, NavigationOptions
from ccns_nav.geometry import length
from ccns_nav.sightings import Sightings

_PASS_S = 1200.0  # over a longer time, a beacon's drift counts as part of its constant error
_SHARED_VARIANCE = 0.25  # of an error that was not stated: what the attitude may have of it too
_LEAST_LEVEL = 0.1  # of a sighting's sigma
_CREEP = 0.3  # a Brownian bridge has 1/3 of the variance that a Gauss-Markov process gains in that time
_CONSTANT_VARIANCE, _STEADY_VARIANCE, _CREEP_TIME_S = 3.0, 1.5, 120.0
_LEAST_VARIANCE = 1e-20


class Reduced(NamedTuple):
    """Equations with the slow errors eliminated, and what that adds to −2 log likelihood."""

    normal: NormalEquations
    deviance: float


class SlowErrors:
    """Numbers the unknowns of the slow errors, which come last in the equations.

    They are in threes: radians for the attitude, and metres along its own axes for a beacon.
    `beacon` is each sighting's place in the list of beacons.
    """

    def __init__(
        self, options: NavigationOptions, arc: Arc, sightings: Sightings, beacon: np.ndarray
    ) -> None:
        times = np.nan_to_num(sightings.time_s)
        block, node = np.divmod(arc.interval(times), BLOCK_NODES)
        shape = block.max() + 1, beacon.max() + 2, BLOCK_NODES
        attitude = block * shape[1] * BLOCK_NODES
        own = attitude + (beacon + 1) * BLOCK_NODES + node
        keys, index = np.unique([attitude, own], return_inverse=True)
        index = index.reshape(2, -1)
        self.size = 3 * len(keys)
        self.columns = (3 * index.T[..., None] + np.arange(3)).reshape(-1, 6) - self.size
        """For each sighting, those of the attitude and of its beacon, counted back from the end."""

        def rms(values: np.ndarray) -> np.ndarray:
            rows = index[1, sightings.usable]
            squares = np.bincount(rows, values[sightings.usable] ** 2, len(keys))
            return np.sqrt(squares / np.maximum(np.bincount(rows, minlength=len(keys)), 1))

        ranges = length(sightings.beacon_state[:, :3] - arc.at(times)[:, :3])
        by_angle = rms(ranges)
        stated = rms(ranges * np.hypot(options.mounting_drift_rad, sightings.slow_sigma))
        _, owner, node = np.unravel_index(keys, shape)
        mounting = _correlation(arc, 2 * MOUNTING_DRIFT_TIME_S)
        attitude_share = _correlation(arc, 2 * ATTITUDE_DRIFT_TIME_S).mean()
        drift_lasting_s = min(2 * (options.ephemeris_drift_time_s or math.inf), _PASS_S)
        ephemeris = options.ephemeris_drift_m**2 * _correlation(arc, drift_lasting_s)
        ephemeris += options.ephemeris_step_m**2 * _correlation(arc, options.ephemeris_step_time_s)

        usable = sightings[sightings.usable]
        noise = np.median(np.linalg.trace(usable.covariance)) / 2
        self.least_level = _LEAST_LEVEL * math.sqrt(noise)
        """The least unstated error that could matter, in radians."""
        self._stated_variance = options.mounting_drift_rad**2 + float(np.median(usable.slow_sigma)) ** 2
        sharing = len(usable) / np.count_nonzero(owner)
        self._creep = _CREEP * arc.step_s / MOUNTING_DRIFT_TIME_S * sharing / noise

        # What was not stated may stay, step from one camera to the next, or creep steadily across a lens.
        steady = linalg.toeplitz(np.exp(-((np.arange(BLOCK_NODES) * arc.step_s / _CREEP_TIME_S) ** 2) / 2))
        unstated = _CONSTANT_VARIANCE + mounting + _STEADY_VARIANCE * steady

        self._blocks: list[tuple[slice, np.ndarray, np.ndarray]] = []
        for first, after in itertools.pairwise([*np.flatnonzero(owner == 0), len(keys)]):
            part = slice(first, after)
            pairs, same = np.ix_(node[part], node[part]), np.equal.outer(owner[part], owner[part])
            known = same * (np.outer(stated[part], stated[part]) * mounting[pairs] + ephemeris[pairs])
            per_level = same * np.outer(by_angle[part], by_angle[part]) * unstated[pairs]
            known[0, 0] = attitude_share * options.attitude_drift_rad**2
            per_level[0, 0] = _SHARED_VARIANCE * mounting.mean()
            self._blocks.append((slice(3 * first, 3 * after), known, per_level))

    def variance_factor(self, level: float) -> float:
        """For the sightings' noise, to cover how far the slow errors change between two nodes."""
        return 1 + self._creep * (self._stated_variance + level**2)

    def eliminator(self, normal: NormalEquations) -> Callable[[float, float], Reduced]:
        """A function of the equations' weight, and of a further slow error of every direction in radians."""
        rest, slow = slice(-self.size), slice(-self.size, None)
        others = NormalEquations(normal.matrix[rest, rest], normal.right[rest], normal.square)
        own, shared, parts = normal.matrix[slow, slow], normal.matrix[slow, rest], []
        for part, known, per_level in self._blocks:
            columns = np.unique(shared[part].indices)
            border = np.column_stack([shared[part][:, columns].toarray(), normal.right[slow][part]])
            parts.append((own[part, part].toarray(), border, columns, known, per_level))

        def eliminate(weight: float, level: float) -> Reduced:
            right, square, deviance, entries = others.right.copy(), others.square, 0.0, []
            for matrix, border, columns, known, per_level in parts:
                prior = weight * (known + level**2 * per_level)
                prior += np.diag(1e-9 * prior.diagonal() + _LEAST_VARIANCE)
                factor = np.linalg.cholesky(matrix + np.kron(np.linalg.inv(prior), np.eye(3)))
                whitened = linalg.solve_triangular(factor, border, lower=True, check_finite=False)
                absorbed = whitened.T @ whitened
                right[columns] -= absorbed[-1, :-1]
                square -= absorbed[-1, -1]
                deviance += 2 * np.log(factor.diagonal()).sum() + 3 * np.linalg.slogdet(prior)[1]
                grid = np.meshgrid(columns, columns)
                entries.append([array.ravel() for array in (absorbed[:-1, :-1], *grid)])
            values, *places = map(np.concatenate, zip(*entries, strict=True))
            matrix = others.matrix - sparse.csr_array((values, tuple(places)), shape=others.matrix.shape)
            return Reduced(NormalEquations(matrix, right, square) * weight, deviance)

        return eliminate


def _correlation(arc: Arc, lasting_s: float) -> np.ndarray:
    """Between the intervals of a block, of an error whose correlation has this integral over all lags."""
    span_s = arc.nodes[-1] - arc.nodes[0]
    within = linalg.toeplitz(np.exp(-2 * np.arange(BLOCK_NODES) * arc.step_s / lasting_s))
    of_mean = min(lasting_s, span_s) / (BLOCK_NODES * arc.step_s)
    return within + max(of_mean - within.mean(), 0.0) * (len(arc.nodes) - 1 > BLOCK_NODES)
