"""A covariance analysis of a scenario, with the figures of a run's summary."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from ccns.runs.no_orbit import obstacle_in_the_sky
from ccns.scenario import Scenario, changed
from ccns.scenario.navigation import receiver_options
from ccns.studies.predict.passes import Passes, block_s, expected_passes
from ccns.support.seeds import stream
from ccns.world import World
from ccns.world.orbits import ALMANAC_LEAD_S, COAST_S
from ccns_core.arrays import Floats
from ccns_imaging.beacons import MESSAGE_CHIPS
from ccns_imaging.sky import ARCSEC
from ccns_nav import Attitudes, Constellation, NavigationOptions, Trajectory, solve_fixes
from ccns_nav.dynamics import propagate_j2
from ccns_nav.estimation import CovarianceAnalysis, snapshot_sigma_m

_STEPS, _LONGEST_STEP_S = 400, 20.0
_LARGEST_TURN_DEG = 5.0  # of a spinning body, in one step
_NODE_STEP_S = 120.0


@dataclass(frozen=True)
class Prediction:
    """Variances are (times, 3): radial, along-track and cross-track. They are NaN where there is no orbit."""

    summary: dict[str, Any]
    passes: Passes
    realtime: Floats
    orbit: Floats
    budget: dict[str, float]


def _rough_world(scenario: Scenario) -> World:
    """Orbits from elements follow J2 alone, which is far quicker and moves a pass by seconds in a day."""
    world, instant = World(scenario), World(changed(scenario, {"run.duration_s": 1.0}))
    times = np.arange(-COAST_S, scenario.run.duration_s + 2 * ALMANAC_LEAD_S, _NODE_STEP_S)

    def coasting(initial: Floats) -> list[Trajectory]:
        states = list(accumulate(np.diff(times, prepend=0), propagate_j2, initial=initial))[1:]
        return [Trajectory.through(world.epoch, times, own) for own in np.swapaxes(states, 0, 1)]

    if not (scenario.user.trajectory_file or scenario.user.burns):
        world.trajectory = coasting(instant.trajectory.states(np.zeros(1)))[0]
    if not scenario.constellation.orbit_file:
        world.constellation = Constellation(coasting(instant.constellation.states(0.0)))
    return world


def analyse(scenario: Scenario) -> Prediction:
    """The errors that runs of this scenario would have, as the RMS over all that its seed draws."""
    world, run = _rough_world(scenario), scenario.run
    longest_s = min(_LONGEST_STEP_S, _LARGEST_TURN_DEG / (math.hypot(*scenario.user.spin_deg_per_s) or 1e-9))
    count = max(math.ceil(run.duration_s / max(min(run.duration_s / _STEPS, longest_s), block_s(world))), 2)
    step_s = run.duration_s / count
    times = (np.arange(count) + 0.5) * step_s
    passes = expected_passes(world, times, step_s)
    seen, beacons = passes.sightings, np.bincount(passes.rows["step"], minlength=count)
    settle_s = run.settle_s if run.duration_s > run.settle_s else run.duration_s / 2
    summary: dict[str, Any] = {
        "name": run.name,
        "duration_s": run.duration_s,
        "settle_s": settle_s,
        **dict.fromkeys(["fix_rms_m", "realtime_rms_m", "realtime_rms_95_m", "orbit_rms_m", "first_fix_s"]),
        "coverage_one": float(np.mean(beacons >= 1)),
        "coverage_two": float(np.mean(beacons >= 2)),
        "longest_gap_s": float(np.bincount(np.cumsum(beacons > 0), beacons == 0).max() * step_s),
        **dict.fromkeys(["measurement_rms_arcsec", "dominant_error", "no_orbit_cause"]),
    }
    if not len(seen):
        unknown, summary["no_orbit_cause"] = np.full((count, 3), np.nan), _cause(scenario, passes)
        return Prediction(summary, passes, unknown, unknown, {})

    options, blocks = _options(world), step_s / block_s(world)
    attitude_sigma = scenario.measurement.attitude_noise_arcsec * ARCSEC
    root = math.sqrt(blocks)
    means = replace(seen, covariance=seen.covariance / blocks, emission_sigma_s=seen.emission_sigma_s / root)
    if scenario.receiver.ephemerides == "broadcast" and passes.has_stars:
        # The filter goes back over a lone pass once its message is in.
        means = replace(means, known=seen.known | ~np.isin(seen.time_s, seen.time_s[seen.known]))
    burns = {b.time_s: math.hypot(b.radial_m_s, b.along_m_s, b.cross_m_s) for b in scenario.user.burns}
    by_stars = attitude_sigma / root if passes.has_stars else None
    analysis = CovarianceAnalysis(world.trajectory, times, means, by_stars, options, burns)
    counted = times >= min(max(settle_s, passes.start_s), times[-1])
    orbit, realtime = analysis.smoothed(), analysis.realtime(counted, stream(run.seed, "predicted runs"))
    realtime.variances[times < passes.start_s] = np.nan
    realtime_rms_m = math.sqrt(realtime.variances[counted].sum(axis=1).mean())
    summary |= {
        "fix_rms_m": _fix_rms_m(world, passes, attitude_sigma, options),
        "realtime_rms_m": realtime_rms_m,
        "realtime_rms_95_m": float(np.quantile(realtime.runs, 0.95)),
        "orbit_rms_m": math.sqrt(orbit.sum(axis=1).mean()),
        "first_fix_s": passes.start_s,
        "measurement_rms_arcsec": math.sqrt(np.linalg.trace(seen.covariance).mean() / 2) / ARCSEC,
        "dominant_error": max(realtime.budget, key=realtime.budget.__getitem__),
    }
    return Prediction(summary, passes, realtime.variances, orbit, realtime.budget)


def _options(world: World) -> NavigationOptions:
    """The receiver's own, but with the ephemeris errors as they are and not as it assumes them."""
    options, plan = receiver_options(world.a_priori), world.scenario.constellation
    if plan.ephemeris_error_kind == "fixed":
        return replace(options, ephemeris_sigma_m=plan.ephemeris_error_m)
    step_m = math.hypot(plan.ephemeris_step_m, plan.ephemeris_error_m)
    return replace(options, ephemeris_sigma_m=0.0, ephemeris_step_m=step_m)


def _fix_rms_m(
    world: World, passes: Passes, attitude_sigma: float, options: NavigationOptions
) -> float | None:
    """From the covariances that the receiver's own fixes have on directions without noise."""
    times = passes.sky.times
    noise = np.tile(attitude_sigma**2 * np.eye(3), (len(times), 1, 1))
    fixes = solve_fixes(
        times,
        passes.sightings,
        Attitudes(times, world.scene.attitudes(times), noise),
        method="inertial" if passes.has_stars else "weighted",
        ephemeris_sigma_m=snapshot_sigma_m(options),
        motion=world.trajectory.states,
    )
    return math.sqrt(np.linalg.trace(fixes.covariance[fixes.found]).mean()) if fixes.found.any() else None


def _cause(scenario: Scenario, passes: Passes) -> str:
    message_s, duration_s = MESSAGE_CHIPS * scenario.chip_s, scenario.run.duration_s
    is_warm = scenario.receiver.prior_error_km > 0
    cause = obstacle_in_the_sky(passes.sky, min(message_s, duration_s / 2), is_warm)
    cause = cause or f"too few beacons stay in view until they are read; a message lasts {message_s:g} s"
    starless = "no stars give the attitude, so it takes three beacons at once; "
    return cause if passes.has_stars else starless + cause
