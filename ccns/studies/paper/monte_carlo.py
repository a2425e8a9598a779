"""Many runs of the paper's two algorithms on one geometry.

Every fix of every run is iterated to convergence. The orbit fit is done in full once, on noise-free fixes;
its trajectory and transition matrices then serve all the runs, whose orbits differ from it by metres.
The paper has no light time or aberration, so here they are taken out exactly, with the true velocity.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ccns.scenario import Scenario
from ccns.scenario.navigation import navigation_options
from ccns.studies.paper.measurements import IdealSky, add_noise, ideal_sky
from ccns.support.seeds import stream
from ccns_core.errors import InputError
from ccns_nav import Fixes, ForceModel, fit_orbit_to_fixes, solve_fixes
from ccns_nav.estimation import transitions
from ccns_nav.geometry import apparent_line
from ccns_nav.positioning import cofactors, solve_inner_products

_SIGHTINGS_AT_ONCE = 40_000  # small enough to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class MonteCarloResult:
    """The statistics of one case. Axes are GCRF's, and arrays over epochs are NaN in gaps."""

    beacons: np.ndarray
    nominal: Fixes
    """From noise-free measurements, with the paper's covariance and DOP."""
    fix_rms: np.ndarray
    """Over the runs (epochs, 3)."""
    fix_nees: float
    fix_bound_m: float
    """The Cramér-Rao bound on the 3D RMS for any attitude-free fix."""
    initial_errors: dict[int, np.ndarray]
    """By gravity degree, the error of each run's initial position (runs, 3)."""

    def figures(self, degree: int) -> dict[str, float]:
        """By the names in `paper.csv`, with the orbit's for one gravity degree."""
        figures = {"fix_nees": self.fix_nees, "fix_bound_m": self.fix_bound_m}
        figures |= {"beacons_least": float(self.beacons.min()), "beacons_most": float(self.beacons.max())}
        for name, errors in {"fix": self.fix_rms, "orbit": self.initial_errors[degree]}.items():
            by_axis = np.sqrt(np.nanmean(errors**2, axis=0)).tolist()
            figures[f"{name}_rms_m"] = math.hypot(*by_axis)
            figures |= {f"{name}_rms_{axis}_m": rms for axis, rms in zip("xyz", by_axis, strict=True)}
        return figures


def monte_carlo(scenario: Scenario, runs: int, degrees: Sequence[int]) -> MonteCarloResult:
    """Algorithm 1 at every epoch of every run, then Algorithm 2 with each gravity degree."""
    sky = ideal_sky(scenario)
    options = navigation_options(scenario, scenario.constellation.ephemeris_error_m)
    true_states = sky.world.trajectory.states
    solve = partial(solve_fixes, ephemeris_sigma_m=options.ephemeris_sigma_m, motion=true_states)
    nominal, best = (solve(sky.times, sky.sightings, method=method) for method in ("paper", "weighted"))
    if nominal.found.sum() < 3:
        raise InputError("the arc gives fewer than three fixes; make it longer")
    fits = {n: _linear_orbit_fit(sky, nominal, replace(options.forces, gravity_degree=n)) for n in degrees}
    initial_errors = {n: np.tile(bias, (runs, 1)) for n, (bias, _) in fits.items()}

    truth = true_states(sky.times)[:, :3]
    fix_rms, nees = np.full_like(truth, np.nan), np.full(len(truth), np.nan)
    for epochs, positions in noisy_fixes(sky, nominal, runs, stream(scenario.run.seed, "paper")):
        errors = positions - truth[epochs, None]
        moments = errors.mT @ errors / runs
        fix_rms[epochs] = np.sqrt(np.linalg.diagonal(moments))
        nees[epochs] = np.linalg.trace(np.linalg.solve(nominal.covariance[epochs], moments))
        noise = positions - nominal.position[epochs, None]
        for degree, (_, gain) in fits.items():
            initial_errors[degree] += (noise @ gain[epochs].mT).sum(axis=0)
    bound = float(np.sqrt(np.nanmean(np.linalg.trace(best.covariance))))
    return MonteCarloResult(sky.counts, nominal, fix_rms, float(np.nanmean(nees)), bound, initial_errors)


def noisy_fixes(
    sky: IdealSky, nominal: Fixes, runs: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of epochs, and their positions (epochs, runs, 3) by Algorithm 1."""
    user = sky.world.trajectory.states(sky.times).repeat(sky.counts, axis=0)
    places = user[:, :3] + apparent_line(user, sky.sightings.beacon_state)[0]
    starts = np.cumsum(sky.counts) - sky.counts
    for count in np.unique(sky.counts[nominal.found]):
        alike = np.flatnonzero(nominal.found & (sky.counts == count))
        batch = max(_SIGHTINGS_AT_ONCE // (runs * count), 1)
        for epochs in np.split(alike, range(batch, len(alike), batch)):
            rows = starts[epochs, None] + np.arange(count)
            ideal = sky.sightings.direction[rows], sky.noise_axes[rows], places[rows]
            directions, beacons = add_noise(*ideal, sky.white_ephemeris_m, runs, rng)
            used, start = np.ones(rows.shape, bool), nominal.position[epochs]
            cofactor = cofactors(places[rows], used, start)
            positions = solve_inner_products(directions, beacons, used, start, cofactor)
            # Beside a singular geometry some draws have no solution; such an epoch is a gap in all the runs.
            solved = np.isfinite(positions).all(axis=(1, 2))
            yield epochs[solved], positions[solved]


def _linear_orbit_fit(sky: IdealSky, nominal: Fixes, forces: ForceModel) -> tuple[np.ndarray, np.ndarray]:
    """The initial position's error with no noise, and its derivative (epochs, 3, 3) by each fix."""
    truth = sky.world.trajectory
    trajectory = fit_orbit_to_fixes(truth.epoch, nominal, forces, reject_outliers=False).trajectory
    design = transitions(trajectory, sky.times[nominal.found])[:, :3]
    weighted = np.linalg.solve(nominal.covariance[nominal.found], design).mT
    gain = np.zeros((len(sky.times), 3, 3))
    gain[nominal.found] = np.linalg.inv((weighted @ design).sum(axis=0))[:3] @ weighted
    return (trajectory.states(0.0) - truth.states(0.0))[:3], gain
