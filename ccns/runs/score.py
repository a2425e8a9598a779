"""The one place where the receiver's results meet the truth."""

from dataclasses import dataclass

import numpy as np

from calibration import mounting_errors
from calibration.stars import common_turn
from ccns.receiver.second_pass import FrontEndRecord
from ccns.runs.estimates import Estimates
from ccns.runs.measurement_table import attitude_rows
from ccns.runs.planted_faults import PlantedFault, SightingTruth, judge_faults
from ccns.runs.position_errors import PositionErrors
from ccns.runs.true_sky import TrueSky
from ccns.world import World
from ccns_core.arrays import Floats, Ints
from ccns_imaging.sky import ARCSEC
from ccns_nav import Trajectory
from ccns_nav.geometry import apply, length, quadratic, tangents

Figures = dict[str, float | int | None]

_FALSE_ID_PX = 3.0
_EPOCHS_AT_ONCE = 1000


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
    errors, rows = estimates.errors(world.trajectory), estimates.realtime.rows
    scenario, duration_s = world.scenario, estimates.observations.duration_s
    settle_s = scenario.run.settle_s if duration_s > scenario.run.settle_s else duration_s / 2

    figures: Figures = {"settle_s": settle_s}
    for name, series in errors.items():
        if counted := series.since(settle_s) if name == "realtime" else series:
            figures |= {f"{name}_rms_m": counted.rms, f"{name}_nees": counted.nees}
    if realtime := errors.get("realtime"):
        protection = rows["protection_m"][np.isin(rows["time_s"], realtime.time_s)]
        figures["protection_violations"] = int((length(realtime.errors) > protection).sum())
    planted = []
    if work is not None:
        pointing, truth = _pointing_figures(world, estimates, work)
        figures |= pointing
        planted = judge_faults(world, estimates, truth)
    if solution.clock is not None:
        clock, ends = world.scenario.clock, np.array([0.0, duration_s])
        wrong = (
            solution.clock.offset_s - clock.offset_s + (solution.clock.drift - clock.drift_ppm * 1e-6) * ends
        )
        figures["clock_error_ms"] = float(np.abs(wrong).max() * 1e3)
    if work is not None and work.calibration is not None:
        figures |= mounting_errors(
            work.rig, world.renderer.rig, np.flatnonzero(work.calibration.calibrated)
        ).summary()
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


def _pointing_figures(
    world: World, estimates: Estimates, work: FrontEndRecord
) -> tuple[Figures, SightingTruth]:
    """The attitudes, the IDs and the lines of sight."""
    clock, tags = world.scenario.clock, estimates.observations.epoch_times
    true_times = (tags - clock.offset_s) / (1 + clock.drift_ppm * 1e-6)
    true_attitudes = world.renderer.body_from_inertial(true_times)
    rows, true_rig = work.measurements, world.renderer.rig
    body_directions = true_rig.unproject(rows["sensor"], rows["pixel"])
    seen = apply(true_attitudes[rows["block"]].mT, body_directions)
    lights, beacons = _nearest_senders(world, true_times, rows, seen)
    is_right = length(seen - beacons) * true_rig.lenses[rows["sensor"], 0] < _FALSE_ID_PX
    figures: Figures = {"false_ids": len(np.unique(rows["track"][~is_right]))}

    # Stars cannot show a turn of the whole rig within the body, so a calibrated rig has axes of its own.
    if work.calibration is not None:
        calibrated = np.flatnonzero(work.calibration.calibrated)
        true_attitudes = common_turn(work.rig, true_rig, calibrated) @ true_attitudes
    if (known := estimates.realtime.has_attitude).any():
        differences = estimates.realtime.rows["body_from_inertial"][known] - true_attitudes[known]
        figures["attitude_rms_arcsec"] = float(
            np.sqrt(np.square(differences).sum(axis=(1, 2)).mean() / 2) / ARCSEC
        )
    used = is_right & estimates.observations.usable
    figures |= dict.fromkeys(["measurement_rms_arcsec", "single_frame_rms_arcsec", "measurement_nees"])
    chi_square = np.full(len(rows), np.nan)
    if used.any():
        squares, chi_square[used] = _line_of_sight_errors(estimates, rows, used, true_attitudes, beacons)
        figures["measurement_rms_arcsec"] = float(np.sqrt(squares.mean()))
        figures["single_frame_rms_arcsec"] = float(np.sqrt((squares * rows["lit_frames"][used]).mean()))
        figures["measurement_nees"] = float(chi_square[used].mean())
    return figures, SightingTruth(true_times[rows["block"]], np.where(is_right, lights, -1), chi_square)


def _nearest_senders(world: World, true_times: Floats, rows: np.ndarray, seen: Floats) -> tuple[Ints, Floats]:
    """For each row, the nearest light that sends its ID, and its true direction; infinite if none does."""
    lights, nearest = np.full(len(rows), -1), np.full((len(rows), 3), np.inf)
    for first in range(0, len(true_times), _EPOCHS_AT_ONCE):
        directions = world.scene.state(true_times[first : first + _EPOCHS_AT_ONCE]).beacon_directions
        in_chunk = rows["block"] // _EPOCHS_AT_ONCE == first // _EPOCHS_AT_ONCE
        for beacon, sent in enumerate(world.scene.beacon_ids):
            own = np.flatnonzero(in_chunk & (rows["beacon_id"] == sent))
            candidates = directions[rows["block"][own] - first, beacon]
            is_closer = length(candidates - seen[own]) < length(nearest[own] - seen[own])
            lights[own[is_closer]], nearest[own[is_closer]] = beacon, candidates[is_closer]
    return lights, nearest


def _line_of_sight_errors(
    estimates: Estimates, rows: np.ndarray, used: np.ndarray, true_attitudes: Floats, beacons: Floats
) -> tuple[Floats, Floats]:
    """Each squared error per axis, in arcsec², and its χ². The error of an attitude from stars is in both."""
    sightings, attitudes = estimates.observations.sightings[used], estimates.observations.attitudes
    body_from_inertial, across = true_attitudes[rows["block"][used]], tangents(sightings.direction)
    covariance = across @ sightings.covariance @ across.mT
    if attitudes is not None and len(attitudes.time_s):
        at, found = attitude_rows(attitudes, sightings.time_s)
        body_from_inertial[found] = attitudes.body_from_inertial[at[found]]
        by_turn = np.cross(sightings.direction[found, None], across[found])
        covariance[found] += by_turn @ attitudes.covariance[at[found]] @ by_turn.mT
    errors = apply(across, sightings.direction - apply(body_from_inertial, beacons[used]))
    return (errors**2).mean(axis=1) / ARCSEC**2, quadratic(np.linalg.inv(covariance), errors)
