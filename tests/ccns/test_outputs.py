"""No command loses a file of the user's, or stores where the user keeps things."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from ccns.scenario import format_scenario, load_scenario
from ccns.support.outputs import RECORD_NAME
from ccns.support.parallel import parallel_map

RELEASED = Path(__file__).parents[1] / "released"
SMALL = ["--set=sensor.width_px=96", "--set=sensor.height_px=64", "--set=array.ring_counts=[1]"]
SMALL += ["--set=array.ring_tilts_deg=[0]"]
NAMES = """
summary.json report.html scenario.toml orbit.oem beacons.oem measurements.tdm measurements.ecsv fixes.ecsv
realtime.ecsv calibration.json unfinished.json unfinished.state recording/recording.json recording/rig.json
recording/briefing.json recording/frame-00-000000000.npz recording/windows-000000000-000000049.npz
manifest.json preview.png sequence.json rig.json briefing.json frames/s00_f000000.fits truth/s00_f000000.ecsv
truth/images.ecsv truth/coco.json truth/rig.json sweep.json sweep.csv cases/case_000000.json plots/snr.png
paper.csv figures/figure05.png accuracy.csv s_curve.csv detection.csv flux_e.png score.csv score.png
errors.csv images.csv axes.csv slew.csv stars.csv axes.png a.csv a.png a.json a.toml a.wcs a.yml a.maps.fits
""".split()  # noqa: SIM905
IMAGE = "set/frames/s00_f000000.fits"
COMMANDS = [
    "run mine.toml --record --out .",
    "navigate set --out .",
    "navigate table.ecsv --out .",
    "render mine.toml --out .",
    "render --manifest set --out .",
    "sweep mine.toml --level link --vary beacon.power_w=1,2 --out .",
    "paper --out .",
    "link mine.toml --plot a.png",
    "init a.toml --from mine.toml",
    f"init a.toml --like {IMAGE}",
    f"centroid {IMAGE} --out a.csv --overlay a.png",
    f"solve {IMAGE} --out a.csv --wcs a.wcs --plot a.png",
    "study centroid mine.toml --out .",
    "study score set/truth/s00_f000000.ecsv --truth set --out .",
    "study attitude set/truth/images.ecsv --truth set --out .",
    "study orbit table.ecsv --truth set --out .",
    f"calibrate stars {IMAGE} --out a.json --opencv a.yml",
    f"calibrate chessboard {IMAGE} --out a.json --opencv a.yml",
    f"calibrate detector --bias {IMAGE} --out a.json",
]
QUICK = [
    ["run", "--record", "--duration=1", *SMALL],
    ["render", "--masks", "--noise-free", *SMALL],
    ["sweep", "--level=link", "--vary=beacon.power_w=1,2", "--plot=snr", "--workers=1"],
]


def contents(folder=Path()):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def plant(*names):
    for path in map(Path, names):
        path.parent.mkdir(exist_ok=True)
        path.write_text('{"mine": true}')


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    """The current folder. Cases of a sweep run in this process, which is quicker."""
    (folder := tmp_path / "private" / "project").mkdir(parents=True)
    monkeypatch.chdir(folder)
    monkeypatch.setattr(
        "ccns.studies.sweep.plan.parallel_map", lambda f, cases, *_, **__: parallel_map(f, cases, 1)
    )
    return folder


@pytest.mark.parametrize("command", COMMANDS)
def test_no_command_replaces_a_foreign_file(command, ccns_command):
    shutil.copytree(RELEASED / "v0.1.0/sequence", "set")
    shutil.copy(RELEASED / "v0.1.0/run/measurements.ecsv", "table.ecsv")
    Path("mine.toml").write_text(format_scenario(load_scenario()))
    plant(*NAMES)
    before = contents()
    status, _, error = ccns_command(*command.split(), "--overwrite")
    assert status == 2 and "is not as an earlier ccns job left it" in error
    assert contents() == before


def test_each_job_replaces_the_last_and_guards_every_file_that_it_writes(ccns_command):
    plant("plots/mine.png", "recording/notes.txt", "frames/s00_f000000.solved.fits", "my-calibration.json")
    mine = contents()
    for command in QUICK:
        assert ccns_command(*command, "--out=.", "--overwrite")[0] == (command[0] == "run")
        written = json.loads(Path(RECORD_NAME).read_text())["files"]
        assert contents().keys() == {RECORD_NAME, *written, *mine} and contents().items() >= mine.items()
        for name in [name for name in written if "frame-" not in name]:
            ours = Path(name).read_bytes()
            plant(name)
            assert f"{name}: is not as" in ccns_command(*command, "--out=.", "--overwrite")[2]
            Path(name).write_bytes(ours)
    assert {name.split("/")[0] for name in written} == {
        "cases",
        "designs.csv",
        "plots",
        "report.html",
        "summary.json",
        "sweep.csv",
        "sweep.json",
    }


@pytest.mark.parametrize(
    ("source", "command"),
    [
        ("run", "run --trajectory orbit.oem"),
        ("run", "run scenario.toml"),
        ("run", "run --set=receiver.self_calibrate=true --calibration calibration.json"),
        ("run", "navigate measurements.ecsv"),
        ("sequence", "render --set=sensor.rig_file=rig.json"),
        ("sequence", "render --pointing truth/images.ecsv"),
        ("sequence", "render --manifest ."),
    ],
)
def test_an_earlier_result_is_not_replaced_while_it_is_an_input(source, command, ccns_command):
    shutil.copytree(RELEASED / "v0.1.0" / source, ".", dirs_exist_ok=True)
    shutil.copy(RELEASED / "v0.1.0/stars.json", "calibration.json")
    if "scenario" not in command:
        Path("scenario.toml").unlink(missing_ok=True)
    before = contents()
    status, _, error = ccns_command(*command.split(), "--out=.", "--overwrite")
    assert status == 2 and "is an input" in error
    assert contents() == before


@pytest.mark.parametrize(
    "source", ["v0.1.0/run", "v0.1.0-2/run", "v0.1.0-2/sequence", "v0.1.0-2/sweep-unfinished"]
)
def test_a_folder_of_an_earlier_release_is_overwritten_bar_the_users_files(source, ccns_command):
    shutil.copytree(RELEASED / source, ".", dirs_exist_ok=True)
    Path("scenario.toml").write_text(format_scenario(load_scenario("flight")))
    plant("orbit.oem", "rig.json", "frames/s00_f000001.fits", "plots/mine.png", "recording/notes.txt")
    mine = {name: content for name, content in contents().items() if b'"mine"' in content or "toml" in name}
    assert (
        ccns_command("render", "--pointing=random", "--format=png", *SMALL, "--out=.", "--overwrite")[0] == 0
    )
    assert contents().keys() == {RECORD_NAME, *json.loads(Path(RECORD_NAME).read_text())["files"], *mine}
    assert len(contents()) == len(mine) + 8 and contents().items() >= mine.items()


def test_stored_files_hold_no_full_path_and_find_their_inputs_after_a_move(
    project, ccns_command, monkeypatch
):
    fits.writeto("psf.fits", np.outer([1.0, 4, 1], [1, 4, 1]))
    psf = ["--set=optics.psf=file", "--set=optics.psf_file=psf.fits"]
    for command in QUICK:
        ccns_command(*command, *psf, "--out", command[0])
    assert {"run/report.html", "render/briefing.json", "sweep/sweep.json"} <= contents().keys()
    assert not [name for name, content in contents().items() if b"private" in content]
    monkeypatch.chdir(project.parent)
    moved = project.rename(project.with_name("moved"))
    assert load_scenario(moved / "run/scenario.toml").optics.psf_file == str(moved / "psf.fits")
    assert ccns_command("render", "--manifest=moved/render", "--out=again")[0] == 0
    assert (
        "2 kept"
        in ccns_command(*QUICK[2], psf[0], "--set=optics.psf_file=moved/psf.fits", "--out=moved/sweep")[1]
    )


@pytest.mark.parametrize(
    ("file", "folder", "stored"),
    [
        ("a.csv", "out/run", "../../a.csv"),
        ("a.csv", "../out", "../project/a.csv"),
        ("a.csv", "/scratch/out", "$PWD/a.csv"),
        ("../../home/a.csv", "/scratch/out", "~/a.csv"),
        ("/data/a.csv", "out", "/data/a.csv"),
    ],
)
def test_a_name_is_stored_from_the_nearest_place(file, folder, stored, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    scenario = load_scenario("default", {"sky.catalog_file": file})
    assert f'catalog_file = "{stored}"' in format_scenario(scenario, folder)
    if not folder.startswith("/"):
        Path(folder).mkdir(parents=True)
        Path(folder, "a.toml").write_text(format_scenario(scenario, folder))
        assert load_scenario(Path(folder, "a.toml")) == scenario
    assert load_scenario("default", {"sky.catalog_file": stored}) == scenario or stored.startswith("..")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_in_latin_1_stop_no_command(ccns_command, monkeypatch):
    name = os.fsdecode(b"caf\xe9")
    Path(name).mkdir()
    monkeypatch.chdir(name)
    fits.writeto(f"{name}.fits", np.outer([1.0, 4, 1], [1, 4, 1]))
    psf = ["--set=optics.psf=file", f"--set=optics.psf_file={name}.fits"]
    for command in QUICK:
        assert ccns_command(*command, *psf, f"--out={command[0]}")[0] == (command[0] == "run")
    assert r"caf\\xe9.fits" in Path("run/scenario.toml").read_text()
    shutil.copy("render/frames/s00_f000000.fits", image := f"{name}-0.fits")
    for table in ("a.csv", "a.ecsv"):
        assert (
            ccns_command("centroid", image, "render/frames", "--out", table, f"--overlay={table}.png")[0] == 0
        )
        assert r"caf\xe9-0.fits" in Path(table).read_text()


CTRL_C = """
import signal, time
from ccns import cli
from ccns.support.parallel import parallel_map

def kernel(_=None):
    raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

class Finalised:
    def __del__(self):
        raise KeyboardInterrupt

signal.signal(signal.SIGINT, signal.default_int_handler)
cli.app.command("stop")(lambda: {})
cli.main()
"""


@pytest.mark.parametrize(
    "work", ["kernel()", "list(parallel_map(kernel, [1], 1))", "(bool(Finalised()), time.sleep(20))"]
)
def test_ctrl_c_ends_quietly_wherever_it_lands(work):
    done = subprocess.run([sys.executable, "-c", CTRL_C.format(work), "stop"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (128 + signal.SIGINT, "")
