import json

import pytest

from ccns.scenario import load_scenario
from ccns.scenario.toml_text import sections_of
from ccns.studies.sweep import plan
from ccns.support.resuming import DIGESTS, Layout
from ccns_core.errors import InputError


def begin(layout, folder, job):
    with layout.claim(folder, job, [], [], overwrite=False) as start:
        start()


def test_settings_that_a_manifest_lacks_count_as_their_defaults(tmp_path):
    layout = Layout("job.json", "job", 1)
    job = {"sensors": (0, 3), "scenario": load_scenario("default", {"beacon.power_w": 120})}
    begin(layout, tmp_path, job)
    stored = json.loads((tmp_path / "job.json").read_text())
    del stored["scenario"]["clock"], stored["scenario"]["sensor"]["aperture_m"]
    (tmp_path / "job.json").write_text(json.dumps(stored))

    assert layout.resumes(tmp_path, job)
    other = load_scenario("default", {"beacon.power_w": 120, "sensor.aperture_m": 0.1})
    with pytest.raises(InputError, match=r"sensor\.aperture_m is 0\.2 there and 0\.1 here"):
        layout.resumes(tmp_path, job | {"scenario": other})


def test_every_setting_that_names_a_file_is_known_by_its_name():
    for title, section in sections_of(load_scenario()):
        for key, field in type(section).model_fields.items():
            is_located = "_locate" in repr((field.annotation, field.metadata))
            assert is_located == key.endswith(("_file", "_files")), f"{title}.{key}"


@pytest.mark.parametrize(
    "option",
    ["--set=user.trajectory_file={}", "--set=receiver.calibration_file={}", "--vary=user.trajectory_file={}"],
)
def test_a_sweep_notices_an_input_file_with_other_content(tmp_path, ccns_command, option, monkeypatch):
    monkeypatch.setattr(plan, "parallel_map", lambda _, cases, *a, **k: [(c, {"snr": 1}) for c in cases])
    file = tmp_path / "input"
    command = ["sweep", "--out", tmp_path / "out", option.format(file)]
    file.write_text("first")
    assert "1 run" in ccns_command(*command)[1]
    file.write_text("first")
    assert "1 kept" in ccns_command(*command)[1]
    file.write_text("other")
    status, _, error = ccns_command(*command)
    assert status == 2 and option.split("=")[1] in error and "this file has changed" in error


def test_a_job_with_no_record_of_its_inputs_resumes_and_gains_one(tmp_path, caplog):
    begin(Layout("job.json", "job", 1), tmp_path, {})
    layout = Layout("job.json", "job", 2)
    begin(layout, tmp_path, {DIGESTS: {"a.b_file": "first"}})
    assert "no record of the content of a.b_file" in caplog.text
    with pytest.raises(InputError, match=r"a\.b_file: this file has changed"):
        layout.resumes(tmp_path, {DIGESTS: {"a.b_file": "other"}})
