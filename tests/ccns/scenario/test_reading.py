from pathlib import Path

import pytest

from ccns import format_scenario, load_scenario
from ccns.scenario import parse_setting
from ccns_core.errors import InputError


def load_text(tmp_path, text, encoding="utf-8"):
    (tmp_path / "case.toml").write_bytes(text.encode(encoding))
    return load_scenario(tmp_path / "case.toml")


@pytest.mark.parametrize("name", ["default", "flight"])
def test_a_written_scenario_loads_unchanged(tmp_path, name):
    scenario = load_scenario(name, {"run.name": 'a "b"\n[c] \\ é <i>', "beacon.power_w": 0.1 + 0.2})
    assert load_text(tmp_path, format_scenario(scenario)) == scenario


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[beacon]\npowr_w = 3", "case.toml: beacon.powr_w: no such setting; did you mean beacon.power_w?"),
        ("[run]\npower_w = 3", "did you mean beacon.power_w?"),
        ("[becon]\npower_w = 3", "becon: no such section; did you mean beacon?"),
        ("[beacon]\npower_w = -3", "beacon.power_w: should be greater than or equal to 0, not -3"),
        ("[beacon]\npower_w = nan", "beacon.power_w: should be a finite number"),
        ("[beacon]\npower_w = 1,5", "line 2"),
        ("[user]\nattitude = 'nadir'", "should be 'zenith' or 'inertial'"),
        ("[user]\neccentricity = 0.5", "perigee"),
        ("[constellation]\nplanes = 5", "satellites = 54 cannot fill planes = 5"),
        ("[constellation]\nsatellites = 600", "less than or equal to 255"),
        ("[run]\nduration_s = 1e9", "run.duration_s"),
        ("[run]\nepoch_utc = 'soon'", "run.epoch_utc"),
        ("[receiver]\ncentroider = 'os:system'", "receiver.centroider"),
        ("version = 4", "this release reads versions 1 and 3"),
        ("", "holds no settings"),
        ("beacon = 3", "is a section"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(InputError) as error:
        load_text(tmp_path, text)
    assert message in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_people_save_them(tmp_path, encoding):
    text = "\r\n[Run]\r\nNAME = 'é'\r\nepoch_utc = 2023-01-02T03:04:05Z\r\n"
    text += "\r\n[User]\r\nAttitude = 'Inertial'\r\n"
    scenario = load_text(tmp_path, text, encoding)
    assert (scenario.run.name, scenario.user.attitude) == ("é", "inertial")
    assert scenario.run.epoch_utc.startswith("2023-01-02T03:04:05")


def test_a_file_name_is_relative_to_its_scenario(tmp_path):
    scenario = load_text(tmp_path, "[user]\ntrajectory_file = 'orbit.sp3'")
    assert scenario.user.trajectory_file == str(tmp_path.resolve() / "orbit.sp3")


def test_settings_from_the_command_line():
    texts = ["run.name=2024", "truth.drag=False", "user.attitude=inertial", "array.ring_counts = [1, 4, 4]"]
    scenario = load_scenario("default", dict(map(parse_setting, texts)))
    assert (scenario.run.name, scenario.truth.drag, scenario.user.attitude) == ("2024", False, "inertial")
    assert scenario.array.ring_counts == [1, 4, 4]
    with pytest.raises(InputError, match=r"did you mean run\.seed"):
        load_scenario("default", {"seed": 3})


DATA_SHEET = "[sensor]\nwidth_px = 1440\npixel_um = 3.45\nfocal_length_mm = 25\nf_number = 1.4\n"


def test_a_data_sheet_stands_in_for_the_field_and_the_aperture(tmp_path):
    path = tmp_path / "camera.toml"
    path.write_text(DATA_SHEET)
    sensor = load_scenario(path).sensor
    assert (sensor.fov_deg, sensor.aperture_m) == pytest.approx((11.3486, 0.017857), rel=1e-4)
    longer = load_scenario(path, {"sensor.focal_length_mm": 50}).sensor
    assert (longer.fov_deg, longer.aperture_m) == pytest.approx((5.6882, 0.035714), rel=1e-4)
    direct = load_scenario(path, {"sensor.fov_deg": 20, "sensor.aperture_m": 0.03}).sensor
    assert (direct.fov_deg, direct.aperture_m) == (20, 0.03)
    path.write_text(format_scenario(load_scenario(path)).replace("_mm = 25.0", "_mm = 50.0"))
    assert load_scenario(path).sensor == longer


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DATA_SHEET + "fov_deg = 30", "fov_deg = 30 conflicts with pixel_um and focal_length_mm"),
        (DATA_SHEET + "aperture_m = 0.2", "aperture_m = 0.2 conflicts with .* f_number"),
        (DATA_SHEET.replace("25", "0.5"), "needs projection"),
        (DATA_SHEET.replace("25", "900000"), "give fov_deg"),
        ("[sensor]\nf_number = 2", "f_number has no effect alone"),
        ('[sensor]\nprojection = "fisheye"\n[optics]\ndistortion = [0.1, 0, 0, 0, 0]', "four terms"),
    ],
)
def test_a_conflicting_data_sheet_is_refused(tmp_path, text, message):
    (tmp_path / "camera.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_scenario(tmp_path / "camera.toml")


def test_changes_complete_a_file_and_keep_their_own_folder(tmp_path):
    path = tmp_path / "half.toml"
    path.write_text('[sensor]\nexposure_s = 0.2\npixel_um = 5\nrig_file = "rig.json"\n[optics]\npsf = "file"')
    changes = {"sensor.frame_rate_hz": 5, "sensor.focal_length_mm": 50, "optics.psf_file": "psf.fits"}
    scenario = load_scenario(path, changes)
    assert scenario.sensor.rig_file == str(tmp_path / "rig.json")
    assert scenario.optics.psf_file == str(Path("psf.fits").resolve())
    with pytest.raises(InputError, match=r"half\.toml, as changed: optics"):
        load_scenario(path, {"sensor.frame_rate_hz": 5})


@pytest.mark.parametrize(("words", "encoding"), [("für 30° Neigung", "cp1252"), ("表示", "shift_jis")])
def test_a_legacy_code_page_does_no_harm_in_comments(tmp_path, words, encoding):
    path = tmp_path / "old.toml"
    path.write_bytes(f"# {words}\n[beacon]\npower_w = 120  # {words}\n".encode(encoding))
    assert load_scenario(path).beacon.power_w == 120


def test_a_name_in_windows_code_page_is_read(tmp_path):
    assert load_text(tmp_path, "[run]\nname = 'für 30° Neigung'", "cp1252").run.name == "für 30° Neigung"


@pytest.mark.fuzz
def test_any_scenario(fuzz):
    whole = format_scenario(load_scenario("flight"))
    bare = "".join(line for line in whole.splitlines(keepends=True) if not line.startswith("#"))
    samples = {"whole.toml": whole.encode(), "bare.toml": bare.encode(), "sheet.toml": DATA_SHEET.encode()}
    fuzz(lambda path: format_scenario(load_scenario(path)), samples)
