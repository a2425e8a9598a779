"""The one place where the receiver's results meet the truth."""

from dataclasses import dataclass

import numpy as np

from calibration import mounting_errors
from calibration.stars import common_turn
from ccns.receiver.second_pass import FrontEndRecord
from ccns.runs.estimates import Estimates
from ccns.runs.planted_faults import PlantedFault, judge_faults
from ccns.runs.position_errors import PositionErrors
from ccns.runs.true_sky import TrueSky
from ccns.world import World
from ccns_core.arrays import Floats, Ints
from ccns_imaging.sky import ARCSEC
from ccns_nav import Trajectory
from ccns_nav.geometry import apply, length, quadratic

Figures = dict[str, float | int | None]

_FALSE_ID_PX = 3.0
_ROWS_AT_ONCE = 2000


@dataclass(frozen=True)
class RunScore:
    """`figures` go into the summary. `faulty_ids` are the IDs that a planted fault misuses."""

    truth: Trajectory
    errors: dict[str, PositionErrors]
    figures: Figures
    sky: TrueSky
    planted_faults: list[PlantedFault]
    faulty_ids: set[int]
    may_have_burns: bool


def score(world: World, estimates: Estimates) -> RunScore:
    """Compare at the times that the receiver gives its results, so that its clock's error counts."""
    solution, work = estimates.solution, estimates.work
    errors, rows = estimates.errors(world.trajectory), estimates.realtime
    scenario, duration_s = world.scenario, estimates.observations.duration_s
    settle_s = scenario.run.settle_s if duration_s > scenario.run.settle_s else duration_s / 2

    figures: Figures = {"settle_s": settle_s}
    for name, series in errors.items():
        if counted := series.since(settle_s) if name == "realtime" else series:
            figures |= {f"{name}_rms_m": counted.rms, f"{name}_nees": counted.nees}
    if realtime := errors.get("realtime"):
        protection = rows["protection_m"][np.isin(rows["time_s"], realtime.time_s)]
        figures["protection_violations"] = int((length(realtime.errors) > protection).sum())
    planted: list[PlantedFault] = []
    if work is not None:
        pointing, planted = _pointing(world, estimates, work)
        figures |= pointing
    if (found := solution.clock) is not None:
        drift = found.drift - scenario.clock.drift_ppm * 1e-6
        wrong = found.offset_s - scenario.clock.offset_s + drift * np.array([0.0, duration_s])
        figures["clock_error_ms"] = float(np.abs(wrong).max() * 1e3)
    misused = [fault.id - 1 for fault in planted if fault.kind not in ("camera", "outage")]
    return RunScore(
        world.trajectory,
        errors,
        figures,
        TrueSky.between(world, 0.0, scenario.run.duration_s),
        planted,
        set(world.scene.beacon_ids[misused].tolist()),
        may_have_burns=bool(scenario.user.burns or scenario.user.trajectory_file),
    )


def _pointing(world: World, estimates: Estimates, work: FrontEndRecord) -> tuple[Figures, list[PlantedFault]]:
    """The IDs, the mountings, the attitudes and the lines of sight, and the faults that spoilt them."""
    clock, tags = world.scenario.clock, estimates.observations.epoch_times
    true_times = (tags - clock.offset_s) / (1 + clock.drift_ppm * 1e-6)
    # Only the renderer knows the jitter, but it must sample the whole scene again to add it.
    shakes = world.scenario.motion.jitter_arcsec
    true_attitudes = (world.renderer.body_from_inertial if shakes else world.scene.attitudes)(true_times)
    rows, true_rig, times = work.measurements, world.renderer.rig, true_times[work.measurements["block"]]
    body_directions = true_rig.unproject(rows["sensor"], rows["pixel"])
    seen = apply(true_attitudes[rows["block"]].mT, body_directions)
    lights, beacons = _nearest_senders(world, times, rows["beacon_id"], seen)
    is_right = length(seen - beacons) * true_rig.lenses[rows["sensor"], 0] < _FALSE_ID_PX
    figures: Figures = {"false_ids": len(np.unique(rows["track"][~is_right]))}

    # Stars cannot show a turn of the whole rig within the body, so a calibrated rig has axes of its own.
    if work.calibration is not None:
        calibrated = np.flatnonzero(work.calibration.calibrated)
        figures |= mounting_errors(work.rig, true_rig, calibrated).summary()
        true_attitudes = common_turn(work.rig, true_rig, calibrated) @ true_attitudes
    differences = estimates.realtime["body_from_inertial"] - true_attitudes
    if np.isfinite(squares := np.square(differences).sum(axis=(1, 2)) / 2).any():
        figures["attitude_rms_arcsec"] = float(np.sqrt(np.nanmean(squares)) / ARCSEC)
    used = is_right & estimates.observations.usable
    figures |= dict.fromkeys(["measurement_rms_arcsec", "single_frame_rms_arcsec", "measurement_nees"])
    chi_square = np.full(len(rows), np.nan)
    if used.any():
        errors, covariance = estimates.residuals(used, beacons[used], true_attitudes[rows["block"][used]])
        squares, chi_square[used] = (errors**2).mean(axis=1), quadratic(np.linalg.inv(covariance), errors)
        figures["measurement_rms_arcsec"] = float(np.sqrt(squares.mean()))
        figures["single_frame_rms_arcsec"] = float(np.sqrt((squares * rows["lit_frames"][used]).mean()))
        figures["measurement_nees"] = float(chi_square[used].mean())
    return figures, judge_faults(world, estimates, times, np.where(is_right, lights, -1), chi_square)


def _nearest_senders(world: World, times: Floats, ids: Ints, seen: Floats) -> tuple[Ints, Floats]:
    """For each sighting, the nearest light that sends its ID, and its direction; infinite if none does."""
    lights, nearest = np.empty(len(ids), int), np.empty((len(ids), 3))
    for rows in (slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(ids), _ROWS_AT_ONCE)):
        epochs, at = np.unique(times[rows], return_inverse=True)
        directions = world.scene.state(epochs).beacon_directions[at]
        directions[ids[rows, None] != world.scene.beacon_ids] = np.inf
        lights[rows] = length(directions - seen[rows, None]).argmin(axis=1)
        nearest[rows] = directions[np.arange(len(at)), lights[rows]]
    return lights, nearest
