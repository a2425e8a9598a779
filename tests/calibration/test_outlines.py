import numpy as np
from scipy import ndimage

from calibration.stars.outlines import outline_centres


def test_a_half_shaded_pupil_moves_the_outline_less_than_the_light():
    centre = np.array([30.3, 24.6])
    y, x = (np.indices((200, 240)) - 1.5) / 4
    disc = (np.hypot(x - centre[0], y - centre[1]) < 8) * np.where(x > centre[0], 1.0, 0.55)
    image = ndimage.gaussian_filter(disc.reshape(50, 4, 60, 4).mean(axis=(1, 3)), 0.7)
    of_light = np.array(ndimage.center_of_mass(image))[::-1]
    assert np.linalg.norm(of_light - centre) > 0.9
    assert np.linalg.norm(outline_centres(100 * image + 7, of_light[None], 4.5)[0] - centre) < 0.7
