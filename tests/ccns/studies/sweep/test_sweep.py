import shlex
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import ccns
from ccns.cli import main
from ccns.scenario import load_scenario, parse_setting
from ccns.studies.link.budget import link_budget
from ccns.studies.sweep import plan, report
from ccns.studies.sweep.trade import Trade
from ccns_core.errors import InputError

GRID = ["--level=link", "--vary=beacon.power_w=0,50,100", "--vary=sensor.frame_rate_hz=50,25"]
GRID += ["--vary=sensor.exposure_s=0.02,0.04", "--set=run.name=<script>$"]
PAPER = ["--level=measurements", "--duration=20", "--set=measurement.reading=as_stated"]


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
    assert "sensor.frame_rate_hz=50, sensor.exposure_s=0.04, seed 7) failed" in printed.err
    table = pd.read_csv(tmp_path / "sweep.csv")
    impossible = (table["sensor.frame_rate_hz"] == 50) & (table["sensor.exposure_s"] == 0.04)
    assert table["case"].tolist() == list(range(240)) and set(table["seed"]) == set(range(7, 27))
    assert ((table["status"] == "failed") == impossible).all()
    assert table["error"][impossible].str.contains("exposure_s = 0.04").all()
    for power, rows in table[table["sensor.exposure_s"] == 0.02].groupby("beacon.power_w"):
        budget = link_budget(load_scenario("default", {"beacon.power_w": power}))
        assert rows["snr"].tolist() == pytest.approx([budget["snr"]] * 40, rel=1e-12)
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page and "exposure_s = 0.04" in page and "data:image/png" in page
    assert (tmp_path / "plots/snr.png").exists() and not list(tmp_path.rglob("*.partial"))

    assert sweep(tmp_path, *arguments, "--set=sensor.aperture_m=0.1") == 2
    assert "sensor.aperture_m is 0.2 there and 0.1 here" in capsys.readouterr().err


def test_means_skip_missing_results_and_a_users_text_stays_text(tmp_path):
    named = plan.Sweep(load_scenario(), {"run.name": "=1+1,$\\oops{$"}, {}, 2, "frames")
    trade, cases = Trade(named, [], 0.95, []), named.cases()
    for case, value in zip(cases, (10.0, 20.0, None, 7.0), strict=True):
        case.results = {"fix_rms_m": value, "other": 1}
    report.sweep_report(trade, cases, [], tmp_path).save(tmp_path)
    assert pd.read_csv(tmp_path / "designs.csv")["fix_rms_m"].tolist() == [15, 7]
    assert pd.read_csv(tmp_path / "sweep.csv")["run.name"][0] == "'=1+1"
    assert [path.name for path in tmp_path.glob("plots/*")] == ["fix_rms_m.png"]
    with pytest.raises(InputError, match="which are fix_rms_m, other"):
        report.sweep_report(trade, cases, ["fix_rms"], tmp_path)


def test_cases_with_no_orbit_are_counted_beside_the_means(tmp_path, monkeypatch, capsys):
    found, lost = (
        {"orbit_rms_m": 775.0, "no_orbit_cause": None},
        {"orbit_rms_m": None, "no_orbit_cause": "faint"},
    )
    results = [lost, lost, lost, lost, found, lost]
    monkeypatch.setattr(plan, "parallel_map", lambda _, cases, *a, **k: zip(cases, results, strict=False))
    for counts in ("6 run, 0 kept", "0 run, 6 kept"):
        assert sweep(tmp_path, "--vary=beacon.power_w=1,9", "--seeds=3") == 0
        printed = " ".join(capsys.readouterr().out.split())
        assert f"1 0 of 3 - 9 1 of 3 775 Cases: {counts}, 5 with no orbit." in printed
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert table["status"].tolist() == ["no_orbit"] * 4 + ["ok", "no_orbit"]
    page = (tmp_path / "report.html").read_text()
    assert "5 of 6 cases found no orbit" in page and page.count("<td>faint</td>") == 5
    assert sweep(tmp_path, "--overwrite") == 1


def test_the_best_designs_comply_and_none_beats_them(tmp_path, monkeypatch, capsys):
    def results(_, cases, *__, **___):
        for case in cases:
            error = 6000 / case.settings["constellation.satellites"] / case.settings["beacon.power_w"]
            is_lost = error == 2.5 and case.seed == 1
            yield (
                case,
                {"realtime_rms_m": error + case.seed / 10, "no_orbit_cause": "lost" if is_lost else None},
            )

    monkeypatch.setattr(plan, "parallel_map", results)
    designs = ["--vary=constellation.satellites,constellation.planes=[10,2],[20,4],[30,6]", "--level=predict"]
    designs += ["--vary=beacon.power_w=10,20,80", "--seeds=4", "--draw=user.raan_deg=0:360"]
    assert sweep(tmp_path, *designs, "--require=realtime_rms_m<=20") == 0
    cases, rows = (pd.read_csv(tmp_path / name) for name in ("sweep.csv", "designs.csv"))
    assert cases.groupby("seed")["user.raan_deg"].nunique().tolist() == [1] * 4
    assert cases["user.raan_deg"].nunique() == 4
    assert (cases["meets"] == (cases["realtime_rms_m"] <= 20) & (cases["status"] == "ok")).all()
    assert rows["share"].tolist() == [0, 0, 1, 0, 1, 1, 0.25, 1, 0.75]
    assert rows["share_low"][2] == pytest.approx(0.05**0.25)
    assert rows.index[rows["best"]].tolist() == [2, 4]
    assert rows["realtime_rms_m_p95"][[2, 8]].tolist() == [7.8, float("inf")]

    command = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("ccns run"))
    _, _, file, *changes, seed, _ = shlex.split(command)
    confirmed = load_scenario(file, dict(parse_setting(change.removeprefix("--set=")) for change in changes))
    assert (seed, confirmed.constellation.planes, confirmed.beacon.power_w) == ("--seed=3", 2, 80)
    assert confirmed.user.raan_deg == cases["user.raan_deg"][3]

    assert (
        sweep(tmp_path, *designs, "--require=realtime_rms_m<=20", "--minimise=beacon.power_w", "--share=.2")
        == 0
    )
    assert pd.read_csv(tmp_path / "designs.csv")["best"].tolist() == [k == 6 for k in range(9)]
    assert "0 run, 36 kept" in capsys.readouterr().out


def test_from_python_a_sweep_takes_sequences_and_hands_over_its_tables():
    pairs = {"sensor.frame_rate_hz, sensor.exposure_s": [(50, 0.02), (25, 0.04)]}
    found = ccns.sweep(vary=pairs | {"beacon.power_w": np.array([10.0, 20.0])}, level="link", workers=1)
    electrons = found.tables["sweep"]["electrons"]
    assert list(electrons / electrons[0]) == pytest.approx([1, 2, 2, 4])
    assert "edge_snr" in found.plots and len(repr(found)) < 300


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary=beacon.power=1,2"], "did you mean beacon.power_w"),
        (["--vary=beacon.power_w=-1,2"], "greater than or equal to 0"),
        (["--vary=beacon.power_w=1:2"], "say how many"),
        (["--vary=beacon.power_w"], "expected section.key=values"),
        (["--vary=run.seed=1,2"], "use --seeds"),
        (["--vary=beacon.power_w=1:2:1000", "--seeds=1000"], "the limit is 100,000"),
        (["--vary=measurement.noise_arcsec=1,2"], "no effect at --level frames: only studies without"),
        (["--level=link", "--vary=constellation.planes=2,6"], "no effect at --level link"),
        ([*PAPER, "--vary=beacon.power_w=0.001,89"], "beacon.power_w: has no effect at --level measurements"),
        (["--level=predict", "--vary=detector.prnu=0,0.1"], "no effect at --level predict"),
        (["--vary=constellation.satellites,constellation.planes=24,54"], "give 2 values in each bracket"),
        (["--vary=constellation.satellites,constellation.plane=[24,3]"], "did you mean constellation.planes"),
        (["--draw=beacon.power_w=-5:5"], "greater than or equal to 0"),
        (["--draw=beacon.power_w=1:5", "--vary=beacon.power_w=1,2"], "given twice"),
        (["--require=realtime_rms_m=20"], "expected a result, a sign and a number"),
        (["--require=realtime_rms_m<20", "--share=95"], "such as 0.95"),
        (["--require=realtime_rms_m<20", "--minimise=beacon.power_w"], "not among the numbers"),
        (["--level=link", "--receiver=mine:make"], "needs frames"),
        (
            [*PAPER, "--vary=measurement.noise_arcsec=1,2", "--vary=detector.read_noise_e=900"],
            "read_noise_e: has no",
        ),
    ],
)
def test_mistakes_are_refused_before_any_work(tmp_path, capsys, arguments, message):
    assert sweep(tmp_path / "out", *arguments) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
