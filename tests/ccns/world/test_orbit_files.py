import numpy as np
import pytest

import ccns
import ccns_nav as nav
from ccns.world import World
from ccns_nav.dynamics.engine import engine, engine_epoch

EPOCH = nav.Epoch.parse("2021-03-04T10:40:00")
TIMES = np.arange(0.0, 1201, 60)


@pytest.fixture(scope="module")
def truth():
    return nav.propagate(
        EPOCH, nav.state_from_elements(6878e3, 0.001, 0.9, 1, 0, 0.8), 1200, nav.ForceModel(8)
    )


def table(heading, labels, states, separator=",", top="# frame: GCRF"):
    rows = [separator.join([str(label), *map(str, x)]) for label, x in zip(labels, states, strict=True)]
    return "\n".join([top, heading, *rows, ""])


def world(path, **user):
    settings = {f"user.trajectory_{key}": value for key, value in {"file": path, **user}.items()}
    return World(ccns.load_scenario("default", settings | {"run.duration_s": 200}))


@pytest.mark.parametrize(
    ("heading", "scale", "metres", "width"),
    [
        ("time_utc,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s", "UTC", 1e3, 6),
        ("Satellite states\nTime (UTCG);x (km);y (km);z (km);vx (km/s);vy (km/s);vz (km/s)", "UTC", 1e3, 6),
        ("time_gps\tX\tY\tZ", "GPS", 1, 3),
        ("Epoch [TAI],x,y,z,vx,vy,vz", "TAI", 1e3, 6),
    ],
)
def test_tables_of_states(tmp_path, truth, heading, scale, metres, width):
    labels = [(EPOCH + time).iso(scale) for time in TIMES]
    separator = max(",;\t", key=heading.count)
    (tmp_path / "a.csv").write_text(
        table(heading, labels, truth.states(TIMES)[:, :width] / metres, separator)
    )
    found = ccns.read_orbit(tmp_path / "a.csv")
    assert found.epoch == EPOCH
    assert np.allclose(found.states(TIMES[1:] - 25), truth.states(TIMES[1:] - 25), rtol=0, atol=0.02)


@pytest.mark.parametrize(
    ("top", "cause"),
    [
        ("", "names none.*`# frame: GCRF`"),
        ("# frame: TrueOfEpoch", "axes of some date"),
        ("# frame: GCRF\n# frame: TEME", "GCRF and TEME"),
    ],
)
def test_a_table_must_name_one_frame(tmp_path, truth, top, cause):
    text = table("time_utc,x,y,z", EPOCH.isos(TIMES), truth.states(TIMES)[:, :3], top=top)
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(nav.NavError, match=rf"^\S+a\.csv: frame: .*{cause}"):
        nav.read_trajectory(tmp_path / "a.csv")


@pytest.mark.parametrize("top", ["version = 1", "[run]\ntable_frame = 'GCRF'"])
def test_a_scenario_may_name_the_frame_as_those_of_version_1_did(tmp_path, truth, top):
    text = table("time_utc,x,y,z,vx,vy,vz", EPOCH.isos(TIMES), truth.states(TIMES), top="")
    (tmp_path / "a.csv").write_text(text)
    (tmp_path / "a.toml").write_text(f"{top}\n[user]\ntrajectory_file = 'a.csv'")
    found = World(ccns.load_scenario(tmp_path / "a.toml")).trajectory
    assert np.allclose(found.states(90.0), truth.states(90.0), rtol=0, atol=0.02)
    with pytest.raises(ccns.InputError, match="names none"):
        _ = world(str(tmp_path / "a.csv")).trajectory


def test_the_columns_may_come_in_any_order(tmp_path, truth):
    (tmp_path / "a.csv").write_text(table("time_utc,z,y,x", EPOCH.isos(TIMES), truth.states(TIMES)[:, 2::-1]))
    found = ccns.read_orbit(tmp_path / "a.csv")
    assert np.allclose(found.states(90.0), truth.states(90.0), rtol=0, atol=0.02)


def test_an_earth_fixed_table_must_say_so(tmp_path, truth):
    states = [engine().state_gcrf_to_itrf(engine_epoch(EPOCH + t), truth.states(t)) for t in TIMES]
    text = table("time_utc,x,y,z,vx,vy,vz", EPOCH.isos(TIMES), states)
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ccns.InputError, match="but they do in an Earth-fixed frame"):
        ccns.read_orbit(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text(text.replace("GCRF", "ECEF"))
    assert np.allclose(
        ccns.read_orbit(tmp_path / "a.csv").states(90.0), truth.states(90.0), rtol=0, atol=0.02
    )


def test_a_table_of_several_satellites_is_a_constellation(tmp_path, truth):
    labels = [f"{name},{time}" for name in "BA" for time in TIMES]
    states = np.vstack([truth.states(TIMES), -truth.states(TIMES)])
    (tmp_path / "a.csv").write_text(table("name,time_s,x,y,z,vx,vy,vz", labels, states))
    settings = {"constellation.orbit_file": str(tmp_path / "a.csv"), "run.epoch_utc": EPOCH.iso()}
    found = World(ccns.load_scenario("default", settings)).constellation
    assert found.names == ["B", "A"]
    assert np.allclose(found.states(90.0), np.outer([1, -1], truth.states(90.0)), rtol=0, atol=0.02)


def test_a_run_starts_at_the_first_epoch_or_anywhere_later(tmp_path, truth):
    paths = [str(tmp_path / name) for name in "ab"]
    (tmp_path / "a").write_text(nav.format_oem(truth, np.arange(0, 301, 10), name="A"))
    (tmp_path / "b").write_text(nav.format_oem(truth, np.arange(700, 1201, 10), name="A"))
    assert world(paths).epoch == EPOCH
    later = world(paths, start_utc=(EPOCH + 705.5).iso())
    assert later.epoch == EPOCH + 705.5
    times = np.array([-20.0, 0, 200])
    assert np.allclose(later.trajectory.states(times), truth.states(times + 705.5), rtol=0, atol=0.1)
    for start_s, cause in (
        (200, "gap .* to 2021-03-04T10:51:40"),
        (400, "gap"),
        (-60, "covers 2021"),
        (1100, "covers 100 s"),
    ):
        with pytest.raises(ccns.InputError, match=cause):
            _ = world(paths, start_utc=(EPOCH + start_s).iso()).trajectory
