import struct

import cv2
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from ccns_imaging.errors import ImagingError
from ccns_imaging.io import ImageSequence, read_image

FRAMES = np.random.default_rng(0).poisson(300 + 40 * np.arange(4)[:, None, None], (4, 24, 32)).astype("u2")
NEW_YEAR_2024_TICKS = 638_396_640_000_000_000


def ser(frames, order="<", flag=0, count=None, colour=0, name=b"LUCAM-RECORDER", starts=(0, 0), late=0):
    height, width = frames.shape[1:3]
    sizes = (width, height, 16, len(frames) if count is None else count)
    header = struct.pack("<14s7i120s2q", name, 0, colour, flag, *sizes, b"", *starts)
    times = NEW_YEAR_2024_TICKS + late + 5_000_000 * np.arange(len(frames), dtype="<i8")
    return header + frames.astype(f"{order}u2").tobytes() + times.tobytes()


def pixels(*paths, **options):
    return np.array([frame.image.pixels for frame in ImageSequence(paths, **options)])


def test_a_cube_a_stack_and_a_video_give_the_same_frames(tmp_path):
    fits.writeto(tmp_path / "a.fits", FRAMES)
    tifffile.imwrite(tmp_path / "a.tiff", FRAMES, photometric="minisblack")
    tifffile.imwrite(tmp_path / "imagej.tif", FRAMES, imagej=True, truncate=True, byteorder=">")
    (tmp_path / "a.ser").write_bytes(ser(FRAMES))
    (tmp_path / "indi.ser").write_bytes(ser(FRAMES, name=b"INDI-RECORDER"))
    (tmp_path / "rgb.ser").write_bytes(ser(np.repeat(FRAMES[..., None], 3, axis=-1), colour=100))
    for path in tmp_path.iterdir():
        assert len(ImageSequence([path])) == 4
        np.testing.assert_array_equal(pixels(path), FRAMES)
        np.testing.assert_array_equal(pixels(path, plane=2), FRAMES[2:3])
        np.testing.assert_array_equal(read_image(path, plane=3).pixels, FRAMES[3])
        assert "holds 4 planes" in read_image(path).notes[0]
        assert "plane" in str(next(iter(ImageSequence([path], plane=4))).error)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("flag", [0, 1])
def test_ser_is_read_whatever_its_flag_for_the_byte_order_says(tmp_path, order, flag):
    (tmp_path / "a.ser").write_bytes(ser(FRAMES, order, flag))
    np.testing.assert_array_equal(pixels(tmp_path / "a.ser"), FRAMES)
    assert (
        list(ImageSequence([tmp_path / "a.ser"]))[1].image.header["DATE-OBS"] == "2024-01-01T00:00:00.500000"
    )


def dates(path):
    return [frame.image.header.get("DATE-OBS") for frame in ImageSequence([path])]


@pytest.mark.parametrize("zone_h", [9, -3.5, 0])
def test_ser_times_are_utc_by_whichever_clock_they_were_written(tmp_path, zone_h):
    zone, path = int(zone_h * 3600 * 10**7), tmp_path / "a.ser"
    starts = (NEW_YEAR_2024_TICKS + zone + 1234, NEW_YEAR_2024_TICKS)
    for late in (0, zone):
        path.write_bytes(ser(FRAMES, starts=starts, late=late))
        assert dates(path)[::2] == ["2024-01-01T00:00:00", "2024-01-01T00:00:01"]
    path.write_bytes(path.read_bytes()[: -8 * len(FRAMES)])
    assert dates(path) == ["2024-01-01T00:00:00", None, None, None]


def test_only_the_first_plane_of_a_cube_has_its_start_time(tmp_path):
    times = {"DATE-OBS": "2024-01-01", "TIME-OBS": "01:00:00", "MJD-OBS": 60310.04, "DATE-AVG": "2024-01-02"}
    fits.writeto(tmp_path / "a.fits.gz", FRAMES[:2], fits.Header(times | {"EXPTIME": 600}))
    first, second = (set(frame.image.header) for frame in ImageSequence([tmp_path / "a.fits.gz"]))
    assert first & set(times) == {"DATE-OBS", "TIME-OBS", "MJD-OBS"}
    assert not second & set(times) and "EXPTIME" in second


@pytest.mark.parametrize("card", ["CTYPE3", "CSPACE"])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_a_cube_of_colours_is_one_image(tmp_path, card, kind):
    unit = kind(FRAMES[:3], fits.Header({card: "RGB", "DATE-AVG": "2024-01-01"}))
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(tmp_path / "a.fits")
    (frame,) = ImageSequence([tmp_path / "a.fits"])
    np.testing.assert_allclose(frame.image.pixels, FRAMES[:3].mean(axis=0), rtol=1e-6)
    assert "DATE-AVG" in frame.image.header


def test_a_grey_video_keeps_its_16_bits(tmp_path):
    options = [cv2.VIDEOWRITER_PROP_DEPTH, cv2.CV_16U, cv2.VIDEOWRITER_PROP_IS_COLOR, 0]
    codec = cv2.VideoWriter.fourcc(*"FFV1")
    writer = cv2.VideoWriter(str(tmp_path / "a.mkv"), cv2.CAP_FFMPEG, codec, 10, (32, 24), options)
    for frame in FRAMES:
        writer.write(frame)
    writer.release()
    np.testing.assert_array_equal(pixels(tmp_path / "a.mkv"), FRAMES)


def test_an_avi_is_read_in_order(tmp_path):
    writer = cv2.VideoWriter(str(tmp_path / "a.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 10, (32, 24))
    for level in (40, 80, 120):
        writer.write(np.full((24, 32, 3), level, np.uint8))
    writer.release()
    assert pixels(tmp_path / "a.avi").mean(axis=(1, 2)) == pytest.approx([40, 80, 120], abs=3)
    assert read_image(tmp_path / "a.avi", plane=2).pixels.mean() == pytest.approx(120, abs=3)
    content = (tmp_path / "a.avi").read_bytes()
    (tmp_path / "a.avi").write_bytes(content[: content.index(b"00dc", content.index(b"movi") + 8)])
    first, second = ImageSequence([tmp_path / "a.avi"])
    assert first.image and "only 1 of 3 frames" in str(second.error)


def test_bad_files_in_a_folder_are_named_and_the_rest_are_read(tmp_path):
    with pytest.raises(ImagingError, match="no image"):
        ImageSequence([tmp_path])
    for number in (2, 10):
        cv2.imwrite(str(tmp_path / f"f{number}.png"), FRAMES[0])
    (tmp_path / "f3.png").write_text("#EXTM3U")
    (tmp_path / "f4.ser").write_bytes(ser(FRAMES, count=2**30)[:2000])
    (tmp_path / "notes.txt").write_text("clear")
    frames = list(ImageSequence([tmp_path, tmp_path / "lost.png"]))
    assert [(frame.path.name, frame.image is not None) for frame in frames] == [
        ("f2.png", True), ("f3.png", False), ("f4.ser", True), ("f4.ser", False), ("f10.png", True),
        ("lost.png", False),
    ]  # fmt: skip
    assert "f4.ser: frame 1: truncated" in str(frames[3].error)
