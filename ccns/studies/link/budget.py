"""The link budget of a scenario: the paper's Eqs. 1-13, and the centroid error and decoding margin."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ccns.scenario import Scenario, changed
from ccns.world.cameras import noise_floor, nominal_rig
from ccns.world.sky import telescope
from ccns_core.arrays import Floats
from ccns_imaging.beacons import decoding_margin
from ccns_imaging.centroid import centroid_bound
from ccns_imaging.link import irradiance, minimum_beam
from ccns_imaging.sky import ARCSEC
from ccns_nav.constants import EARTH_RADIUS

SPOT_PIXELS = 5  # The paper spreads a beacon's light evenly over this many pixels.
THRESHOLD_SNR = 5.0
PAPER_ERROR_ARCSEC = 5.0
_LOG_ELECTRONS = (-9, 20)  # Brackets any signal that a scenario can need.


@dataclass(frozen=True)
class PowerCurve:
    """Figure 5: the least beam, and the least power on the paper's path and to the edge of coverage."""

    altitude_km: Floats
    beam_deg: Floats
    power_w: Floats
    edge_power_w: Floats


@dataclass(frozen=True)
class _LightPath:
    """From a beacon to a sensor: the beam's full width, the angle off its axis, and the incidence."""

    range_m: float
    beam: float
    off_axis: float
    incidence: float


class _SensorResponse:
    """The response of a scenario's first sensor to a beacon's light."""

    def __init__(self, scenario: Scenario) -> None:
        rig = nominal_rig(scenario)
        self.camera = rig.sensors[0].camera
        self.psf_sigma = rig.sensors[0].psf_sigma_px
        self.half_field = math.atan(self.camera.width / 2 / self.camera.fx)
        self.exposure_s = rig.readout.exposure_s
        self.frames_per_chip = scenario.beacon.chip_s / rig.readout.frame_period_s
        self.telescope = telescope(scenario)
        self.paper_floor = noise_floor(changed(scenario, {"sky.background": "paper"}))
        self.required_e_per_px = self.paper_floor.signal_for(THRESHOLD_SNR)
        self.pixel_variance = noise_floor(scenario).variance + rig.readout.gain_e_per_adu**2 / 12

    def irradiance_per_watt(self, path: _LightPath) -> float:
        if path.off_axis >= math.pi / 2 or path.range_m <= 0:
            return 0.0
        return float(irradiance(1.0, path.beam, path.off_axis, path.range_m)) * math.cos(path.incidence)

    def electrons_per_watt(self, path: _LightPath) -> float:
        return self.irradiance_per_watt(path) * self.telescope.responsivity * self.exposure_s

    def power_for(self, electrons: float, path: _LightPath) -> float:
        per_watt = self.electrons_per_watt(path)
        return electrons / per_watt if per_watt > 0 else math.inf

    def minimum_power(self, path: _LightPath) -> float:
        return self.power_for(SPOT_PIXELS * self.required_e_per_px, path)

    def centroid_px(self, electrons: float) -> float:
        if not electrons:
            return math.inf
        return float(centroid_bound(electrons, self.psf_sigma, self.pixel_variance))

    def centroid_arcsec(self, electrons: float) -> float:
        return self.centroid_px(electrons) / self.camera.fx / ARCSEC

    def electrons_for(self, error_arcsec: float) -> float:
        """The electrons whose centroid bound is this error."""

        def excess(exponent: float) -> float:
            return math.log(self.centroid_arcsec(10**exponent) / error_arcsec)

        return 10 ** brentq(excess, *_LOG_ELECTRONS)


def link_budget(scenario: Scenario) -> dict[str, float | None]:
    """The budget on three paths; None for what is infinite.

    Plain keys are for the paper's path: the edge of the beam and of the sensor's field, with the range
    equal to the altitude. `edge_` keys take the true range to the edge of coverage instead, and
    `overhead_` keys a beacon straight above the user, on the sensor's axis.

    SNR and minimum power use the paper's background (Eqs. 6-7). The centroid bound and the decoding
    margin use the sky that the scenario renders.
    """
    sensor = _SensorResponse(scenario)
    floor = sensor.paper_floor
    altitude_m = scenario.constellation.altitude_km * 1e3
    paths = _paths(scenario, sensor, altitude_m, math.radians(scenario.beacon.beam_deg))
    precise_e = sensor.electrons_for(PAPER_ERROR_ARCSEC)
    budget = {
        "altitude_km": scenario.constellation.altitude_km,
        "power_w": scenario.beacon.power_w,
        "beam_deg": math.degrees(paths[""].beam),
        "minimum_beam_deg": math.degrees(_paths(scenario, sensor, altitude_m)[""].beam),
        "background_noise_e": math.sqrt(floor.background_e),
        "dark_noise_e": math.sqrt(floor.dark_e),
        "read_noise_e": floor.read_noise_e,
        "required_e_per_px": sensor.required_e_per_px,
        "pixel_variance_e2": sensor.pixel_variance,
    }
    for prefix, path in paths.items():
        electrons = scenario.beacon.power_w * sensor.electrons_per_watt(path)
        signal = electrons / SPOT_PIXELS
        figures = {
            "range_km": path.range_m / 1e3,
            "flux_w": scenario.beacon.power_w * sensor.irradiance_per_watt(path) * sensor.telescope.area_m2,
            "electrons": electrons,
            "signal_e_per_px": signal,
            "signal_noise_e": math.sqrt(signal),
            "noise_e": floor.noise(signal),
            "snr": floor.snr(signal),
            "minimum_power_w": sensor.minimum_power(path),
            "centroid_px": sensor.centroid_px(electrons),
            "centroid_arcsec": sensor.centroid_arcsec(electrons),
            "power_for_5_arcsec_w": sensor.power_for(precise_e, path),
            "decoding_margin_db": decoding_margin(
                electrons, sensor.pixel_variance, sensor.psf_sigma, sensor.frames_per_chip
            ),
        }
        budget |= {prefix + name: value for name, value in figures.items()}
    return {name: float(value) if math.isfinite(value) else None for name, value in budget.items()}


def _paths(
    scenario: Scenario, sensor: _SensorResponse, altitude_m: float, beam: float = 0.0
) -> dict[str, _LightPath]:
    """The three paths by prefix. A `beam` of zero takes the least."""
    radius = EARTH_RADIUS + altitude_m
    covered = EARTH_RADIUS + scenario.beacon.covered_altitude_km * 1e3
    least = minimum_beam(radius, covered)
    beam = beam or least
    # The outermost ray that is both lit and needed, to where it meets the covered sphere.
    outermost = min(beam, least) / 2
    half_chord = math.sqrt(max(covered**2 - (radius * math.sin(outermost)) ** 2, 0.0))
    edge_range_m = max(radius * math.cos(outermost) - half_chord, 0.0)
    return {
        "": _LightPath(altitude_m, beam, beam / 2, sensor.half_field),
        "edge_": _LightPath(edge_range_m, beam, outermost, sensor.half_field),
        "overhead_": _LightPath(max(radius - scenario.user.semi_major_axis_km * 1e3, 0.0), beam, 0.0, 0.0),
    }


def power_curve(scenario: Scenario, altitudes_km: Floats) -> PowerCurve:
    """The least beam (Eq. 3) at each altitude, and the least power for SNR 5 with that beam (Eq. 13)."""
    sensor = _SensorResponse(scenario)
    paths = [_paths(scenario, sensor, altitude * 1e3) for altitude in altitudes_km]
    return PowerCurve(
        np.asarray(altitudes_km, float),
        np.degrees([path[""].beam for path in paths]),
        np.array([sensor.minimum_power(path[""]) for path in paths]),
        np.array([sensor.minimum_power(path["edge_"]) for path in paths]),
    )
