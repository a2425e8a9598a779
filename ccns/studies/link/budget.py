"""The link budget of a scenario: the paper's Eqs. 1-13, and the centroid error and decoding margin."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ccns.scenario import Scenario, changed
from ccns.world.cameras import noise_floor, nominal_rig
from ccns.world.sky import build_sky, camera_band, telescope
from ccns_core.errors import InputError
from ccns_imaging.beacons import decoding_margin
from ccns_imaging.camera import Camera
from ccns_imaging.centroid import centroid_bound
from ccns_imaging.link import NoiseFloor, irradiance, minimum_beam
from ccns_imaging.sky import ARCSEC
from ccns_nav import Epoch
from ccns_nav.constants import EARTH_RADIUS

SPOT_PIXELS = 5  # The paper spreads a beacon's light evenly over this many pixels.
THRESHOLD_SNR = 5.0
PAPER_ERROR_ARCSEC = 5.0
_LOG_ELECTRONS = (-9, 20)  # Brackets any signal that a scenario can need.

Line = tuple[str, str, float]  # a figure's key, label and value


class LightPath(NamedTuple):
    """From a beacon to a pixel: the W/m² and the electrons in a frame that one watt gives, and the noise."""

    range_m: float
    irradiance: float
    electrons: float
    floor: NoiseFloor

    def power_for(self, electrons: float) -> float:
        return electrons / self.electrons if self.electrons > 0 else math.inf

    @property
    def minimum_power_w(self) -> float:
        """For `THRESHOLD_SNR` (Eq. 13)."""
        return self.power_for(SPOT_PIXELS * self.floor.signal_for(THRESHOLD_SNR))


class Link:
    """A beacon's light, as a scenario's first sensor sees it."""

    def __init__(self, scenario: Scenario) -> None:
        rig, rings = nominal_rig(scenario), scenario.array.ring_cameras
        self.scenario, self.sensor = scenario, rig.sensors[0]
        aperture_m = changed(scenario, rings[0].settings() if rings else {}).sensor.aperture_m
        self.telescope = replace(telescope(scenario), aperture_m=aperture_m)
        self.electrons_per_irradiance = self.telescope.responsivity * rig.readout.exposure_s
        self.paper_floor = noise_floor(changed(scenario, {"sky.background": "paper"}))
        floor = noise_floor(_with_even_sky(scenario, self.sensor.camera))
        self.floor = replace(floor, read_noise_e=math.sqrt(rig.readout.variance_e2))

    def paths(self, altitude_km: float, beam: float = 0.0) -> tuple[float, dict[str, LightPath]]:
        """The least beam width, and the paths by the prefix of their keys. A `beam` of 0 takes the least."""
        radius = EARTH_RADIUS + altitude_km * 1e3
        covered = EARTH_RADIUS + self.scenario.beacon.covered_altitude_km * 1e3
        least = minimum_beam(radius, covered)
        beam = beam or least
        half_field = math.atan(self.sensor.camera.width / 2 / self.sensor.camera.fx)

        def path(range_m: float, off_axis: float, incidence: float, floor: NoiseFloor) -> LightPath:
            is_lit = off_axis < math.pi / 2 and range_m > 0
            light = float(irradiance(1, beam, off_axis, range_m)) * math.cos(incidence) if is_lit else 0.0
            return LightPath(max(range_m, 0.0), light, light * self.electrons_per_irradiance, floor)

        # The outermost ray that is both lit and needed, to where it meets the covered sphere.
        outermost = min(beam, least) / 2
        half_chord = math.sqrt(max(covered**2 - (radius * math.sin(outermost)) ** 2, 0.0))
        return least, {
            "": path(altitude_km * 1e3, beam / 2, half_field, self.paper_floor),
            "edge_": path(radius * math.cos(outermost) - half_chord, outermost, half_field, self.floor),
            "overhead_": path(radius - self.scenario.user.semi_major_axis_km * 1e3, 0, 0, self.floor),
        }


def _with_even_sky(scenario: Scenario, camera: Camera) -> Scenario:
    """With the Milky Way and the zodiacal light spread evenly, at their median over the sky."""
    if not (scenario.sky.milky_way or scenario.sky.zodiacal_light):
        return scenario
    sky = build_sky(scenario, camera, Epoch.parse(scenario.run.epoch_utc).julian_year)
    assert sky.glow is not None
    areas = np.sin(np.pi * (np.indices(sky.glow.shape)[0] + 0.5) / len(sky.glow))
    glow = np.quantile(sky.glow, 0.5, weights=areas, method="inverted_cdf") * ARCSEC**2
    total = 10 ** (-0.4 * sky.background_mag) + glow
    magnitude = -2.5 * math.log10(total) - camera_band(scenario).sunlight_mag
    return changed(scenario, {"sky.background": "surface", "sky.background_mag": max(magnitude, 0.0)})


def frames_per_chip(scenario: Scenario) -> float:
    chip_s, period_s = scenario.chip_s, 1 / scenario.sensor.frame_rate_hz
    if chip_s < 2 * period_s * (1 - 1e-9):
        raise InputError(f"beacon.chip_s: a chip of {chip_s:g} s must last two frames of {period_s:g} s")
    return chip_s / period_s


def link_budget(scenario: Scenario) -> dict[str, float | None]:
    """The budget on three paths; None for what is infinite.

    Plain keys are for the paper's path: the edge of the beam and of the sensor's field, with the range
    equal to the altitude. `edge_` keys take the true range to the edge of coverage instead, and
    `overhead_` keys a beacon straight above the user, on the sensor's axis.

    Only Eqs. 8-13 on the paper's path have the paper's sky. All else has the noise of a rendered frame.
    """
    common, by_path = budget_lines(scenario)
    budget = {path + key: value for path, own in [("", common), *by_path.items()] for key, _, value in own}
    return {key: float(value) if math.isfinite(value) else None for key, value in budget.items()}


def budget_lines(scenario: Scenario) -> tuple[list[Line], dict[str, list[Line]]]:
    """The figures that the paths have in common, and each path's own by its prefix."""
    frames, link, power_w = frames_per_chip(scenario), Link(scenario), scenario.beacon.power_w
    altitude_km, beam_deg = scenario.constellation.altitude_km, scenario.beacon.beam_deg
    least, paths = link.paths(altitude_km, math.radians(beam_deg))
    width, variance = link.sensor.psf_sigma_px, link.floor.variance
    arcsec = 1 / link.sensor.camera.fx / ARCSEC  # a pixel

    def centroid_px(electrons: float) -> float:
        return float(centroid_bound(electrons, width, variance)) if electrons else math.inf

    log_e = brentq(lambda log: math.log(centroid_px(10**log) * arcsec / PAPER_ERROR_ARCSEC), *_LOG_ELECTRONS)

    def along(path: LightPath) -> list[Line]:
        light, floor = power_w * path.electrons, path.floor
        signal = light / SPOT_PIXELS
        return [
            ("range_km", "Range, km", path.range_m / 1e3),
            ("flux_w", "Flux at the pupil, W (Eq. 1)", power_w * path.irradiance * link.telescope.area_m2),
            ("electrons", "Electrons in a frame", light),
            ("signal_e_per_px", "Signal, e-/px in 5 px (Eq. 4)", signal),
            ("signal_noise_e", "Signal's photon noise, e- (Eq. 5)", math.sqrt(signal)),
            ("background_noise_e", "Sky's photon noise, e- (Eq. 8)", math.sqrt(floor.background_e)),
            ("noise_e", "Total noise, e- (Eq. 11)", floor.noise(signal)),
            ("snr", "SNR (Eq. 12)", floor.snr(signal)),
            ("required_e_per_px", "Signal for SNR 5, e-/px (Eq. 13)", floor.signal_for(THRESHOLD_SNR)),
            ("minimum_power_w", "Least power for SNR 5, W", path.minimum_power_w),
            ("centroid_px", "Centroid bound in one frame, px", centroid_px(light)),
            ("centroid_arcsec", "Centroid bound in one frame, arcsec", centroid_px(light) * arcsec),
            ("power_for_5_arcsec_w", "Power for 5 arcsec in one frame, W", path.power_for(10**log_e)),
            ("decoding_margin_db", "Decoding margin, dB", decoding_margin(light, variance, width, frames)),
        ]

    common = [
        ("altitude_km", "Beacon altitude, km", altitude_km),
        ("power_w", "Power, W", power_w),
        ("beam_deg", "Beam width, deg", beam_deg or math.degrees(least)),
        ("minimum_beam_deg", "Least beam width, deg (Eq. 3)", math.degrees(least)),
        ("dark_noise_e", "Dark noise, e- (Eq. 10)", math.sqrt(link.floor.dark_e)),
        ("read_noise_e", "Read noise, e-", link.paper_floor.read_noise_e),
        ("pixel_variance_e2", "Variance of an empty pixel, e-^2", variance),
    ]
    return common, {prefix: along(path) for prefix, path in paths.items()}
