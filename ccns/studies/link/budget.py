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


class LightPath(NamedTuple):
    """From a beacon to a pixel: the beam's full width, the W/m² that one watt gives, and the noise there."""

    range_m: float
    beam: float
    irradiance: float
    floor: NoiseFloor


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

    def paths(self, altitude_km: float, beam: float = 0.0) -> dict[str, LightPath]:
        """The three paths, by the prefix of their keys. A `beam` of zero takes the least."""
        radius = EARTH_RADIUS + altitude_km * 1e3
        covered = EARTH_RADIUS + self.scenario.beacon.covered_altitude_km * 1e3
        least = minimum_beam(radius, covered)
        beam = beam or least
        half_field = math.atan(self.sensor.camera.width / 2 / self.sensor.camera.fx)

        def path(range_m: float, off_axis: float, incidence: float, floor: NoiseFloor) -> LightPath:
            if off_axis >= math.pi / 2 or range_m <= 0:
                return LightPath(max(range_m, 0.0), beam, 0.0, floor)
            return LightPath(
                range_m, beam, float(irradiance(1, beam, off_axis, range_m)) * math.cos(incidence), floor
            )

        # The outermost ray that is both lit and needed, to where it meets the covered sphere.
        outermost = min(beam, least) / 2
        half_chord = math.sqrt(max(covered**2 - (radius * math.sin(outermost)) ** 2, 0.0))
        return {
            "": path(altitude_km * 1e3, beam / 2, half_field, self.paper_floor),
            "edge_": path(radius * math.cos(outermost) - half_chord, outermost, half_field, self.floor),
            "overhead_": path(radius - self.scenario.user.semi_major_axis_km * 1e3, 0, 0, self.floor),
        }

    def power_for(self, electrons: float, path: LightPath) -> float:
        per_watt = path.irradiance * self.electrons_per_irradiance
        return electrons / per_watt if per_watt > 0 else math.inf

    def minimum_power(self, path: LightPath) -> float:
        """For `THRESHOLD_SNR` (Eq. 13)."""
        return self.power_for(SPOT_PIXELS * path.floor.signal_for(THRESHOLD_SNR), path)

    def centroid_px(self, electrons: float) -> float:
        return (
            float(centroid_bound(electrons, self.sensor.psf_sigma_px, self.floor.variance))
            if electrons
            else math.inf
        )


def _with_even_sky(scenario: Scenario, camera: Camera) -> Scenario:
    """With the Milky Way and the zodiacal light spread evenly, at their median over the sky."""
    if not (scenario.sky.milky_way or scenario.sky.zodiacal_light):
        return scenario
    sky = build_sky(scenario, camera, Epoch.parse(scenario.run.epoch_utc).julian_year)
    assert sky.glow is not None
    areas = np.sin(np.pi * (np.indices(sky.glow.shape)[0] + 0.5) / len(sky.glow))
    glow = np.quantile(sky.glow, 0.5, weights=areas, method="inverted_cdf") * ARCSEC**2
    magnitude = (
        -2.5 * math.log10(10 ** (-0.4 * sky.background_mag) + glow) - camera_band(scenario).sunlight_mag
    )
    return changed(scenario, {"sky.background": "surface", "sky.background_mag": max(magnitude, 0.0)})


def _frames_per_chip(scenario: Scenario) -> float:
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
    frames_per_chip, link, power_w = _frames_per_chip(scenario), Link(scenario), scenario.beacon.power_w
    altitude_km, pixel_arcsec = scenario.constellation.altitude_km, 1 / link.sensor.camera.fx / ARCSEC
    paths = link.paths(altitude_km, math.radians(scenario.beacon.beam_deg))
    precise_e = 10 ** brentq(
        lambda log: math.log(link.centroid_px(10**log) * pixel_arcsec / PAPER_ERROR_ARCSEC), *_LOG_ELECTRONS
    )
    budget = {
        "altitude_km": altitude_km,
        "power_w": power_w,
        "beam_deg": math.degrees(paths[""].beam),
        "minimum_beam_deg": math.degrees(link.paths(altitude_km)[""].beam),
        "dark_noise_e": math.sqrt(link.floor.dark_e),
        "read_noise_e": link.paper_floor.read_noise_e,
        "pixel_variance_e2": link.floor.variance,
    }
    for prefix, path in paths.items():
        electrons = power_w * path.irradiance * link.electrons_per_irradiance
        signal = electrons / SPOT_PIXELS
        figures = {
            "range_km": path.range_m / 1e3,
            "flux_w": power_w * path.irradiance * link.telescope.area_m2,
            "electrons": electrons,
            "signal_e_per_px": signal,
            "signal_noise_e": math.sqrt(signal),
            "background_noise_e": math.sqrt(path.floor.background_e),
            "noise_e": path.floor.noise(signal),
            "snr": path.floor.snr(signal),
            "required_e_per_px": path.floor.signal_for(THRESHOLD_SNR),
            "minimum_power_w": link.minimum_power(path),
            "centroid_px": link.centroid_px(electrons),
            "centroid_arcsec": link.centroid_px(electrons) * pixel_arcsec,
            "power_for_5_arcsec_w": link.power_for(precise_e, path),
            "decoding_margin_db": decoding_margin(
                electrons, link.floor.variance, link.sensor.psf_sigma_px, frames_per_chip
            ),
        }
        budget |= {prefix + name: value for name, value in figures.items()}
    return {name: float(value) if math.isfinite(value) else None for name, value in budget.items()}
