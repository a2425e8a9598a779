"""Sets as someone who trains a detector uses them."""

import json
import shutil

import cv2
import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table
from PIL import Image

from ccns import load_scenario
from ccns.sets import ImageSet, stretched
from ccns_core.errors import InputError

WIDTH, HEIGHT = 160, 96
# A pixel is 0.025° and an exposure 20 ms, so a streak of 20°/s is 16 px long.
SETTINGS = {
    "sensor.width_px": WIDTH,
    "sensor.height_px": HEIGHT,
    "sensor.fov_deg": 4,
    "sky.satellite_mag": 4,
    "sky.streaks": 4,
    "sky.streak_deg_per_s": 20,
}
FLAGS = ["--pointing=random", *(f"--set={name}={value}" for name, value in SETTINGS.items())]
TRAINING = [*FLAGS, "--split=4,2,1", "--yolo=obb", "--kinds=satellite,star", "--min-snr=15", "--masks"]


def random_set(frames=None, settings=None, **options):
    return ImageSet(
        load_scenario("default", SETTINGS | (settings or {})), frames, pointing="random", **options
    )


def trails(labels):
    return np.hypot(labels["x_end"] - labels["x_start"], labels["y_end"] - labels["y_start"])


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def training(tmp_path_factory):
    folder = tmp_path_factory.mktemp("training")
    random_set(split=(4, 2, 1)).write(folder, yolo="obb", kinds=["satellite", "star"], min_snr=15, masks=True)
    return folder


# pycocotools 2.0 passes NumPy 2 an array in the old way.
@pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")
def test_pycocotools_turns_segmentations_back_into_the_masks(tmp_path):
    coco = pytest.importorskip("pycocotools.coco")
    random_set(4, {"motion.slew_deg_per_s": 10, "sky.streaks": 30}).write(tmp_path, masks=True)
    truth, off_frame = coco.COCO(tmp_path / "truth/coco.json"), 0
    for number, annotations in truth.imgToAnns.items():
        mask = fits.getdata(tmp_path / f"truth/s00_f{number - 1:06}.mask.fits")
        assert len(annotations) >= mask.max() > 30
        for row, annotation in enumerate(annotations, start=1):
            np.testing.assert_array_equal(truth.annToMask(annotation), mask == row)
            assert annotation["area"] == (mask == row).sum()
            x, y = annotation["x"], annotation["y"]
            is_on = -0.5 <= x < WIDTH - 0.5 and -0.5 <= y < HEIGHT - 0.5
            assert annotation["keypoints"] == ([x, y, 2] if is_on else [0, 0, 0])
            assert annotation["num_keypoints"] == is_on
            off_frame += not is_on
    assert len(truth.imgToAnns) == 4 and off_frame


@pytest.mark.parametrize("form", ["box", "obb"])
def test_yolo_boxes_sit_on_the_light(tmp_path, form):
    alone = {"sky.limiting_mag": -30, "sky.streaks": 1, "sensor.width_px": 64, "sensor.height_px": 40}
    images = random_set(30, alone | {"sensor.fov_deg": 1})
    images.write(tmp_path, yolo=form, noise_free=True, coco=False)
    cut = 0
    for frame, (_, (label,)) in enumerate(ImageSet.open(tmp_path)):
        kind, *numbers = np.loadtxt(tmp_path / f"labels/train/s00_f{frame:06}.txt")
        assert kind == 2 and 0 <= min(numbers) <= max(numbers) <= 1
        points = np.reshape(numbers, (-1, 2)) * (64, 40) - 0.5
        if form == "box":
            points = points[0] + (points[1] + 0.5) * [[-1, -1], [1, -1], [1, 1], [-1, 1]] / 2
        box = cv2.minAreaRect(points.astype(np.float32))  # as YOLO's loader does
        light = fits.getdata(tmp_path / f"truth/s00_f{frame:06}.noise-free.fits")
        light = light - np.median(light)
        outline = cv2.boxPoints(box)
        inside = [[cv2.pointPolygonTest(outline, (x, y), False) > 0 for x in range(64)] for y in range(40)]
        # No four points on the frame can hold a streak that leaves it by a corner.
        is_cornered = form == "obb" and light[::39, ::63].max() > 0.01 * light.max()
        assert light[np.array(inside)].sum() > (0.85 if is_cornered else 0.98) * light.sum()
        cut += label["edge"]
        if not label["edge"]:
            assert box[0] == pytest.approx((label["x"], label["y"]), abs=0.6)
            assert form == "box" or (min(box[1]) < 6 and 25 < max(box[1]) < 32)
    assert 5 < cut < 25


def test_labels_are_chosen_by_kind_and_snr_and_the_truth_stays_whole(training):
    data = yaml.safe_load((training / "data.yaml").read_text())
    images, dropped = ImageSet.open(training), 0
    for part, count in {"train": 4, "val": 2, "test": 1}.items():
        coco = json.loads((training / f"truth/coco-{part}.json").read_text())
        names = {category["id"]: category["name"] for category in coco["categories"]}
        assert len(list((training / data[part]).iterdir())) == count
        for entry, (image, labels) in zip(coco["images"], images.part(part), strict=True):
            wanted = list(labels["kind"][labels["snr"] >= 15])
            dropped += len(labels) - len(wanted)
            assert [
                names[a["category_id"]] for a in coco["annotations"] if a["image_id"] == entry["id"]
            ] == wanted
            text = (training / entry["file_name"].replace("images", "labels")).with_suffix(".txt").read_text()
            assert [data["names"][int(line[0])] for line in text.splitlines()] == wanted
            with Image.open(training / entry["file_name"]) as picture:
                np.testing.assert_array_equal(picture, stretched(image), strict=True)
    assert dropped > 10
    assert list(Table.read(training / "truth/images.ecsv")["part"]) == ["train"] * 4 + ["val"] * 2 + ["test"]


def test_a_kind_can_be_left_out_and_a_large_set_then_gets_its_labels(tmp_path, monkeypatch):
    monkeypatch.setattr("ccns.sets.folder.COCO_IMAGES", 1)
    random_set(2).write(tmp_path, kinds=["satellite"])
    coco = json.loads((tmp_path / "truth/coco.json").read_text())
    assert [a["category_id"] for a in coco["annotations"]] == [3] * 8 and len(coco["categories"]) == 1


def test_the_stretch_shows_the_noise_and_a_faint_star_on_any_sky():
    for sky, sigma in ((100, 6), (30_000, 200)):
        counts = np.random.default_rng(0).normal(sky, sigma, (90, 90))
        counts[0, :2] = sky + 5 * sigma, 65_535
        grey = stretched(counts.round().astype(np.uint16))
        assert 30 < np.median(grey) < 45 and (grey == 0).mean() < 0.02
        assert 90 < grey[0, 0] < 125 and grey[0, 1] == 255


def test_parts_share_no_image_even_between_sets_of_one_seed():
    def seen(images):
        return [image.tobytes() for image, _ in images]

    options = {"draws": {"sky.streaks": "0:5"}, "effect": lambda image, rng: image + rng.integers(99)}
    small, large = random_set(split=(2, 1, 1), **options), random_set(10, split=(0.6, 0.2, 0.2), **options)
    assert len(set(seen(large))) == 10 and [len(large.part(p)) for p in ("train", "val", "test")] == [6, 2, 2]
    for part in ("train", "val", "test"):
        assert seen(small.part(part)) == seen(large.part(part))[: len(small.part(part))]
    assert seen(random_set(2, **options)) == seen(small.part("train"))
    assert seen(random_set(split=(0, 0, 2), **options)) == seen(large.part("test"))
    with pytest.raises(InputError, match="no part 'val'"):
        random_set(2).part("val")


def test_streaks_have_their_number_and_rate():
    images = random_set(6, draws={"sky.streaks": "0:5", "sky.streak_deg_per_s": "5:20"})
    for index, (_, labels) in enumerate(images):
        drawn, streaks = images.image_truth(index), labels[labels["kind"] == "satellite"]
        assert len(streaks) == drawn["sky.streaks"]
        length = np.radians(drawn["sky.streak_deg_per_s"]) * drawn["exposure_s"] * drawn["fx"]
        np.testing.assert_allclose(trails(streaks), length, rtol=0.01)


@pytest.mark.parametrize("pointing", ["random", (85, 0, 30)])
def test_a_tracked_target_is_a_point_among_trailed_stars(pointing):
    still = load_scenario("default", SETTINGS | {"sky.streaks": 0})
    tracking = load_scenario("default", SETTINGS | {"sky.streaks": 0, "motion.track_deg_per_s": 10})
    images = ImageSet(tracking, 3, [4], pointing)
    for index, (_, labels) in enumerate(images):
        (target,) = trails(labels[labels["kind"] == "target"])
        assert target < 0.01
        np.testing.assert_allclose(trails(labels[(labels["kind"] == "star") & ~labels["edge"]]), 8, rtol=0.01)
        aimed = ImageSet(still, 3, [4], pointing).image_truth(index)
        assert images.image_truth(index)["ra_deg"] == pytest.approx(aimed["ra_deg"], abs=1e-4)


def test_draws_reach_the_members_of_a_list(tmp_path):
    draws = {"optics.distortion.0": "-0.2:-0.1", "optics.distortion[2]": "0,0.001"}
    random_set(6, {"optics.distortion": [0, 0.05, 0, 0, 0]}, draws=draws).write(tmp_path)
    index = Table.read(tmp_path / "truth/images.ecsv")
    assert len(set(index["optics.distortion.0"])) == 6 and set(index["optics.distortion[2]"]) == {0, 0.001}
    for row in index:
        expected = [row["optics.distortion.0"], 0.05, row["optics.distortion[2]"], 0, 0]
        assert list(map(float, row["distortion"].split())) == expected


def test_the_command_makes_resumes_and_repeats_the_same_set(training, tmp_path, ccns_command):
    folder = shutil.copytree(training, tmp_path / "set")
    (folder / "labels/val/s00_f000004.txt").unlink()
    (folder / "images/train/s00_f000001.png").write_bytes(b"\x89PNG")
    assert "2 rendered, 5 kept" in ccns_command("render", "--out", folder, *TRAINING)[1]
    assert ccns_command("render", "--out", tmp_path / "again", "--manifest", training)[0] == 0
    assert contents(folder) == contents(tmp_path / "again") == contents(training)
    assert "split is" in ccns_command("render", "--out", folder, *TRAINING, "--split=5,1,1")[2]


def test_overwriting_spares_a_data_file_that_the_user_changed(training, tmp_path, ccns_command):
    folder = shutil.copytree(training, tmp_path / "set")
    (folder / "data.yaml").write_text("mine")
    assert "data.yaml: is not as" in ccns_command("render", "--out", folder, *TRAINING, "--overwrite")[2]
    assert ccns_command("render", "--out", folder, *FLAGS, "--overwrite")[0] == 0
    assert (folder / "data.yaml").read_text() == "mine" and not list(folder.glob("*/*/*"))


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--split=80,20", "three sizes"),
        ("--split=1,nan,1", "three sizes"),
        ("--split=0.8,0.1,0.1", "no frame"),
        ("--split=1,1,1 --pointing=sequence", "nearly alike"),
        ("--kinds=stars", "star, beacon"),
        ("--min-snr=nan", "min_snr"),
        ("--draw=optics.distortion.5=0:1", "no member 5"),
        ("--draw=optics.vignetting.0=0:1", "no member 0"),
        ("--draw=optics.distortion.0=0:1000", "optics.distortion.0"),
    ],
)
def test_bad_choices_are_refused_before_any_work(tmp_path, ccns_command, option, words):
    status, _, message = ccns_command("render", "--out", tmp_path / "set", *FLAGS, *option.split())
    assert status == 2 and words in message and not (tmp_path / "set").exists()
