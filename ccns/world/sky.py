"""From a scenario's settings to the cameras' band, and to the sky as it looks through that band."""

import math
from functools import lru_cache
from pathlib import Path

import numpy as np

from ccns.scenario import Scenario
from ccns.world.source_tables import read_band, read_stars
from ccns_core.arrays import Floats
from ccns_core.errors import InputError, error_context
from ccns_imaging.camera import Camera
from ccns_imaging.link import Telescope, background_irradiance
from ccns_imaging.sky import (
    ARCSEC,
    SUN_MAG,
    Band,
    Bodies,
    Sky,
    SpaceObjectPopulation,
    StarCatalog,
    Targets,
    catalog_at,
    load_catalog,
    merged_with_bundled,
    named_band,
    unresolved_starlight,
    zodiacal_light,
)

_DARKEST_ZODIACAL_MAG = 23.0  # V per square arcsecond, near the poles of the ecliptic


def camera_band(scenario: Scenario) -> Band:
    """The filter, behind which lies the quantum efficiency if that is a curve."""
    sensor = scenario.sensor
    efficiency = read_curve(sensor.quantum_efficiency_file) if sensor.quantum_efficiency_file else None
    if sensor.filter.lower() == "none":
        assert efficiency
        return efficiency
    if sensor.filter:
        with error_context("sensor.filter"):
            band = _named_band(sensor.filter)
    elif sensor.filter_file:
        band = read_curve(sensor.filter_file)
    else:
        band = _top_hat(scenario.beacon.wavelength_nm, sensor.bandwidth_nm)
    with error_context("sensor.quantum_efficiency_file and the filter"):
        return _product(band, efficiency) if efficiency else band


def telescope(scenario: Scenario) -> Telescope:
    """What turns light into electrons."""
    sensor, wavelength_nm = scenario.sensor, scenario.beacon.wavelength_nm
    return Telescope(
        sensor.aperture_m,
        sensor.transmittance,
        sensor.fill_factor,
        1.0 if sensor.quantum_efficiency_file else sensor.quantum_efficiency,
        wavelength_nm * 1e-9,
        float(camera_band(scenario).at(wavelength_nm)),
    )


def background_e_per_s(scenario: Scenario, camera: Camera) -> float:
    """What the even background gives one pixel."""
    if scenario.sky.background == "paper":
        irradiance = background_irradiance(scenario.sky.background_mag)
        return irradiance * telescope(scenario).responsivity / (camera.width * camera.height)
    magnitude = scenario.sky.background_mag + camera_band(scenario).sunlight_mag
    return _zero_magnitude_e_per_s(scenario, camera) * 10 ** (-0.4 * magnitude)


def build_sky(scenario: Scenario, camera: Camera, year: float, targets: tuple[Targets, ...] = ()) -> Sky:
    """The sky of a Julian year."""
    sky, band = scenario.sky, camera_band(scenario)
    sunlight_mag = band.sunlight_mag
    background = background_e_per_s(scenario, camera) / _zero_magnitude_e_per_s(scenario, camera)
    if sky.zodiacal_light:  # The even background holds that much of it already.
        background = max(background - 10 ** (-0.4 * (_DARKEST_ZODIACAL_MAG + sunlight_mag)), 0.0)
    angles = tuple(math.radians(angle) for angle in sky.baffle_angles_deg)
    return Sky(
        _catalog(scenario, year),
        band.zero_point,
        -2.5 * math.log10(background) if background else math.inf,
        sky.limiting_mag,
        Bodies(sky.sun, sky.moon, sky.lit_earth, angles, tuple(sky.baffle_leaks), SUN_MAG + sunlight_mag),
        SpaceObjectPopulation(sky.satellites, sky.satellite_mag + sunlight_mag, sky.glint_mag),
        targets,
        _glow(scenario, year),
    )


def _catalog(scenario: Scenario, year: float) -> StarCatalog:
    sky, band = scenario.sky, camera_band(scenario)
    if not sky.catalog_file:
        return load_catalog(year, band)
    with error_context("sky.catalog_file"):
        return _own_catalog(*file_version(sky.catalog_file), sky.bundled_stars, year, band)


@lru_cache(maxsize=2)
def _own_catalog(path: Path, modified: int, bundled: bool, year: float, band: Band) -> StarCatalog:
    return catalog_at(_own_stars(path, modified, bundled), year, band)


@lru_cache(maxsize=1)
def _own_stars(path: Path, _modified: int, bundled: bool) -> np.ndarray:
    return merged_with_bundled(read_stars(path)) if bundled else read_stars(path)


def _glow(scenario: Scenario, year: float) -> Floats | None:
    sky, band, maps = scenario.sky, camera_band(scenario), []
    if sky.milky_way:
        drawn = _catalog(scenario, year) if sky.catalog_file else None
        maps.append(unresolved_starlight(band, sky.limiting_mag, drawn))
    if sky.zodiacal_light:
        maps.append(zodiacal_light(year, band))
    return np.sum(maps, axis=0) if maps else None


def _zero_magnitude_e_per_s(scenario: Scenario, camera: Camera) -> float:
    """What one pixel gets from a sky of magnitude 0 per square arcsecond."""
    e_per_s = camera_band(scenario).zero_point * telescope(scenario).effective_area_m2
    return e_per_s / (camera.fx * camera.fy * ARCSEC**2)


def read_curve(name: str) -> Band:
    return _read_version(*file_version(name))


def file_version(name: str) -> tuple[Path, int]:
    """A file and the time of its last change, as the key of a cache."""
    path = Path(name)
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    return path, path.stat().st_mtime_ns


@lru_cache(maxsize=4)
def _read_version(path: Path, _modified: int) -> Band:
    return read_band(path)


# A band keeps its integrals, so each image of a set should get the same one.
_named_band = lru_cache(maxsize=4)(named_band)
_top_hat = lru_cache(maxsize=4)(Band.top_hat)
_product = lru_cache(maxsize=4)(Band.__mul__)
