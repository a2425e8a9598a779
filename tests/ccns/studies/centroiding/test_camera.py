"""The bench on a user's camera."""

import numpy as np
import pytest
from scipy.stats import norm, poisson

from ccns.scenario import load_scenario
from ccns.studies.centroiding.camera import BenchCamera
from ccns.studies.centroiding.trials import StampCase, run_sweep
from ccns_imaging.centroid import centroid_bound, get_centroider

EIGHT_BITS = {"detector.bits": 8, "detector.gain_e_per_adu": 40, "detector.bias_adu": 4}


def camera_with(changes):
    return BenchCamera(load_scenario("default", changes))


def by_flux(name, changes):
    rows = run_sweep(get_centroider(name), "flux_e", StampCase(0.6), camera_with(changes), 600, seed=0)
    return {row["flux_e"]: row for row in rows}


@pytest.mark.parametrize("case", [StampCase(0.6), StampCase(0.3, 1e4), StampCase(1.3, 225, smear_px=3)])
def test_the_bound_of_a_plain_camera_is_the_textbooks(case):
    camera = camera_with({})
    expected = centroid_bound(case.flux_e, case.psf_sigma_px, camera.variance, case.smear_px)
    assert case.bound(camera) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("light_e", [0.0, 12.0, 300.0, 10_000.0, 10_600.0])
def test_a_pixels_information_is_the_sum_over_all_its_counts(light_e):
    camera = camera_with(EIGHT_BITS | {"detector.read_noise_e": 2})
    electrons, edges = np.arange(12_000), np.r_[-np.inf, np.arange(255) + 0.5, np.inf]
    counts = np.diff(norm.cdf(edges, 4 + electrons[:, None] / 40, 2 / 40), axis=1)
    low, high = (poisson.pmf(electrons, camera.level_e + light_e + step) @ counts for step in (-0.01, 0.01))
    expected = np.sum(((high - low) / 0.02) ** 2 / np.maximum((low + high) / 2, 1e-30))
    assert camera.information(np.array(light_e)) == pytest.approx(expected, rel=0.05, abs=1e-8)


def test_the_psf_shows_in_the_stamps():
    """A Moffat profile of β = 3 holds 1 - (1 + r² / α²)^-2 of its light within r."""
    camera = camera_with({"optics.psf": "moffat", "optics.psf_sigma_px": 2})
    stamp = camera.spots(2 * camera.psf.matched_sigma, np.array([[20.0, 20.0]]), 41)[0]
    alpha2 = (2 * 2.3548) ** 2 / (4 * (2 ** (1 / 3) - 1))
    radii = np.hypot(*np.indices(stamp.shape) - 20)
    assert stamp[radii < 8.5].sum() == pytest.approx(1 - (1 + 8.5**2 / alpha2) ** -2, abs=0.005)
    # The fit takes the star for a round Gaussian, and so misses the bound of one that knows its shape.
    assert by_flux("fit", {"optics.psf": "airy", "optics.ellipticity": 0.6})[1e5]["rms_over_bound"] > 1.5


def test_a_coarse_converter_costs_faint_and_saturated_stars():
    plain, coarse = by_flux("fit", {}), by_flux("fit", EIGHT_BITS)
    for flux in (400, 1e5):
        assert coarse[flux]["bound_px"] > 1.15 * plain[flux]["bound_px"]
        assert coarse[flux]["rms_px"] > 1.15 * plain[flux]["rms_px"]
    assert all(0.94 < row["rms_over_bound"] < 1.3 for flux, row in coarse.items() if flux >= 1000)


def test_a_flooded_camera_is_refused(ccns):
    flooded = ("--set", "detector.dark_e_per_s=1e8")
    assert "saturate" in ccns("study", "centroid", "--out", "b", *flooded, status=2)
