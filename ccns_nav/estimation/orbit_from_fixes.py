"""Orbits through single-point fixes: a preliminary one, and the paper's Algorithm 2."""

from dataclasses import replace

import numpy as np

from ccns_nav.dynamics.forces import STEP_S, ForceModel, check_duration, propagate
from ccns_nav.dynamics.kepler import j2_flow
from ccns_nav.dynamics.trajectory import Trajectory, node_times, spline_through
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError
from ccns_nav.estimation.arc import NO_BURNS, Arc
from ccns_nav.estimation.banded import BandedSolution, NormalEquations, sparse_rows
from ccns_nav.estimation.orbit import Orbit
from ccns_nav.estimation.process import FORCE_PARAMETERS, Process, node_columns, omitted_noise
from ccns_nav.geometry import apply, dot, length
from ccns_nav.positioning.chi_square import outlier_threshold
from ccns_nav.positioning.fixes import Fixes
from ccns_nav.positioning.initial_orbit import determine_initial_orbit

_LEAST_FIXES = 3
_MOST_ITERATIONS = 20
_CONVERGED_M = 5.0  # far below the error of fixes without aberration
_FIRST_ARC_S = 3 * 3600.0


def smooth_fixes(epoch: Epoch, fixes: Fixes, span: tuple[float, float]) -> Orbit:
    """Refine the initial orbit by least squares on the fixes, under J2 motion and process noise."""
    times, positions, whitener = _whitened(fixes)
    initial = determine_initial_orbit(times, positions)
    if initial is None:
        raise NavError("no two fixes within 15 minutes of each other lie on an orbit about the Earth")
    nodes = node_times(span[0], max(span[1], span[0] + STEP_S), STEP_S)
    states, process = initial.states(nodes), Process(epoch, nodes, None)
    noise, shared = omitted_noise(None, states), np.zeros(FORCE_PARAMETERS)
    width = states.size + len(shared)
    arc = Arc(nodes, states, NO_BURNS)
    weights = arc.position_jacobian(times)
    columns = node_columns(arc.interval(times), np.zeros(0, int))[:, None]
    unused = NormalEquations.prior(np.eye(len(shared)), shared, states.size, width)

    for _ in range(_MOST_ITERATIONS):
        residual = apply(whitener, positions - arc.at(times)[:, :3])
        kept = _inliers(residual)
        rows = sparse_rows(whitener[kept] @ weights[kept], columns[kept], width)
        normal = NormalEquations.of(rows, residual[kept].ravel()) + unused
        normal += NormalEquations.of(*process.rows(arc, shared)) * (1 / noise)
        try:
            solution = BandedSolution(normal, len(nodes))
        except ValueError:
            break
        arc = Arc(nodes, arc.states + solution.node_step, NO_BURNS)
        if length(solution.node_step[:, :3]).max() < _CONVERGED_M:
            trajectory, covariances = arc.trajectory(epoch), solution.node_covariances()
            return Orbit(trajectory, nodes, covariances, *_statistics(residual, kept), process_noise=noise)
    raise NavError("the fixes fit no orbit")


def fit_orbit_to_fixes(
    epoch: Epoch,
    fixes: Fixes,
    forces: ForceModel,
    *,
    span: tuple[float, float] | None = None,
    reject_outliers: bool = True,
) -> Orbit:
    """The paper's Algorithm 2: the one initial state whose trajectory best fits the fixes.

    Fixes do not tell which of their errors persist, so the covariance is that of independent fixes and exact
    forces. `navigate` with ``orbit_method="fixes"`` gives the same orbit with a covariance of all its errors.

    Parameters
    ----------
    epoch : Epoch
        The instant from which times count.
    fixes : Fixes
        Positions with their covariances, at true times.
    forces : ForceModel
        The forces to fit under.
    span : tuple of float, optional
        The first and last time to cover; by default those of the fixes, gaps included.
    reject_outliers : bool
        Whether to leave out fixes that fail a χ² test.

    Returns
    -------
    Orbit
        The trajectory and its covariance.

    Raises
    ------
    NavError
        If there are fewer than three fixes, or the iteration does not converge.
    """
    times, positions, whitener = _whitened(fixes)
    start, end = span or (fixes.time_s.min(), fixes.time_s.max())
    check_duration(end - start)
    state = smooth_fixes(epoch, fixes, (start, end)).trajectory.states(start)
    # A first guess is only good for a few orbits, so a long arc is approached in stages.
    reach = _FIRST_ARC_S
    for _ in range(3 * _MOST_ITERATIONS):
        stop = min(np.sort(times)[_LEAST_FIXES - 1] + reach, end)
        trajectory = propagate(epoch, state, stop - start, forces, start_s=start)
        inside = times <= stop
        residual = apply(whitener[inside], positions[inside] - trajectory.states(times[inside])[:, :3])
        kept = _inliers(residual) if reject_outliers else np.ones(len(residual), bool)
        design = (whitener[inside] @ transitions(trajectory, times[inside])[:, :3])[kept].reshape(-1, 6)
        covariance = np.linalg.inv(design.T @ design)
        step = covariance @ design.T @ residual[kept].ravel()
        rms, used, rejected = _statistics(residual, kept)
        shift = np.linalg.norm(design @ step) / max(rms, 1)
        if stop == end and shift < 0.01:
            nodes = node_times(start, trajectory.end_s, STEP_S)
            carried = transitions(trajectory, nodes)
            covariances = carried @ covariance @ carried.mT * max(rms, 1) ** 2
            return Orbit(trajectory, nodes, covariances, rms, used, rejected)
        state = state + step
        reach *= 4 if shift < 10 else 1
    raise NavError("the orbit fit did not converge")


def refit_to_fixes(best: Orbit, fixes: Fixes, forces: ForceModel) -> Orbit:
    """Algorithm 2's orbit with its true error, from `best`, the fit of the sightings that gave the fixes.

    Given the sightings, the truth scatters about `best` with its covariance P, which allows for ephemeris
    errors, wrong forces and burns. An orbit that lies d from `best` has the mean squared error P + d dᵀ.
    """
    path, times = best.trajectory, best.node_times
    orbit = fit_orbit_to_fixes(path.epoch, fixes, forces, span=(path.start_s, path.end_s))
    apart = orbit.trajectory.states(times) - path.states(times)
    squared_errors = best.node_covariances + apart[:, :, None] * apart[:, None, :]
    return replace(orbit, node_times=times, node_covariances=squared_errors)


def transitions(trajectory: Trajectory, times: np.ndarray) -> np.ndarray:
    """Eq. 15's state transition matrices (n, 6, 6) from the trajectory's start, with the gradient of J2."""
    nodes = node_times(trajectory.start_s, trajectory.end_s, STEP_S)
    chain = [np.eye(6)]
    for step in j2_flow(trajectory.states(nodes[:-1]), nodes[1] - nodes[0])[1]:
        chain.append(step @ chain[-1])
    return spline_through(nodes, np.array(chain))(times)


def _whitened(fixes: Fixes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    found = fixes.found
    if found.sum() < _LEAST_FIXES:
        raise NavError(f"an orbit needs at least {_LEAST_FIXES} fixes, and there are {found.sum()}")
    whitener = np.linalg.inv(np.linalg.cholesky(fixes.covariance[found]))
    return fixes.time_s[found], fixes.position[found], whitener


def _inliers(residual: np.ndarray) -> np.ndarray:
    """Judged against the residuals' own spread where that is the wider, as it is before convergence."""
    chi_square = dot(residual, residual)
    return chi_square <= outlier_threshold(chi_square, 3)


def _statistics(residual: np.ndarray, kept: np.ndarray) -> tuple[float, int, int]:
    return float(np.sqrt(np.mean(residual[kept] ** 2))), int(kept.sum()), int((~kept).sum())
