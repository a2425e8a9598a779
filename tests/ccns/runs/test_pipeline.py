"""The whole chain, on short arcs. The long ones are in benchmarks/accuracy.py."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import ccns
from ccns.runs.measurement_table import read_measurements
from ccns.world import World
from ccns_core.errors import InputError
from ccns_imaging.sky import ARCSEC
from ccns_nav import read_tdm, read_trajectory
from ccns_nav.constants import SPEED_OF_LIGHT
from ccns_nav.geometry import length, unit

NAME = '<script>alert("x")</script>\n=1+1'
SMALL = {"sensor.width_px": 256, "sensor.height_px": 256, "sky.limiting_mag": 7}
TIMES = np.arange(0.0, 70.0, 10.0)


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    scenario = ccns.load_scenario("default", {"run.duration_s": 70, "run.name": NAME})
    return ccns.run(scenario, folder), folder


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """Small frames with few stars are quick to record and to search again."""
    folder = tmp_path_factory.mktemp("small")
    return ccns.run(
        ccns.load_scenario("default", SMALL | {"run.duration_s": 70}), folder, record=True
    ), folder


def test_the_default_scenario_is_navigated_from_pixels(flown):
    summary = flown[0].summary
    assert summary["false_ids"] == 0
    assert summary["first_fix_s"] <= 30
    assert summary["fix_availability"] >= 0.95
    assert summary["fix_rms_m"] < 48
    assert 2 < summary["fix_nees"] < 4.5
    assert 1.7 < summary["measurement_nees"] < 2.4
    assert summary["orbit_rms_m"] < 20
    assert summary["clock_error_ms"] < 0.2
    assert summary["realtime_rms_m"] < 30
    assert summary["protection_violations"] == 0
    assert summary["warnings"] == []


def test_the_files_hold_the_results(flown):
    result, folder = flown
    assert result.summary.items() <= json.loads((folder / "summary.json").read_text()).items()
    assert (
        np.abs(read_trajectory(folder / "orbit.oem").states(TIMES) - result.orbit.states(TIMES)).max() < 2e-3
    )
    assert ccns.load_scenario(folder / "scenario.toml").run.name == NAME
    fixes = Table.read(folder / "fixes.ecsv")
    assert (fixes["x_m"].unit, fixes["cov_xy_m2"].unit) == ("m", "m2")
    assert np.array_equal(np.isnan(np.ma.filled(fixes["x_m"], np.nan)), fixes["flags"] & 15 > 0)
    assert Table.read(folder / "measurements.ecsv")["sigma_arcsec"].unit == "arcsec"
    realtime = Table.read(folder / "realtime.ecsv")
    assert (len(realtime), realtime["vx_m_s"].unit, realtime["cov_xvx_m2_s"].unit) == (70, "m/s", "m2/s")
    assert not list(folder.rglob("*.partial"))


def test_the_report_stands_alone_and_keeps_text_as_text(flown):
    page = (flown[1] / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(\w+):', page) == ["data"] * 10


def test_a_recording_alone_gives_the_same_orbit(small, tmp_path, ccns_command):
    result, folder = small
    copy = shutil.copytree(folder / "recording", tmp_path / "elsewhere")
    told = (copy / "briefing.json").read_text()
    assert not any(word in told for word in ("seed", "semi_major", "offset_s"))
    status, out, _ = ccns_command("navigate", copy, "--out", tmp_path / "out", "--workers", 1, "--json")
    assert status == 0
    assert json.loads(out)["orbit_rms_m"] is None
    states = [re.findall(r"^2022.*", (f / "orbit.oem").read_text(), re.M) for f in (folder, tmp_path / "out")]
    assert len(states[0]) == 8
    assert states[0] == states[1]
    assert json.loads(out)["first_fix_s"] == result.summary["first_fix_s"]


def test_no_real_time_row_depends_on_later_frames(small, tmp_path):
    def rows(folder):
        return [line for line in (folder / "realtime.ecsv").read_text().splitlines() if line[0] != "#"]

    cut = shutil.copytree(small[1] / "recording", tmp_path / "cut")
    index = json.loads((cut / "recording.json").read_text())
    (cut / "recording.json").write_text(json.dumps(index | {"frame_count": 2020}))
    max(cut.glob("windows-*")).unlink()
    ccns.navigate(cut, tmp_path / "from-cut")
    ccns.run(ccns.load_scenario("default", SMALL | {"run.duration_s": 40}), tmp_path / "shorter")
    assert rows(tmp_path / "from-cut") == rows(tmp_path / "shorter") == rows(small[1])[:41]


def test_without_stars_and_with_another_centroider(small):
    result = ccns.navigate(small[1], settings={"receiver.fix_method": "weighted"}, centroider="windowed")
    assert result.summary["fix_availability"] >= 0.95
    assert "attitude_qw" not in result.measurements.colnames
    apart = np.abs(result.orbit.states(TIMES) - small[0].orbit.states(TIMES))[:, :3].max()
    assert 0.01 < apart < 1.5 * small[0].summary["fix_rms_m"]


def test_the_tdm_holds_the_direction_to_where_the_light_left(flown):
    world = World(ccns.load_scenario(flown[1] / "scenario.toml"))
    angles = read_tdm(flown[1] / "measurements.tdm")
    times = angles.time_s + (angles.epoch - world.epoch)
    ids = np.array([int(name.removeprefix("BEACON-")) for name in angles.target])
    user, beacons = (
        world.trajectory.states(times),
        world.constellation.states(times)[range(len(ids)), ids - 1],
    )
    lines = beacons[:, :3] - user[:, :3]
    lines -= beacons[:, 3:] * length(lines)[:, None] / SPEED_OF_LIGHT
    assert length((angles.direction - unit(lines)).mean(axis=0)) < 0.5 * ARCSEC  # aberration would give 4


def test_the_tdm_gives_the_orbit_again(flown, tmp_path):
    result, folder = flown
    foreign = tmp_path / "angles.txt"
    foreign.write_text(re.sub("COMMENT.*\n", "", (folder / "measurements.tdm").read_text()), "utf-16")
    given = {}
    for cause, cure in (
        ("--angles", {"angles": "geocentric"}),
        ("--sigma", {"sigma_arcsec": 2}),
        ("--beacons", {"beacons": folder / "beacons.oem"}),
    ):
        with pytest.raises(InputError, match=cause):
            ccns.navigate(foreign, **given)
        given |= cure
    own = ccns.navigate(folder / "measurements.tdm")
    for again in (own, ccns.navigate(foreign, **given)):
        states = again.orbit.states(TIMES[1:] + (result.orbit.epoch - again.orbit.epoch))
        assert (
            length((states - result.orbit.states(TIMES[1:]))[:, :3]).max() < 10
        )  # aberration would give 100


def test_the_measurement_table_gives_the_orbit_again(flown):
    again = ccns.navigate(flown[1] / "measurements.ecsv")
    assert np.abs(again.orbit.states(TIMES) - flown[0].orbit.states(TIMES))[:, :3].max() < 1.0


@pytest.mark.parametrize(
    "is_kept",
    [lambda t: t % 2 < 1, lambda t: (t < 35) | (t > 59), lambda t: t < 46],
    ids=["odd", "gap", "end"],
)
def test_seconds_deleted_from_a_table_count_as_outages(flown, tmp_path, is_kept):
    table = Table.read(flown[1] / "measurements.ecsv")
    table[is_kept(table["time_s"])].write(tmp_path / "half.ecsv")
    assert ccns.navigate(tmp_path / "half.ecsv").summary["fix_availability"] == pytest.approx(0.5, abs=0.03)


@pytest.fixture
def foreign_table(flown):
    """Right ascension and declination with dates, as another front end might give them."""
    from scipy.spatial.transform import Rotation

    ours = pd.read_csv(flown[1] / "measurements.ecsv", comment="#", sep=None, engine="python").dropna()
    attitude = Rotation.from_quat(ours[[f"attitude_q{k}" for k in "xyzw"]].to_numpy().copy())
    x, y, z = attitude.inv().apply(ours[["los_x", "los_y", "los_z"]].to_numpy().copy()).T
    table = ours.filter(regex="^beacon|^sigma_arcsec").assign(RA_deg=np.degrees(np.arctan2(y, x)))
    dates = pd.Timestamp("2022-02-21") + pd.to_timedelta(ours["time_s"].round(6), "s")
    return table.assign(Dec_deg=np.degrees(np.arcsin(z)), Time_UTC=dates)


def test_a_spreadsheet_from_another_front_end(flown, foreign_table, tmp_path):
    foreign_table.to_csv(tmp_path / "theirs.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    result = ccns.navigate(tmp_path / "theirs.csv", tmp_path / "out", epoch_utc="2022-02-21")
    assert np.abs(result.orbit.states(TIMES) - flown[0].orbit.states(TIMES))[:, :3].max() < 2.0


def test_rows_with_a_blank_cell_are_skipped_and_named(flown, foreign_table, tmp_path):
    spoilt = foreign_table.reset_index(drop=True).astype(object)
    blanks = {
        "beacon_id": "",
        "Time_UTC": "NaT",
        "RA_deg": "nan",
        "sigma_arcsec": "",
        "beacon_vz_m_s": "#N/A",
    }
    for row, (column, blank) in enumerate(blanks.items(), 100):
        spoilt.loc[row, column] = blank
    spoilt.to_csv(tmp_path / "blanks.csv", index=False)
    spoilt.drop(index=range(100, 105)).to_csv(tmp_path / "without.csv", index=False)
    skipped, without = (read_measurements(tmp_path / name) for name in ("blanks.csv", "without.csv"))
    assert np.array_equal(skipped[0].sightings.direction, without[0].sightings.direction)
    assert f"skipped 5 of {len(spoilt)} rows" in skipped[1][0]
    assert "line 102 (beacon_id), line 103 (time_utc), line 104 (ra_deg)" in skipped[1][0]
    assert without[1] == read_measurements(flown[1] / "measurements.ecsv")[1] == []
    assert skipped[1][0] in ccns.navigate(tmp_path / "blanks.csv").summary["warnings"]


@pytest.mark.fuzz
def test_any_measurement_table(flown, foreign_table, tmp_path, fuzz):
    ours = (flown[1] / "measurements.ecsv").read_bytes().splitlines(keepends=True)
    header = [line for line in ours if line.startswith(b"#")]
    samples = {"ours.ecsv": b"".join([*ours[: len(header) + 1], *ours[-12:]])}
    fuzz(read_measurements, samples | {"theirs.csv": foreign_table[-12:].to_csv(index=False).encode()})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="Dec_deg"), "dec_deg: this column is missing"),
        (lambda t: t.drop(columns="Time_UTC"), "needs a time_utc column"),
        (lambda t: t.assign(Time_UTC="noon"), "line 2: time_utc"),
        (lambda t: t.assign(RA_deg=np.nan), "holds no measurements; skipped .* line 2 .ra_deg"),
        (lambda t: t.assign(sigma_arcsec=0.0), "line 2: sigma_arcsec"),
        (lambda t: t.assign(**t.filter(regex="_[xyz]_m$") / 1e3), "line 2: beacon_x_m"),
        (lambda t: pd.concat([t, t[:1]]), "has a row at this time already"),
    ],
)
def test_a_faulty_table_is_refused_by_line_and_column(foreign_table, tmp_path, spoil, message):
    spoil(foreign_table).to_csv(tmp_path / "theirs.csv", index=False)
    with pytest.raises(InputError, match=f"theirs.csv: .*{message}"):
        ccns.navigate(tmp_path / "theirs.csv")


def test_flight_calibrates_itself_and_names_an_impostor(tmp_path):
    changes = {"run.duration_s": 70, "faults.impostor_id": 27, "faults.borrowed_id": 3}
    summary = ccns.run(ccns.load_scenario("flight", changes), tmp_path).summary
    assert summary["false_ids"] == 0
    assert summary["mounting_rms_arcsec"] < 0.3
    assert summary["clock_offset_s"] == pytest.approx(0.5, abs=2e-4)
    assert summary["fix_rms_m"] < 80
    assert summary["excluded_beacons"] == [3]
    assert "Beacon 3 was left out (borrowed ID)" in (tmp_path / "report.html").read_text()


def test_dark_beacons_give_a_result_that_says_so(tmp_path, ccns_command):
    small = ["array.ring_counts=[1]", "array.ring_tilts_deg=[0]", "beacon.power_w=0"]
    status, out, err = ccns_command(
        "run", "--out", tmp_path, "--duration", 8, "--json", *(f"--set={s}" for s in small)
    )
    assert status == 1
    assert "No orbit" in err
    assert "last only 8 s, and a beacon's first message takes up to 24 s" in err
    assert (json.loads(out)["fix_availability"], json.loads(out)["first_fix_s"]) == (0, None)
    assert not (tmp_path / "orbit.oem").exists()
    assert "No orbit" in (tmp_path / "report.html").read_text()
    strict = ["run", "--out", tmp_path, "--duration", 2, "--overwrite", "--strict"]
    assert ccns_command(*strict, *(f"--set={s}" for s in small))[0] == 1
    longer = ["run", "--out", tmp_path, "--duration", 31, "--overwrite"]
    assert "the beacons are out of view" in ccns_command(*longer, *(f"--set={s}" for s in small))[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            ["run", "fligth"],
            "not a built-in scenario (buildable, cmv4000, cubesat, default, flight, imx174, imx273)",
        ),
        (["run", "--set", "beacon.power=3"], "did you mean beacon.power_w?"),
        (["run", "--duration", "-1"], "run.duration_s"),
        (["run", "--centroider", "gausian"], "gaussian"),
        (["run", "--trajectory", "none.sp3"], "none.sp3"),
        (["run", "--duration", "5", "--set", "beacon.chip_s=0.03"], "must last two frames"),
        (["navigate", "nowhere"], "nowhere: no such file or folder"),
        (["navigate", "."], "holds neither a recording"),
    ],
)
def test_bad_input_exits_2_with_its_cause(tmp_path, ccns_command, arguments, message):
    status, out, err = ccns_command(*arguments, "--out", tmp_path / "out")
    assert (status, out) == (2, "")
    assert message in err


def test_nothing_is_overwritten_unasked(tmp_path, ccns_command):
    assert ccns_command("init", tmp_path / "mine.toml", "--from", "flight")[0] == 0
    for arguments in (["init", tmp_path / "mine.toml"], ["run", "--out", tmp_path]):
        status, _, err = ccns_command(*arguments)
        assert status == 2
        assert "--overwrite" in err
    assert ccns.load_scenario(tmp_path / "mine.toml") == ccns.load_scenario("flight")


def test_an_image_set_is_navigated_and_its_damaged_frames_are_skipped(tmp_path):
    one_wide_camera = {
        "array.ring_counts": [1],
        "array.ring_tilts_deg": [0.0],
        "sensor.fov_deg": 120,
        "sensor.width_px": 160,
        "sensor.height_px": 160,
        "sky.limiting_mag": 3,
        "sky.background_mag": 31,
        "beacon.power_w": 2000,
        "constellation.satellites": 180,
        "receiver.fix_method": "weighted",
    }
    scenario = ccns.load_scenario("default", one_wide_camera)
    ccns.ImageSet(scenario, frames=1400).write(tmp_path / "set", wcs=False, coco=False)
    shutil.rmtree(tmp_path / "set" / "truth")
    (tmp_path / "set" / "manifest.json").unlink()
    frames = sorted((tmp_path / "set" / "frames").iterdir())
    frames[300].unlink()
    frames[700].write_bytes(frames[700].read_bytes()[:9000])
    result = ccns.navigate(tmp_path / "set")
    assert [frames[k].name in w for k, w in zip((300, 700), result.summary["warnings"], strict=True)] == [
        True
    ] * 2
    assert result.summary["first_fix_s"] < 27
    truth = World(scenario).trajectory.states(np.array([14.0]))
    assert np.linalg.norm((result.orbit.states(np.array([14.0])) - truth)[0, :3]) < 500
