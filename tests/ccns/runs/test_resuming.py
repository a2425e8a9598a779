"""Stopped runs go on to the same result. benchmarks/resuming.py kills real processes, at random moments."""

import json
import shutil

import pytest

import ccns
from benchmarks.resuming import contents
from ccns.runs import checkpoints
from ccns.support.outputs import claim_folder
from ccns_core.errors import InputError

SMALL = {"run.duration_s": 44, "sensor.width_px": 256, "sensor.height_px": 256, "sky.limiting_mag": 7}
SCENARIO = ccns.load_scenario("default", SMALL)


class Watcher:
    """A progress callback that asks for a checkpoint at one step, and stops the work two steps later."""

    def __init__(self, stop_after=None):
        self.stop_after, self.fractions = stop_after, []

    def __call__(self, stage, done):
        if stage in ("Reading frames", "Filtering"):
            self.fractions.append(done)
            if self.stop_after is not None and len(self.fractions) > self.stop_after + 2:
                raise KeyboardInterrupt


def stop(work, steps):
    watcher = Watcher(steps)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            checkpoints.Checkpoints, "is_due", property(lambda _: len(watcher.fractions) == steps + 1)
        )
        with pytest.raises(KeyboardInterrupt):
            work(watcher)


@pytest.fixture(scope="module", autouse=True)
def no_report():
    """Drawing it would take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ccns.support.page.Page.write", lambda *_: None)
        yield


@pytest.fixture(scope="module")
def whole(tmp_path_factory, no_report):
    folder = tmp_path_factory.mktemp("whole")
    assert ccns.run(SCENARIO, folder, record=True).summary["first_fix_s"] < 30
    return folder


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    for steps in (9, 30):  # Before any beacon is known; and in orbit, with one windows file yet to write.
        stop(lambda progress: ccns.run(SCENARIO, folder, record=True, workers=2, progress=progress), steps)
    return folder


def test_a_stopped_run_goes_on_in_a_moved_folder_to_the_same_files(whole, stopped, tmp_path):
    moved, watcher = shutil.copytree(stopped, tmp_path / "moved"), Watcher()
    ccns.run(SCENARIO, moved, record=True, workers=1, overwrite=True, progress=watcher)
    assert watcher.fractions[0] == 39 / 44
    assert contents(moved) == contents(whole)


@pytest.mark.parametrize("data", ["recording", "measurements.ecsv", "measurements.tdm"])
def test_navigate_goes_on_unless_its_data_have_changed(whole, tmp_path, data):
    data, watcher = shutil.copytree(whole, tmp_path / "data") / data, Watcher()
    if data.is_dir():
        min(data.glob("frame-*")).write_bytes(b"damaged")
    expected = ccns.navigate(data, tmp_path / "whole")
    assert ["unreadable" in text for text in expected.summary["warnings"]].count(True) == data.is_dir()
    stop(lambda progress: ccns.navigate(data, tmp_path / "out", progress=progress), 33)
    shutil.copytree(tmp_path / "out", tmp_path / "late")
    ccns.navigate(data, tmp_path / "out", progress=watcher)
    assert watcher.fractions[0] == 33 / len(expected.realtime)
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")
    beside = {"recording": data / "rig.json", "measurements.tdm": data.with_name("beacons.oem")}
    with beside.get(data.name, data).open("a") as file:
        file.write("\n")
    with pytest.raises(InputError, match="has changed or gone"):
        ccns.navigate(data, tmp_path / "late")


def test_other_settings_and_other_software_are_refused(stopped, tmp_path):
    folder = shutil.copytree(stopped, tmp_path / "out")
    with pytest.raises(InputError, match=r"run\.seed is 0 there and 1 here"):
        ccns.run(ccns.load_scenario("default", SMALL | {"run.seed": 1}), folder, record=True)
    job = json.loads((folder / "unfinished.json").read_text())
    for key in ("ccns", "ccns_source", "numpy"):
        (folder / "unfinished.json").write_text(json.dumps(job | {key: "0.0"}))
        with pytest.raises(InputError, match=f"{key} is '0.0' there.*--overwrite"):
            ccns.run(SCENARIO, folder, record=True)
    assert (folder / "unfinished.state").exists()


def test_a_checkpoint_from_someone_else_is_not_used(stopped, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "another user"))
    folder, watcher = shutil.copytree(stopped, tmp_path / "out"), Watcher(stop_after=-2)
    with pytest.raises(KeyboardInterrupt):
        ccns.run(SCENARIO, folder, record=True, progress=watcher)
    assert watcher.fractions == [0]
    assert "the work starts again" in caplog.text


def test_a_second_command_is_kept_out_of_a_folder(whole, tmp_path, ccns_command):
    with claim_folder(tmp_path, [], [], False):
        data = [whole, whole / "measurements.ecsv", whole / "measurements.tdm"]
        for command in (["run"], *(["navigate", path] for path in data)):
            status, _, err = ccns_command(*command, "--out", tmp_path, "--overwrite")
            assert (status, "another ccns command is writing" in err) == (2, True)


def test_a_refused_run_leaves_nothing_in_the_way(tmp_path, ccns_command):
    assert ccns_command("run", "--trajectory", "none.sp3", "--record", "--out", tmp_path / "out")[0] == 2
    assert not (tmp_path / "out").exists()
