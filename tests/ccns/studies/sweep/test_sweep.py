import subprocess
import sys
import time

import pandas as pd
import pytest

from ccns.cli import main
from ccns.scenario import load_scenario
from ccns.studies.link.budget import link_budget
from ccns.studies.sweep import report
from ccns.studies.sweep.plan import plan_sweep
from ccns.studies.sweep.running import CaseOutcome
from ccns_core.errors import InputError

GRID = ["--level=link", "--vary=beacon.power_w=0,50,100", "--vary=constellation.planes=4,6"]
GRID += ["--vary=constellation.satellites=48,54", "--set=run.name=<script>$"]


def sweep(folder, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["sweep", "--out", str(folder), *arguments])
    return stop.value.code


def test_a_killed_sweep_resumes_and_a_failed_case_costs_no_other(tmp_path, capsys):
    arguments = [*GRID, "--seeds=20", "--seed=7", "--workers=1", "--plot=snr"]
    with subprocess.Popen([sys.executable, "-m", "ccns", "sweep", "--out", tmp_path, *arguments]) as process:
        while not (tmp_path / "cases/case_000002.json").exists():
            assert process.poll() is None
            time.sleep(0.002)
        process.kill()
    assert not (tmp_path / "sweep.csv").exists()
    (tmp_path / "cases/case_000001.json").write_text('{"format": "ccns-sw')
    kept = len(list(tmp_path.glob("cases/case_*"))) - 1

    assert sweep(tmp_path, *arguments) == 1
    printed = capsys.readouterr()
    assert f"{180 - kept} run, {kept} kept, 60 failed" in printed.out
    assert "constellation.planes=4, constellation.satellites=54, seed 7) failed" in printed.err
    table = pd.read_csv(tmp_path / "sweep.csv")
    impossible = (table["constellation.planes"] == 4) & (table["constellation.satellites"] == 54)
    assert table["case"].tolist() == list(range(240)) and set(table["seed"]) == set(range(7, 27))
    assert ((table["status"] == "failed") == impossible).all()
    assert table["error"][impossible].str.contains("cannot fill planes").all()
    for power, rows in table[~impossible].groupby("beacon.power_w"):
        budget = link_budget(load_scenario("default", {"beacon.power_w": power}))
        assert rows["snr"].tolist() == pytest.approx([budget["snr"]] * 60, rel=1e-12)
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page and "cannot fill planes" in page and "data:image/png" in page
    assert (tmp_path / "plots/snr.png").exists() and not list(tmp_path.rglob("*.partial"))

    assert sweep(tmp_path, *arguments, "--set=sensor.aperture_m=0.1") == 2
    assert "sensor.aperture_m is 0.2 there and 0.1 here" in capsys.readouterr().err


def test_means_skip_missing_results_and_a_users_text_stays_text(tmp_path):
    plan = plan_sweep(load_scenario(), {"run.name": "=1+1,$\\oops{$"}, 2, "frames")
    results = [{"fix_rms_m": value, "other": 1} for value in (10.0, 20.0, None, 7.0)]
    outcomes = [CaseOutcome(*pair) for pair in zip(plan.cases(), results, strict=True)]
    shown = report.shown_results(outcomes, [])
    assert report.mean_table(plan, outcomes, shown) == (
        ["run.name", "fix_rms_m"],
        [["=1+1", 15], ["$\\oops{$", 7]],
    )
    report.write_results(plan, outcomes, shown, tmp_path)
    assert pd.read_csv(tmp_path / "sweep.csv")["run.name"][0] == "'=1+1"
    assert [path.name for path in tmp_path.glob("plots/*")] == ["fix_rms_m.png"]
    with pytest.raises(InputError, match="which are fix_rms_m, other"):
        report.shown_results(outcomes, ["fix_rms"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary=beacon.power=1,2"], "did you mean beacon.power_w"),
        (["--vary=beacon.power_w=-1,2"], "greater than or equal to 0"),
        (["--vary=beacon.power_w=1:2"], "say how many"),
        (["--vary=beacon.power_w"], "expected section.key=values"),
        (["--vary=run.seed=1,2"], "use --seeds"),
        (["--vary=beacon.power_w=1:2:1000", "--seeds=1000"], "the limit is 100,000"),
    ],
)
def test_mistakes_are_refused_before_any_work(tmp_path, capsys, arguments, message):
    assert sweep(tmp_path / "out", *arguments) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
