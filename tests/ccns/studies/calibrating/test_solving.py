import json
import os
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from PIL import ExifTags, Image
from scipy.spatial.transform import Rotation

from benchmarks.photos import PhotoKind, draw_photo
from ccns.cli import main
from ccns.studies.calibrating.hints import read_hints

KIND = PhotoKind(shape=(192, 256), fov_deg=24, stars=25)
AT_REST = {f"OBSVEL-{axis}": 0.0 for axis in "XYZ"}
TAG = ExifTags.Base


@pytest.fixture
def solve(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0):
        with pytest.raises(SystemExit) as stop:
            main(["solve", *map(str, words)])
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed

    return call


def error_arcsec(row, photo):
    found = Rotation.from_quat([row[key] for key in ("qx", "qy", "qz", "qw")])
    return np.degrees((found * Rotation.from_matrix(photo.sensor_from_inertial).inv()).as_rotvec()) * 3600


def test_a_folder_gives_one_table_and_bad_frames_stop_nothing(solve):
    photos = [draw_photo(replace(KIND, stars=stars), seed) for seed, stars in enumerate((25, 0, 25))]
    Path("night").mkdir()
    Path("night/a.png").write_bytes(b"\x89PNG broken")
    fits.writeto("night/b.fits", np.array([photo.pixels for photo in photos]), fits.Header(AT_REST))
    assert "Solved 2 of 4" in solve("night", "--fov", 24, "--out", "all.ecsv", status=1).out
    table = Table.read("all.ecsv")
    assert list(table["solved"]) == [False, True, False, True]
    assert list(table["frame"]) == [0, 0, 1, 2]
    assert "damaged" in table["notes"][0]
    assert "no solution" in table["notes"][2]
    for row, photo in zip(table[[1, 3]], photos[::2], strict=True):
        variances = [row[f"cov_{axes}_arcsec2"] for axes in ("xx", "yy", "zz")]
        assert np.all(np.abs(error_arcsec(row, photo)) < 4 * np.sqrt(variances))
    assert "exists already" in solve("night", "--out", "all.ecsv", status=2).err
    assert "for one image" in solve("night", "--wcs", "a.wcs", status=2).err
    assert "none of 2" in solve("night/a.png", "missing.png", status=2).err


def test_a_table_holds_no_full_path_and_a_latin_1_name_loses_nothing(solve, tmp_path):
    (folder := tmp_path / "night").mkdir()
    (folder / os.fsdecode(b"caf\xe9.png")).write_bytes(cv2.imencode(".png", draw_photo(KIND, 0).pixels)[1])
    (folder / os.fsdecode(b"\xe9t\xe9.png")).write_bytes(b"\x89PNG broken")
    assert "caf\\xe9.png" in solve(folder, "--fov", 24, status=1).out
    solve(folder, "--fov", 24, "--out", "all.csv", status=1)
    assert list(Table.read("all.csv")["file"]) == ["caf\\xe9.png", "\\xe9t\\xe9.png"]
    assert tmp_path.name not in Path("all.csv").read_text()


def test_the_quaternion_is_as_uncertain_as_the_header_leaves_the_velocity(solve):
    pixels, dated, found = draw_photo(KIND, 0).pixels, {"DATE-OBS": "2016-01-01T00:00:00"}, []
    for index, cards in enumerate([AT_REST, dated | {"SITELAT": 52.0}, dated, {}]):
        fits.writeto(f"{index}.fits", pixels, fits.Header(cards))
        found.append(json.loads(solve(f"{index}.fits", "--fov", 24, "--json").out))
    known, *others = (row["cov_xx_arcsec2"] + row["cov_yy_arcsec2"] for row in found)
    on_ground, in_orbit, undated = np.sqrt(np.subtract(others, known))
    # Speeds of 0.465, 7.7 and 29.8 km/s turn the light by up to 0.32, 5.3 and 20.5 arcsec.
    assert on_ground < 0.5 < 4 < in_orbit < 5.3 < 14 < undated < 21.2
    assert [row["sigma_arcsec"] for row in found] == pytest.approx([found[0]["sigma_arcsec"]] * 4, rel=0.01)


def test_wrong_hints_are_noted_a_dark_is_taken_off_and_trails_give_the_rate(solve):
    kind = replace(KIND, trail=(12, -6), roll=0.02, faintest_e=8000)
    photo = draw_photo(kind, 3)
    dark = np.random.default_rng(0).integers(0, 5000, KIND.shape, np.uint16)  # it hides most of the stars
    cv2.imwrite("dark.png", dark)
    cv2.imwrite("slew.png", photo.pixels.clip(0, 60_000) + dark)
    printed = solve(
        "slew.png", "--fov", 50, "--near", "10,-89", "--exposure", 0.5, "--dark", "dark.png", "--json"
    )
    found = json.loads(printed.out)
    assert "--fov says 50" in printed.err
    assert "where --near says" in printed.err
    assert np.hypot(*error_arcsec(found, photo)[:2]) < 4 * found["sigma_arcsec"]
    rate = [found[f"rate_{axis}_deg_per_s"] for axis in "xyz"]
    np.testing.assert_allclose(rate, np.degrees(kind.turn) / 0.5, atol=0.15)


def test_a_header_gives_the_shape_of_the_pixels_and_the_width_has_an_error(solve):
    photo = draw_photo(replace(KIND, pixel_aspect=1.8), 0)
    fits.writeto("field.fits", photo.pixels, fits.Header(AT_REST | {"XPIXSZ": 5.0, "YPIXSZ": 9.0}))
    found = json.loads(solve("field.fits", "--json").out)
    assert abs(found["fov_deg"] - 24) * 3600 < 4 * found["fov_sigma_arcsec"] < 100


@pytest.mark.parametrize(
    ("cards", "fov_deg", "near_deg"),
    [
        ({"FOCALLEN": 25.02, "XPIXSZ": 9.6, "XBINNING": 2}, 14.0, None),
        ({"FOCALLEN": "25.02", "PIXSIZE1": 4.8, "XBINNING": 2, "RA": 129.5, "DEC": -15}, 14.0, (129.5, -15)),
        ({"PIXSCALE": 9.0, "OBJCTRA": "08 38 00", "OBJCTDEC": "-00 30 00"}, 1.6, (129.5, -0.5)),
        ({"CTYPE1": "RA---TAN", "CD1_1": 0, "CD2_1": -0.0025, "CRVAL1": 3, "CRVAL2": 90}, 1.6, (3, 90)),
        ({"FOCALLEN": 0, "XPIXSZ": "n/a", "RA": "unknown", "DEC": 200, "CRVAL1": 1, "CRVAL2": 1}, None, None),
    ],
)
def test_hints_from_a_header(cards, fov_deg, near_deg):
    fov, near, *_ = read_hints(Path("unused"), fits.Header(cards), (480, 640))
    assert (fov and np.degrees(fov)) == (fov_deg and pytest.approx(fov_deg, rel=1e-3))
    assert (near and tuple(np.degrees(near))) == pytest.approx(near_deg)


@pytest.mark.parametrize(
    "tags",
    [
        {TAG.FocalLengthIn35mmFilm: 50},
        {TAG.FocalLength: 25.0, TAG.FocalPlaneXResolution: 200.0, TAG.FocalPlaneResolutionUnit: 3},
    ],
)
def test_hints_from_exif(tmp_path, tags):
    exif = Image.Exif()
    exif.get_ifd(ExifTags.IFD.Exif).update({**tags, TAG.ExposureTime: 0.25})
    Image.new("L", (360, 240)).save(tmp_path / "photo.jpg", exif=exif)
    fov, _, exposure_s, _ = read_hints(tmp_path / "photo.jpg", fits.Header(), (240, 360))
    # A 50 mm lens spans 39.6 degrees of a 36 mm frame.
    assert (np.degrees(fov), exposure_s) == pytest.approx((39.6, 0.25), rel=1e-3)
