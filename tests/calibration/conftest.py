from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calibration import StarObservations
from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import Rig, Sensor, ring_mountings
from ccns_imaging.sky import load_catalog
from ccns_imaging.sky.catalog import ARCSEC, SPEED_OF_LIGHT


class Sky:
    """Star measurements made with OpenCV's projection, apart from the code under test."""

    def __init__(self):
        self.catalog = load_catalog(2022.1).brighter_than(7.5)

    @staticmethod
    def rig(counts=(1, 3)):
        camera = Camera.from_fov(1024, 1024, np.radians(30))
        mountings = ring_mountings(counts, np.radians([0, 30, 60][: len(counts)]))
        return Rig(tuple(Sensor(camera, mounting) for mounting in mountings))

    @staticmethod
    def flawed(rig, rng):
        def flaw(sensor):
            camera, zoom = sensor.camera, 1 + rng.normal(0, 0.002)
            cx, cy = rng.normal([camera.cx, camera.cy], 2)
            distortion = tuple(rng.normal(0, [0.02, 0.02, 2e-4, 2e-4, 0]))
            camera = replace(
                camera, fx=camera.fx * zoom, fy=camera.fy * zoom, cx=cx, cy=cy, distortion=distortion
            )
            turn = Rotation.from_rotvec(rng.normal(0, 60 * ARCSEC, 3)).as_matrix()
            return Sensor(camera, turn @ sensor.sensor_from_body)

        return replace(rig, sensors=tuple(flaw(sensor) for sensor in rig.sensors))

    def view(self, camera, attitude, velocity=(0, 0, 0)):
        """Indices and pixels of the stars in the frame, brightest first."""
        stars = np.flatnonzero(self.catalog.directions @ attitude[2] > np.cos(camera.corner_angle))
        apparent = self.catalog.directions[stars] + np.divide(velocity, SPEED_OF_LIGHT)
        matrix = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
        pixels = cv2.projectPoints(
            apparent @ attitude.T, np.zeros(3), np.zeros(3), matrix, np.array(camera.distortion)
        )
        inside = camera.contains(pixels[0][:, 0])
        return stars[inside], pixels[0][inside, 0]

    def observe(self, rig, attitudes, count, velocity=(0, 0, 0), sigma=0.01):
        """Noise-free observations of each sensor's brightest stars, with errors that grow down the list."""
        parts = []
        for epoch, attitude in enumerate(attitudes):
            for index, sensor in enumerate(rig.sensors):
                stars, pixels = self.view(sensor.camera, sensor.sensor_from_body @ attitude, velocity)
                stars, pixels = stars[:count], pixels[:count]
                ones = np.ones(len(stars), int)
                sigmas = sigma * np.linspace(0.5, 2, len(stars))
                parts.append(StarObservations(epoch * ones, index * ones, stars, pixels, sigmas))
        return StarObservations.join(parts)

    @staticmethod
    def noisy(observations, rng, excess=0.0):
        sigmas = np.hypot(observations.sigmas_px, excess)[:, None]
        return replace(observations, pixels=rng.normal(observations.pixels, sigmas))


@pytest.fixture(scope="session")
def sky():
    return Sky()
