import numpy as np
import pytest
from scipy.special import ndtr

from ccns_imaging.beacons.beacon_fit import X, fit_beacon
from ccns_imaging.beacons.demodulate import Demodulation
from ccns_imaging.beacons.patch import Patch
from ccns_imaging.beacons.spot import FrameTiming


@pytest.mark.parametrize("phase", [0.1, 0.25, 0.4])
def test_partly_lit_frames_do_not_pull_a_moving_beacon_along_its_path(phase):
    # Noise-free frames, each added up from 200 instants. 0.0002 px along the path is a metre of orbit.
    times, chips = (np.arange(50) - 24.5) * 0.02, np.arange(30) % 2.0
    instants = times[:, None] + (np.arange(200) - 99.5) * 1e-4
    lit = chips[np.floor(15 + phase + 25 * instants).astype(int)]
    edges = np.arange(16) - 0.5
    across = np.diff(ndtr((edges - (7.2 + 5 * instants)[..., None]) / 0.6))
    down = np.diff(ndtr((edges - 6.9) / 0.6))
    electrons = 300 * np.einsum("y,ti,tix->yxt", down, lit, across) / 200

    fit = fit_beacon(
        Patch(np.ascontiguousarray(electrons), np.ones(electrons.shape), 43.0),
        FrameTiming(times, 25 * times, 0.5),
        Demodulation(15 + phase, 0, chips, 20 * chips - 10, 300.0, 50.0),
        np.array([[7.2, 6.9], [5.0, 0.0], [0.0, 0.0]]),
        0.02,
        0.6,
    )
    assert fit.values[X] == pytest.approx(7.2, abs=5e-5)
