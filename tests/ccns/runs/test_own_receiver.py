"""A user's receiver in a run, and a user's orbit against a run's truth."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import ccns
from ccns.studies.orbit import score_orbit
from ccns.world import World
from ccns_nav import Trajectory, format_oem, rac_axes

SMALL = {"sensor.width_px": 256, "sensor.height_px": 256, "sky.limiting_mag": 7}
SCENARIO = ccns.load_scenario("default", SMALL | {"run.duration_s": 30})
WRAPPER = f"{Path(__file__).parents[3] / 'examples' / 'own_receiver.py'}:Wrapper"
BIAS = np.array([60.0, 0, 80, 0, 0, 0])


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ours")
    return ccns.run(SCENARIO, folder, record=True, workers=1), folder


def replayed(orbit, times=range(30), bias=0.0, sigma=100.0):
    return [(time, orbit.states(time) + bias, sigma**2 * np.eye(6)) for time in times]


def test_a_wrapper_of_our_receiver_gets_our_scores(ours):
    assert ccns.run(SCENARIO, receiver=WRAPPER).summary == ours[0].summary


def test_a_planted_bias_is_scored_at_its_size(tmp_path):
    truth = World(SCENARIO).trajectory

    class Biased(list):
        def finish(self):
            return replayed(truth, range(0, 31, 2), 2 * BIAS)

    result = ccns.run(SCENARIO, tmp_path, receiver=lambda *_: Biased(replayed(truth, bias=BIAS)))
    found = [result.summary[key] for key in ("realtime_rms_m", "orbit_rms_m", "realtime_nees", "orbit_nees")]
    assert found == pytest.approx([100, 200, 1, 4], rel=1e-4)
    assert (result.summary["verdict"], result.summary["coverage_one"]) == ("passed", None)
    assert score_orbit(tmp_path / "orbit.oem", tmp_path).summary["orbit_rms_m"] == pytest.approx(
        200, rel=1e-4
    )


@pytest.mark.parametrize(
    ("plant", "verdict", "words"),
    [
        ({"bias": BIAS}, "passed", "in real time, 100.0 m RMS"),
        ({"bias": BIAS, "sigma": 1.0}, "failed", "error bars are too small"),
        ({"times": range(20)}, "warned", "only 67% of the time"),
        ({"times": []}, "failed", "gave no position"),
    ],
)
def test_a_receiver_with_no_second_pass_is_judged_in_real_time(plant, verdict, words):
    result = ccns.run(SCENARIO, receiver=lambda *_: replayed(World(SCENARIO).trajectory, **plant))
    assert (result.summary["verdict"], result.summary["orbit_rms_m"]) == (verdict, None)
    assert words in repr(result) + str(result.summary["warnings"])


@pytest.mark.parametrize(
    ("factory", "words"),
    [
        (lambda *_: 1 / 0, r"test_own_receiver.py, line \d+: ZeroDivisionError"),
        (lambda *_: [np.zeros(6)], "expected a ReceiverState"),
        (lambda *_: [(1, np.ones(3), np.eye(3))], "6 numbers"),
        (lambda *_: [(1, np.ones(6), 0 * np.eye(6))], "positive definite"),
        (lambda *_: [(1, np.ones(6), np.eye(6))] * 2, "not later"),
        ("nowhere:make", "cannot be loaded"),
    ],
)
def test_a_broken_receiver_is_named(factory, words):
    with pytest.raises(ccns.InputError, match=f"receiver.*{words}"):
        ccns.run(SCENARIO, receiver=factory)


def test_no_attribute_or_file_leads_a_receiver_to_the_truth(tmp_path):
    def spy(source, a_priori):
        assert not list(tmp_path.glob("*.oem"))
        assert not vars(source)
        assert {name for name in dir(source) if not name.startswith("__")} == {
            *("frame_count", "first_tag_s", "read_frame", "read_windows", "time_tags", "gyro_rates")
        }
        assert a_priori.prior is None
        assert set(vars(a_priori.settings)) == {"receiver", "filter"}
        return []

    for _ in range(2):  # The second finds the first one's truth gone.
        ccns.run(SCENARIO, tmp_path, receiver=spy, overwrite=True)
        assert (tmp_path / "truth.oem").is_file()


def test_a_run_keeps_its_truth_and_errors_outside_its_recording(ours):
    result, folder = ours
    assert not list((folder / "recording").glob("*.oem"))
    errors = Table.read(folder / "errors.ecsv")
    live, stated = errors[errors["estimate"] == "realtime"], result.realtime
    truth = ccns.read_orbit(folder / "truth.oem").states(stated["time_s"])
    miss = np.column_stack([stated[f"{axis}_m"] for axis in "xyz"]) - truth[:, :3]
    np.testing.assert_allclose(live["along_m"], (rac_axes(truth)[:, 1] * miss).sum(axis=1), atol=0.01)


def test_any_orbit_file_is_scored_against_a_run(ours, tmp_path, ccns_command):
    result, folder = ours
    truth, times = World(SCENARIO).trajectory, np.arange(0, 21.0, 2)
    states = truth.states(times)
    states[:, :3] += 100 * rac_axes(states)[:, 2]
    late = Trajectory.through(truth.epoch + 5, times - 5, states)
    (tmp_path / "mine.oem").write_text(format_oem(late, times - 5, name="MINE"))
    command = ["study", "orbit", tmp_path / "mine.oem", "--truth", folder, "--out", tmp_path / "score"]
    ccns_command(*command)
    found = json.loads((tmp_path / "score" / "summary.json").read_text())
    expected = {"orbit_rms_m": 100, "cross_rms_m": 100, "radial_rms_m": 0, "coverage": 0.75}
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=0.01)

    both = score_orbit(folder, folder)
    assert both.summary["orbit_rms_m"] == pytest.approx(result.summary["orbit_rms_m"], abs=0.01)
    assert "Real-time error" in "".join(both.lines)
    with pytest.raises(ccns.InputError, match=r"no truth\.oem"):
        score_orbit(folder, folder / "recording")


def test_a_result_shows_itself_and_travels(ours):
    result = pickle.loads(pickle.dumps(ours[0]))
    assert len(repr(result)) < 300
    assert set(result.tables) == {"measurements", "fixes", "realtime", "errors"}
    assert result.plots["orbit"].axes[0].get_ylabel() == "Radial, m"
    page = (ours[1] / "report.html").read_text()
    assert page[page.index("<h1>") : page.index("\n</body>")] in result._repr_html_()
