import struct

import cv2
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from ccns_imaging.errors import ImagingError
from ccns_imaging.io import ImageSequence

FRAMES = np.random.default_rng(0).poisson(300 + 40 * np.arange(4)[:, None, None], (4, 24, 32)).astype("u2")
NEW_YEAR_2024_TICKS = 638_396_640_000_000_000


def ser(frames, order="<", flag=0, count=None, colour=0):
    height, width = frames.shape[1:3]
    sizes = (width, height, 16, len(frames) if count is None else count)
    header = struct.pack("<14s7i120s2q", b"LUCAM-RECORDER", 0, colour, flag, *sizes, b"", 0, 0)
    times = NEW_YEAR_2024_TICKS + 5_000_000 * np.arange(len(frames), dtype="<i8")
    return header + frames.astype(f"{order}u2").tobytes() + times.tobytes()


def pixels(*paths, **options):
    return np.array([frame.image.pixels for frame in ImageSequence(paths, **options)])


def test_a_cube_a_stack_and_a_video_give_the_same_frames(tmp_path):
    fits.writeto(tmp_path / "a.fits", FRAMES)
    tifffile.imwrite(tmp_path / "a.tiff", FRAMES, photometric="minisblack")
    (tmp_path / "a.ser").write_bytes(ser(FRAMES))
    (tmp_path / "rgb.ser").write_bytes(ser(np.repeat(FRAMES[..., None], 3, axis=-1), colour=100))
    for path in tmp_path.iterdir():
        assert len(ImageSequence([path])) == 4
        np.testing.assert_array_equal(pixels(path), FRAMES)
        np.testing.assert_array_equal(pixels(path, plane=2), FRAMES[2:3])
        assert "plane" in str(next(iter(ImageSequence([path], plane=4))).error)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("flag", [0, 1])
def test_ser_is_read_whatever_its_flag_for_the_byte_order_says(tmp_path, order, flag):
    (tmp_path / "a.ser").write_bytes(ser(FRAMES, order, flag))
    np.testing.assert_array_equal(pixels(tmp_path / "a.ser"), FRAMES)
    assert (
        list(ImageSequence([tmp_path / "a.ser"]))[1].image.header["DATE-OBS"] == "2024-01-01T00:00:00.500000"
    )


def test_an_avi_is_read_in_order(tmp_path):
    writer = cv2.VideoWriter(str(tmp_path / "a.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 10, (32, 24))
    for level in (40, 80, 120):
        writer.write(np.full((24, 32, 3), level, np.uint8))
    writer.release()
    assert pixels(tmp_path / "a.avi").mean(axis=(1, 2)) == pytest.approx([40, 80, 120], abs=3)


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
