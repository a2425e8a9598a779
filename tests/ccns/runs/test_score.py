"""Each fault is planted in a good result, and its figure must move."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ccns import load_scenario
from ccns.runs.estimates import from_frames
from ccns.runs.score import score
from ccns.runs.summary import summarise
from ccns.scenario import changed
from ccns.support.progress import silent
from ccns.world import World
from ccns_imaging.sky import ARCSEC
from ccns_nav import Trajectory
from ccns_nav.geometry import tangents


@pytest.fixture(scope="module")
def good():
    world = World(load_scenario("default", {"run.duration_s": 30}))
    estimates = from_frames(world.frames, world.a_priori, "fit", 1, silent)
    return {"world": world, "estimates": estimates, **vars(estimates)}


def figures(good, **planted):
    estimates = replace(good["estimates"], **planted)
    return summarise(estimates, score(good["world"], estimates))


def test_a_displaced_fix_shows_in_its_error_and_nees(good):
    solution, truth = good["solution"], good["world"].trajectory
    fixes = solution.fixes
    position = truth.states(fixes.time_s)[:, :3] + [30.0, 0.0, 40.0]
    covariance = np.tile(100 * np.eye(3), (len(position), 1, 1))
    moved = replace(solution, fixes=replace(fixes, position=position, covariance=covariance))
    found = figures(good, solution=moved)
    assert (found["fix_rms_m"], found["fix_nees"]) == pytest.approx((50, 25))
    assert "The fixes' error bars are too small: the errors are 2.9 times as large" in found["warnings"]


def test_a_displaced_orbit_shows_in_its_error_and_nees(good):
    solution, truth = good["solution"], good["world"].trajectory
    nodes = np.linspace(0, 30, 8)
    path = Trajectory.through(truth.epoch, nodes, truth.states(nodes) + np.array([0, 300, 400, 0, 0, 0]))
    found = figures(good, solution=replace(solution, orbit=replace(solution.orbit, trajectory=path)))
    assert found["orbit_rms_m"] == pytest.approx(500)
    assert found["orbit_nees"] > 100 * figures(good)["orbit_nees"]
    assert found["verdict"] == "failed"


def test_a_wrong_clock_shows(good):
    solution = good["solution"]
    wrong = replace(solution, clock=replace(solution.clock, offset_s=0.002, drift=1e-4))
    assert figures(good, solution=wrong)["clock_error_ms"] == pytest.approx(2 + 3)


def test_tracks_under_another_id_are_counted(good):
    rows = good["work"].measurements.copy()
    first, second = np.unique(rows["track"])[:2]
    ids = [rows["beacon_id"][rows["track"] == track][0] for track in (first, second)]
    rows["beacon_id"][rows["track"] == first], rows["beacon_id"][rows["track"] == second] = ids[::-1]
    assert figures(good)["false_ids"] == 0
    assert figures(good, work=replace(good["work"], measurements=rows))["false_ids"] == 2


def test_a_centroid_bias_shows_in_the_measurements(good):
    sightings = good["observations"].sightings
    biased = replace(
        sightings, direction=sightings.direction + 50 * ARCSEC * tangents(sightings.direction).sum(axis=1)
    )
    found = figures(good, observations=replace(good["observations"], sightings=biased))
    assert found["measurement_rms_arcsec"] == pytest.approx(50, rel=0.02)
    assert found["measurement_nees"] > 100


def test_real_time_errors_show_and_are_held_against_the_protection_level(good):
    rows = good["realtime"].copy()
    rows["state"] = good["world"].trajectory.states(rows["time_s"]) + np.array([0, 0, 70.0, 0, 0, 0])
    rows["state"][:15] += 500  # before the second half, which alone counts in the RMS
    rows["covariance"], rows["protection_m"] = 49 * np.eye(6), 100.0
    rows["body_from_inertial"] = Rotation.from_rotvec([0, 20 * ARCSEC, 0]).as_matrix() @ good[
        "world"
    ].scene.attitudes(rows["tag_s"])
    found = figures(good, realtime=rows, work=replace(good["work"], calibration=None))
    assert (found["realtime_rms_m"], found["realtime_nees"]) == pytest.approx((70, 100))
    assert found["attitude_rms_arcsec"] == pytest.approx(20, abs=0.01)
    assert found["protection_violations"] == 15
    assert "The real-time error exceeded the protection level at 15 epochs" in found["warnings"]
    assert found["verdict"] == "failed"


def test_the_settling_time_decides_which_real_time_errors_count(good):
    rows = good["realtime"].copy()
    rows["state"] = good["world"].trajectory.states(rows["time_s"])
    rows["state"][:, 0] += np.where(rows["time_s"] > 26, 7.0, 900.0)
    rows["covariance"] = np.eye(6)
    world = World(changed(good["world"].scenario, {"run.settle_s": 26}))
    found = figures(good | {"world": world}, realtime=rows)
    assert (found["settle_s"], found["realtime_rms_m"]) == pytest.approx((26, 7))


def test_availability_counts_from_the_first_fix_that_is_shown(good):
    fixes = good["solution"].fixes
    late = replace(fixes, position=np.where((np.arange(30) >= 28)[:, None], fixes.position, np.nan))
    found = figures(good, solution=replace(good["solution"], fixes=late))
    assert (found["first_fix_s"], found["fix_availability"]) == pytest.approx((23, 2 / 8))
    assert found["verdict"] == "warned"
    assert found["warnings"][0].startswith("Low availability: only 25%")


def test_coverage_and_the_longest_gap(good):
    seen = good["observations"].sightings
    is_lone = (seen.time_s > 10) & (seen.time_s < 16) & (seen.beacon_id == seen.beacon_id[0])
    usable = good["observations"].usable & (is_lone | (seen.time_s > 27))
    found = blind(good, observations=replace(good["observations"], usable=usable))
    assert (found["coverage_one"], found["coverage_two"], found["longest_gap_s"]) == pytest.approx(
        (0.3, 0.1, 11)
    )


def blind(good, **planted):
    """The summary without the truth."""
    return summarise(replace(good["estimates"], **planted))


def test_a_healthy_run_passes_with_and_without_the_truth(good):
    for found in (figures(good), blind(good)):
        assert (found["verdict"], found["warnings"], found["no_orbit_cause"]) == ("passed", [], None)


def test_without_the_truth_fixes_that_leave_the_orbit_fail_whatever_its_error_bars(good):
    fixes = good["solution"].fixes
    orbit = good["solution"].orbit
    vague = replace(orbit, node_covariances=1e4 * orbit.node_covariances)
    moved = replace(good["solution"], fixes=replace(fixes, position=fixes.position + 100), orbit=vague)
    found = blind(good, solution=moved)
    assert found["verdict"] == "failed"
    assert found["warnings"][0].startswith("The fixes and the orbit disagree by 1")


@pytest.mark.parametrize(
    ("epochs", "complaint"),
    [(slice(None), "The real-time positions and the orbit disagree"), (-1, "protection level at 1 epochs")],
)
def test_without_the_truth_a_filter_that_leaves_the_orbit_fails(good, epochs, complaint):
    rows = good["realtime"].copy()
    rows["state"][epochs, :3] += 300
    found = blind(good, realtime=rows)
    assert found["verdict"] == "failed"
    assert complaint in found["warnings"][0]


@pytest.mark.parametrize(
    ("flaw", "verdict"),
    [({"residual_rms": 1.7}, "warned"), ({"residual_rms": 3.0}, "failed"), ({"rejected": 100}, "failed")],
)
def test_without_the_truth_a_poor_fit_does_not_pass(good, flaw, verdict):
    solution = replace(good["solution"], orbit=replace(good["solution"].orbit, **flaw))
    assert blind(good, solution=solution)["verdict"] == verdict


@pytest.mark.parametrize(
    ("faults", "is_met", "complaint"),
    [
        ({"faults.impostor_id": 5}, False, "impostor on satellite 5 did not come into view"),
        ({"faults.events": [{"kind": "camera", "start_s": 40}]}, False, "camera 0 began too late"),
        ({"faults.bad_ephemeris_id": 41}, True, "bad ephemeris on satellite 41 was not caught: 29 sightings"),
        ({"faults.events": [{"kind": "outage", "id": 41, "start_s": 20}]}, True, "not caught: 10 sightings"),
    ],
)
def test_a_planted_fault_that_is_not_met_or_not_caught_does_not_pass(good, faults, is_met, complaint):
    found = figures(good | {"world": World(changed(good["world"].scenario, faults))})
    assert [(fault["met"], fault["caught"]) for fault in found["planted_faults"]] == [(is_met, False)]
    assert found["verdict"] == "warned"
    assert complaint in found["warnings"][0]
