import errno
import json
import pickle
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import get_body_barycentric_posvel
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS
from PIL import Image
from scipy.spatial.transform import Rotation

from ccns.cli import main
from ccns.scenario import load_scenario
from ccns.scenario.a_priori import read_a_priori
from ccns.sets import ImageSet, folder as writing, recipe
from ccns.studies.link.budget import link_budget
from ccns_core.errors import InputError
from ccns_imaging.errors import ImagingError, MissingFrameError
from ccns_imaging.io.folder import FrameFolder
from ccns_imaging.sky import load_catalog
from ccns_imaging.sky.catalog import ra_dec_of

SMALL = {"sensor.width_px": 80, "sensor.height_px": 48, "sky.limiting_mag": 5, "run.duration_s": 2}
FLAGS = [f"--set={name}={value}" for name, value in SMALL.items()]
RANDOM = [*FLAGS, "--pointing=random", "--draw=optics.psf_sigma_px=0.5:1.2", "--draw=detector.bits=12,16"]


def small(**settings):
    return load_scenario("default", SMALL | {k.replace("__", "."): v for k, v in settings.items()})


def render(folder, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["render", "--out", str(folder), *map(str, arguments)])
    return stop.value.code


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def sequence(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sets") / "sequence"
    settings = [
        "--set=run.name=<b>O'Brien: 3 é",
        "--set=detector.gain_e_per_adu=2",
        "--set=clock.offset_s=0.5",
    ]
    assert render(folder, "--frames=6", "--sensors=0,3", *FLAGS, *settings) == 0
    return folder


@pytest.fixture(scope="module")
def pointings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sets") / "pointings"
    assert render(folder, "--frames=20", *RANDOM) == 0
    return folder


def test_fits_frames_are_strictly_valid_and_carry_time_and_gain(sequence):
    with fits.open(sequence / "frames/s03_f000005.fits") as units:
        units.verify("exception")
        header = units[0].header
    assert (header["GAIN"], header["EXPTIME"], header["NAXIS1"], header["NAXIS2"]) == (2, 0.02, 80, 48)
    assert header["OBJECT"] == r"<b>O\x27Brien\x3a 3 \xe9"
    tag = json.loads((sequence / "sequence.json").read_text())["first_tag_s"] + 5 * 0.02
    start, middle = Time(header["DATE-OBS"]), Time(header["DATE-AVG"])
    assert (middle - Time("2022-02-21")).sec == pytest.approx(tag, abs=1e-6)
    assert (middle - start).sec == pytest.approx(0.01, abs=1e-6)
    assert header["MJD-AVG"] == pytest.approx(middle.mjd, abs=1e-10)
    assert Table.read(sequence / "truth/images.ecsv")["time_s"][-1] == pytest.approx(tag - 0.5)


def test_the_wcs_puts_catalogue_stars_on_their_labels_and_agrees_with_the_index(sequence):
    row, labels = (
        Table.read(sequence / "truth/images.ecsv")[3],
        Table.read(sequence / "truth/s03_f000001.ecsv"),
    )
    wcs = WCS(fits.getheader(sequence / row["file"]))
    stars, catalog = labels[labels["kind"] == "star"], load_catalog(2022.14).brighter_than(5)
    directions = catalog.directions[[catalog.ids.tolist().index(star) for star in stars["id"]]]
    pixels = wcs.all_world2pix(*np.degrees(ra_dec_of(directions)), 0)
    assert len(stars) > 5
    np.testing.assert_allclose(pixels, [stars["x"], stars["y"]], atol=3e-4)
    centre, above = wcs.pixel_to_world([39.5, 39.5], [23.5, 23.49])
    expected = [centre.ra.deg, centre.dec.deg, centre.position_angle(above).deg]
    np.testing.assert_allclose([row["ra_deg"], row["dec_deg"], row["roll_deg"]], expected, atol=1e-3)


def aimed_at_sirius(scenario, x, y):
    """A set of one frame in which the brightest star is at (x, y)."""
    width, height = scenario.sensor.width_px, scenario.sensor.height_px
    ray = [x - (width - 1) / 2, y - (height - 1) / 2, width / 2 / np.tan(np.radians(15))]
    velocity = get_body_barycentric_posvel("earth", Time("2022-02-21", scale="tdb"))[1].xyz.to_value("m/s")
    sirius = load_catalog(2022.14).directions[0] + velocity / 299_792_458
    quaternion = Rotation.align_vectors([ray], [sirius])[0].as_quat()
    return ImageSet(scenario, pointing=dict(zip(["qx", "qy", "qz", "qw"], quaternion[:, None], strict=True)))


@pytest.mark.parametrize(
    ("width", "height", "x", "y", "format"),
    [(80, 48, 61.3, 12.7, format) for format in ("fits", "png", "tiff")]
    + [(1024, 1024, 511.5, 511.5, "fits"), (81, 49, 40.0, 24.0, "fits")],
)
def test_a_star_is_at_the_same_place_in_every_export(tmp_path, width, height, x, y, format):
    settings = {
        "sky.limiting_mag": -1,
        "sky.background_mag": 99,
        "sensor.width_px": width,
        "sensor.height_px": height,
    }
    settings |= {"detector.full_well_e": 1e7, "detector.gain_e_per_adu": 50}
    aimed_at_sirius(load_scenario("default", settings), x, y).write(tmp_path, format=format)
    (label,) = Table.read(tmp_path / "truth/s00_f000000.ecsv")
    assert (label["x"], label["y"]) == pytest.approx((x, y), abs=1e-4)
    (annotation,) = json.loads((tmp_path / "truth/coco.json").read_text())["annotations"]
    assert annotation["keypoints"] == [label["x"], label["y"], 2]
    assert type(annotation["keypoints"][2]) is int
    left, top, across, down = annotation["bbox"]
    assert (left + across / 2, top + down / 2) == pytest.approx((x + 0.5, y + 0.5), abs=0.5)
    assert 4 <= min(across, down) <= max(across, down) <= 7
    path = tmp_path / f"frames/s00_f000000.{format}"
    if format == "fits":
        image, header = fits.getdata(path, header=True)
        sirius = np.degrees(ra_dec_of(load_catalog(2022.14).directions[0]))
        np.testing.assert_allclose(WCS(header).all_world2pix(*sirius, 0), [x, y], atol=1e-4)
    else:
        with Image.open(path) as picture:
            image = np.array(picture)
    rows, columns = np.mgrid[int(y) - 3 : int(y) + 5, int(x) - 3 : int(x) + 5]
    light = image[rows, columns] - 100.0
    assert [np.average(columns, weights=light), np.average(rows, weights=light)] == pytest.approx(
        [x, y], abs=0.003
    )
    assert light.sum() * 50 == pytest.approx(label["electrons"], rel=0.005)


def test_coco_lists_the_same_sources_as_the_tables(pointings):
    coco, images = json.loads((pointings / "truth/coco.json").read_text()), ImageSet.open(pointings)
    kinds = {category["id"]: category["name"] for category in coco["categories"]}
    assert len({annotation["id"] for annotation in coco["annotations"]}) == len(coco["annotations"]) > 100
    for entry, (image, labels) in zip(coco["images"], images, strict=True):
        np.testing.assert_array_equal(fits.getdata(pointings / entry["file_name"]), image)
        listed = [
            (
                kinds[a["category_id"]],
                int(a["source_id"]),
                *(a[n] for n in labels.colnames[2:-4]),
            )
            for a in coco["annotations"]
            if a["image_id"] == entry["id"]
        ]
        assert listed == [tuple(row)[:-4] for row in labels]


def test_draws_reach_the_pixels_and_pointings_differ(pointings):
    index = Table.read(pointings / "truth/images.ecsv")
    assert len(set(index["ra_deg"])) == len(set(index["optics.psf_sigma_px"])) == 20
    assert 0.5 <= index["optics.psf_sigma_px"].min() < 0.7 < 1.0 < index["optics.psf_sigma_px"].max() <= 1.2
    peaks = np.array([image.max() for image, _ in ImageSet.open(pointings)])
    assert set(index["detector.bits"]) == {12, 16}
    np.testing.assert_array_equal(peaks == 4095, index["detector.bits"] == 12)


def test_random_pointings_have_fresh_noise_and_one_fixed_pattern():
    scenario = small(sky__limiting_mag=-30, sky__background_mag=99, detector__hot_pixel_fraction=0.01)
    (first, labels), (second, _) = ImageSet(scenario, 2, pointing="random")
    hot = first > 200
    assert len(labels) == 0 and hot.sum() > 10 and (second[hot] > 140).all()
    quiet = (first < 130) & (second < 130)
    assert abs(np.corrcoef(first[quiet], second[quiet])[0, 1]) < 0.08


def test_beacons_are_labelled_with_the_electrons_of_the_link_budget():
    scenario = small(sensor__height_px=80, sky__limiting_mag=-30, sky__background_mag=99)
    budget, brightest = link_budget(scenario), {}
    for image, labels in ImageSet(scenario, 8):
        for beacon in labels[~labels["edge"]]:
            x, y = round(beacon["x"]), round(beacon["y"])
            found = (beacon["electrons"], (image[y - 2 : y + 3, x - 2 : x + 3] - 100.0).sum())
            brightest[beacon["id"]] = max(found, brightest.get(beacon["id"], found))
    assert len(brightest) >= 4
    for electrons, counted in brightest.values():
        assert budget["edge_electrons"] < electrons < budget["overhead_electrons"]
        assert counted == pytest.approx(electrons, abs=4 * np.sqrt(electrons + 25 * 36))


def test_random_pointings_have_the_annual_aberration_of_their_date():
    planned = recipe.checked_recipe(small(), 1, None, "random", {}).image(0)
    expected = get_body_barycentric_posvel("earth", Time("2022-02-21", scale="tdb"))[1].xyz.to_value("m/s")
    np.testing.assert_allclose(planned.renderer.velocity(0), expected, atol=1)


def test_a_blank_frame_has_an_empty_table(tmp_path):
    ImageSet(small(sky__limiting_mag=-30), 2, pointing="random").write(tmp_path)
    assert [len(labels) for _, labels in ImageSet.open(tmp_path)] == [0, 0]
    assert json.loads((tmp_path / "truth/coco.json").read_text())["annotations"] == []


def test_one_image_alone_equals_the_written_one(sequence):
    scenario = small(detector__gain_e_per_adu=2, clock__offset_s=0.5)
    lazy = pickle.loads(pickle.dumps(ImageSet(scenario, 6, [0, 3])[1::2]))
    (image, labels), (stored, stored_labels) = lazy[-2], ImageSet.open(sequence)[9]
    np.testing.assert_array_equal(image, stored, strict=True)
    assert labels.as_array().tolist() == stored_labels.as_array().tolist()
    assert labels.meta == stored_labels.meta and (labels.meta["sensor"], labels.meta["frame"]) == (3, 4)
    assert len(lazy) == 6 and labels["x"].unit == stored_labels["x"].unit == "pix"
    with pytest.raises(IndexError):
        lazy[6]


def test_the_manifest_regenerates_every_file_on_other_workers(sequence, tmp_path):
    assert render(tmp_path, "--manifest", sequence / "manifest.json", "--workers=2") == 0
    assert contents(tmp_path) == contents(sequence)


def test_a_manifest_refuses_changes(sequence, tmp_path, capsys):
    assert render(tmp_path, "--manifest", sequence, "--seed=3") == 2
    assert "--seed cannot go with it" in capsys.readouterr().err
    psf = tmp_path / "psf.fits"
    fits.writeto(psf, np.outer([1.0, 4, 1], [1, 4, 1]))
    ImageSet(small(optics__psf="file", optics__psf_file=str(psf)), pointing="random").write(tmp_path / "a")
    fits.writeto(psf, np.ones((3, 3)), overwrite=True)
    assert render(tmp_path / "b", "--manifest", tmp_path / "a") == 2
    assert "optics.psf_file: this file has changed" in capsys.readouterr().err


@pytest.mark.parametrize(
    "field", ["version", "frames", "sensors", "pointing", "draws", "storage", "scenario"]
)
def test_a_damaged_manifest_is_refused(pointings, tmp_path, field):
    content = json.loads((pointings / "manifest.json").read_text())
    for value in (None, "x", -1, 1.5, 10**30, [None], [[1, 2]], {"a": 1}):
        (tmp_path / "manifest.json").write_text(json.dumps(content | {field: value}))
        assert render(tmp_path / "out", "--manifest", tmp_path) == 2
    assert not (tmp_path / "out").exists()


def test_a_sequence_opens_for_a_receiver_without_its_truth(sequence, tmp_path):
    copy = shutil.copytree(
        sequence, tmp_path / "copy", ignore=shutil.ignore_patterns("truth", "manifest.json")
    )
    source = FrameFolder(copy, read_a_priori(copy).rig)
    np.testing.assert_array_equal(source.read_frame(3, 5), ImageSet.open(sequence)[-1][0])
    assert (source.frame_count, source.sensors) == (6, [0, 3])


def test_a_sequence_too_slow_for_the_light_signal_still_renders(tmp_path):
    assert render(tmp_path, "--duration=1", "--sensors=0", *FLAGS[:3], "--set=sensor.frame_rate_hz=4") == 0
    np.testing.assert_allclose(np.diff(Table.read(tmp_path / "truth/images.ecsv")["time_s"]), [0.25] * 3)


def test_tile_compressed_frames_without_a_wcs(pointings, tmp_path):
    assert render(tmp_path, "--frames=2", *RANDOM, "--compress", "--no-wcs", "--no-coco") == 0
    with fits.open(tmp_path / "frames/s00_f000001.fits") as units:
        units.verify("exception")
        assert isinstance(units[1], fits.CompImageHDU) and "CRVAL1" not in units[1].header
        np.testing.assert_array_equal(units[1].data, ImageSet.open(pointings)[1][0])
    assert not (tmp_path / "truth/coco.json").exists()


def test_damaged_images_are_skipped_in_reading_and_mended_by_the_same_command(pointings, tmp_path, capsys):
    folder = shutil.copytree(pointings, tmp_path / "set")
    (folder / "frames/s00_f000002.fits").unlink()
    frame, truth = folder / "frames/s00_f000005.fits", folder / "truth/s00_f000007.ecsv"
    frame.write_bytes(frame.read_bytes()[:8000])
    truth.write_bytes(b"".join(truth.read_bytes().splitlines(keepends=True)[:-1]))
    with pytest.warns(UserWarning, match="skipped") as caught:
        frames = [labels.meta["frame"] for _, labels in ImageSet.open(folder)]
    assert set(range(20)) - set(frames) == {2, 5, 7} and len(caught) == 3
    with pytest.raises(MissingFrameError, match=r"f000007.ecsv: truncated"):
        ImageSet.open(folder)[7]
    assert render(folder, "--frames=20", *RANDOM) == 0
    assert "3 rendered, 17 kept" in capsys.readouterr().out
    assert contents(folder) == contents(pointings)


def test_a_full_disk_leaves_only_whole_files_and_the_set_resumes(pointings, tmp_path, monkeypatch, capsys):
    write = Path.write_bytes

    def fill(path, content):
        if "f000011.fits" in path.name:
            write(path, content[:3000])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill)
        assert render(tmp_path, "--frames=20", *RANDOM) == 1
    assert "f000011.fits: No space left" in capsys.readouterr().err
    left = contents(tmp_path)
    del left[".ccns-results.json"]
    assert left.items() <= contents(pointings).items()
    assert "frames/s00_f000010.fits" in left and not {"truth/images.ecsv", "truth/coco.json"} & set(left)
    assert render(tmp_path, "--frames=20", *RANDOM) == 0
    assert contents(tmp_path) == contents(pointings)


def test_a_killed_render_keeps_its_work(tmp_path):
    arguments = ["--frames=40", "--workers=1", *FLAGS, "--pointing=random"]
    command = [sys.executable, "-m", "ccns", "render", "--out", tmp_path / "killed", *arguments]
    with subprocess.Popen(command) as process:
        while not (tmp_path / "killed/frames/s00_f000003.fits").exists():
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not (tmp_path / "killed/truth/images.ecsv").exists()
    done = {path: path.stat().st_mtime_ns for path in tmp_path.glob("killed/frames/*.fits")}
    assert render(tmp_path / "killed", *arguments) == render(tmp_path / "whole", *arguments) == 0
    assert contents(tmp_path / "killed") == contents(tmp_path / "whole")
    assert done == {path: path.stat().st_mtime_ns for path in done}


def test_an_image_that_fails_costs_no_other(tmp_path, monkeypatch):
    header = writing.frame_cards

    def failing(planned, with_wcs):
        if planned.frame == 9:
            raise ImagingError("no WCS")
        return header(planned, with_wcs)

    monkeypatch.setattr(writing, "frame_cards", failing)
    written = ImageSet(small(), 12, pointing="random").write(tmp_path)
    assert (written.rendered, written.failures) == (11, ["s00_f000009: no WCS"])
    assert len(Table.read(tmp_path / "truth/images.ecsv")) == 11


def test_a_small_disk_is_refused_beforehand_by_a_good_estimate(pointings, tmp_path, monkeypatch, capsys):
    size = sum(-(-len(content) // 4096) * 4096 for content in contents(pointings).values())
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=int(0.9 * size)))
    assert render(tmp_path / "set", "--frames=20", *RANDOM) == 2
    assert "the set needs about" in capsys.readouterr().err and not (tmp_path / "set").exists()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=int(1.5 * size)))
    assert render(tmp_path / "set", "--frames=20", *RANDOM) == 0


def test_other_work_is_replaced_only_when_asked_and_other_files_never(pointings, tmp_path, capsys):
    folder = shutil.copytree(pointings, tmp_path / "set")
    (folder / "frames/mine.fits").write_text("mine")
    assert render(folder, "--frames=2", *RANDOM) == 2
    assert "frames is 20 there and 2 here" in capsys.readouterr().err
    assert render(folder, "--frames=2", *RANDOM, "--format=png", "--overwrite") == 0
    assert sorted(path.name for path in folder.glob("frames/*")) == [
        "mine.fits",
        "s00_f000000.png",
        "s00_f000001.png",
    ]


def test_a_huge_set_costs_nothing_until_it_is_read():
    images = ImageSet(small(), 10**8, pointing="random")
    images[0]
    tracemalloc.start()
    image, _ = images[::3][-1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert image.shape == (48, 80) and peak < 50e6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frames": 0}, "frames: 0"),
        ({"frames": 10**8}, "last longer"),
        ({"sensors": [21]}, "0 to 20"),
        ({"pointing": "spiral"}, "spiral"),
        ({"draws": {"sensor.exposure_s": "0.01:0.1"}}, "longer than"),
        ({"draws": {"optics.psf_sigma_px": (1, 2)}}, "needs text"),
        ({"draws": {"beacon.power_w": "1:2"}, "pointing": "random"}, "no orbits or beacons"),
    ],
)
def test_impossible_sets_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        ImageSet(**arguments)


def test_a_drawn_psf_width_gives_the_light_of_that_width_from_a_shared_table():
    settings = {"sensor.width_px": 96, "sensor.height_px": 96, "sensor.fov_deg": 3, "optics.psf": "moffat"}
    scenario = load_scenario("default", settings)
    drawn = recipe.checked_recipe(scenario, 6, None, "random", {"optics.psf_sigma_px": "0.62:0.68"})
    tables = set()
    for index in range(6):
        image = drawn.image(index)
        alone = recipe.checked_recipe(image.scenario, 6, None, "random", {}).image(index)
        shared, exact = (each.renderer.expected_electrons(0, 0) for each in (image, alone))
        assert np.abs(shared - exact).max() < 1e-3 * exact.max()
        tables.add(id(image.renderer.instrument.psf_table.values))
    assert len(tables) <= 2
