import numpy as np
import pytest

from ccns import ImageSet, InputError, load_scenario
from ccns.scenario.unused import unused_notes


@pytest.mark.parametrize("version", ["", "version = 1\n"])
@pytest.mark.parametrize("edition", [1, 2])
def test_the_edition_of_the_sky_is_dropped(tmp_path, caplog, version, edition):
    (tmp_path / "old.toml").write_text(f"{version}[Sky]\nedition = {edition}\nlimiting_mag = 6.0\n")
    assert load_scenario(tmp_path / "old.toml") == load_scenario("default", {"sky.limiting_mag": 6})
    assert ("sky.edition is retired" in caplog.text) == (edition == 1)


def test_an_old_file_keeps_its_smear_off_and_is_told_when_that_matters(tmp_path):
    (tmp_path / "old.toml").write_text("version = 1\n[motion]\nsmear = false\n")
    assert unused_notes(load_scenario(tmp_path / "old.toml"), "run") == []
    (note,) = unused_notes(load_scenario(tmp_path / "old.toml", {"user.spin_deg_per_s": [0, 0, 1]}), "run")
    assert "no star trails" in note


def test_a_new_scenario_cannot_name_it():
    with pytest.raises(InputError, match=r"sky\.edition: no such setting"):
        load_scenario("default", {"sky.edition": 1})


@pytest.mark.parametrize(
    "motion", [{"user.spin_deg_per_s": [0, 5, 0]}, {"motion.jitter_arcsec": 600, "motion.jitter_hz": 100}]
)
def test_a_camera_that_spins_or_shakes_draws_trails_unasked(motion):
    def sharpness(settings):
        small = {
            "sensor.width_px": 96,
            "sensor.height_px": 64,
            "sensor.fov_deg": 3,
            "sensor.aperture_m": 0.02,
        }
        image, _ = ImageSet(load_scenario("default", small | settings), pointing=(84, -1, 0))[0]
        return np.sum((image - np.median(image)) ** 2)

    assert sharpness(motion) < 0.7 * sharpness(motion | {"motion.smear": False})
