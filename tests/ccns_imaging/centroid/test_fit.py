import numpy as np
import pytest
from scipy.optimize import minimize

from ccns_imaging.centroid import Flag, centroid_bound, fit_stamps
from ccns_imaging.centroid.fit import draw_stamps, refine_stamps
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.errors import ImagingError

SHAPE = (7, 9)


def middles(count):
    return np.random.default_rng(1).uniform(-0.5, 0.5, (count, 2)) + np.array([4, 3])


def test_the_bound_matches_a_separate_calculation():
    bounds = centroid_bound([225, 400, 1000, 10_000], 0.6, 43)
    assert bounds == pytest.approx([0.0858, 0.0547, 0.0286, 0.0072], abs=6e-5)
    assert centroid_bound([0, -1], 0.6, 43).tolist() == [np.inf, np.inf]


def test_the_bound_meets_its_closed_forms_for_a_wide_psf():
    variance = 3.0**2 + 1 / 12
    assert centroid_bound(1e8, 3.0, 1e-3) == pytest.approx(np.sqrt(variance / 1e8), rel=2e-3)
    assert centroid_bound(10, 3.0, 1e4) == pytest.approx(np.sqrt(8 * np.pi * 1e4) * variance / 10, rel=2e-3)
    smeared = np.sqrt((variance + 2.0**2 / 24) / 1e8)
    assert centroid_bound(1e8, 3.0, 1e-3, smear=2.0) == pytest.approx(smeared, rel=2e-3)


@pytest.mark.parametrize("background", [7.0, None])
@pytest.mark.parametrize(("flux", "limit"), [(225, 1.15), (400, 1.05), (1e3, 1.05), (1e4, 1.05), (1e5, 1.05)])
def test_the_fit_is_at_the_bound_with_honest_errors_and_no_phase_bias(spots, noisy, flux, limit, background):
    truth = middles(12_000)
    fit = fit_stamps(noisy(spots(truth, flux, SHAPE)), 0.6, 36, background=background)
    errors = fit.xy - truth
    assert fit.ok.all()
    assert 0.97 < np.sqrt(np.mean(errors**2)) / centroid_bound(flux, 0.6, 43) < limit
    assert abs(2 * np.mean(errors * np.sin(2 * np.pi * truth))) < 0.003
    for error, sigma in zip(
        [*errors.T, fit.flux - flux], [fit.sigma_x, fit.sigma_y, fit.sigma_flux], strict=True
    ):
        assert np.std(error / sigma) == pytest.approx(1, abs=0.05)
    assert fit.chi2.mean() == pytest.approx(1, abs=0.02)
    assert fit.background.mean() == pytest.approx(7, abs=0.1)
    assert fit.clean.mean() > 0.999


def test_the_fit_is_the_maximum_of_the_likelihood(spots, noisy):
    stamp = noisy(spots([4.3, 2.8], 900, SHAPE))

    def cost(p):
        mean = spots(p[:2], 1000 * p[2], SHAPE, p[4]) + p[3] + 36
        return np.sum(mean - (stamp + 36) * np.log(mean))

    best = minimize(cost, [4, 3, 1, 7, 0.6], method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-8}).x
    fit = fit_stamps(stamp, 0.8, 36, fit_width=True)
    assert [fit.x[0], fit.y[0], fit.flux[0] / 1000, fit.width[0]] == pytest.approx(
        best[[0, 1, 2, 4]], abs=2e-3
    )


@pytest.mark.parametrize("sigma", [0.35, 0.6, 1.2])
def test_a_noise_free_source_is_found_exactly_from_a_poor_start(spots, sigma):
    truth = middles(200)
    fit = fit_stamps(spots(truth, 5e4, SHAPE, sigma) + 50, sigma, 36, start=truth + 0.7)
    assert np.abs(fit.xy - truth).max() < 2e-4


def test_errors_of_a_psf_with_wings_and_detail_match_finite_differences():
    detail = 0.004 * np.random.default_rng(0).random((15, 15))
    psf = PsfModel(0.7, (1.0, 2.0), (0.7, 0.3), detail=detail, detail_step=0.9)
    xy = np.array([[4.2, 2.9]])

    def model(shift):
        return draw_stamps(psf, xy + shift, 1000, SHAPE)

    slopes = [model(0) / 1000, *((model(step) - model(-step)) / 0.01 for step in 0.005 * np.eye(2))]
    weighted = (np.array(slopes) / np.sqrt(model(0) + 43)).reshape(3, -1)
    state = np.array([[0, *xy[0], 0, 0.7]])
    report = refine_stamps(model(0), np.full_like(model(0), 43), state, psf, fit_background=False)
    assert report[0, :3] == pytest.approx(np.diag(np.linalg.inv(weighted @ weighted.T)), rel=1e-3)


def test_each_fault_has_its_flag_and_spoils_no_other_stamp(spots, noisy):
    stamps = noisy(spots(np.tile([4.2, 3.1], (7, 1)), [3e3, 3e3, 3e3, 3e3, 3e5, 3e3, 3e3], SHAPE))
    usable = np.ones(stamps.shape, bool)
    stamps[1, 3, 5], stamps[2], usable[3, 2, 4] = np.nan, np.nan, False
    stamps[4] = stamps[4].clip(max=30_000)
    stamps[5, 1, 7] += 400
    stamps[6] = noisy(spots([0.3, 3], 3e3, SHAPE))[0]
    before = stamps.copy()
    fit = fit_stamps(stamps, 0.6, 36, usable=usable, saturation=30_000)
    assert fit.flags[[0, 1, 3, 4, 5, 6]].tolist() == [
        0, Flag.BAD_PIXELS, Flag.BAD_PIXELS, Flag.SATURATED, Flag.POOR_FIT, Flag.EDGE
    ]  # fmt: skip
    assert not fit.ok[2]
    assert fit.sigma_x[2] == np.inf
    assert np.abs(fit.xy[[0, 1, 3, 4]] - (4.2, 3.1)).max() < 0.06
    assert fit.x[0] == fit_stamps(stamps[:1], 0.6, 36).x[0]
    np.testing.assert_array_equal(stamps, before)


def test_wild_stamps_give_flags_and_never_nan_positions():
    random = np.random.default_rng(2)
    stamps = random.choice([0, 1, -5, 1e3, -1e9, 1e30, np.nan, np.inf], (2000, 5, 6))
    for fit_width in (False, True):
        fit = fit_stamps(stamps, 0.6, 0.0, fit_width=fit_width)
        assert np.isfinite(fit.xy).all()
        assert (np.isfinite(fit.sigma_x) == fit.ok).all()
    assert len(fit_stamps(np.zeros((0, 7, 7)), 0.6, 36)) == 0
    assert not fit_stamps(np.zeros((1, 7, 7)), 0.6, 36).ok[0]


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"stamps": np.ones((7, 7))}, "stamps"),
        ({"psf_sigma": 0}, "psf_sigma"),
        ({"psf_sigma": [1, 1, 1]}, "psf_sigma"),
        ({"read_variance": [1, 2, 3]}, "read_variance"),
        ({"start": np.zeros((3, 2))}, "start"),
        ({"usable": np.ones((2, 5, 5))}, "usable"),
    ],
)
def test_bad_arguments_are_named(arguments, name):
    with pytest.raises(ImagingError, match=name):
        fit_stamps(**{"stamps": np.ones((2, 7, 7)), "psf_sigma": 0.6, "read_variance": 36} | arguments)
