import numpy as np
import pytest
import sep

from ccns_imaging.centroid import CENTROIDER_NAMES, Flag, get_centroider
from ccns_imaging.errors import ImagingError


@pytest.fixture(scope="module")
def trials(spots, noisy):
    truth = 3 + np.random.default_rng(3).uniform(-0.5, 0.5, (600, 2))
    return truth, noisy(spots(truth, 3000, (7, 7))) - 7


@pytest.mark.parametrize("name", CENTROIDER_NAMES)
def test_error_bars_are_honest(trials, name):
    count, tolerance = (50, 0.2) if name in ("gaussian", "psf") else (600, 0.1)
    truth, stamps = (each[:count] for each in trials)
    found = get_centroider(name)(stamps, 0.6, 43)
    pulls = (found.xy - truth) / np.column_stack([found.sigma_x, found.sigma_y])
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("name", CENTROIDER_NAMES)
def test_blank_and_empty_stamps_fail_alone(trials, name):
    truth, stamps = trials[0][:4], trials[1][:4].copy()
    stamps[0], stamps[1], stamps[2, 0, 0] = np.nan, 0, np.nan
    found = get_centroider(name)(stamps, 0.6, 43)
    assert found.ok.tolist() == [False, False, True, True]
    assert np.abs(found.xy - truth)[2:].max() < 0.4
    assert len(get_centroider(name)(stamps[:0], 0.6, 43)) == 0


def test_the_windowed_centroid_is_source_extractors(trials):
    stamps = np.pad(trials[1][:20], ((0, 0), (4, 4), (4, 4)))
    theirs = [np.ravel(sep.winpos(stamp, [7.0], [7.0], 1.2)[:2]) for stamp in stamps]
    ours = get_centroider("windowed").locate(stamps, np.sqrt(1.2**2 - 1 / 12), np.full(20, 43.0))
    assert ours == pytest.approx(np.array(theirs), abs=2e-3)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(ImagingError, match="did you mean 'quadratic'"):
        get_centroider("quadratik")


def test_a_users_function_is_found_by_module_or_file_and_given_error_bars(trials, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(
        "import numpy as np\n"
        "def brightest(stamp, psf_sigma):\n"
        "    assert psf_sigma == 0.6\n"
        "    return np.unravel_index(stamp.argmax(), stamp.shape)[::-1]\n"
        "def shy(stamp): return None\n"
        "def broken(stamp): return 1 / 0\n"
        "def wordy(stamp): return 1, 2, 3\n"
    )
    monkeypatch.chdir(tmp_path)
    stamps = trials[1][:50]
    for name in ("mine:brightest", f"{tmp_path / 'mine.py'}:brightest"):
        assert get_centroider(name)(stamps, 0.6, 43).sigma_x.mean() == pytest.approx(12**-0.5, rel=0.1)
    assert (get_centroider("mine:shy")(stamps, 0.6, 43).flags == Flag.FAILED).all()
    theirs = get_centroider("photutils.centroids:centroid_com")(stamps, 0.6, 43)
    np.testing.assert_array_equal(theirs.xy, get_centroider("com")(stamps, 0.6, 43).xy)
    causes = {
        "mine:broken": "ZeroDivision",
        "mine:wordy": "must return",
        "mine:absent": "absent",
        "no.py:f": "no.py",
    }
    for name, cause in causes.items():
        with pytest.raises(ImagingError, match=cause):
            get_centroider(name)(stamps, 0.6, 43)


def test_photutils_reaches_the_bound_on_bright_stars_far_down_a_batch(spots, noisy):
    truth = 3 + np.random.default_rng(4).uniform(-0.5, 0.5, (150, 2))
    stamps = noisy(spots(truth, 1e5, (7, 7))) - 7
    ours, theirs = (get_centroider(name).locate(stamps, 0.6, np.full(150, 43.0)) for name in ("fit", "psf"))
    assert np.abs(theirs - ours).max() < 0.1 * (ours - truth).std()
