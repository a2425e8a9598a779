"""From a scenario's settings to rigs and a renderer."""

import math
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ccns.scenario import Scenario, changed
from ccns.support.seeds import stream
from ccns.world.measured import measured_psf, pixel_maps
from ccns.world.sky import background_e_per_s, build_sky, camera_band, read_curve, telescope
from ccns_core.arrays import Floats
from ccns_core.errors import InputError, error_context
from ccns_imaging.camera import (
    GENERIC_FILTERS,
    Airy,
    Camera,
    ColourMosaic,
    Detector,
    Gaussian,
    Moffat,
    Optics,
    Psf,
    Readout,
    Rig,
    Sensor,
    ring_mountings,
)
from ccns_imaging.link import NoiseFloor
from ccns_imaging.render import BodyMotion, Gyro, Instrument, Renderer, Scene, SensorDifferences
from ccns_imaging.sky import ARCSEC, Targets

_HOUR_S = 3600
_QUICK_HITS = 1e6  # so many are drawn in about a second, on a sensor of any size
_SATURATION_SIGMAS = 5  # noise takes a full pixel this far down once in three million reads


def nominal_rig(scenario: Scenario) -> Rig:
    """What the receiver is told: the data sheet, less the distortion that it is not to know."""
    rig = _designed_rig(scenario)
    known = 1 - scenario.rig_errors.unknown_distortion
    sensors = []
    for sensor in rig.sensors:
        distortion = tuple(known * k + 0.0 for k in sensor.camera.distortion)  # + 0.0 turns -0.0 into 0.0
        sensors.append(replace(sensor, camera=replace(sensor.camera, distortion=distortion)))
    return replace(rig, sensors=tuple(sensors))


def true_rig(scenario: Scenario) -> Rig:
    """The cameras as they were built: the data sheet, with a draw of [rig_errors] for each sensor."""
    rig, errors = _designed_rig(scenario), scenario.rig_errors
    if not (errors.mounting_arcsec or errors.focal_percent or errors.principal_point_px):
        return rig
    draws = stream(scenario.run.seed, "rig errors").normal(size=(len(rig.sensors), 6))
    sensors = []
    misalignments = Rotation.from_rotvec(draws[:, :3] * errors.mounting_arcsec * ARCSEC).as_matrix()
    for sensor, draw, misalignment in zip(rig.sensors, draws, misalignments, strict=True):
        zoom = 1 + draw[3] * errors.focal_percent / 100
        dx, dy = draw[4:] * errors.principal_point_px
        lens = sensor.camera
        camera = replace(lens, fx=lens.fx * zoom, fy=lens.fy * zoom, cx=lens.cx + dx, cy=lens.cy + dy)
        sensors.append(Sensor(camera, misalignment @ sensor.sensor_from_body, sensor.psf_sigma_px))
    return replace(rig, sensors=tuple(sensors))


def sensor_differences(scenario: Scenario, orbit_period_s: float) -> SensorDifferences | None:
    """A draw of each sensor's trigger delay and thermal swing; None if [rig_errors] asks for neither."""
    errors, seed = scenario.rig_errors, scenario.run.seed
    if not (errors.trigger_offset_ms or errors.late_sensors or errors.thermal_arcsec):
        return None
    count = len(_designed_rig(scenario).sensors)
    if (last := max(errors.late_sensors, default=0)) >= count:
        raise InputError(f"rig_errors.late_sensors: {last} is not among the sensors, 0 to {count - 1}")
    delays_s = stream(seed, "triggers").normal(0, errors.trigger_offset_ms * 1e-3, count)
    delays_s[errors.late_sensors] += 1 / scenario.sensor.frame_rate_hz
    phases = stream(seed, "thermal").uniform(0, math.tau, (count, 3))
    amplitude = math.sqrt(2) * errors.thermal_arcsec * ARCSEC
    swings = np.dstack(np.broadcast_arrays(amplitude, math.tau / orbit_period_s, phases))
    return SensorDifferences(delays_s, swings)


def gyro(scenario: Scenario) -> Gyro | None:
    """The gyro's data sheet, if there is a gyro."""
    section = scenario.gyro
    random_walk = math.radians(section.random_walk_deg_per_sqrt_h) / math.sqrt(_HOUR_S)
    return Gyro(random_walk, math.radians(section.bias_deg_per_h) / _HOUR_S) if section.enabled else None


def noise_floor(scenario: Scenario) -> NoiseFloor:
    """What an empty pixel of the first sensor holds, with the sky as the scenario sets it."""
    rig = _designed_rig(scenario)
    exposure_s = rig.readout.exposure_s
    background_e = background_e_per_s(scenario, rig.sensors[0].camera)
    if (areas := _pupil_areas(scenario)) is not None:
        background_e *= areas[0]
    dark_map = pixel_maps(scenario, rig).dark_e_per_s
    dark_e = true_detector(scenario).dark_e_per_s + (0.0 if dark_map is None else float(np.median(dark_map)))
    return NoiseFloor(background_e * exposure_s, dark_e * exposure_s, rig.readout.read_noise_e)


def build_renderer(
    scenario: Scenario,
    scene: Scene,
    year: float,
    frame_count: int,
    noise_seed: int | None = None,
    *,
    start_s: float = 0.0,
    differences: SensorDifferences | None = None,
    shares_psf_table: bool = False,
    targets: tuple[Targets, ...] = (),
    rig: Rig | None = None,
) -> Renderer:
    """The true cameras, looking at a scene with the stars of a Julian year.

    `noise_seed` replaces the scenario's seed for all that changes from frame to frame; the rig's errors
    and the detector's pattern stay. `start_s` is the clock's reading when the first frame period begins.
    `differences` and `shares_psf_table` are those of `Instrument`, and `targets` those of `Sky`.
    `rig` is the scenario's `true_rig`, if that is at hand.
    """
    optics, motion, rig = scenario.optics, scenario.motion, rig or true_rig(scenario)
    rows = int(rig.sizes[:, 1].max())
    if rows * rig.readout.line_time_s > rig.readout.frame_period_s * (1 + 1e-9):
        raise InputError(
            f"motion.line_time_us: {rows} rows of {motion.line_time_us:g} µs take longer than the "
            f"{rig.readout.frame_period_s:g} s between frames"
        )
    hits = scenario.detector.cosmic_rays_per_s * rig.readout.exposure_s
    if hits > max(rig.sizes.prod(axis=1).max(), _QUICK_HITS):
        raise InputError(
            f"detector.cosmic_rays_per_s: {hits:,.0f} hits in one exposure are more than a sensor has pixels"
        )
    grid = measured_psf(scenario) if optics.psf_grid != [1, 1] else None
    instrument = Instrument(
        rig,
        telescope(scenario),
        Optics(point_spread(scenario), optics.corner_growth, optics.vignetting, optics.coma_px, grid),
        true_detector(scenario),
        BodyMotion(motion.smear, motion.jitter_arcsec * ARCSEC, motion.jitter_hz),
        differences,
        gyro(scenario),
        pixel_maps(scenario, rig),
        _pupil_areas(scenario),
        _mosaic(scenario),
        shares_psf_table,
    )
    return Renderer(
        instrument,
        scene,
        build_sky(scenario, rig.sensors[0].camera, year, targets),
        frame_count,
        scenario.run.seed if noise_seed is None else noise_seed,
        pattern_seed=scenario.run.seed,
        clock_offset_s=scenario.clock.offset_s,
        clock_drift=scenario.clock.drift_ppm * 1e-6,
        start_s=start_s,
    )


def _designed_rig(scenario: Scenario) -> Rig:
    sensor, array = scenario.sensor, scenario.array
    readout = _readout(scenario)
    if sensor.rig_file:
        from calibration import read_calibrated_rig

        rig = read_calibrated_rig(
            Path(sensor.rig_file), readout=readout, psf_sigma_px=_psf_width_px(scenario)
        )
        timing = {name: getattr(readout, name) for name in ("exposure_s", "frame_period_s", "line_time_s")}
        readout = replace(rig.readout, **timing)
        readout = replace(readout, saturation_adu=min(readout.saturation_adu, _saturation(scenario, readout)))
        if len(rig.sensors) > 1:
            return Rig(rig.sensors, readout)
        designs = [(rig.sensors[0].camera, rig.sensors[0].psf_sigma_px)] * len(array.ring_counts)
    else:
        designs = [(_camera(ring), _psf_width_px(ring)) for ring in _ring_scenarios(scenario)]
    tilts, azimuths = (np.radians(each).tolist() for each in (array.ring_tilts_deg, array.ring_azimuths_deg))
    mountings = ring_mountings(array.ring_counts, tilts, azimuths)
    each = [design for design, count in zip(designs, array.ring_counts, strict=True) for _ in range(count)]
    mounted = zip(each, mountings, strict=True)
    sensors = (Sensor(camera, mounting, width) for (camera, width), mounting in mounted)
    return Rig(tuple(sensors), readout)


def _camera(scenario: Scenario) -> Camera:
    sensor = scenario.sensor
    fov = math.radians(sensor.fov_deg)
    camera = Camera.from_fov(sensor.width_px, sensor.height_px, fov, sensor.projection)
    return replace(camera, distortion=tuple(scenario.optics.distortion))


def _psf_width_px(scenario: Scenario) -> float:
    optics = scenario.optics
    scale_px = 1 / optics.psf_oversampling if optics.psf_file else optics.psf_sigma_px
    return point_spread(scenario).matched_sigma * scale_px


def _readout(scenario: Scenario) -> Readout:
    detector = scenario.detector
    readout = Readout(
        exposure_s=scenario.sensor.exposure_s,
        frame_period_s=1 / scenario.sensor.frame_rate_hz,
        line_time_s=scenario.motion.line_time_us * 1e-6,
        gain_e_per_adu=detector.gain_e_per_adu,
        bias_adu=detector.bias_adu,
        read_noise_e=detector.read_noise_e,
    )
    return replace(readout, saturation_adu=_saturation(scenario, readout))


def _saturation(scenario: Scenario, readout: Readout) -> float:
    """The converter's limit, or else the least that a full pixel reads through its noise."""
    detector = true_detector(scenario)
    full_e = float(detector.signal_e(detector.full_well_e))
    noise_e = math.hypot(readout.read_noise_e, detector.column_pattern_e)
    least_e = max(full_e - _SATURATION_SIGMAS * noise_e, full_e / 2)
    least_adu = math.floor(readout.bias_adu + least_e / readout.gain_e_per_adu)
    return float(min(2**detector.bits - 1, least_adu or 1))


def true_detector(scenario: Scenario) -> Detector:
    detector = Detector(**{field.name: getattr(scenario.detector, field.name) for field in fields(Detector)})
    return replace(detector, dark_e_per_s=0.0) if scenario.detector.dark_file else detector


def point_spread(scenario: Scenario) -> Psf:
    """The shape of the PSF on the axis, or the mean of a grid."""
    optics = scenario.optics
    shape: Psf = Gaussian()
    if optics.psf == "moffat":
        shape = Moffat(optics.moffat_beta)
    elif optics.psf == "airy":
        shape = Airy(optics.defocus_waves)
    elif optics.psf == "file":
        shape = measured_psf(scenario).mean
    if optics.ellipticity:
        angle = math.radians(optics.ellipticity_angle_deg)
        return replace(shape, ellipticity=optics.ellipticity, angle=angle)
    return shape


def _ring_scenarios(scenario: Scenario) -> list[Scenario]:
    """For each ring, the scenario whose [sensor] is that ring's camera."""
    rings = []
    for number, camera in enumerate(scenario.array.ring_cameras):
        with error_context(f"array.ring_cameras.{number}"):
            rings.append(changed(scenario, camera.settings()))
    return rings or [scenario] * len(scenario.array.ring_counts)


def _pupil_areas(scenario: Scenario) -> Floats | None:
    apertures = [ring.sensor.aperture_m / scenario.sensor.aperture_m for ring in _ring_scenarios(scenario)]
    return None if set(apertures) == {1.0} else np.repeat(apertures, scenario.array.ring_counts) ** 2


def _mosaic(scenario: Scenario) -> ColourMosaic | None:
    detector = scenario.detector
    if detector.colour_filter == "none":
        return None
    filters = tuple(map(read_curve, detector.colour_filter_files)) or GENERIC_FILTERS
    return ColourMosaic(detector.colour_filter, camera_band(scenario), scenario.beacon.wavelength_nm, filters)
