"""Settings that have no effect on a piece of work, and why, so that none is dropped in silence."""

from collections.abc import Callable, Collection
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from ccns.scenario.measurement import PAPER_MEASUREMENT
from ccns.scenario.model import Scenario
from ccns.scenario.reading import built_in_scenario, whole_setting
from ccns.scenario.toml_text import sections_of

NO_ORBITS = "a set of pointings has no orbits or beacons"

_CATALOG_LIMIT_MAG = 10
_DEFAULT = Scenario()
_POINTINGS = ("random", "given")
_FLOWN = ("sequence", "run", "predict")
_FRAMES = (*_POINTINGS, *_FLOWN)
_ALL = (*_FRAMES, "bench", "link")


class _Rule(NamedTuple):
    """Settings, as patterns with `!` before the exceptions; the uses in which, and when, they do nothing."""

    settings: str
    uses: tuple[str, ...]
    reason: str
    applies: Callable[[Scenario], object] = lambda _: True

    def covers(self, name: str) -> bool:
        matches = [pattern for pattern in self.settings.split() if fnmatchcase(name, pattern.lstrip("!"))]
        return bool(matches) and not any(pattern.startswith("!") for pattern in matches)


def _has_rig_of_its_own(scenario: Scenario) -> bool:
    path = Path(scenario.sensor.rig_file)
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b'"ccns-rig"' in file.read(200)


_BEACONS = (
    "beacon.power_w beacon.beam_deg beacon.covered_altitude_km "
    "constellation.satellites constellation.altitude_km"
)
_ELEMENTS = "user.semi_major_axis_km user.eccentricity user.*_deg user.node_local_time_h"
_RULES = (
    _Rule("measurement.* !measurement.attitude_noise_arcsec", ("predict",), "it is for --level measurements"),
    _Rule(
        "measurement.*",
        (*_POINTINGS, "sequence", "run", "bench", "link"),
        "only studies without frames use it",
    ),
    _Rule(
        "truth.* clock.* gyro.* faults.* !faults.events rig_errors.* !rig_errors.thermal_arcsec "
        "constellation.almanac_error_km receiver.centroider receiver.*calibrat* receiver.readout_mpx_per_s "
        "filter.method filter.ephemeris_sigma_m optics.coma_px motion.line_time_us sky.satellites "
        "sky.target* detector.* !detector.dark_e_per_s !detector.read_noise_e !detector.full_well_e "
        "!detector.gain_e_per_adu !detector.bias_adu !detector.bits",
        ("predict",),
        "a prediction takes it that the receiver copes with it; only frames can show that",
    ),
    _Rule(
        "run.* user.* !user.semi_major_axis_km truth.* constellation.* !constellation.altitude_km "
        "beacon.per_frame beacon.clock_error_us array.* !array.ring_cameras rig_errors.* gyro.* clock.* "
        "faults.* receiver.* filter.* motion.* sky.* !sky.background !sky.background_mag "
        "!sky.milky_way !sky.zodiacal_light "
        "optics.corner_growth optics.coma_px optics.vignetting optics.distortion optics.ellipticity* "
        "optics.psf_grid detector.* !detector.dark_* !detector.read_noise_e !detector.gain_e_per_adu",
        ("link",),
        "the link budget is for one beacon and the first camera, still and flawless",
    ),
    _Rule("run.settle_s", (*_POINTINGS, "sequence"), "only a run is scored"),
    _Rule("array.field_deg", (*_FLOWN, "bench"), "only the paper's readings at --level measurements use it"),
    _Rule("receiver.* filter.*", _POINTINGS, "a set of pointings is not for the receiver"),
    _Rule("rig_errors.unknown_distortion", _POINTINGS, "a set of pointings is not for the receiver"),
    _Rule(
        "run.duration_s truth.* faults.* gyro.* beacon.chip_s user.* !user.spin_deg_per_s "
        "!user.semi_major_axis_km constellation.* !constellation.satellites !constellation.altitude_km "
        "beacon.clock_error_us rig_errors.thermal_arcsec rig_errors.trigger_offset_ms rig_errors.late_*",
        _POINTINGS,
        f"{NO_ORBITS} that move with time",
    ),
    _Rule(
        f"{_BEACONS} array.field_deg",
        _POINTINGS,
        f"{NO_ORBITS}, unless beacon.per_frame adds some",
        lambda s: not s.beacon.per_frame,
    ),
    _Rule(
        "user.semi_major_axis_km",
        _POINTINGS,
        NO_ORBITS,
        lambda s: not (s.beacon.per_frame or s.sky.lit_earth),
    ),
    _Rule("sky.lit_earth", ("given",), "a given pointing has no orbit to say where the Earth is"),
    _Rule("sky.keep_out_deg", ("given", *_FLOWN), "only random pointings are kept away from bright bodies"),
    _Rule(
        "motion.slew_deg_per_s", _FLOWN, "it turns sets of pointings; in an orbit, set user.spin_deg_per_s"
    ),
    _Rule("sky.streak* motion.track_deg_per_s", _FLOWN, "it is for sets of pointings"),
    _Rule("beacon.per_frame", _FLOWN, "in an orbit the constellation decides which beacons are seen"),
    _Rule(
        "user.* truth.* constellation.* beacon.* !beacon.wavelength_nm clock.* faults.* gyro.* receiver.* "
        "filter.* rig_errors.* motion.* array.* !array.ring_cameras run.* !run.seed sensor.frame_rate_hz "
        "sky.* !sky.background !sky.background_mag",
        ("bench",),
        "the bench draws single stamps, with sweeps of its own for flux, smear and neighbours",
    ),
    _Rule(
        "optics.corner_growth optics.coma_px optics.vignetting optics.distortion optics.psf_grid",
        ("bench",),
        "the bench's stamps lie on the axis; score centroids on an image set for the whole field",
    ),
    _Rule(
        "detector.prnu detector.dsnu detector.hot_pixel* detector.dead_pixel_fraction detector.flat_file "
        "detector.column_pattern_e detector.blooming* detector.cosmic_ray* detector.colour_filter*",
        ("bench",),
        "the bench's pixels are all alike; score centroids on an image set for their flaws",
    ),
    _Rule("sensor.height_px", ("bench",), "the bench draws no frame", lambda s: s.sky.background != "paper"),
    _Rule(
        "sensor.width_px sensor.height_px sensor.fov_deg sensor.pixel_um sensor.projection optics.distortion",
        _ALL,
        "sensor.rig_file gives the lenses",
        lambda s: s.sensor.rig_file,
    ),
    _Rule(
        "detector.gain_e_per_adu detector.bias_adu detector.read_noise_e optics.psf_sigma_px",
        _ALL,
        "the rig in sensor.rig_file has its own",
        _has_rig_of_its_own,
    ),
    _Rule(
        f"{_ELEMENTS} truth.* user.mass_kg user.area_m2 user.drag_coefficient user.reflectivity",
        _FLOWN,
        "user.trajectory_file gives the orbit",
        lambda s: s.user.trajectory_file,
    ),
    _Rule(
        "user.inclination_deg user.raan_deg",
        _FLOWN,
        "user.node_local_time_h gives the orbit's plane",
        lambda s: s.user.node_local_time_h >= 0,
    ),
    _Rule(
        "user.trajectory_start_utc user.trajectory_name",
        _FLOWN,
        "there is no user.trajectory_file",
        lambda s: not s.user.trajectory_file,
    ),
    _Rule(
        "run.table_frame",
        _ALL,
        "no orbit file is named",
        lambda s: not (s.user.trajectory_file or s.constellation.orbit_file or s.sky.target_orbit_file),
    ),
    _Rule("user.attitude", _FLOWN, "user.attitude_file gives the attitude", lambda s: s.user.attitude_file),
    _Rule("optics.moffat_beta", _ALL, 'optics.psf is not "moffat"', lambda s: s.optics.psf != "moffat"),
    _Rule("optics.psf_oversampling", _ALL, "there is no optics.psf_file", lambda s: not s.optics.psf_file),
    _Rule("optics.psf_sigma_px", _ALL, "optics.psf_file gives the width", lambda s: s.optics.psf_file),
    _Rule(
        "optics.ellipticity_angle_deg", _ALL, "optics.ellipticity is 0", lambda s: not s.optics.ellipticity
    ),
    _Rule(
        "detector.dark_e_per_s detector.dsnu",
        _ALL,
        "detector.dark_file gives the dark current",
        lambda s: s.detector.dark_file,
    ),
    _Rule(
        "detector.hot_pixel_e_per_s",
        _ALL,
        "no pixel is hot",
        lambda s: not (s.detector.hot_pixel_fraction or s.detector.hot_pixel_file),
    ),
    _Rule("detector.subpixel_fill", _ALL, "sensor.fill_factor is 1", lambda s: s.sensor.fill_factor == 1),
    _Rule("detector.blooming_reach_px", _ALL, "detector.blooming is 0", lambda s: not s.detector.blooming),
    _Rule(
        "detector.cosmic_ray_e",
        _ALL,
        "detector.cosmic_rays_per_s is 0",
        lambda s: not s.detector.cosmic_rays_per_s,
    ),
    _Rule(
        "detector.colour_filter_files",
        _ALL,
        'detector.colour_filter is "none"',
        lambda s: s.detector.colour_filter == "none",
    ),
    _Rule(
        "sky.baffle_* sky.keep_out_deg",
        _ALL,
        "the Sun, the Moon and the lit Earth are all off",
        lambda s: not (s.sky.sun or s.sky.moon or s.sky.lit_earth),
    ),
    _Rule("sky.glint_mag", _ALL, "sky.satellites is 0", lambda s: not s.sky.satellites),
    _Rule("sky.streak_deg_per_s", _ALL, "sky.streaks is 0", lambda s: not s.sky.streaks),
    _Rule(
        "sky.satellite_mag",
        _ALL,
        "sky.satellites, sky.streaks and motion.track_deg_per_s are 0",
        lambda s: not (s.sky.satellites or s.sky.streaks or s.motion.track_deg_per_s),
    ),
    _Rule(
        "sky.target_orbit_file sky.target_mag",
        _POINTINGS,
        "a set of pointings has no orbit from which to see them; render a sequence, or use sky.target_file",
    ),
    _Rule("sky.target_mag", _ALL, "there is no sky.target_orbit_file", lambda s: not s.sky.target_orbit_file),
    _Rule("motion.jitter_hz", _ALL, "motion.jitter_arcsec is 0", lambda s: not s.motion.jitter_arcsec),
    _Rule(
        "motion.slew_deg_per_s user.spin_deg_per_s",
        _POINTINGS,
        "motion.smear is false, so it trails no star",
        lambda s: not s.motion.smear,
    ),
    _Rule(
        "rig_errors.unknown_distortion",
        _ALL,
        "the lens has no distortion",
        lambda s: not (any(s.optics.distortion) or s.sensor.rig_file),
    ),
    _Rule("gyro.* !gyro.enabled", _ALL, "gyro.enabled is false", lambda s: not s.gyro.enabled),
    _Rule(
        "faults.bad_ephemeris_m",
        _ALL,
        "faults.bad_ephemeris_id is 0",
        lambda s: not s.faults.bad_ephemeris_id,
    ),
    _Rule(
        "constellation.ephemeris_drift_time_s",
        _ALL,
        "constellation.ephemeris_drift_m is 0",
        lambda s: not s.constellation.ephemeris_drift_m,
    ),
    _Rule("faults.borrowed_id", _ALL, "faults.impostor_id is 0", lambda s: not s.faults.impostor_id),
    _Rule("beacon.covered_altitude_km", _ALL, "beacon.beam_deg gives the beam", lambda s: s.beacon.beam_deg),
    _Rule(
        "constellation.satellites constellation.planes constellation.phasing "
        "constellation.altitude_km constellation.inclination_deg",
        _FLOWN,
        "constellation.orbit_file gives the satellites",
        lambda s: s.constellation.orbit_file,
    ),
)


def why_unused(scenario: Scenario, name: str, use: str) -> str | None:
    """Why a setting does nothing in a use: "sequence", "random", "given", "run", "bench" or "link"."""
    rules = (rule for rule in _RULES if use in rule.uses and rule.covers(whole_setting(name)))
    return next((rule.reason for rule in rules if rule.applies(scenario)), None)


def unused_notes(scenario: Scenario, use: str, drawn: Collection[str] = ()) -> list[str]:
    """A sentence for each reason why chosen settings do nothing.

    A setting counts as chosen if it differs from the built-in scenario that `run.name` names, or else from
    its default. Drawn settings are left out, and so are those that they might bring into play.
    """
    baseline = built_in_scenario(scenario.run.name) or _DEFAULT
    drawn = set(map(whole_setting, drawn))
    by_reason: dict[str, list[str]] = {}
    for title, section in sections_of(scenario):
        for key, value in section:
            name = f"{title}.{key}"
            is_chosen = value not in (getattr(getattr(other, title), key) for other in (baseline, _DEFAULT))
            is_chosen &= value != PAPER_MEASUREMENT.get(name)
            is_chosen &= not (section is scenario.sensor and key in scenario.sensor.implied())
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
    if use in _FRAMES and scenario.sky.limiting_mag > _CATALOG_LIMIT_MAG and not scenario.sky.catalog_file:
        notes.append(
            f"sky.limiting_mag = {scenario.sky.limiting_mag:g}: the bundled catalogue ends at Gaia G = "
            f"{_CATALOG_LIMIT_MAG}, so fainter stars are missing; give them in sky.catalog_file"
        )
    return notes
