from dataclasses import replace

import numpy as np
import pytest

from ccns_imaging.beacons import stack, tracker
from ccns_imaging.centroid import get_centroider


@pytest.mark.parametrize(
    "scene",
    [{}, {"speed": (0.0, 0.0), "electrons": 5000.0}, {"shake_px": 1.0}],
    ids=["moving", "still", "shaken"],
)
def test_photutils_is_as_accurate_as_the_fit_and_honest(plain_camera, scene):
    camera = plain_camera(**scene)
    ours, theirs = camera.track(45)[1], camera.track(45, get_centroider("psf"))[1]
    assert len(theirs) == len(ours) >= 44
    assert camera.errors(theirs).std() < 1.1 * camera.errors(ours).std()
    assert camera.nees(theirs).mean() == pytest.approx(2, abs=0.8)


def test_photutils_finds_each_beacon_where_the_pixels_put_it(plain_camera, monkeypatch):
    def misled(centroider, beacons):
        shift = np.array([0.2, -0.15, 0, 0, 0, 0, 0])
        wrong = [(patch, replace(fit, values=fit.values + shift)) for patch, fit in beacons]
        return stack.centroid_stacks(centroider, beacons + wrong)[len(beacons) :]

    monkeypatch.setattr(tracker, "centroid_stacks", misled)
    camera = plain_camera()
    assert np.abs(camera.errors(camera.track(30, get_centroider("psf"))[1]).mean(axis=0)).max() < 0.01
