"""Our quick operations on images, against the libraries' own."""

import numpy as np
import pytest
from scipy import ndimage

from ccns_imaging.detect.patches import Patches
from ccns_imaging.detect.planes import filtered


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


@pytest.mark.parametrize("half", [0, 1, 2, 9])
def test_the_separable_filter_is_scipys(half):
    image = np.random.default_rng(0).normal(size=(7, 37)).astype(np.float32)
    taps = np.hanning(2 * half + 3)[1:-1].astype(np.float32)
    theirs = ndimage.correlate(image, np.outer(taps, taps), mode="constant")
    np.testing.assert_allclose(filtered(image, taps), theirs, atol=1e-5)
    np.testing.assert_allclose(filtered(image, taps, overwrite=True), theirs, atol=1e-5)
