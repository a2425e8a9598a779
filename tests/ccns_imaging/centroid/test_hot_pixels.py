import numpy as np

from ccns_imaging.centroid import hot_pixels


def test_a_lone_pixel_is_hot_and_a_sharp_star_or_a_cluster_only_in_the_dark(spots):
    image = np.random.default_rng(0).normal(0, 5, (40, 60))
    image[3, 7] += 80
    image[30, 10:12] += 500
    dark = hot_pixels(image, 5, among_stars=False)
    assert np.argwhere(dark).tolist() == [[3, 7], [30, 10], [30, 11]]
    image += spots(np.array([[40.0, 20.0]]), 1e4, image.shape, 0.4)[0]
    assert np.argwhere(hot_pixels(image, 5, among_stars=True)).tolist() == [[3, 7]]
