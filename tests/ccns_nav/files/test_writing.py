import ccsds_ndm
import numpy as np
import pytest
from brahe.ccsds import OEM

import ccns_nav as nav

EPOCH = nav.Epoch.parse("2016-12-31T23:59:00")
AWKWARD = "Zoë [km]\nMETA_STOP\r\n<b>=1 " + "x" * 300


@pytest.fixture(scope="module")
def trajectory():
    return nav.propagate(
        EPOCH, nav.state_from_elements(6878e3, 0.001, 0.9, 1, 0, 0.8), 120, nav.ForceModel(8)
    )


def test_two_other_libraries_read_the_oem(trajectory):
    times = np.array([0, 1e-6, 30, 60.5, 120])
    roots = np.random.default_rng(0).normal(size=(5, 6, 6))
    text = nav.format_oem(trajectory, times, name=AWKWARD, covariances=roots @ roots.mT, comments=[AWKWARD])
    assert text.isascii()
    assert max(map(len, text.split("\n"))) <= 254

    (segment,) = ccsds_ndm.from_str(text).segments
    assert segment.metadata.object_name.startswith("Zoe (km) META_STOP <b>=1 x")
    assert segment.data.state_vector_epochs[3] == "2016-12-31T23:59:60.500000"
    assert np.allclose(segment.data.state_vector_numpy * 1e3, trajectory.states(times), rtol=0, atol=1e-5)
    assert np.allclose(segment.data.covariance_matrix_numpy * 1e6, roots @ roots.mT)
    (segment,) = OEM.from_str(text).segments
    assert segment.num_covariances == 5
    assert np.allclose(segment.states[2].position, trajectory.states(30.0)[:3], rtol=0, atol=1e-5)


def test_a_microsecond_and_a_leap_second_survive_the_file(trajectory, tmp_path):
    (tmp_path / "a.oem").write_text(nav.format_oem(trajectory, np.arange(0, 120, 10) + 1e-6, name="a"))
    found = nav.read_trajectory(tmp_path / "a.oem")
    assert found.epoch - EPOCH == 1e-6
    times = np.arange(110.0)
    assert np.allclose(found.states(times), trajectory.states(times + 1e-6), rtol=0, atol=5e-4)


def test_another_library_reads_the_tdm():
    directions = [[0, -1, 1], [1, 0, 0], [np.nan] * 3, [-1, 0, -(3**0.5)]]
    text = nav.format_tdm(EPOCH, [2, 1, 1, 0], [7, 7, 9, 3], directions, name=AWKWARD, comments=[AWKWARD])
    first, second = ccsds_ndm.from_str(text).segments
    assert (first.metadata.participant_2, first.metadata.angle_type) == ("BEACON-3", "RADEC")
    assert [angle.value for angle in first.data.observations] == [180, -60]
    assert [angle.value for angle in second.data.observations] == [0, 0, 270, 45]
    assert second.data.observations[2].epoch == "2016-12-31T23:59:02.000000"


def test_tdm_angles_point_to_where_the_light_left(trajectory, tmp_path):
    beacon = nav.walker(EPOCH, 120, 1, 1, 0, 5e6, 1.0).trajectories[0]
    times = np.arange(0.0, 120, 10)
    user = trajectory.states(times)
    seen = nav.apparent(user, beacon.states(times))
    line = beacon.states(times - seen.light_time_s)[:, :3] - user[:, :3]
    expected = line / np.linalg.norm(line, axis=1, keepdims=True)
    assert np.linalg.norm(seen.direction - expected, axis=1).min() > 5e-6

    for velocities, directions in ((user[:, 3:], expected), (None, seen.direction)):
        text = nav.format_tdm(EPOCH, times, [4] * 12, seen.direction, name="SAT", velocities=velocities)
        assert ("apply no aberration" in text) == (velocities is not None)
        for form in (text, text.lower(), ccsds_ndm.from_str(text).to_str("xml")):
            (tmp_path / "a.tdm").write_text(form, "utf-16")
            angles = nav.read_tdm(tmp_path / "a.tdm")
            assert (angles.epoch, angles.has_aberration) == (EPOCH, velocities is None)
            assert (angles.observer.upper(), angles.target[0].upper()) == ("SAT", "BEACON-4")
            assert np.array_equal(angles.time_s, times)
            assert np.allclose(angles.direction, directions, rtol=0, atol=3e-9)
