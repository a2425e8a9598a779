import json
from dataclasses import replace

import numpy as np
import pytest

import ccns
import ccns_nav as nav
from ccns.cli import main
from ccns.studies.paper.measurements import ideal_sky, measurement_run
from ccns.studies.predict.passes import expected_passes
from ccns.studies.predict.prediction import analyse
from ccns.world import World
from ccns_imaging.sky import ARCSEC
from ccns_nav.estimation import CovarianceAnalysis


def scenario(name, duration_s, **settings):
    given = {key.replace("__", "."): value for key, value in settings.items()}
    return ccns.load_scenario(name, {"run.duration_s": duration_s, **given})


@pytest.mark.parametrize(("name", "duration_s"), [("default", 600), ("cubesat", 7200)])
def test_the_covariances_are_those_of_the_filter_and_the_batch_fit(name, duration_s):
    world, times = (
        World(scenario(name, duration_s, truth__gravity_degree=20)),
        np.arange(10.0, duration_s, 20),
    )
    seen = expected_passes(world, times, 20.0).sightings
    seen = replace(seen, known=np.ones(len(seen), bool), slow_sigma=np.zeros(len(seen)))
    forces, prior = nav.ForceModel(20, radiation_pressure=True), world.a_priori.prior
    options = nav.NavigationOptions(forces=forces, estimate_clock=False, prior=prior)
    analysis = CovarianceAnalysis(world.trajectory, times, seen, ARCSEC, options, {})
    counted = times > 0.75 * duration_s
    realtime = analysis.realtime(counted, np.random.default_rng(0))
    square = realtime.variances[counted].sum(axis=1).mean()
    assert sum(realtime.budget.values()) == pytest.approx(square, rel=1e-4)
    assert np.mean(realtime.runs**2) == pytest.approx(square, rel=0.15)

    noise = np.tile(ARCSEC**2 * np.eye(3), (len(times), 1, 1))
    attitudes, live = (
        nav.Attitudes(times, world.scene.attitudes(times), noise),
        nav.SequentialFilter(world.epoch, options),
    )
    estimates = [live.update(t, seen[seen.time_s == t], attitudes[k : k + 1]) for k, t in enumerate(times)]
    filtered = np.array([estimate.covariance[:3, :3].trace() for estimate in estimates])
    assert realtime.variances[counted].sum(axis=1) == pytest.approx(filtered[counted], rel=0.1)
    orbit = nav.navigate(world.epoch, times, seen, attitudes, options).orbit
    smoothed = np.linalg.trace(orbit.covariances(times)[:, :3, :3])
    assert analysis.smoothed().sum(axis=1) == pytest.approx(smoothed, rel=0.05)


def test_a_short_run_from_frames_has_the_predicted_noise_and_timing():
    short = scenario("default", 60)
    predicted, flown = analyse(short).summary, ccns.run(short, workers=1).summary
    assert predicted["measurement_rms_arcsec"] == pytest.approx(flown["measurement_rms_arcsec"], rel=0.15)
    assert predicted["fix_rms_m"] == pytest.approx(flown["fix_rms_m"], rel=0.25)
    assert predicted["first_fix_s"] == pytest.approx(flown["first_fix_s"], abs=3)
    assert predicted["coverage_two"] == pytest.approx(flown["coverage_two"], abs=0.03)


def test_a_terms_share_of_the_budget_is_the_errors_sensitivity_to_it():
    plain, worse = (
        analyse(scenario("default", 1200, constellation__ephemeris_error_m=m)) for m in (10.0, 10.1)
    )
    rise = worse.summary["realtime_rms_m"] ** 2 - plain.summary["realtime_rms_m"] ** 2
    assert rise == pytest.approx(0.02 * plain.budget["ephemeris errors"], rel=0.02)


def test_a_burn_in_an_outage_dominates():
    outage = [{"kind": "outage", "start_s": 700.0, "duration_s": 200.0, "id": 0}]
    burning = scenario(
        "default", 1200, user__burns=[{"time_s": 750.0, "along_m_s": 1.0}], faults__events=outage
    )
    summary = analyse(burning).summary
    assert (summary["dominant_error"], summary["longest_gap_s"]) == ("burns", pytest.approx(200, abs=4))


@pytest.mark.parametrize(
    ("name", "duration_s", "settings", "cause"),
    [
        ("cubesat", 3600, {"beacon__power_w": 10.0}, "too faint"),
        ("default", 60, {"beacon__power_w": 1e6}, "saturated"),
        ("default", 60, {"beacon__beam_deg": 0.1}, "out of view"),
        ("default", 10, {}, "until they are read"),
        ("cubesat", 3600, {"sky__limiting_mag": 2.0}, "no stars"),
        ("cubesat", 200, {"receiver__prior_error_km": 0.0}, "so few"),
    ],
)
def test_no_orbit_is_foreseen(name, duration_s, settings, cause):
    summary = analyse(scenario(name, duration_s, **settings)).summary
    assert cause in summary["no_orbit_cause"] and summary["orbit_rms_m"] is summary["realtime_rms_m"] is None


def test_the_measurement_level_sees_what_the_prediction_does():
    small = scenario("cubesat", 3600, measurement__interval_s=2.4)
    predicted, sky = analyse(small).summary, ideal_sky(small)
    assert np.mean(sky.counts > 0) == pytest.approx(predicted["coverage_one"], abs=0.01)
    noise = np.sqrt(np.square(sky.noise_axes).sum(axis=2).mean()) / ARCSEC
    assert noise == pytest.approx(predicted["measurement_rms_arcsec"], rel=0.02)
    stated = ideal_sky(scenario("cubesat", 600, measurement__noise_arcsec=7.0)).noise_axes
    assert np.linalg.norm(stated, axis=2) == pytest.approx(7 * ARCSEC)
    assert measurement_run(scenario("cubesat", 600, beacon__power_w=10.0))["orbit_rms_m"] is None


def test_the_command_and_the_function_agree_and_no_orbit_exits_1(tmp_path, capsys):
    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["predict", "--duration=300", "--json", *arguments])
        return stop.value.code, json.loads(capsys.readouterr().out)

    found = ccns.predict(scenario("default", 300))
    assert command(f"--out={tmp_path}") == (0, found.summary)
    assert (tmp_path / "report.html").read_text().count("<img") == len(found.plots) == 2
    assert np.hypot.reduce(found.tables["budget"]["rms_m"]) == pytest.approx(found.summary["realtime_rms_m"])
    assert command("--set=beacon.power_w=0", f"--out={tmp_path}", "--overwrite")[0] == 1
