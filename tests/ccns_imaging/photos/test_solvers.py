"""Our small solvers, against SciPy's."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from ccns_imaging.photos.learning.solvers import conjugate_gradients, fit_robustly, golden_section


@pytest.mark.parametrize("highest_rate", [np.inf, 0.6], ids=["free", "on a bound"])
def test_a_robust_fit_is_scipys(highest_rate):
    random, times = np.random.default_rng(0), np.linspace(0, 5, 400)
    data = 50 * np.exp(-0.7 * times) + random.normal(size=400) + 30 * (random.random(400) < 0.05)

    def residuals(values):
        return values[0] * np.exp(-values[1] * times) - data

    def jacobian(values):
        return np.exp(-values[1] * times)[:, None] * np.column_stack([times**0, -values[0] * times])

    start, lows, highs = np.array([20, 0.2]), np.zeros(2), np.array([np.inf, highest_rate])
    ours = fit_robustly(residuals, jacobian, start, lows, highs, scale=1.5)
    theirs = least_squares(residuals, start, jacobian, (lows, highs), loss="soft_l1", f_scale=1.5)
    information = theirs.jac.T @ theirs.jac
    assert (np.abs(ours.values - theirs.x) < 0.3 * np.sqrt(np.linalg.inv(information).diagonal())).all()
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-4)
    np.testing.assert_allclose(ours.information, information, rtol=0.02)


@pytest.mark.parametrize(("least", "expected"), [(1.234, 1.234), (-3.9, -3.9), (9, 4)])
def test_golden_section_finds_a_minimum_or_the_nearest_bound(least, expected):
    assert golden_section(lambda x: abs(x - least), -4, 4, 0.01) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_conjugate_gradients_solve_the_equations(start):
    design = np.random.default_rng(0).normal(size=(40, 12)) * np.logspace(0, 3, 12)
    normal, right = design.T @ design, design.sum(axis=0)
    ours = conjugate_gradients(
        lambda x: normal @ x, lambda x: x / normal.diagonal(), right, np.full(12, start), 1e-12, 20
    )
    np.testing.assert_allclose(ours, np.linalg.solve(normal, right), rtol=1e-6)
