"""Each setting in turn: either it changes the output, or the command says why it does not."""

from functools import partial

import numpy as np
import pytest
from astropy.io import fits

from ccns import Scenario, load_scenario
from ccns.scenario import changed
from ccns.scenario.toml_text import choices_of, sections_of
from ccns.scenario.unused import unused_notes, why_unused
from ccns.sets.header import frame_cards
from ccns.sets.index import image_row
from ccns.sets.recipe import checked_recipe
from ccns.sets.truth import columns_of
from ccns.studies.centroiding.camera import BenchCamera
from ccns.studies.link.budget import link_budget
from ccns.world.cameras import nominal_rig
from ccns_core.errors import InputError
from ccns_imaging.beacons import MESSAGE_CHIPS

FIELDS = {
    f"{title}.{key}": field
    for title, section in sections_of(Scenario())
    for key, field in type(section).model_fields.items()
}
SMALL = {
    "run.duration_s": 1,
    "sensor.width_px": 48,
    "sensor.height_px": 32,
    "sky.limiting_mag": 3,
    "array.ring_counts": [1],
    "array.ring_tilts_deg": [10.0],
    "constellation.satellites": 4,
    "constellation.planes": 2,
    "truth.gravity_degree": 2,
    "sky.baffle_angles_deg": [0.0, 180.0],
    "sky.baffle_leaks": [1e-12, 1e-12],
}
# Whatever brings other settings into play.
BUSY = SMALL | {
    "sensor.fov_deg": 80,
    "sensor.aperture_m": 0.05,
    "optics.ellipticity": 0.1,
    "optics.distortion": [-0.01, 0, 0, 0, 0],
    "beacon.per_frame": 3,
    "beacon.power_w": 1e5,
    "detector.full_well_e": 3000,
    "detector.dark_e_per_s": 500,
    "detector.blooming": 0.9,
    "detector.blooming_reach_px": 2,
    "detector.hot_pixel_fraction": 0.01,
    "detector.cosmic_rays_per_s": 100,
    "sky.sun": True,
    "sky.moon": True,
    "sky.lit_earth": True,
    "sky.keep_out_deg": 100,
    "sky.satellites": 300,
    "sky.satellite_mag": 3,
    "motion.jitter_arcsec": 100,
    "motion.slew_deg_per_s": 20,
    "constellation.ephemeris_drift_m": 1,
    "gyro.enabled": True,
    "faults.bad_ephemeris_id": 2,
    "faults.impostor_id": 3,
}
DIM = SMALL | {"sensor.aperture_m": 0.02, "detector.full_well_e": 30_000}
LENS = {"sensor.pixel_um": 500, "sensor.focal_length_mm": 20, "sensor.f_number": 1}
PSF_FILE = {"optics.psf": "file", "optics.psf_file": "psf.fits"}
WHOLE_SKY = {"sensor.projection": "fisheye", "sensor.fov_deg": 240, "optics.distortion": [0] * 5}
BELOW_THE_TARGET = {"user.raan_deg": 0, "user.mean_anomaly_deg": 0, "sky.target_mag": -5}
# What a setting needs beside it, and a new value where none follows from its type.
CONTEXTS = {
    **dict.fromkeys(LENS, LENS),
    "optics.moffat_beta": {"optics.psf": "moffat"},
    "optics.defocus_waves": {"optics.psf": "airy"},
    "optics.psf_file": PSF_FILE,
    "optics.psf_oversampling": PSF_FILE,
    "optics.psf_grid": PSF_FILE
    | {"optics.psf_file": "grid.fits", "optics.psf_grid": [2, 1], "optics.ellipticity": 0},
    "sensor.frame_rate_hz": {"beacon.chip_s": 0.06},
    "detector.bias_adu": {"detector.bits": 14},
    "detector.colour_filter_files": {"detector.colour_filter": "rggb"},
    "constellation.orbit_file": {"faults.bad_ephemeris_id": 0, "faults.impostor_id": 0},
    "sky.bundled_stars": {"sky.catalog_file": "sources.csv"},
    "sensor.projection": {"optics.distortion": [0, 0, 0, 0, 0]},
    "sky.planets": WHOLE_SKY,
    "sky.target_orbit_file": WHOLE_SKY | BELOW_THE_TARGET,
    "sky.baffle_angles_deg": {"sky.lit_earth": False},
    "sky.baffle_leaks": {"sky.lit_earth": False},
}
VALUES = {
    "run.name": "other",
    "run.table_frame": "TEME",
    "run.epoch_utc": "2023-08-01T00:00:00",
    "user.semi_major_axis_km": 7500,
    "user.spin_deg_per_s": [0, 2, 0],
    "user.burns": [{"time_s": 0.001, "along_m_s": 5}],
    "user.trajectory_file": "orbit.csv",
    "user.trajectory_name": "other",
    "user.trajectory_start_utc": "2022-02-21T00:01:00",
    "user.attitude_file": "attitude.csv",
    "constellation.satellites": 6,
    "constellation.planes": 4,
    "constellation.orbit_file": "orbit.csv",
    "beacon.beam_deg": 120,
    "beacon.chip_s": 0.06,
    "measurement.reading": "one_pinhole",
    "sensor.quantum_efficiency_file": "curve.csv",
    "sensor.filter": "bessell-R",
    "sensor.filter_file": "curve.csv",
    "sensor.rig_file": "camera.yml",
    "array.ring_counts": [2],
    "array.ring_tilts_deg": [40.0],
    "array.ring_azimuths_deg": [30.0],
    "user.node_local_time_h": 10.5,
    "array.ring_cameras": [{"aperture_m": 0.03}],
    "optics.psf_file": "other.fits",
    "optics.psf_grid": [1, 2],
    "optics.distortion": [-0.05, 0, 0, 0, 0],
    "detector.bits": 10,
    "detector.dark_file": "map.fits",
    "detector.flat_file": "map.fits",
    "detector.hot_pixel_file": "hot.csv",
    "detector.colour_filter_files": ["curve.csv"] * 3,
    "sky.limiting_mag": 4,
    "sky.keep_out_deg": 20,
    "sky.baffle_angles_deg": [0.0, 30.0],
    "sky.baffle_leaks": [1e-11, 1e-11],
    "sky.catalog_file": "sources.csv",
    "sky.target_file": "sources.csv",
    "sky.target_orbit_file": "orbit.csv",
    "rig_errors.late_sensors": [0],
    "faults.events": [{"kind": "outage"}],
    "receiver.calibration_file": "camera.yml",
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, x = np.mgrid[-4:5, -4:5]
    narrow, wide = np.exp(-(x**2 + y**2) / 2), np.exp(-(x**2 + y**2) / 3)
    for name, image in (("psf", narrow), ("other", wide), ("grid", np.array([narrow, wide]))):
        fits.writeto(f"{name}.fits", image)
    levels = np.random.default_rng(0).uniform(200, 300, (32, 48))
    fits.writeto("map.fits", levels, fits.Header({"EXPTIME": 1.0}))
    matrix = "{rows: 3, cols: 3, data: [50, 0, 24, 0, 50, 16, 0, 0, 1]}"
    times = np.arange(-4000, 8000, 60.0)
    angles, radius, rate = times * 5.2e-4, 1.138e7, 5.2e-4
    orbit = radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * times])
    dates = np.datetime64("2022-02-21T00:00:00") + times.astype("timedelta64[s]")
    texts = {
        "hot.csv": "x,y\n3,4\n",
        "curve.csv": "wavelength_nm,value\n400,0.2\n700,0.6\n",
        "sources.csv": "ra_deg,dec_deg,v_mag\n"
        + "".join(f"{ra},{dec},1\n" for ra in range(0, 360, 20) for dec in range(-80, 90, 20)),
        "attitude.csv": "time_s,qx,qy,qz,qw\n-5,0,0,0,1\n5,0,0,0,1\n",
        "orbit.csv": "# frame: GCRF\ntime_utc,x_m,y_m,z_m,vx_m_s,vy_m_s,vz_m_s\n"
        + "".join(
            f"{t},{x},{y},0,{-rate * y},{rate * x},0\n" for t, (x, y, _) in zip(dates, orbit, strict=True)
        ),
        "camera.yml": f"image_width: 48\nimage_height: 32\ncamera_matrix: {matrix}\n"
        "distortion_coefficients: {rows: 1, cols: 5, data: [0, 0, 0, 0, 0]}\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)


def with_another_value(scenario, name):
    title, key = name.split(".")
    old = getattr(getattr(scenario, title), key)
    if name in VALUES:
        options = [VALUES[name]]
    elif isinstance(old, bool):
        options = [not old]
    elif isinstance(old, int):
        options = [old + 1, old - 1]
    elif isinstance(old, float):
        options = [0.8 * old, 1.25 * old] if old else [0.2]
    else:
        options = [choice for choice in choices_of(FIELDS[name]) if choice != old]
    for value in options:
        try:
            return changed(scenario, {name: value})
        except InputError as error:
            refusal = error
    raise refusal if options else AssertionError(f"{name} needs an entry in VALUES")


def pointed(pointing, scenario):
    """Each image of a set: its mean charge, pixels, header, labels and row of the index."""
    recipe = checked_recipe(scenario, 1, range(sum(scenario.array.ring_counts)), pointing, {})
    return [
        (
            image.renderer.expected_electrons(image.sensor, 0),
            image.labelled()[0],
            [tuple(card) for card in frame_cards(image, with_wcs=False)],
            columns_of(image.renderer.sources(image.sensor, image.renderer_frame)),
            image_row(image, ""),
        )
        for image in map(recipe.image, range(len(recipe)))
    ]


def flown(scenario):
    """All that a sequence shows or tells a receiver, short of drawing hours of frames."""
    world = checked_recipe(scenario, 1, None, "sequence", {}).world()
    scene, told = world.scene, world.a_priori
    state = scene.state(np.array([0.0, scenario.run.duration_s]))
    first_chip = int(state.beacon_chip_phase[0, 0])
    return [
        pointed("sequence", scenario),
        vars(state),
        [scene.chips(beacon, first_chip, MESSAGE_CHIPS) for beacon in range(len(scene.beacon_ids))],
        world.renderer.gyro_rates(np.arange(2)),
        world.renderer.frame_count,
        told.rig.to_dict(),
        told.settings.model_dump(),
        told.almanac_sigma_m,
    ]


def on_the_bench(scenario):
    """A faint and a saturated stamp."""
    camera, width = BenchCamera(scenario), nominal_rig(scenario).sensors[0].psf_sigma_px
    means = camera.spots(width, np.array([[4.2, 3.9]]), 9) * np.reshape([1e3, 1e7], (2, 1, 1))
    return means, camera.level_e, camera.expose(means, np.random.default_rng(scenario.run.seed))


OUTPUTS = {
    "random": partial(pointed, "random"),
    "given": partial(pointed, (85, 0, 0)),
    "sequence": flown,
    "link": link_budget,
    "bench": on_the_bench,
}


def is_same(one, other):
    try:
        np.testing.assert_equal(one, other)
    except AssertionError:
        return False
    return True


def named_as_unused(scenario, use):
    return {name for note in unused_notes(scenario, use) for name in note.partition(":")[0].split(", ")}


@pytest.mark.parametrize(
    ("use", "settings"),
    [
        ("random", BUSY),
        ("given", SMALL),
        ("sequence", BUSY),
        ("link", SMALL),
        ("bench", DIM),
    ],
)
def test_a_setting_changes_the_output_or_is_named_as_unused(use, settings):
    output_of, common = OUTPUTS[use], load_scenario("default", settings)
    usual, wrong = output_of(common), {}
    assert is_same(usual, output_of(common))
    # The random pointings try all settings. The other sets try those that they might treat differently.
    busy = load_scenario("default", BUSY)
    tried = {
        "sequence": [name for name in FIELDS if any(why_unused(common, name, u) for u in ("random", use))],
        "given": [n for n in FIELDS if why_unused(common, n, use) and not why_unused(busy, n, "random")],
    }
    for name in tried.get(use, FIELDS):
        base = changed(common, CONTEXTS[name]) if name in CONTEXTS else common
        other = with_another_value(base, name)
        has_effect = not is_same(output_of(other), usual if base is common else output_of(base))
        # A setting that goes back to its default is named only before the change.
        is_named = name in named_as_unused(other, use) or name in named_as_unused(base, use)
        if has_effect == is_named:
            wrong[name] = "said to have no effect, but has" if has_effect else "dropped in silence"
    assert wrong == {}


def test_render_says_what_it_cannot_do(ccns_command):
    settings = SMALL | {"sky.limiting_mag": 14, "sensor.fov_deg": 2, "sky.sun": True, "gyro.enabled": True}
    options = [f"--set={name}={value}" for name, value in settings.items()]
    status, _, notes = ccns_command("render", "--pointing", "random", "--out", "set", *options)
    assert status == 0
    for words in ("ends at Gaia G = 10", "unless you set sky.keep_out_deg", "gyro.enabled: no effect here"):
        assert words in notes


def test_a_curve_replaces_the_number_that_it_stands_in_for():
    curves = load_scenario(
        "imx273", {"sensor.filter": "bessell-V", "sensor.quantum_efficiency_file": "curve.csv"}
    )
    assert (curves.sensor.filter, curves.sensor.bandwidth_nm) == ("bessell-V", Scenario().sensor.bandwidth_nm)
    assert changed(curves, {"sensor.bandwidth_nm": 50}).sensor.filter == ""
    with pytest.raises(InputError, match="stand in for each other"):
        changed(curves, {"sensor.bandwidth_nm": 50, "sensor.filter": "bessell-R"})
