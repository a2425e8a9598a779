"""From photos to a scenario."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ccns.scenario import Scenario, changed
from ccns.studies.twin.background import EmptySky, measure_background, measure_hot_pixels
from ccns.studies.twin.optics import fit_lens, fit_psf
from ccns.studies.twin.photometry import MOST_VIGNETTING, StarFluxes
from ccns.studies.twin.photos import Photo
from ccns.world.cameras import nominal_rig
from ccns.world.sky import background_e_per_s, camera_band, telescope

_ROUNDING_VARIANCE = 1 / 12
_GAIN_RANGE = (0.01, 1e4)
_WELL_RANGE_E = (100.0, 1e7)
_LEAST_READ_NOISE_E = 1.0
_LEAST_SKY_COUNTS = 1e-3
_CONFLICT_SIGMAS = 2.5
_FAINTEST_SHARE, _CLEAR_SNR, _DEPTH_MARGIN_MAG = 0.05, 8.0, 0.3
_ASSUMED_DEG_PER_S = 1.0  # gives trails an exposure, if they have none
_DIGITS = 4


def fit_twin(photos: Sequence[Photo], start: Scenario, gain: float | None, notes: list[str]) -> Scenario:
    """`start` with the optics, the detector and the sky's brightness of the photos."""
    scenario = start.model_copy(update={"optics": Scenario().optics, "detector": Scenario().detector})
    lens = fit_lens(photos) | {"sensor.rig_file": "", "array.ring_cameras": []}
    scenario = changed(scenario, lens | _timing(photos[0], start, notes))

    stars, sensor = StarFluxes(photos), start.sensor
    has_band = sensor.filter or sensor.filter_file or sensor.quantum_efficiency_file
    (centre_nm, width_nm), *by_stars = stars.fit(camera_band(start) if has_band else None)
    if not has_band:
        band = {"beacon.wavelength_nm": round(centre_nm, 0), "sensor.bandwidth_nm": round(width_nm, 0)}
        scenario = changed(scenario, band)

    background = measure_background([photo.counts for photo in photos])
    gain = gain or background.gain or photos[0].gain  # A header's is often a setting in other units.
    if not gain:
        gain = float(np.median([photo.sources.model.gain for photo in photos]))
        notes.append("the sky is too even to give the gain, so it is a rough one from the stars; give --gain")
    gain = float(np.clip(gain, *_GAIN_RANGE))

    sky, vignetting = _split_background(background, gain, *by_stars)
    detector = _detector(photos, background, sky, gain, scenario.sensor.exposure_s)
    psf, whole_light = fit_psf(photos)
    scenario = changed(scenario, _rounded(psf | detector | {"optics.vignetting": vignetting}))

    zero_point = stars.zero_point(camera_band(scenario), vignetting)
    scenario = _with_sensitivity(scenario, gain * 10 ** (0.4 * zero_point) * whole_light)
    scenario = _with_sky(scenario, sky * gain)
    if (turn := photos[0].solution.turn) is not None:  # Trails give the spin, but not its sign.
        spin = np.degrees(turn @ nominal_rig(scenario).mountings[0]) / scenario.sensor.exposure_s
        scenario = changed(scenario, {"motion.smear": True, "user.spin_deg_per_s": spin.round(6).tolist()})
    return changed(scenario, _depth(photos, zero_point, start, notes))


def _timing(photo: Photo, start: Scenario, notes: list[str]) -> dict[str, Any]:
    turn_deg = 0.0 if photo.solution.turn is None else math.degrees(np.linalg.norm(photo.solution.turn))
    exposure_s = photo.exposure_s or max(start.sensor.exposure_s, round(turn_deg / _ASSUMED_DEG_PER_S, 2))
    if not photo.exposure_s:
        notes.append(
            f"no exposure time in the header or --exposure: the aperture is that for {exposure_s:g} s"
        )
    rate_hz = min(start.sensor.frame_rate_hz, 1 / exposure_s)
    date = {"run.epoch_utc": photo.when.iso()} if photo.when else {}
    return {"sensor.exposure_s": exposure_s, "sensor.frame_rate_hz": rate_hz, **date}


def _split_background(sky: EmptySky, gain: float, by_stars: float, sigma: float) -> tuple[float, float]:
    """The counts at the centre that are the sky's light and not the bias, and the lens's vignetting.

    The sky is as bright as its noise allows, unless the stars show that it is not: vignetting dims the sky
    and the stars alike, but not the bias.
    """
    shot_variance = sky.variance - _ROUNDING_VARIANCE - (_LEAST_READ_NOISE_E / gain) ** 2
    most = max(min(sky.level, shot_variance * gain), _LEAST_SKY_COUNTS)
    by_sky = float(np.clip(sky.fall / most, 0, MOST_VIGNETTING))
    if abs(by_stars - by_sky) < _CONFLICT_SIGMAS * sigma:
        return most, by_sky
    if by_stars < by_sky:
        return most, max(by_stars, 0.0)
    return max(sky.fall / by_stars, _LEAST_SKY_COUNTS), by_stars


def _detector(
    photos: Sequence[Photo], background: EmptySky, sky: float, gain: float, exposure_s: float
) -> dict[str, Any]:
    """The sky and the read noise stand for the dark current and the fixed pattern too."""
    saturation = min(min(photo.sources.model.saturation for photo in photos), 2**16 - 1)
    bits, bias = max(math.ceil(math.log2(saturation + 1)), 4), max(background.level - sky, 0.0)
    # Where the converter clips first, nothing shows the well but that it is deeper.
    well_counts = saturation - bias if saturation < 2**bits - 1 else 2 * saturation
    read_variance = max(background.variance - _ROUNDING_VARIANCE - sky / gain, 0.0)
    noise = math.sqrt(max(background.variance, _ROUNDING_VARIANCE))
    hot_fraction, hot_counts = measure_hot_pixels([photo.counts for photo in photos], noise)
    hot_rate = {"detector.hot_pixel_e_per_s": hot_counts * gain / exposure_s} if hot_fraction else {}
    return {
        "detector.gain_e_per_adu": gain,
        "detector.bias_adu": bias,
        "detector.bits": bits,
        "detector.full_well_e": float(np.clip(well_counts * gain, *_WELL_RANGE_E)),
        "detector.read_noise_e": gain * math.sqrt(read_variance),
        "detector.dark_e_per_s": 0.0,
        "detector.hot_pixel_fraction": hot_fraction,
        **hot_rate,
    }


def _with_sensitivity(scenario: Scenario, zero_magnitude_e: float) -> Scenario:
    """Only the product of aperture and efficiencies shows. A data sheet's lens is kept if it can be."""
    sensor = scenario.sensor
    now_e = camera_band(scenario).zero_point * telescope(scenario).effective_area_m2 * sensor.exposure_s
    ratio = zero_magnitude_e / now_e
    if sensor.f_number and sensor.transmittance * ratio <= 1:
        return changed(scenario, _rounded({"sensor.transmittance": sensor.transmittance * ratio}))
    return changed(scenario, _rounded({"sensor.aperture_m": sensor.aperture_m * math.sqrt(ratio)}))


def _with_sky(scenario: Scenario, electrons: float) -> Scenario:
    brightest = changed(scenario, {"sky.background": "surface", "sky.background_mag": 0.0})
    rate = background_e_per_s(brightest, nominal_rig(brightest).sensors[0].camera)
    magnitude = 2.5 * math.log10(rate * scenario.sensor.exposure_s / electrons)
    return changed(brightest, {"sky.background_mag": round(max(magnitude, 0.0), _DIGITS)})


def _depth(photos: Sequence[Photo], zero_point: float, start: Scenario, notes: list[str]) -> dict[str, Any]:
    """The real sky has stars down to the noise, but another simulator's image may not."""
    snr = np.concatenate([photo.sources.snr for photo in photos])
    if np.quantile(snr, _FAINTEST_SHARE) < _CLEAR_SNR:
        return {}
    faintest = np.quantile(np.concatenate([photo.sources.flux for photo in photos]), _FAINTEST_SHARE)
    limit = round(zero_point - 2.5 * math.log10(faintest), 1)
    if limit > start.sky.limiting_mag - _DEPTH_MARGIN_MAG:
        return {}
    notes.append(f"the stars end well above the noise, so the twin's do too: sky.limiting_mag = {limit:g}")
    return {"sky.limiting_mag": limit}


def _rounded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Without the digits that mean nothing."""
    return {k: float(f"{v:.{_DIGITS + 1}g}") if isinstance(v, float) else v for k, v in settings.items()}
