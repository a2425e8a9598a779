import numpy as np
import pytest

from ccns_imaging.beacons.demodulate import demodulate

PHASES = (np.arange(50) - 24.5) / 2
LEVEL, SIGMA = 200.0, 20.0


def curve(chips, phase, rng):
    lit_so_far = np.concatenate([[0], np.cumsum(chips)])
    opened, closed = (
        np.interp(phase + PHASES + s, np.arange(len(lit_so_far)), lit_so_far) for s in (-0.25, 0.25)
    )
    return 2 * LEVEL * (closed - opened) + rng.normal(0, SIGMA, 50)


def confident_errors(found, chips):
    signs = 2 * chips[found.first_chip :][: len(found.log_odds)] - 1
    return np.count_nonzero(found.log_odds * signs < -5)


@pytest.mark.parametrize("star", [0.0, 0.5, 3.0])
def test_chips_are_read_over_a_passing_star(star):
    rng, errors = np.random.default_rng(0), 0
    for _ in range(200):
        chips, phase = rng.integers(0, 2, 30), rng.uniform(13, 14)
        starlight = star * LEVEL * np.exp(-0.5 * ((PHASES - rng.uniform(-15, 15)) / 10) ** 2)
        found = demodulate(curve(chips, phase, rng) + starlight, SIGMA**2, PHASES, 0.5, phase, LEVEL)
        errors += confident_errors(found, chips) > 0
    assert errors <= (4 if star > 1 else 0)


def test_a_long_run_of_equal_chips_is_not_taken_for_starlight():
    rng = np.random.default_rng(1)
    for _ in range(500):
        chips, phase, first = rng.integers(0, 2, 30), rng.uniform(13, 14), rng.integers(0, 16)
        chips[first : first + 15] = rng.integers(2)
        found = demodulate(curve(chips, phase, rng), SIGMA**2, PHASES, 0.5, phase, LEVEL)
        assert confident_errors(found, chips) == 0


def test_phase_and_level_are_found_when_unknown():
    rng = np.random.default_rng(2)
    for _ in range(50):
        phase = rng.uniform(13, 14)
        found = demodulate(curve(rng.integers(0, 2, 30), phase, rng), SIGMA**2, PHASES, 0.5)
        assert abs((found.phase - phase + 0.5) % 1 - 0.5) < 0.15
        assert found.level == pytest.approx(LEVEL, rel=0.2)
