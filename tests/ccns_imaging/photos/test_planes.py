"""Our quick operations on images, against the libraries' own."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import cKDTree
from skimage.transform import hough_line

from ccns_imaging.photos.neighbours import pairs_among, pairs_between
from ccns_imaging.photos.patches import Patches
from ccns_imaging.photos.planes import Fitted, filtered, true_places
from ccns_imaging.photos.streaks import _hough_peak


@pytest.mark.parametrize("shape", [(1, 30), (30, 1), (2, 2), (41, 57)])
@pytest.mark.parametrize("fill", [0, 0.1, 0.4, 0.6, 1])
def test_patches_are_scipys(shape, fill):
    mask = np.random.default_rng(0).random(shape) < fill
    labels, _ = ndimage.label(mask, np.ones((3, 3)))
    patches = Patches.of(mask)
    np.testing.assert_array_equal(patches.labels, labels)
    boxes = [[x.start, y.start, x.stop - x.start, y.stop - y.start] for y, x in ndimage.find_objects(labels)]
    assert patches.boxes[1:].tolist() == boxes
    assert patches.area[1:].tolist() == np.bincount(labels.ravel())[1:].tolist()


@pytest.mark.parametrize("half", [0, 1, 2, 3, 9])
def test_the_separable_filter_is_scipys(half):
    image = np.random.default_rng(0).normal(size=(7, 37)).astype(np.float32)
    taps = np.hanning(2 * half + 3)[1:-1].astype(np.float32)
    theirs = ndimage.correlate(image, np.outer(taps, taps), mode="constant")
    np.testing.assert_allclose(filtered(image, taps), theirs, atol=1e-5)

    light, variance = np.random.default_rng(1).choice(np.float32([-1, 2, 3, np.inf]), (2, *image.shape))
    light[light == np.inf] = 0
    left = np.where(np.isin(variance, (2, 3)), image - light, 0)
    theirs = ndimage.correlate(left, np.outer(taps, taps), mode="constant")
    np.testing.assert_allclose(filtered(image, taps, Fitted(light, variance)), theirs, atol=1e-4)


@pytest.mark.parametrize("shape", [(0, 3), (1, 5), (4, 8), (41, 57)])
@pytest.mark.parametrize("fill", [0, 0.05, 1])
def test_true_places_are_numpys(shape, fill):
    mask = np.random.default_rng(0).random(shape) < fill
    for view in (mask, mask.T, mask[1:]):
        np.testing.assert_array_equal(true_places(view), np.flatnonzero(view))


@pytest.mark.parametrize("count", [0, 1, 2, 300])
@pytest.mark.parametrize("reach", [(1e-3, 1e-3), (3, 7), (500, 500)])
@pytest.mark.parametrize("extent", [(100, 60), (100, 0), (0, 0)], ids=["area", "line", "point"])
def test_close_pairs_are_scipys(count, reach, extent):
    random = np.random.default_rng(count)
    points, others = random.uniform(0, 1, (count, 2)) * extent, random.uniform(-0.2, 0.7, (40, 2)) * extent
    tree = cKDTree(points / reach)
    assert sorted(map(tuple, pairs_among(points, reach))) == sorted(tree.query_pairs(1, p=np.inf))
    nearby = tree.query_ball_tree(cKDTree(others / reach), 1, p=np.inf)
    theirs = [(i, j) for i, row in enumerate(nearby) for j in sorted(row)]
    ours = pairs_between(points, others, reach)
    assert sorted(map(tuple, ours)) == theirs
    assert (np.diff(ours[:, 0]) >= 0).all()


@pytest.mark.parametrize("degrees", [0, 20, 90, 133])
def test_the_hough_peak_is_scikit_images(degrees):
    image = np.random.default_rng(degrees).random((61, 83)) < 0.02
    line = 30 + np.outer(np.arange(-28, 28), [np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])
    image[(*np.rint(line).astype(int).T,)] = image[-1, -1] = True
    votes, angles, distances = hough_line(image, np.linspace(-np.pi / 2, np.pi / 2, 166, endpoint=False))
    bands = votes[:-2] + votes[1:-1] + votes[2:]
    distance, angle = np.unravel_index(bands.argmax(), bands.shape)
    normal, ours = _hough_peak(np.argwhere(image))
    assert [*normal, ours] == pytest.approx(
        [np.sin(angles[angle]), np.cos(angles[angle]), distances[distance + 1]]
    )
