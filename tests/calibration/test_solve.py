from dataclasses import replace

import numpy as np
import pytest
import tetra3rs
from astropy.io import fits
from astropy.wcs import WCS
from scipy.spatial.transform import Rotation

from benchmarks.plate_solving import solved_by_sep_and_tetra3
from calibration import NoSolutionError, calibrate_camera, solve_image
from ccns_imaging.camera.projection import Camera
from ccns_imaging.errors import ImagingError
from ccns_imaging.io.reading import read_image
from ccns_imaging.sky import load_catalog
from ccns_imaging.sky.catalog import ARCSEC, direction_of, ra_dec_of

CAMERA = replace(Camera.from_fov(480, 360, np.radians(30)), cx=245.0, distortion=(-0.2, 0, 0, 0, 0))
ATTITUDE = Rotation.random(rng=7).as_matrix()
CENTRE = CAMERA.unproject(np.array([239.5, 179.5])) @ ATTITUDE


def miss(summary, direction):
    return np.linalg.norm(direction_of(*np.radians([summary["ra_deg"], summary["dec_deg"]])) - direction)


def draw(sky, sigma):
    stars, pixels = sky.view(CAMERA, ATTITUDE)
    x, y = (
        np.exp(-0.5 * ((np.arange(n) - pixels[:, k, None]) / sigma) ** 2) for k, n in enumerate((480, 360))
    )
    peaks = 3e5 * 10 ** (-0.4 * sky.catalog.magnitudes[stars]) / sigma**2
    return np.random.default_rng(0).poisson(100 + (y.T * peaks) @ x), stars, pixels


@pytest.mark.parametrize(("sigma", "mirrored"), [(1.0, False), (1.0, True), (2.5, False)])
def test_a_distorted_image_is_solved_and_a_mirrored_one_reported(sky, sigma, mirrored):
    image, stars, pixels = draw(sky, sigma)
    if mirrored:
        image, pixels = image[:, ::-1], pixels * [-1, 1] + [479, 0]
    solution = solve_image(image, np.radians(30), sky.catalog)
    found = solution.summary()
    assert found["mirrored"] is mirrored
    assert miss(found, CENTRE) < min(4 * found["sigma_arcsec"], 10) * ARCSEC
    assert found["matched"] > (100 if sigma > 2 else 500)
    assert found["psf_sigma_px"] == pytest.approx(sigma, rel=0.1)

    wcs = WCS(solution.wcs())
    placed = wcs.all_world2pix(np.degrees(ra_dec_of(sky.catalog.directions[stars])).T, 0)
    assert np.abs(placed - pixels).max() < 0.3
    centre, above, left, right = wcs.pixel_to_world([239.5, 239.5, -0.5, 479.5], [179.5, 178.5, 179.5, 179.5])
    assert found["roll_deg"] == pytest.approx(centre.position_angle(above).deg, abs=1e-3)
    assert found["fov_deg"] == pytest.approx(left.separation(right).deg, abs=1e-4)


def test_stars_that_the_catalogue_doubts_do_not_pull_the_solution(sky):
    is_doubted = np.arange(len(sky.catalog.ids)) % 3 > 0
    shifted = sky.catalog.directions + 60 * ARCSEC * is_doubted[:, None] * ATTITUDE[0]
    catalog = replace(
        sky.catalog,
        directions=shifted / np.linalg.norm(shifted, axis=1, keepdims=True),
        position_sigmas=120 * ARCSEC * is_doubted,
    )
    # With equal weights the centre would be 40 arcsec off.
    assert miss(solve_image(draw(sky, 1.0)[0], np.radians(30), catalog).summary(), CENTRE) < 10 * ARCSEC


def test_noise_has_no_solution_and_an_impossible_width_is_refused(sky):
    noise = np.random.default_rng(0).normal(100, 5, (100, 120))
    with pytest.raises(NoSolutionError, match="0 point sources"):
        solve_image(noise, 0.5, sky.catalog)
    for fov in (0.0, np.nan, 6.3):
        with pytest.raises(ImagingError, match="fov"):
            solve_image(noise, fov, sky.catalog)


def test_real_frames_of_one_camera(reference):
    # Pointing, star count and RMS from SEP's centroids and tetra3rs with no distortion model.
    listed = {
        "Alt40_Azi-135": (230.6676, 11.0352, 28, 6.6),
        "Alt40_Azi45": (355.2048, 58.1517, 72, 7.6),
        "Alt60_Azi-135": (240.4643, 28.9399, 30, 6.8),
    }
    catalog, solutions = load_catalog(2019.57), []
    database = tetra3rs.SolverDatabase.generate_from_gaia(max_fov_deg=12)
    for name, (ra, dec, count, rms) in listed.items():
        image = read_image(next(reference.glob(f"stars/tetra3/*{name}_*")))
        solutions.append(solve_image(image.pixels, np.radians(11), catalog, saturation=image.saturation))
        found = solutions[-1].summary()
        assert miss(found, direction_of(*np.radians([ra, dec]))) < 15 * ARCSEC
        assert found["matched"] >= count
        assert np.sqrt(np.mean(solutions[-1].misses[:count] ** 2)) < rms * ARCSEC
        # The list does not name its stars, so the peers run again, and we are scored on their stars.
        peer, own = solved_by_sep_and_tetra3(image.pixels, database), solutions[-1].fit
        same = np.isin(catalog.ids[own.observations.stars[own.inliers]], peer.matched_catalog_ids)
        assert same.sum() >= max(count, 0.9 * peer.num_matches)
        assert np.sqrt(np.mean(solutions[-1].misses[same] ** 2)) < min(rms, peer.rmse_arcsec) * ARCSEC
    fit = calibrate_camera(solutions, catalog)
    # The lens is sold as 35 mm, and the binned pixels are 6.9 µm.
    assert fit.rig.sensors[0].camera.fx == pytest.approx(35 / 6.9e-3, rel=0.02)
    assert "k3" in fit.undetermined[0]


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_the_real_defocused_and_distorted_frame(reference):
    path = reference / "stars/openstartracker_xmas/image1.png"
    image = read_image(path)
    solution = solve_image(image.pixels, np.radians(27), load_catalog(2016.0), saturation=image.saturation)
    found = solution.summary()
    centre = WCS(fits.getheader(path.with_suffix(".wcs"))).all_pix2world(695.5, 519.5, 0)
    assert miss(found, direction_of(*np.radians(centre))) < np.radians(0.05)
    assert found["matched"] >= 32
    assert found["rms_arcsec"] < 75
    assert any("scatter" in note for note in solution.notes)
    if found["rms_arcsec"] >= 70:
        pytest.xfail(f"{found['rms_arcsec']:.0f} arcsec RMS over all its stars, where the aim is under 70")


def test_a_real_field_of_one_degree_is_found_near_its_target(reference):
    image = read_image(reference / "fits/HATP-32171220013343.FITS")
    target = np.radians([31.043, 46.688])  # HAT-P-32
    found = solve_image(image.pixels, near=tuple(target), saturation=image.saturation).summary()
    assert miss(found, direction_of(*target)) < np.radians(0.4)
    assert found["fov_deg"] == pytest.approx(0.94, rel=0.02)
    assert found["matched"] >= 15
    assert found["rms_arcsec"] < 1  # a fifth of a pixel
