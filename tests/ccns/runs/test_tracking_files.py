"""Angles from another program, with the targets' orbits as precise states or as element sets."""

import json
import re

import erfa
import numpy as np
import pytest

import ccns
import ccns_nav as nav
from ccns.receiver.second_pass import solve
from ccns.runs.tracking_files import read_tracking_files
from ccns.scenario.navigation import navigation_options
from ccns.support.progress import silent
from ccns_nav.constants import SPEED_OF_LIGHT
from ccns_nav.files import format_ephemerides
from ccns_nav.geometry import displaced

EPOCH = nav.Epoch.parse("2022-02-21T00:00:00")
TIMES = np.arange(0.0, 301, 5)
FORCES = nav.ForceModel(8, drag=False)
SETTINGS = ccns.ReceiverSettings.model_validate({"filter": {"gravity_degree": 8, "drag": False}})
ELEMENTS = [
    {"OBJECT_NAME": f"BEACON-{number}", "EPOCH": EPOCH.iso(), "MEAN_MOTION": 7.15, "ECCENTRICITY": 0.001}
    | {"INCLINATION": 55, "RA_OF_ASC_NODE": node, "ARG_OF_PERICENTER": 0, "MEAN_ANOMALY": anomaly, "BSTAR": 0}
    for number, (node, anomaly) in enumerate(
        [(0, -20), (0, 30), (-25, 10), (25, -15), (-20, -10), (20, 20)], 1
    )
]


@pytest.fixture(scope="module")
def user():
    return nav.propagate(EPOCH, nav.state_from_elements(6878e3, 0.001, 0.5, 0, 0, 0), 300, FORCES)


def observe(folder, user, seed):
    """Write angles against the stars, and the targets' true orbits and elements, which are 1 km off."""
    rng = np.random.default_rng(seed)
    (folder / "elements.json").write_text(json.dumps(ELEMENTS))
    starts = nav.read_constellation(folder / "elements.json", EPOCH, 300).states(0.0)
    starts = displaced(starts, rng.normal(0, 1000, (len(starts), 3)))
    targets = np.array([nav.propagate(EPOCH, start, 300, FORCES).states(TIMES) for start in starts])
    ids = np.arange(1, len(targets) + 1)
    (folder / "true.oem").write_text(format_ephemerides(EPOCH, zip(ids, [TIMES] * 6, targets, strict=True)))

    seen = nav.apparent(user.states(TIMES), targets).direction
    speed = (nav.earth_velocity(EPOCH, TIMES) + user.states(TIMES)[:, 3:]) / SPEED_OF_LIGHT
    catalogue = erfa.ab(seen, -speed, 1.0, np.sqrt(1 - (speed**2).sum(axis=1)))
    catalogue += rng.normal(0, erfa.DAS2R, catalogue.shape)
    text = nav.format_tdm(EPOCH, np.tile(TIMES, 6), ids.repeat(len(TIMES)), catalogue, name="SAT")
    (folder / "angles.tdm").write_text(re.sub("COMMENT.*\n", "", text))


def errors(folder, user, beacons, angles="stars"):
    """The 3D RMS and the mean NEES."""
    found = read_tracking_files(folder / "angles.tdm", folder / beacons, 1.0, SETTINGS, angles)
    orbit = solve(
        found, navigation_options(SETTINGS, found.ephemeris_sigma_m, found.error_levels), silent
    ).orbit
    miss = (orbit.trajectory.states(TIMES) - user.states(TIMES))[:, :3]
    nees = np.einsum("ni,nij,nj->n", miss, np.linalg.inv(orbit.covariances(TIMES)[:, :3, :3]), miss)
    return np.sqrt((miss**2).sum(axis=1).mean()), nees.mean()


def test_angles_against_the_stars_give_the_orbit(tmp_path, user):
    observe(tmp_path, user, 0)
    assert errors(tmp_path, user, "true.oem")[0] < 15
    assert errors(tmp_path, user, "true.oem", "geocentric")[0] > 200


def test_the_command_asks_which_angles_they_are(tmp_path, user, ccns_command):
    observe(tmp_path, user, 0)
    arguments = ["navigate", tmp_path / "angles.tdm", "--beacons", tmp_path / "true.oem", "--sigma", 1]
    status, _, message = ccns_command(*arguments, "--out", tmp_path / "out")
    assert status == 2
    assert "--angles stars" in message
    assert ccns_command(*arguments, "--angles", "stars", "--out", tmp_path / "out")[0] == 0
    orbit = nav.read_trajectory(tmp_path / "out" / "orbit.oem", start=EPOCH)
    assert np.linalg.norm(orbit.states(150.0) - user.states(150.0)) < 15


def test_element_sets_are_taken_at_their_own_accuracy(tmp_path, user):
    nees = []
    for seed in range(6):
        observe(tmp_path, user, seed)
        nees.append(errors(tmp_path, user, "elements.json")[1])
    assert 1 < np.mean(nees) < 5
    found = read_tracking_files(
        tmp_path / "angles.tdm", tmp_path / "elements.json", 1.0, SETTINGS, "apparent"
    )
    assert found.ephemeris_sigma_m == pytest.approx(1000, rel=0.01)
