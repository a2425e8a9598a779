"""The least-squares estimate of an orbit from lines of sight, and one Gauss-Newton step on it.

The unknowns are a state every 30 s, drag, radiation pressure, what remains of the clock's error, each
beacon's ephemeris error in its own axes, and the burns. Each epoch's attitude and the slow errors are
eliminated. The process noise, the ephemeris prior and the slow errors start from what is stated, and rise if
the data are more likely so.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Self

import numpy as np
from scipy import linalg, sparse

from ccns_nav.dynamics.forces import STEP_S
from ccns_nav.dynamics.kepler import j2_flow
from ccns_nav.dynamics.trajectory import node_times
from ccns_nav.errors import NavError
from ccns_nav.estimation.arc import BURN_PARAMETERS, DURATION, Arc, burn_parameters, describe_burn
from ccns_nav.estimation.banded import BandedSolution, NormalEquations
from ccns_nav.estimation.clock import Clock
from ccns_nav.estimation.faults import Fault, gross_faults, worst_ephemeris
from ccns_nav.estimation.noise_levels import NoiseLevels, most_likely
from ccns_nav.estimation.options import LEAST_EPHEMERIS_SIGMA_M, NavigationOptions, prior_orbit
from ccns_nav.estimation.orbit import Orbit
from ccns_nav.estimation.process import FORCE_PARAMETERS, FORCE_SIGMA, Process, omitted_noise
from ccns_nav.estimation.residuals import CLOCK, PredictedViews, ephemeris_columns
from ccns_nav.estimation.slow_errors import Reduced, SlowErrors
from ccns_nav.geometry import dot, length
from ccns_nav.positioning.chi_square import outlier_threshold
from ccns_nav.positioning.views import by_epoch
from ccns_nav.sightings import Attitudes, Sightings

_MOST_ITERATIONS = 12
_CONVERGED_SIGMAS = 0.1
# The ratio of the dynamics' weight to the data's, and to the least certain position's, that rounding allows.
_STIFFEST, _STIFFEST_OVERALL = 1e11, 1e12
_LARGEST_FLOOR = 1e-6  # m²/s³: what a rough first orbit may ask for
_EXACT_CLOCK = np.diag([1e-18, 1e-26])
# The reach of one step in a burn's parameters. The duration may also change by half of itself.
_BURN_STEP = np.array([300.0, 10.0, 100.0, 100.0, 100.0])
_BURN_COVARIANCE_STEP_S = 2.0
_IMPULSE_SIGMA = 3.0  # m/s: holds a trial impulse where the data say nothing of it


class BatchEstimator:
    """The estimate as it stands, from sightings whose times `clock`, if there is one, has corrected.

    Attributes
    ----------
    allowed : which sightings may be used.
    measurements, solution : the sightings' equations in the last step, and that step.
    levels, least : the noise levels of the last step, and those that the options and the forces call for.
    """

    def __init__(
        self,
        preliminary: Orbit,
        sightings: Sightings,
        attitudes: Attitudes | None,
        options: NavigationOptions,
        clock: Clock | None,
        on_iteration: Callable[[], None],
    ) -> None:
        self._on_iteration, self._clock = on_iteration, clock
        trajectory = preliminary.trajectory
        nodes = node_times(trajectory.start_s, trajectory.end_s, STEP_S)
        self._epoch, self._sightings, self._forces = trajectory.epoch, sightings, options.forces
        self._batches = list(by_epoch(np.unique(sightings.time_s), sightings, attitudes))
        self._ids, self._beacon = np.unique(sightings.beacon_id, return_inverse=True)
        self._process = Process(self._epoch, nodes, options.forces)
        stated = math.hypot(options.ephemeris_sigma_m, options.ephemeris_drift_m)
        self.levels = self.least = NoiseLevels(0.0, max(stated, LEAST_EPHEMERIS_SIGMA_M), 0.0)
        self._last_slow_error, self._variance_factor = 0.0, 1.0
        self._prior_node = np.abs(nodes - sightings.time_s[sightings.usable].min()).argmin()
        self._prior_orbit = prior_orbit(options, nodes[self._prior_node])
        self._clock_information = np.linalg.inv(clock.covariance if clock else _EXACT_CLOCK)

        self.arc = Arc(nodes, trajectory.states(nodes), burn_parameters(preliminary.burns))
        self._slow = SlowErrors(options, self.arc, sightings, self._beacon)
        self._covariances = preliminary.covariances(nodes)
        self.shared = np.zeros(ephemeris_columns(np.array(len(self._ids)))[0])
        self.allowed = sightings.usable

    def refitted(self, burns: np.ndarray | None = None, most_iterations: int = _MOST_ITERATIONS) -> Self:
        """A copy that has iterated to convergence, starting from other burns if they are given."""
        fit = copy.copy(self)  # shallow, since a step replaces arrays and changes none
        if burns is not None:
            fit.arc = replace(fit.arc, burns=burns)
        for _ in range(most_iterations):
            self._on_iteration()
            if fit._iterate() < _CONVERGED_SIGMAS:
                break
        return fit

    def _iterate(self) -> float:
        """Screen the sightings and take a Gauss-Newton step; returns its largest size in sigmas."""
        arc, _ = self._linearised_at = self.arc, self.shared
        eliminate, freedom = self._screened_measurements()
        # Sightings that scatter more than stated get less weight.
        before, slow_error = self._variance_factor, self.levels.slow_error_rad
        scatter = max(eliminate(1 / before, slow_error).normal.square, 0) / freedom * before
        self._residual_rms = math.sqrt(scatter)
        # The larger of the last two, since a level and the weight that it brings could otherwise take turns.
        creeping, self._last_slow_error = max(slow_error, self._last_slow_error), slow_error
        self._variance_factor = max(scatter, self._slow.variance_factor(creeping))
        solution = self._likeliest_solution(cache(partial(eliminate, 1 / self._variance_factor)))
        self.solution, self._covariances = solution, solution.node_covariances()
        shared_step, burn_step = np.split(solution.shared_step, [len(self.shared)])
        burns = arc.stepped_burns(burn_step.reshape(arc.burns.shape))
        self.arc = replace(arc, states=arc.states + solution.node_step, burns=burns)
        self.shared = self.shared + shared_step

        nodes = length(solution.node_step[:, :3]) / np.sqrt(self._position_variance())
        shared = np.append(shared_step, burns - arc.burns) / np.sqrt(np.diag(solution.shared_covariance))
        return float(max(nodes.max(), np.abs(shared).max(), abs(math.log(self._variance_factor / before))))

    def _likeliest_solution(self, measured: Callable[[float], Reduced]) -> BandedSolution:
        """Choose the noise levels. `measured` gives the sightings' equations for a slow error."""
        arc, shared = self._linearised_at
        dynamics = NormalEquations.of(*self._process.rows(arc, shared))
        positions = slice(0, arc.states.size, 6)
        dynamic, data = (n.matrix.diagonal()[positions].mean() for n in (dynamics, measured(0.0).normal))
        weakest = len(arc.nodes) * self._position_variance().mean()
        floors = omitted_noise(self._forces, arc.states), dynamic / data / _STIFFEST
        least_noise = max(*floors, min(dynamic * weakest / _STIFFEST_OVERALL, _LARGEST_FLOOR))

        @lru_cache(maxsize=1)
        def solve(levels: NoiseLevels) -> BandedSolution:
            normal = measured(levels.slow_error_rad).normal + dynamics * (1 / levels.process_noise)
            return BandedSolution(normal + self._prior(arc, shared, levels.ephemeris_sigma_m), len(arc.nodes))

        def deviance(levels: NoiseLevels) -> float:
            noise, sigma, slow_error = levels
            widths = (arc.states.size - 6) * math.log(noise) + 6 * len(self._ids) * math.log(sigma)
            try:
                return solve(levels).deviance + measured(slow_error).deviance + widths
            except np.linalg.LinAlgError:
                return math.inf  # too stiff to factorise, which more process noise mends

        self.least, self._solve = self.least._replace(process_noise=least_noise), solve
        self.levels = most_likely(deviance, self.least, self._slow.least_level)
        self.measurements = measured(self.levels.slow_error_rad).normal
        try:
            return solve(self.levels)
        except np.linalg.LinAlgError:
            raise NavError("the sightings leave the orbit free in some direction") from None

    def find_faults(self) -> list[Fault]:
        """Gross faults among the allowed sightings; failing those, the one worst ephemeris."""
        if faults := gross_faults(self._sightings, self._tested, self._outlier, self._seen, self._lines):
            return faults
        active = np.unique(self._beacon[self._tested])
        columns, seen = ephemeris_columns(active), self._sightings[self.allowed]
        errors, covariances = self.shared[columns], self._covariances_of(columns)
        sigmas = self.levels.ephemeris_sigma_m, self.least.ephemeris_sigma_m
        return worst_ephemeris(seen, self._ids[active], errors, covariances, *sigmas)

    def unexplained_velocity(self, noise: float) -> np.ndarray:
        """The change of velocity (intervals, 3) that a fit with this process noise would leave to it."""
        *_, left = self._defects_left(process_noise=max(noise, self.least.process_noise))
        return -np.linalg.solve(self._process.whitener, left.reshape(-1, 6).T)[3:].T

    def trial_impulses(self, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each interval alone, the GCRF impulse (n, 3) that fits best there, and the fall in χ²."""
        solution, rows, left = self._defects_left(slow_error_rad=0.0)  # which might hide a small burn
        impulses, noise = self._process.impulse_columns(intervals), self.levels.process_noise
        score = (impulses.T @ left).reshape(-1, 3) / noise
        own = (impulses[:, :3].T @ impulses[:, :3]).toarray() / noise
        information = own - solution.explained(sparse.csr_array(rows.T @ impulses) / noise)
        delta_v = np.linalg.solve(information + np.eye(3) / _IMPULSE_SIGMA**2, score[..., None])[..., 0]
        return delta_v, dot(score, delta_v)

    def _defects_left(self, **levels: float) -> tuple[BandedSolution, sparse.csr_array, np.ndarray]:
        """The last step at other noise levels, the dynamics' rows, and what the step leaves in them."""
        solution = self._solve(self.levels._replace(**levels))
        rows, defect = self._process.rows(*self._linearised_at)
        return solution, rows, defect - rows @ np.append(solution.node_step, solution.shared_step)

    def burn_covariances(self) -> np.ndarray:
        """Of each burn's parameters: (burns, 5, 5)."""
        columns = len(self.shared) + np.arange(self.arc.burns.size)
        return self._covariances_of(columns.reshape(-1, BURN_PARAMETERS))

    def _covariances_of(self, columns: np.ndarray) -> np.ndarray:
        return self.solution.shared_covariance[columns[:, :, None], columns[:, None]]

    def clock(self) -> Clock | None:
        """The clock that it was given, refined."""
        offset, drift = self.shared[CLOCK].tolist()
        covariance = self.solution.shared_covariance[CLOCK, CLOCK]
        return self._clock and Clock(self._clock.offset_s + offset, self._clock.drift + drift, covariance)

    def orbit(self) -> Orbit:
        used, drag = self._tested & ~self._outlier, self._forces.drag_coefficient
        drag_sigma = float(drag * self.solution.shared_covariance[0, 0] ** 0.5)
        # A node's Hermite weights, squared, cover 26/35 of a step.
        information = self.measurements.matrix.diagonal()[: self.arc.states.size : 6].mean()
        describe = partial(describe_burn, information_rate=information / (26 / 35 * self.arc.step_s))
        burns = map(describe, self.arc.burns, self.burn_covariances())
        return Orbit(
            self.arc.trajectory(self._epoch),
            *self._dense_covariances(),
            residual_rms=self._residual_rms,
            used=int(used.sum()),
            rejected=int(self._outlier.sum()),
            drag_coefficient=float(drag * (1 + self.shared[0])) if self._forces.drag else None,
            drag_coefficient_sigma=drag_sigma if self._forces.drag else None,
            process_noise=float(self.levels.process_noise),
            ephemeris_errors={
                int(self._ids[k]): self.shared[ephemeris_columns(k)] for k in np.unique(self._beacon[used])
            },
            burns=sorted(burns, key=lambda burn: burn.time_s),
            ephemeris_sigma_m=self.levels.ephemeris_sigma_m,
            slow_error_rad=self.levels.slow_error_rad,
        )

    def _dense_covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Times and covariances: at the nodes, and more often in the intervals that hold a burn."""
        arc, every = self.arc, np.arange(len(self.arc.nodes) - 1)
        burning = every[arc.propagated_by_burns(every, arc.nodes[1:]).any(axis=(1, 2))]
        times = (arc.nodes[burning, None] + node_times(0, arc.step_s, _BURN_COVARIANCE_STEP_S)[1:-1]).ravel()
        interval, burns = arc.interval(times), slice(len(self.shared), None)
        by_state = j2_flow(arc.states[interval], times - arc.nodes[interval])[1]
        by_burns = arc.propagated_by_burns(interval, times)
        mixed = by_state @ self.solution.node_shared_covariances(burns)[interval] @ by_burns.mT
        between = by_state @ self._covariances[interval] @ by_state.mT + mixed + mixed.mT
        between += by_burns @ self.solution.shared_covariance[burns, burns] @ by_burns.mT
        times = np.append(arc.nodes, times)
        return np.sort(times), np.concatenate([self._covariances, between])[np.argsort(times)]

    def _position_variance(self) -> np.ndarray:
        return np.linalg.trace(self._covariances[:, :3, :3])

    def _screened_measurements(self) -> tuple[Callable[[float, float], Reduced], int]:
        """The equations of all but the outliers, as `SlowErrors.eliminator` gives them, and their freedom."""
        arc, count = self.arc, len(self._sightings)
        width = arc.states.size + len(self.shared) + arc.burns.size + self._slow.size
        total, freedom = NormalEquations(sparse.csr_array((width, width)), np.zeros(width), 0.0), 0
        self._tested, self._outlier = np.zeros((2, count), bool)
        self._seen, self._lines = np.zeros((2, count, 3))
        for views in self._batches:
            views = views.keeping(self.allowed[views.row])
            prediction = PredictedViews(views, self._beacon[views.row], arc.at(views.time_s), self.shared)
            variance = np.interp(views.time_s, arc.nodes, self._position_variance())
            seen, chi_square = prediction.seen_directions(variance + self.least.ephemeris_sigma_m**2)
            tested = views.used & ~np.isnan(chi_square)
            if not tested.any():
                continue
            kept = tested & (chi_square < outlier_threshold(chi_square[tested], 2))
            rows = views.row[tested]
            self._tested[rows], self._outlier[rows] = True, ~kept[tested]
            self._seen[rows], self._lines[rows] = seen[tested], prediction.lines[tested]
            if kept.any():
                normal, more = prediction.normal(kept, arc, self._slow, width)
                total, freedom = total + normal, freedom + more
        if freedom <= 6:
            raise NavError("too few sightings agree with the orbit through the fixes")
        return self._slow.eliminator(total), freedom

    def _prior(self, arc: Arc, shared: np.ndarray, ephemeris_sigma: float) -> NormalEquations:
        """The burns' part is centred on their present values, so it only keeps a step within reach."""
        burns = arc.burns
        reach = np.tile(_BURN_STEP, (len(burns), 1))
        reach[:, DURATION] += burns[:, DURATION] / 2
        information = linalg.block_diag(
            np.eye(FORCE_PARAMETERS) / FORCE_SIGMA**2,
            self._clock_information,
            np.eye(3 * len(self._ids)) / ephemeris_sigma**2,
            np.diag(reach.ravel() ** -2),
        )
        size, width = arc.states.size, arc.states.size + len(information)
        prior = NormalEquations.prior(information, np.pad(shared, (0, burns.size)), size, width)
        if self._prior_orbit is None:
            return prior
        (state, sigmas), node = self._prior_orbit, self._prior_node
        return prior + NormalEquations.prior(np.diag(sigmas**-2), arc.states[node] - state, 6 * node, width)
