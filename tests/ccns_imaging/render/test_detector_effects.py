import itertools
import math

import numpy as np
import pytest
from scipy import stats

from ccns_imaging.camera.detector.model import Detector
from ccns_imaging.camera.detector.readout import read_out, signal_chain
from ccns_imaging.camera.rig import Readout
from ccns_imaging.io.source import Windows
from ccns_imaging.link import NoiseFloor

LARGE = (1024, 512)


@pytest.mark.parametrize("signal", [0.0, 45.0, 5000.0])
def test_noise_matches_equation_11(render, signal):
    counts = render(size=LARGE, background_e=6.6 + signal, detector=Detector()).read_frame(0, 0).astype(float)
    noise = math.hypot(NoiseFloor(6.6, 0.07, 6.0).noise(signal), math.sqrt(1 / 12))
    assert counts.std() == pytest.approx(noise, rel=4 / math.sqrt(2 * counts.size))
    assert counts.mean() == pytest.approx(106.67 + signal, abs=4 * noise / math.sqrt(counts.size))


@pytest.mark.parametrize(
    ("mean", "read_noise"), [(0.07, 0), (0.8, 0), (6.67, 0), (6.67, 6), (300, 0), (900, 3)]
)
def test_counts_follow_the_exact_distribution_into_both_tails(render, mean, read_noise):
    renderer = render(size=LARGE, background_e=mean, readout=Readout(read_noise_e=read_noise))
    seen = sum(np.bincount(renderer.read_frame(0, k).ravel(), minlength=1500) for k in range(12))
    expected = seen.sum() * stats.poisson.pmf(np.arange(1500) - 100, mean)
    if read_noise:
        expected = np.convolve(
            expected, np.diff(stats.norm.cdf(np.arange(-60.5, 61), scale=read_noise)), "same"
        )
    body = np.flatnonzero(expected > 10)
    edges = [0, *range(body[0] + 1, body[-1] + 1)]
    assert stats.chisquare(np.add.reduceat(seen, edges), np.add.reduceat(expected, edges)).pvalue > 1e-3
    assert not seen[expected < 1e-5].any()


def test_noise_is_independent_between_pixels_frames_sensors_and_seeds(render):
    first = render(size=LARGE, background_e=30)
    base = first.read_frame(0, 0).astype(float)
    others = [
        first.read_frame(0, 1),
        first.read_frame(1, 0),
        render(size=LARGE, background_e=30, seed=1).read_frame(0, 0),
    ]
    for other in others:
        assert abs(np.corrcoef(base.ravel(), other.ravel())[0, 1]) < 4.5 / math.sqrt(base.size)
    lags = np.fft.irfft2(np.abs(np.fft.rfft2((base - base.mean()) / base.std())) ** 2) / base.size
    assert np.abs(lags.ravel()[1:]).max() < 5.8 / math.sqrt(base.size)


@pytest.mark.parametrize("gain", [0.5, 4.0])
def test_variance_against_mean_gives_the_gain_back(render, gain):
    flats = [
        render(size=LARGE, background_e=level, readout=Readout(gain_e_per_adu=gain)).read_frame(0, 0)
        for level in (100, 5000, 20_000)
    ]
    slope = np.polyfit([flat.mean() for flat in flats], [flat.var() for flat in flats], 1)[0]
    assert 1 / slope == pytest.approx(gain, rel=0.01)


@pytest.mark.parametrize(
    ("detector", "top"), [(Detector(), 65535), (Detector(bits=10), 1023), (Detector(full_well_e=5000), 5100)]
)
def test_a_huge_source_is_clipped_and_flagged(render, detector, top):
    renderer = render([(40, 24, 1e10), (10, 10, 500)], detector=detector, readout=Readout(read_noise_e=0))
    counts = renderer.read_frame(0, 0)
    assert (counts[23:26, 39:42] == top).all()
    assert counts.max() == top
    assert list(renderer.sources(0, 0).saturated) == [True, False]


@pytest.mark.parametrize(("full_well_e", "is_blinded"), [(100_000, True), (65_440, False)])
def test_the_shortcut_for_a_blinded_sensor_changes_no_count(full_well_e, is_blinded):
    chain = signal_chain(Readout(), Detector(full_well_e=full_well_e), (1, 512), 0, 0)
    charge = np.full((1, 1, 4, 512), 1e6, np.float32)
    charge[0, 0, [1, 2], [0, 511]] = 50
    places = np.zeros(1, int), np.zeros((1, 2), int), np.zeros(1, int)
    counts = read_out(charge, *places, chain)
    in_full = read_out(charge, *places, chain._replace(blinding_e=np.float32(np.inf)))
    np.testing.assert_array_equal(counts, in_full)
    assert np.isfinite(chain.blinding_e) == (counts[0, 0, 0] == 65535).all() == is_blinded


def test_counts_never_wrap_below_zero(render):
    counts = render(readout=Readout(bias_adu=0)).read_frame(0, 0)
    assert counts.max() < 40
    assert (counts == 0).mean() == pytest.approx(stats.norm.cdf(0.5 / 6), abs=0.03)


def test_nonlinearity_bends_the_response(render):
    detector = Detector(dark_e_per_s=0, full_well_e=40_000, nonlinearity=0.1)
    counts = render(background_e=20_000, detector=detector).read_frame(0, 0)
    assert counts.mean() - 100 == pytest.approx(20_000 * 0.95, abs=10)


def test_the_fixed_pattern_has_its_statistics(render):
    detector = Detector(
        dark_e_per_s=500, prnu=0.02, dsnu=0.1, hot_pixel_fraction=0.01, dead_pixel_fraction=0.005
    )
    lit, unlit = (render(size=LARGE, background_e=level, detector=detector) for level in (1000, 0))
    dark_e = unlit.expected_electrons(0, 0)
    response, other = ((lit.expected_electrons(s, 0) - unlit.expected_electrons(s, 0)) / 1000 for s in (0, 1))
    dead, hot = response == 0, dark_e > 15
    plain = ~dead & ~hot
    assert dead.mean() == pytest.approx(0.005, rel=0.08)
    assert hot.mean() == pytest.approx(0.01, rel=0.06)
    assert dark_e[hot].mean() == pytest.approx(10 + 200, rel=0.04)
    assert (response[plain].mean(), response[plain].std()) == pytest.approx((1, 0.02), abs=1e-4)
    assert (dark_e[plain].mean(), dark_e[plain].std()) == pytest.approx((10, 1), abs=0.01)
    assert np.array_equal(lit.expected_electrons(0, 5), lit.expected_electrons(0, 0))
    assert abs(np.corrcoef(response.ravel(), other.ravel())[0, 1]) < 0.01


def test_two_frames_have_fresh_noise_and_the_same_pattern(render):
    settings = {"size": (256, 256), "background_e": 10_000, "detector": Detector(prnu=0.02)}
    first = render(**settings).read_frame(0, 0).ravel()
    for second in (
        render(**settings).read_frame(0, 1),
        render(**settings, seed=5, pattern_seed=0).read_frame(0, 0),
    ):
        covariance = np.cov(first, second.ravel())
        assert covariance[0, 1] == pytest.approx(200**2, rel=0.03)
        assert covariance[0, 0] - covariance[0, 1] == pytest.approx(10_036, rel=0.05)


def test_column_offsets_are_fixed(render):
    renderer = render(size=LARGE, detector=Detector(column_pattern_e=4), readout=Readout(gain_e_per_adu=2))
    first, second = (renderer.read_frame(0, k).mean(axis=0) for k in (0, 9))
    assert first.std() == pytest.approx(2, rel=0.08)
    assert (first - second).std() == pytest.approx(3 * math.sqrt(2 / 512), rel=0.1)


def test_blooming_moves_the_excess_along_the_column_and_conserves_charge(render):
    def counts(**settings):
        detector = Detector(dark_e_per_s=0, full_well_e=10_000, **settings)
        renderer = render([(40, 24, 200_000)], sigma=0.15, detector=detector, readout=Readout(read_noise_e=0))
        return renderer.read_frame(0, 0).astype(int) - 100

    full = counts(blooming=1.0)
    assert full.sum() == pytest.approx(200_000, abs=500)
    assert (full[15:34, 40] == 10_000).all()
    assert full[:, [39, 41]].max() < 300
    assert counts(blooming=0.5).sum() == pytest.approx(105_000, abs=700)
    assert list(np.flatnonzero(counts(blooming=1.0, blooming_reach_px=3)[:, 40])) == list(range(21, 28))


def test_cosmic_rays_come_at_their_rate_and_lie_under_their_labels(render, moments):
    renderer = render(size=(200, 160), detector=Detector(dark_e_per_s=0, cosmic_rays_per_s=50))
    labels = [renderer.sources(0, frame) for frame in range(400)]
    counts = np.array([len(label) for label in labels])
    assert (counts.mean(), counts.var()) == pytest.approx((1, 1), abs=0.25)
    charges = np.concatenate([label.electrons for label in labels])
    assert np.median(charges) == pytest.approx(1000 * math.sqrt(2), rel=0.08)  # half arrive within 45°
    for frame in np.flatnonzero(counts == 1)[:20]:
        label = labels[frame]
        if 16 < label.x[0] < 184 and 16 < label.y[0] < 144:
            flux, centre, _ = moments(renderer.expected_electrons(0, frame))
            assert label.kind[0] == "cosmic_ray"
            assert flux == pytest.approx(label.electrons[0], rel=1e-5)
            assert centre == pytest.approx([*label.x, *label.y], abs=0.5)


def test_a_large_dark_frame_with_hot_pixels_is_made_of_its_windows(render):
    detector = Detector(dark_e_per_s=100, hot_pixel_fraction=0.001)
    renderer = render([(30, 20, 5000)], size=(640, 512), detector=detector)
    for sensor, top in itertools.product((0, 1), range(0, 512, 128)):
        strip = renderer.read_windows(
            Windows(np.array([sensor]), np.array([[0, top]]), 640, 128, np.array([3]))
        )
        np.testing.assert_array_equal(renderer.read_frame(sensor, 3)[top : top + 128], strip.counts[0, 0])
