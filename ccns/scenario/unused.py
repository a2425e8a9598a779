"""Settings that have no effect on a piece of work, and why, so that none is dropped in silence."""

from collections.abc import Collection, Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from ccns.scenario.measurement import PAPER_MEASUREMENT
from ccns.scenario.model import Scenario
from ccns.scenario.reading import built_in_scenario, whole_setting
from ccns.scenario.section import flattened

NO_ORBITS = "a set of pointings has no orbits or beacons"

_CATALOG_LIMIT_MAG = 10
_OFF = (0, "", "none")
_POINTINGS = ("random", "given")
_SETS = (*_POINTINGS, "sequence")
_FLOWN = ("sequence", "run", "predict")

# Settings are given as patterns, with `!` before the exceptions.
_IGNORED = {
    ("predict",): {
        "it is for --level measurements": "measurement.* !measurement.attitude_noise_arcsec",
        "a prediction takes it that the receiver copes with it; only frames can show that": "truth.* clock.* "
        "gyro.* faults.* !faults.events rig_errors.* !rig_errors.thermal_arcsec "
        "constellation.almanac_error_km receiver.centroider receiver.*calibrat* receiver.readout_mpx_per_s "
        "filter.method filter.ephemeris_sigma_m optics.coma_px motion.line_time_us sky.satellites "
        "sky.target* detector.* !detector.dark_e_per_s !detector.read_noise_e !detector.full_well_e "
        "!detector.gain_e_per_adu !detector.bias_adu !detector.bits",
    },
    (*_SETS, "run", "bench", "link"): {"only studies without frames use it": "measurement.*"},
    ("link",): {
        "the link budget is for one beacon and the first camera, still and flawless": "run.* user.* "
        "!user.semi_major_axis_km truth.* constellation.* !constellation.altitude_km "
        "beacon.per_frame beacon.clock_error_us array.* !array.ring_cameras rig_errors.* gyro.* clock.* "
        "faults.* receiver.* filter.* motion.* sky.* !sky.background !sky.background_mag "
        "!sky.milky_way !sky.zodiacal_light "
        "optics.corner_growth optics.coma_px optics.vignetting optics.distortion optics.ellipticity* "
        "optics.psf_grid detector.* !detector.dark_* !detector.read_noise_e !detector.gain_e_per_adu",
    },
    _SETS: {"only a run is scored": "run.settle_s"},
    (*_FLOWN, "bench"): {"only the paper's readings at --level measurements use it": "array.field_deg"},
    _POINTINGS: {
        "a set of pointings is not for the receiver": "receiver.* filter.* rig_errors.unknown_distortion",
        f"{NO_ORBITS} that move with time": "run.duration_s truth.* faults.* gyro.* beacon.chip_s user.* "
        "!user.spin_deg_per_s !user.semi_major_axis_km constellation.* !constellation.satellites "
        "!constellation.altitude_km beacon.clock_error_us rig_errors.thermal_arcsec "
        "rig_errors.trigger_offset_ms rig_errors.late_*",
        "a set of pointings has no orbit from which to see them; render a sequence, or use "
        "sky.target_file": "sky.target_orbit_file sky.target_mag",
    },
    ("given",): {"a given pointing has no orbit to say where the Earth is": "sky.lit_earth"},
    ("given", *_FLOWN): {"only random pointings are kept away from bright bodies": "sky.keep_out_deg"},
    _FLOWN: {
        "it turns sets of pointings; in an orbit, set user.spin_deg_per_s": "motion.slew_deg_per_s",
        "it is for sets of pointings": "sky.streak* motion.track_deg_per_s",
        "in an orbit the constellation decides which beacons are seen": "beacon.per_frame",
    },
    ("bench",): {
        "the bench draws single stamps, with sweeps of its own for flux, smear and neighbours": "user.* "
        "truth.* constellation.* beacon.* !beacon.wavelength_nm clock.* faults.* gyro.* receiver.* "
        "filter.* rig_errors.* motion.* array.* !array.ring_cameras run.* !run.seed sensor.frame_rate_hz "
        "sky.* !sky.background !sky.background_mag",
        "the bench's stamps lie on the axis; score an image set for the whole field": "optics.coma_px "
        "optics.corner_growth optics.vignetting optics.distortion optics.psf_grid",
        "the bench's pixels are all alike; score centroids on an image set for their flaws": "detector.prnu "
        "detector.dsnu detector.hot_pixel* detector.dead_pixel_fraction detector.flat_file "
        "detector.column_pattern_e detector.blooming* detector.cosmic_ray* detector.colour_filter*",
    },
}
# Settings that act only while one of some others is on.
_NEEDS = {
    "run.table_frame": "user.trajectory_file constellation.orbit_file sky.target_orbit_file",
    "user.trajectory_start_utc user.trajectory_name": "user.trajectory_file",
    "constellation.ephemeris_drift_time_s": "constellation.ephemeris_drift_m",
    "optics.psf_oversampling": "optics.psf_file",
    "optics.ellipticity_angle_deg": "optics.ellipticity",
    "detector.hot_pixel_e_per_s": "detector.hot_pixel_fraction detector.hot_pixel_file",
    "detector.blooming_reach_px": "detector.blooming",
    "detector.cosmic_ray_e": "detector.cosmic_rays_per_s",
    "detector.colour_filter_files": "detector.colour_filter",
    "sky.baffle_* sky.keep_out_deg": "sky.sun sky.moon sky.lit_earth",
    "sky.glint_mag": "sky.satellites",
    "sky.streak_deg_per_s": "sky.streaks",
    "sky.satellite_mag": "sky.satellites sky.streaks motion.track_deg_per_s",
    "sky.target_mag": "sky.target_orbit_file",
    "motion.jitter_hz": "motion.jitter_arcsec",
    "rig_errors.unknown_distortion": "optics.distortion sensor.rig_file",
    "gyro.* !gyro.enabled": "gyro.enabled",
    "faults.bad_ephemeris_m": "faults.bad_ephemeris_id",
    "faults.borrowed_id": "faults.impostor_id",
}
# Settings that, while they are on, take the place of others.
_REPLACES = {
    "sensor.rig_file": "sensor.*_px sensor.fov_deg sensor.pixel_um sensor.projection optics.distortion",
    "optics.psf_file": "optics.psf_sigma_px",
    "detector.dark_file": "detector.dark_e_per_s detector.dsnu",
    "beacon.beam_deg": "beacon.covered_altitude_km",
}
_REPLACES_IN_ORBIT = {
    "user.trajectory_file": "user.semi_major_axis_km user.eccentricity user.*_deg user.node_local_time_h "
    "truth.* user.mass_kg user.area_m2 user.drag_coefficient user.reflectivity",
    "user.attitude_file": "user.attitude",
    "constellation.orbit_file": "constellation.satellites constellation.planes constellation.phasing "
    "constellation.altitude_km constellation.inclination_deg",
}


def _reasons(scenario: Scenario, use: str) -> Iterator[tuple[str, str]]:
    """Each reason that holds, with the settings that it leaves without effect."""
    for uses, reasons in _IGNORED.items():
        yield from reasons.items() if use in uses else ()
    if use in _POINTINGS and not scenario.beacon.per_frame:
        beacons = "beacon.power_w beacon.beam_deg beacon.covered_altitude_km constellation.* array.field_deg"
        yield f"{NO_ORBITS}, unless beacon.per_frame adds some", beacons
        if not scenario.sky.lit_earth:
            yield NO_ORBITS, "user.semi_major_axis_km"
    if use in _POINTINGS and not scenario.motion.smear:
        yield "motion.smear is false, so it trails no star", "motion.slew_deg_per_s user.spin_deg_per_s"
    if use == "bench" and scenario.sky.background != "paper":
        yield "the bench draws no frame", "sensor.height_px"

    values = flattened(scenario)
    on = {k for k, value in values.items() if (any(value) if isinstance(value, list) else value not in _OFF)}
    for other, settings in (_REPLACES | (_REPLACES_IN_ORBIT if use in _FLOWN else {})).items():
        if other in on:
            yield f"{other} takes its place", settings
    for settings, others in _NEEDS.items():
        if on.isdisjoint(others.split()):
            yield f"it needs {' or '.join(others.split())}", settings
    if use in _FLOWN and scenario.user.node_local_time_h >= 0:
        yield "user.node_local_time_h gives the orbit's plane", "user.inclination_deg user.raan_deg"
    if scenario.optics.psf != "moffat":
        yield 'optics.psf is not "moffat"', "optics.moffat_beta"
    if scenario.sensor.fill_factor == 1:
        yield "sensor.fill_factor is 1", "detector.subpixel_fill"
    if (rig := Path(scenario.sensor.rig_file)).is_file():
        with rig.open("rb") as file:
            if b'"ccns-rig"' in file.read(200):
                own = "detector.gain_e_per_adu detector.bias_adu detector.read_noise_e optics.psf_sigma_px"
                yield "the rig in sensor.rig_file has its own", own


def why_unused(scenario: Scenario, name: str, use: str) -> str | None:
    """Why a setting does nothing in a use: "sequence", "random", "given", "run", "bench" or "link"."""
    for reason, settings in _reasons(scenario, use):
        fitting = [each for each in settings.split() if fnmatchcase(whole_setting(name), each.lstrip("!"))]
        if fitting and not any(each.startswith("!") for each in fitting):
            return reason
    return None


def unused_notes(scenario: Scenario, use: str, drawn: Collection[str] = ()) -> list[str]:
    """A sentence for each reason why chosen settings do nothing.

    A setting counts as chosen if it differs from the built-in scenario that `run.name` names, or else from
    its default. Drawn settings are left out, and so are those that they might bring into play.
    """
    baseline = built_in_scenario(scenario.run.name) or Scenario()
    implied = {f"sensor.{key}": getattr(scenario.sensor, key) for key in scenario.sensor.implied()}
    usual = flattened(baseline), flattened(Scenario()), PAPER_MEASUREMENT, implied
    drawn = set(map(whole_setting, drawn))
    by_reason: dict[str, list[str]] = {}
    for name, value in flattened(scenario).items():
        is_chosen = all(value != each.get(name) for each in usual)
        if (is_chosen or name in drawn) and (reason := why_unused(scenario, name, use)):
            by_reason.setdefault(reason, []).append(name)
    notes = [
        f"{', '.join(names)}: no effect here: {reason}"
        for reason, names in by_reason.items()
        if not any(name in reason for name in drawn)
    ]
    turns = any(scenario.user.spin_deg_per_s) or scenario.user.attitude_file or scenario.motion.jitter_arcsec
    if (use == "given" or (use in _FLOWN and turns)) and not scenario.motion.smear:
        notes.append("motion.smear is false, so no star trails as the camera turns or shakes")
    is_kept_out = scenario.sky.keep_out_deg or "sky.keep_out_deg" in drawn
    if use == "random" and (scenario.sky.sun or scenario.sky.lit_earth) and not is_kept_out:
        notes.append("the Sun or the Earth will blind some frames, unless you set sky.keep_out_deg")
    is_deep = scenario.sky.limiting_mag > _CATALOG_LIMIT_MAG and not scenario.sky.catalog_file
    if use in (*_POINTINGS, *_FLOWN) and is_deep:
        notes.append(
            f"sky.limiting_mag = {scenario.sky.limiting_mag:g}: the bundled catalogue ends at Gaia G = "
            f"{_CATALOG_LIMIT_MAG}, so fainter stars are missing; give them in sky.catalog_file"
        )
    return notes
