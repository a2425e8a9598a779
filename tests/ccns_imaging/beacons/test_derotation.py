"""Resampling of whole frames, against OpenCV's."""

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ccns_imaging.beacons.derotation import derotate_frame
from ccns_imaging.camera import Camera, Sensor


@pytest.mark.parametrize(
    "turn", [(0, 0, 0), (0, 2e-4, 0), (0, 0, 2e-3), (-4e-3, 6e-3, 1e-3), (0.02, -0.03, 0.05), (0.6, 0.6, 0)]
)
def test_a_turned_frame_is_opencvs_bicubic_one_up_to_its_edges(turn):
    stars = (np.random.default_rng(0).random((200, 300)) < 0.01) * 2e5
    counts = (cv2.GaussianBlur(stars, (0, 0), 0.7) + 100).clip(0, 65535).astype(np.uint16)
    camera, mounting = Camera.from_fov(300, 200, 0.5), Rotation.from_rotvec([0.3, -0.2, 1]).as_matrix()
    in_sensor = Rotation.from_rotvec(turn).as_matrix()

    warped = derotate_frame(counts, Sensor(camera, mounting), mounting.T @ in_sensor @ mounting)

    pinhole = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    homography, flags = pinhole @ in_sensor @ np.linalg.inv(pinhole), cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    expected = cv2.warpPerspective(counts, homography, (300, 200), None, flags, cv2.BORDER_REPLICATE)
    assert np.abs(warped - expected.astype(float)).max() < 0.02 * counts.max()
