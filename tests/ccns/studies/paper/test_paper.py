import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import ccns_nav as nav
from ccns.cli.design import commands
from ccns.scenario import changed, load_scenario
from ccns.studies.paper import monte_carlo as many
from ccns.studies.paper.measurements import ideal_sky, measurement_run, noisy_sightings
from ccns.studies.paper.study import paper_scenario
from ccns_imaging.sky.catalog import ARCSEC


def baseline(reading, **settings):
    """The paper's arc, sampled more thinly."""
    given = {name.replace("__", "."): value for name, value in settings.items()}
    return changed(
        paper_scenario(), {"measurement.reading": reading, "measurement.interval_s": 20.0, **given}
    )


def test_each_reading_has_its_noise_where_it_says():
    rng, short = np.random.default_rng(0), {"run__duration_s": 600.0, "measurement__interval_s": 1.0}
    sky = ideal_sky(baseline("one_pinhole", **short))
    ideal, seen = sky.sightings.direction, noisy_sightings(sky, rng).direction
    assert 0 < ideal[:, 2].min() < 0.01
    assert np.std(seen[:, :2] / seen[:, 2:] - ideal[:, :2] / ideal[:, 2:]) == pytest.approx(
        5 * ARCSEC, rel=0.03
    )

    sky = ideal_sky(baseline("as_stated", **short))
    noisy = noisy_sightings(sky, rng)
    assert np.degrees(np.arccos(sky.sightings.direction[:, 2].min())) == pytest.approx(75, abs=0.1)
    square = np.sum((noisy.direction - sky.sightings.direction) ** 2, axis=1)
    assert np.sqrt(square.mean() / 2) == pytest.approx(5 * ARCSEC, rel=0.03)
    assert np.std((noisy.beacon_state - sky.sightings.beacon_state)[:, :3]) == pytest.approx(10, rel=0.03)


def test_the_one_pinhole_reading_gives_the_papers_fix_and_the_stated_one_cannot():
    pinhole, stated = (
        many.monte_carlo(baseline(r), 40, [8]).figures(8) for r in ("one_pinhole", "as_stated")
    )
    assert pinhole["fix_rms_m"] == pytest.approx(63.40, rel=0.07)
    assert pinhole["orbit_rms_m"] == pytest.approx(19.76, rel=0.25)
    assert stated["fix_rms_m"] == pytest.approx(236, rel=0.05)
    assert 3 * 63.40 < stated["fix_bound_m"] < stated["fix_rms_m"]
    assert stated["fix_nees"] == pytest.approx(7.2, rel=0.1)


def test_sharing_work_between_runs_changes_nothing(monkeypatch):
    scenario = baseline("as_stated", measurement__noise_arcsec=15.0)
    sky = ideal_sky(scenario)
    draws = []

    def recording(*arguments):
        draws.append((arguments, many_noise(*arguments)))
        return draws[-1][1]

    many_noise = many.add_noise
    monkeypatch.setattr(many, "add_noise", recording)
    shared = many.monte_carlo(scenario, 1, [8])

    # The same draw through the general code, from no prior and with its own trajectory.
    rows = {tuple(direction): row for row, direction in enumerate(sky.sightings.direction)}
    direction, state = sky.sightings.direction.copy(), sky.sightings.beacon_state.copy()
    for (ideal, _, places, *_), (seen, broadcast) in draws:
        at = [rows[tuple(line)] for line in ideal.reshape(-1, 3)]
        direction[at] = seen.reshape(-1, 3)
        state[at, :3] += (broadcast[:, 0] - places).reshape(-1, 3)
    fixes = nav.solve_fixes(
        sky.times, replace(sky.sightings, direction=direction, beacon_state=state), method="paper"
    )
    errors = fixes.position - sky.world.trajectory.states(sky.times)[:, :3]
    assert (
        np.abs(np.abs(errors) - shared.fix_rms).max() < 1.5
    )  # of 700 m: the velocity for aberration is estimated
    orbit = nav.fit_orbit_to_fixes(
        sky.world.trajectory.epoch, fixes, nav.ForceModel(8), reject_outliers=False
    )
    initial = (orbit.trajectory.states(0.0) - sky.world.trajectory.states(0.0))[:3]
    assert np.linalg.norm(initial - shared.initial_errors[8][0]) < 0.01 * np.linalg.norm(initial)


def test_a_measurement_run_obeys_the_scenario():
    def run(**settings):
        given = {name.replace("__", "."): value for name, value in settings.items()}
        return measurement_run(load_scenario("default", {"run.duration_s": 300.0, **given}))

    plain = run(clock__offset_s=0.5)
    assert plain["fix_nees"] == pytest.approx(3, abs=0.5)
    assert (plain["fix_availability"], plain["faults"]) == (1, 0)
    assert plain["orbit_rms_m"] < plain["fix_rms_m"] / 4
    assert run(receiver__fix_method="weighted")["fix_rms_m"] > 1.4 * plain["fix_rms_m"]
    assert run(faults__bad_ephemeris_id=34)["faults"] == 1
    blind = run(beacon__power_w=1.0)
    assert (blind["fix_availability"], blind["fix_rms_m"], blind["orbit_rms_m"]) == (0, None, None)


def test_the_command_writes_every_table_and_figure(tmp_path):
    arguments = [
        "paper",
        "--out",
        str(tmp_path),
        "--runs",
        "3",
        "--duration",
        "20",
        "--workers",
        "1",
        "--json",
    ]
    result = CliRunner().invoke(commands, arguments, catch_exceptions=False)
    with (tmp_path / "paper.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["table", "case", "quantity", "paper", "ours", "as_stated"]
    assert {row["table"] for row in rows} >= {f"Table {n}" for n in range(4, 9)}
    assert all(float(row["ours"]) > 0 and float(row["as_stated"]) > 0 for row in rows)
    assert json.loads(result.stdout)["rows"][0]["ours"] == float(rows[0]["ours"])
    assert len(list((tmp_path / "figures").glob("*.png"))) == 8
    assert (tmp_path / "report.html").read_text().count("<img") == 8
