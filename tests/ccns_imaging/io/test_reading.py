import bz2
import gzip
import lzma
import struct
import zlib

import cv2
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import ExifTags, Image

from ccns_imaging.errors import ImagingError
from ccns_imaging.io import fits_files, reading
from ccns_imaging.io.reading import read_image

COUNTS = np.random.default_rng(0).integers(0, 65536, (12, 20)).astype(np.uint16)
COUNTS[0, :4] = 0, 32767, 32768, 65535
CUBE = np.stack([COUNTS // 2, COUNTS, COUNTS // 3])
ORIENTATION, LINEARIZATION_TABLE, WHITE_LEVEL = 274, 50712, 50717


def in_extension(path, unit):
    fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(), unit]).writeto(path)


def gzipped(path):
    fits.writeto(path, COUNTS)
    path.write_bytes(gzip.compress(path.read_bytes()))


def as_dng(path, counts=COUNTS, tags=()):
    """As cameras write it: a thumbnail first, and the mosaic in a nested directory, in lossless JPEG."""
    with tifffile.TiffWriter(path) as file:
        file.write(np.zeros((3, 5), np.uint8), subfiletype=1, subifds=1, metadata=None)
        packing = {"compression": "jpeg", "compressionargs": {"lossless": True, "bitspersample": 16}}
        file.write(counts, photometric="cfa", bitspersample=16, extratags=tags, metadata=None, **packing)


WRITERS = {
    "raw.dng": as_dng,
    "unsigned.FITS": lambda path: fits.writeto(path, COUNTS),
    "float.fit": lambda path: fits.writeto(path, COUNTS.astype(">f4")),
    "uint32.fits": lambda path: fits.writeto(path, COUNTS.astype(np.uint32)),
    "degenerate.fits": lambda path: fits.writeto(path, COUNTS[None, None]),
    "extension.fits": lambda path: in_extension(path, fits.ImageHDU(COUNTS)),
    "tiles.fz": lambda path: in_extension(path, fits.CompImageHDU(COUNTS)),
    "gzipped.dat": gzipped,
    "grey.png": lambda path: cv2.imwrite(str(path), COUNTS),
    "alpha.png": lambda path: cv2.imwrite(str(path), np.dstack([COUNTS] * 3 + [COUNTS // 7])),
    "lzw.tif": lambda path: cv2.imwrite(str(path), COUNTS),
    "big-endian.tif": lambda path: tifffile.imwrite(path, COUNTS, byteorder=">"),
    "double.tif": lambda path: tifffile.imwrite(path, COUNTS.astype(float), bigtiff=True, compression="zlib"),
    "planar.tif": lambda path: tifffile.imwrite(
        path, np.stack([COUNTS] * 3), photometric="rgb", planarconfig=2
    ),
    "inverted.tif": lambda path: tifffile.imwrite(path, ~COUNTS, photometric="miniswhite"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_gives_the_same_pixels(tmp_path, name):
    WRITERS[name](tmp_path / name)
    image = read_image(tmp_path / name)
    np.testing.assert_array_equal(image.pixels, COUNTS)
    assert image.pixels.dtype.isnative
    assert not image.notes


@pytest.mark.parametrize("name", WRITERS)
def test_damage_gives_a_message_that_names_the_file(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    whole = path.read_bytes()
    for length in (0, 3, 30, len(whole.rstrip(b"\0")) - 150):
        path.write_bytes(whole[:length])
        with pytest.raises(ImagingError, match=name):
            read_image(path)


@pytest.mark.parametrize(
    ("name", "frame", "side"), [("a.jpg", b"\xff\xc0", 9000), ("raw.dng", b"\xff\xc3", 100)]
)
def test_a_jpeg_that_claims_more_pixels_than_it_holds_is_refused(tmp_path, name, frame, side):
    path = tmp_path / name
    as_dng(path) if name == "raw.dng" else cv2.imwrite(str(path), COUNTS.astype(np.uint8))
    content = path.read_bytes()
    size_at = content.index(frame) + 5
    path.write_bytes(content[:size_at] + side.to_bytes(2) * 2 + content[size_at + 4 :])
    with pytest.raises(ImagingError, match=f"{name}: damaged: its JPEG data claim {side} x {side} pixels"):
        read_image(path)


@pytest.mark.parametrize("progressive", [0, 1])
def test_the_smallest_jpeg_of_a_large_frame_is_read(tmp_path, progressive):
    options = [cv2.IMWRITE_JPEG_OPTIMIZE, 1, cv2.IMWRITE_JPEG_PROGRESSIVE, progressive]
    cv2.imwrite(str(tmp_path / "a.jpg"), np.zeros((2000, 3000), np.uint8), options)
    assert read_image(tmp_path / "a.jpg").pixels.shape == (2000, 3000)


@pytest.mark.fuzz
@pytest.mark.parametrize("suffixes", ["fits fit fz dat", "tif dng", "png jpg"])
def test_any_image(tmp_path, fuzz, suffixes):
    writers = WRITERS | {"a.jpg": lambda path: cv2.imwrite(str(path), COUNTS.astype(np.uint8))}
    samples = {}
    for name, write in writers.items():
        if name.lower().partition(".")[2] in suffixes.split():
            write(tmp_path / name)
            samples[name] = (tmp_path / name).read_bytes()

    def read(path):
        assert reading.count_planes(path, None) > 0
        assert read_image(path).pixels.ndim == 2

    fuzz(read, samples)


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "packbits", "zstd"])
def test_compression_changes_no_pixel_whatever_the_other_tags(tmp_path, compression):
    turned = [(ORIENTATION, "H", 1, 3)]
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, ~COUNTS, photometric="miniswhite", compression=compression, extratags=turned)
    image = read_image(path)
    np.testing.assert_array_equal(image.pixels, COUNTS)
    assert "Orientation tag, 3, is not applied" in image.notes[0]


def test_a_raw_file_gives_linear_counts_and_its_white_level(tmp_path):
    stored, curve = COUNTS >> 12, np.arange(16, dtype=np.uint16) ** 2
    as_dng(tmp_path / "a.dng", stored, [(LINEARIZATION_TABLE, "H", 16, curve), (WHITE_LEVEL, "H", 1, 200)])
    image = read_image(tmp_path / "a.dng")
    np.testing.assert_array_equal(image.pixels, stored**2)
    assert image.saturation == 200
    tifffile.imwrite(tmp_path / "a.tif", COUNTS >> 4, bitspersample=12)
    assert read_image(tmp_path / "a.tif").saturation == 4095


@pytest.mark.parametrize(
    ("inherit", "exposure"), [({"INHERIT": True}, 2), ({}, 2), ({"INHERIT": False}, None)]
)
def test_an_extension_inherits_the_primary_header_but_not_its_scaling(tmp_path, inherit, exposure):
    shared = fits.Header({"EXPTIME": 2, "OBJECT": "all", "BLANK": 7, "DATE-AVG": "2022-02-21T01:00:00"})
    own = fits.Header({"OBJECT": "own", "DATE-OBS": "2022-02-21T02:00:00", **inherit})
    units = [fits.PrimaryHDU(header=shared), fits.ImageHDU(np.full((3, 4), 7, np.int16), own)]
    fits.HDUList(units).writeto(tmp_path / "a.fits")
    image = read_image(tmp_path / "a.fits")
    assert [image.header.get(key) for key in ("EXPTIME", "OBJECT", "DATE-AVG")] == [exposure, "own", None]
    assert (image.pixels == 7).all()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_a_packed_file_obeys_the_limit_as_it_unpacks(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(reading, "MAX_UNPACKED_BYTES", 2**21)
    fits.writeto(path := tmp_path / "a.fits", COUNTS)
    path.write_bytes(pack(path.read_bytes()))
    np.testing.assert_array_equal(read_image(path).pixels, COUNTS)
    path.write_bytes(path.read_bytes() + pack(bytes(2**20)) * 3000)
    with pytest.raises(ImagingError, match="unpacks to more than the limit of 2 MiB"):
        read_image(path)


def test_an_endless_header_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(fits_files._GuardedFile, "header_bytes_left", 2**16)
    header = fits.PrimaryHDU(COUNTS).header.tostring().encode()
    (tmp_path / "a.fits").write_bytes(header.replace(b"END", b"   ") + b" " * 2**20)
    with pytest.raises(ImagingError, match="headers exceed the limit"):
        read_image(tmp_path / "a.fits")
    (tmp_path / "a.fits").write_bytes(header.replace(b"         2 /", b"2000000000 /"))
    with pytest.raises(ImagingError, match="NAXIS: is above 999"):
        read_image(tmp_path / "a.fits")


def test_scaled_integers_and_blanks(tmp_path):
    unit = fits.PrimaryHDU(np.array([[-99, 0, 7], [1, 2, 32767]], np.int16))
    unit.header.update(BSCALE=0.25, BZERO=10.0, BLANK=-99)
    unit.writeto(tmp_path / "a.fits")
    image = read_image(tmp_path / "a.fits")
    np.testing.assert_array_equal(image.pixels, [[np.nan, 10, 11.75], [10.25, 10.5, 8201.75]])
    assert image.saturation == 8201.75


def test_compressed_floats_keep_their_nan(tmp_path):
    values = np.where(COUNTS > 60_000, np.nan, COUNTS).astype(np.float32)
    in_extension(tmp_path / "a.fz", fits.CompImageHDU(values))
    np.testing.assert_array_equal(read_image(tmp_path / "a.fz").pixels, fits.getdata(tmp_path / "a.fz", 2))


def test_non_standard_cards_and_missing_padding_do_no_harm(tmp_path):
    path = tmp_path / "a.fits"
    fits.writeto(path, COUNTS, fits.Header({"GAIN": 11, "SATURATE": 22, "OBJECT": "x"}))
    content = (
        path.read_bytes().replace(b"  11", b"1,5x").replace(b"  22", b"NaN ").replace(b"OBJECT", b"ob\xe9ect")
    )
    path.write_bytes(content[: 2880 + COUNTS.nbytes])
    image = read_image(path)
    np.testing.assert_array_equal(image.pixels, COUNTS)
    assert (image.gain, image.saturation) == (None, 65535)


@pytest.mark.parametrize(
    ("cards", "gain"),
    [
        ([("EGAIN", 0.5), ("GAIN", 120)], 0.5),
        ([("GAIN", 120)], None),
        ([("GAIN", 2.0, "[e-/ADU]")], 2.0),
        ([("GAIN", 2.0, "electrons per DN"), ("BUNIT", "MJy/sr")], None),
    ],
)
def test_only_an_unambiguous_gain_is_taken(tmp_path, cards, gain):
    fits.writeto(tmp_path / "a.fits", COUNTS, fits.Header(cards))
    assert read_image(tmp_path / "a.fits").gain == gain


@pytest.mark.parametrize(
    ("counts", "cards", "gain"),
    [
        (COUNTS & 0xFFF0, {}, 2 / 16),
        (np.where(COUNTS > 60_000, 65535, COUNTS | 3), {}, 2 / 4),
        (COUNTS, {"ADCBITS": 12}, 2 / 16),
        (COUNTS >> 4, {"ADCBITS": 12}, 2),
        (COUNTS / 3, {"EGAINSAV": 0.125}, 0.125),
        (COUNTS & 0x8000, {}, 2),
    ],
)
def test_egain_is_per_count_of_the_converter(tmp_path, counts, cards, gain):
    fits.writeto(tmp_path / "a.fits", counts, fits.Header({"EGAIN": 2.0} | cards))
    assert read_image(tmp_path / "a.fits").gain == gain


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
@pytest.mark.parametrize(("zone", "date"), [("+01:00", "2022-02-21T23:30:00.250000"), ("   :  ", None)])
def test_a_photo_is_dated_if_its_time_zone_is_known(tmp_path, name, zone, date):
    tags, tag = Image.Exif(), ExifTags.Base
    taken = {tag.DateTimeOriginal: "2022:02:22 00:30:00", tag.SubsecTimeOriginal: "25"}
    tags[ExifTags.IFD.Exif] = taken | {tag.OffsetTimeOriginal: zone}
    Image.new("L", (20, 12)).save(tmp_path / name, exif=tags.tobytes())
    assert read_image(tmp_path / name).header.get("DATE-OBS") == date


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(("zero", "scale", "blank"), [(32768, 1, -32768), (0, 1, 0), (1000.1, 0.37, 0)])
def test_blanks_and_full_scale_survive_any_scaling(tmp_path, kind, zero, scale, blank):
    unit = kind(np.array([[blank, 5, 32767]], np.int16))
    unit.header.update(BSCALE=scale, BZERO=zero, BLANK=blank)
    in_extension(tmp_path / "a.fits", unit)
    image = read_image(tmp_path / "a.fits")
    np.testing.assert_allclose(image.pixels, np.array([[np.nan, 5, 32767]]) * scale + zero, rtol=2e-7)
    assert image.saturation == image.pixels[0, 2]


def test_planes_and_extensions_can_be_chosen(tmp_path):
    fits.HDUList([fits.PrimaryHDU(CUBE), fits.CompImageHDU(CUBE[::-1], name="SCI")]).writeto(
        tmp_path / "a.fits"
    )
    tifffile.imwrite(tmp_path / "a.tif", CUBE, photometric="minisblack")
    for name in ("a.fits", "a.tif"):
        assert "3 planes" in read_image(tmp_path / name).notes[-1]
        np.testing.assert_array_equal(read_image(tmp_path / name, plane=2).pixels, CUBE[2])
        with pytest.raises(ImagingError, match="plane: 3"):
            read_image(tmp_path / name, plane=3)
        with pytest.raises(ImagingError, match="hdu"):
            read_image(tmp_path / name, hdu=5)
    for hdu in (1, "1", "sci"):
        np.testing.assert_array_equal(read_image(tmp_path / "a.fits", hdu, 2).pixels, CUBE[0])


def test_colour_is_the_mean_and_a_cut_jpeg_is_refused(tmp_path):
    picture = np.full((64, 96, 3), (30, 60, 120), np.uint8)
    picture[:16] = 255, 0, 0
    for name in ("a.jpg", "a.png"):
        Image.fromarray(picture).save(tmp_path / name, quality=100, subsampling=0)
        assert read_image(tmp_path / name).pixels[32:] == pytest.approx(70, abs=1)
    assert read_image(tmp_path / "a.png").pixels[0, 0] == 255
    (tmp_path / "a.jpg").write_bytes((tmp_path / "a.jpg").read_bytes()[:-60])
    with pytest.raises(ImagingError, match="truncated"):
        read_image(tmp_path / "a.jpg")


def test_a_huge_size_is_refused_from_the_header_alone(tmp_path):
    header = fits.PrimaryHDU(COUNTS).header
    header.update(NAXIS1=10**5, NAXIS2=10**5)
    (tmp_path / "a.fits").write_text(header.tostring())
    cv2.imwrite(str(tmp_path / "a.png"), COUNTS)
    content = (tmp_path / "a.png").read_bytes()
    chunk = b"IHDR" + struct.pack(">II", 10**5, 10**5) + content[24:29]
    (tmp_path / "a.png").write_bytes(
        content[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + content[33:]
    )
    tifffile.imwrite(tmp_path / "a.tif", COUNTS)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(10**5)
    for name in ("a.fits", "a.png", "a.tif"):
        with pytest.raises(ImagingError, match="100000 x 100000"):
            read_image(tmp_path / name)


def test_what_is_not_an_image_says_so(tmp_path):
    (tmp_path / "a.fits").write_text("x,y\n1,2\n")
    fits.writeto(tmp_path / "spectrum.fits", np.arange(9.0))
    causes = {
        "a.fits": "not a FITS",
        "spectrum.fits": "holds no image",
        "b.png": "No such file",
        "": "directory",
    }
    for name, cause in causes.items():
        with pytest.raises(ImagingError, match=cause):
            read_image(tmp_path / name)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_real_files_read_as_other_libraries_read_them(reference):
    astronomical = [path for path in reference.glob("fits/**/*") if path.is_file()]
    photographs = [path for kind in ("tiff", "png", "jpg") for path in reference.glob(f"**/*.{kind}")]
    assert (len(astronomical), len(photographs)) == (11, 17)
    for path in astronomical:
        np.testing.assert_array_equal(read_image(path).pixels, fits.getdata(path, memmap=False))
    for path in photographs:
        theirs = np.atleast_3d(cv2.imread(str(path), cv2.IMREAD_UNCHANGED)).mean(axis=2)
        np.testing.assert_allclose(read_image(path).pixels, theirs, atol=1 if path.suffix == ".jpg" else 1e-4)


def test_a_malformed_card_is_left_out_of_the_header(tmp_path):
    path = tmp_path / "dark.fits"
    fits.writeto(path, np.ones((8, 8), np.float32), fits.Header({"EXPTIME": 12.5, "OBJECT": "dark"}))
    path.write_bytes(path.read_bytes().replace(b"12.5", b"1;.5"))
    header = read_image(path).header
    assert (header.get("EXPTIME"), header["OBJECT"]) == (None, "dark")


def test_a_signalling_nan_is_read_as_a_plain_one(tmp_path):
    bits = np.full((8, 8), 0x7F800001, np.uint32)
    bits[0] = 0
    fits.writeto(tmp_path / "flat.fits", bits.view(np.float32))
    with np.errstate(invalid="raise"):
        assert np.isnan(read_image(tmp_path / "flat.fits").pixels.astype(float)).sum() == 56
