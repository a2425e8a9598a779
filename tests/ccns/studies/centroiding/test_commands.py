import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.special import ndtr
from scipy.stats import norm

from ccns.scenario import load_scenario
from ccns.sets import ImageSet
from ccns.studies.centroiding.camera import BenchCamera
from ccns.studies.centroiding.trials import StampCase, run_detection
from ccns_imaging.centroid import Flag
from ccns_imaging.io import encode_image

STEMS = ("s00_f000000", "s00_f000001")


def write_image(path, counts):
    path.write_bytes(encode_image(path, counts))


@pytest.fixture(scope="module")
def image_set(tmp_path_factory):
    folder = tmp_path_factory.mktemp("set")
    scenario = load_scenario(
        "default", {"sensor.width_px": 640, "sensor.height_px": 512, "sensor.fov_deg": 19}
    )
    ImageSet(scenario, frames=2, pointing="random").write(folder)
    return folder


@pytest.fixture(scope="module")
def truth(image_set):
    tables = [pd.read_csv(image_set / f"truth/{stem}.ecsv", comment="#").assign(image=stem) for stem in STEMS]
    return pd.concat(tables)[["image", "x", "y"]]


def test_a_star_keeps_its_place_in_every_format(ccns, tmp_path):
    across, down = (np.diff(ndtr((np.arange(n + 1) - 0.5 - at) / 0.7)) for n, at in ((80, 61.3), (48, 12.7)))
    for suffix in ("fits", "png", "tiff"):
        write_image(tmp_path / f"a.{suffix}", np.rint(100 + 5e4 * np.outer(down, across)).astype(np.uint16))
        for out in ("a.csv", "a.ecsv"):
            ccns("centroid", f"a.{suffix}", "--out", out, "--overwrite")
            (star,) = Table.read(out)
            assert star.colnames[:6] == ["x", "y", "flux", "sigma_x", "sigma_y", "flags"]
            assert (star["x"], star["y"], star["flux"] / 5e4) == pytest.approx((61.3, 12.7, 1), abs=1e-3)
    assert Table.read("a.ecsv")["x"].unit == "pix"


def test_a_blank_image_gives_an_empty_table_and_mistakes_are_named(ccns, tmp_path):
    write_image(tmp_path / "a.png", np.full((40, 60), 100, np.uint16))
    assert ccns("centroid", "a.png", "--out", "a.csv", "--overlay", "o.png", "--json")["sources"] == 0
    assert len(pd.read_csv("a.csv")) == 0
    assert (tmp_path / "o.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in ccns("centroid", "a.png", "--out", "a.csv", status=2)
    assert "is an input" in ccns(
        "centroid", "a.png", "--out", "b.csv", "--overlay", "a.png", "--overwrite", status=2
    )
    assert "did you mean" in ccns("centroid", "a.png", "--out", "b.csv", "--centroider", "gauss", status=2)
    assert "not a FITS" in ccns("centroid", "a.csv", "--out", "b.csv", status=2)
    assert not (tmp_path / "b.csv").exists()


def test_a_rendered_frame_is_measured_at_the_bound(ccns, image_set, tmp_path):
    ccns("centroid", image_set / f"frames/{STEMS[1]}.fits", "--out", f"{STEMS[1]}.csv")
    score = ccns("study", "score", f"{STEMS[1]}.csv", "--truth", image_set, "--out", "score", "--json")
    assert score["false"] < 0.005 * score["centroids"]
    assert score["rms_over_bound"] < 1.15
    assert score["honesty"] == pytest.approx(1, abs=0.1)
    assert all(row["completeness"] > 0.99 for row in score["by_snr"] if row["snr_from"] >= 10)
    assert {path.name for path in tmp_path.glob("score/[!.]*")} == {
        "score.csv",
        "score.png",
        "report.html",
        "summary.json",
    }


def test_the_score_recovers_planted_errors(ccns, image_set, truth):
    random = np.random.default_rng(0)
    mine = truth.sample(frac=0.8, random_state=0).assign(sigma_x=0.01, sigma_y=0.01)
    mine["x"] += 1.03 + random.normal(0, 0.02, len(mine))
    mine["y"] += 1 + random.normal(0, 0.02, len(mine))
    mine.iloc[:25, 1] = -50
    mine["image"] = "frames/" + mine["image"] + ".fits"
    mine.rename(columns=str.upper).to_csv("mine.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    score = ccns("study", "score", "mine.csv", "--truth", image_set, "--origin", 1, "--json")
    rms = np.sqrt(0.02**2 + 0.03**2 / 2)
    assert (score["images"], score["hints"]) == (2, [])
    assert 25 <= score["false"] < 35
    assert score["completeness"] == pytest.approx(0.8, abs=0.02)
    assert (score["bias_x_px"], score["bias_y_px"], score["rms_px"]) == pytest.approx(
        (0.03, 0, rms), abs=1e-3
    )
    assert score["honesty"] == pytest.approx(rms / 0.01, rel=0.03)


def test_mistakes_in_a_scored_table_are_named(ccns, image_set, truth):
    first = truth[truth["image"] == STEMS[0]]
    x, y = first["x"], first["y"]
    mistakes = {
        "swapped": first.assign(x=y, y=x),
        "flipped": first.assign(y=511 - y),
        "--origin 1": first.assign(x=x + 1, y=y + 1),
        "--origin 0.5": first.assign(x=x + 0.5, y=y + 0.5),
    }
    for hint, table in mistakes.items():
        table.to_csv("mine.csv")
        assert hint in ccns("study", "score", "mine.csv", "--truth", image_set)
    first[["x", "y"]].to_csv("mine.csv")
    assert "--image" in ccns("study", "score", "mine.csv", "--truth", image_set, status=2)
    assert "no image" in ccns(
        "study", "score", "mine.csv", "--truth", image_set, "--image", "s0_f9", status=2
    )


def test_the_bench_ranks_centroiders_and_survives_a_broken_one(ccns, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import numpy as np\n"
        "def shifted(stamp):\n"
        "    assert len(stamp) < 15, '<too big>'\n"
        "    steps = np.arange(len(stamp)) / stamp.sum()\n"
        "    return stamp.sum(0) @ steps + 0.25, stamp.sum(1) @ steps\n"
    )
    names = ("--centroider", "fit", "--centroider", "mine:shifted")
    result = ccns(
        "study", "centroid", "--out", "b", "--trials", 150, "--workers", 1, *names, "--json", status=1
    )
    fit, mine = result["centroiders"]
    assert fit["bound_px"] == pytest.approx(0.0286, abs=2e-4)
    assert (fit["rms_over_bound"], fit["honesty"]) == pytest.approx((1, 1), abs=0.12)
    assert mine["bias_x_px"] == pytest.approx(0.25, abs=0.03)
    assert len(result["failures"]) == 1
    assert "&lt;too big&gt;" in (tmp_path / "b/report.html").read_text()
    accuracy = pd.read_csv("b/accuracy.csv").query("centroider == 'fit'")
    assert accuracy.query("sweep == 'smear_px'")["bound_px"].is_monotonic_increasing
    pulled = accuracy.query("sweep == 'neighbour_fwhm'").set_index("neighbour_fwhm")["bias_x_px"]
    assert pulled[1.0] > 0.3 > 0.01 > abs(pulled[6.0])
    curves = pd.read_csv("b/s_curve.csv").groupby("centroider")["error_px"]
    assert curves.mean().tolist() == pytest.approx([0, 0.25], abs=1e-3)


def test_detection_follows_the_theory_of_a_matched_filter():
    camera = BenchCamera(load_scenario("default", {"detector.read_noise_e": 30, "detector.bias_adu": 300}))
    rows = pd.DataFrame(run_detection("find_sources_fast", StampCase(0.6), camera, 2000, 0))
    at_five = rows.query("threshold == 5").set_index("snr")["completeness"]
    assert at_five[2.0] < 0.02
    assert at_five[5.0] == pytest.approx(0.5, abs=0.15)
    assert at_five[10.0] > 0.99
    rate = rows.query("threshold == 3.5")["false_alarms_per_mpx"].iloc[0]
    assert 0.5 < rate / (1e6 * norm.sf(3.5)) < 1.5


def star_frame(x, y, seed):
    across, down = (np.diff(ndtr((np.arange(n + 1) - 0.5 - at) / 0.9)) for n, at in ((80, x), (48, y)))
    return np.random.default_rng(seed).poisson(100 + 2e4 * np.outer(down, across)).astype(np.uint16)


def test_many_images_give_one_table_and_a_bad_one_stops_nothing(ccns, tmp_path):
    (tmp_path / "night").mkdir()
    write_image(tmp_path / "night/a2.png", star_frame(20, 10, 0))
    (tmp_path / "night/a3.png").write_bytes(b"\x89PNG and no more")
    fits.writeto(tmp_path / "night/a10.fits", np.array([star_frame(30 + 10 * n, 20, n) for n in range(2)]))
    facts = ccns("centroid", "night", "--out", "all.ecsv", "--overlay", "o.png", "--json", status=1)
    table = Table.read("all.ecsv")
    assert table["x"].tolist() == pytest.approx([20, 30, 40], abs=0.05)
    assert [Path(name).name for name in table["image"]] == ["a2.png", "a10.fits", "a10.fits"]
    assert table["plane"].tolist() == [0, 0, 1]
    assert [each["sources"] for each in facts["images"]] == [1, 1, 1]
    assert ["a3.png" in failure for failure in facts["failures"]] == [True]
    assert "none of the 2" in ccns("centroid", "night/a3.png", "lost.png", "--out", "b.csv", status=2)


def test_a_batch_stores_no_full_path_and_survives_a_latin_1_name(ccns, tmp_path):
    (tmp_path / "night").mkdir()
    for seed, name in enumerate((b"caf\xe9.fits", b"plain.fits")):
        fits.writeto(tmp_path / "night" / os.fsdecode(name), star_frame(20, 10, seed))
    for out in ("all.csv", "all.ecsv"):
        ccns("centroid", tmp_path / "night", "--out", out, "--overlay", "o.png", "--overwrite")
        assert Table.read(out)["image"].tolist() == ["caf\\xe9.fits", "plain.fits"]


def test_a_score_spares_its_inputs_and_a_users_files(ccns, image_set, truth, tmp_path):
    truth.to_csv("score.csv")
    given, options = (
        (tmp_path / "score.csv").read_bytes(),
        ("--truth", image_set, "--out", ".", "--overwrite"),
    )
    assert "is an input" in ccns("study", "score", "score.csv", *options, status=2)
    (tmp_path / "score.csv").rename("mine.csv")
    for _ in range(2):
        ccns("study", "score", "mine.csv", *options)
    (tmp_path / "report.html").write_text("my own")
    assert "report.html" in ccns("study", "score", "mine.csv", *options, status=2)
    assert ((tmp_path / "mine.csv").read_bytes(), (tmp_path / "report.html").read_text()) == (given, "my own")


def test_a_dark_a_flat_and_masks_are_applied(ccns, tmp_path):
    dark = 500 + star_frame(60, 30, 1)  # An amplifier's glow, which looks like a star.
    flat = np.where(np.arange(80) <= 20, 0.6, 1.0) * np.ones((48, 1))
    light = sum(star_frame(x, y, x) for x, y in ((20, 10), (40, 10), (10, 38)))
    bad, mask = np.zeros((2, 48, 80), np.uint8)
    bad[10, 41] = mask[28:, :20] = 1
    images = {"a": light * flat + dark, "dark": dark, "flat": 3e4 * flat, "bad-pixels": bad, "mask": mask}
    for name, pixels in images.items():
        fits.writeto(f"{name}.fits", pixels)
    options = [word for name in list(images)[1:] for word in (f"--{name}", f"{name}.fits")]
    ccns("centroid", "a.fits", "--out", "a.csv", *options)
    table = pd.read_csv("a.csv").sort_values("x")
    assert table[["x", "y"]].to_numpy() == pytest.approx(np.array([[20, 10], [40, 10]]), abs=0.05)
    assert table["flags"].tolist() == [0, Flag.BAD_PIXELS]
    fits.writeto("small.fits", dark[:9])
    message = ccns("centroid", "a.fits", "--out", "b.csv", "--dark", "small.fits", status=2)
    assert "small.fits: size: 80 x 9" in message
