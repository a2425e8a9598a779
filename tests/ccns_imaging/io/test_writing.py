import codecs

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

from ccns.sets.header import header_text
from ccns_imaging.io.encoding import encode_image
from ccns_imaging.io.reading import read_image


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("suffix", ["fits", "png", "tiff"])
def test_every_count_is_read_back_by_another_library(tmp_path, suffix, compress):
    counts = np.random.default_rng(0).integers(0, 65536, (70, 81), np.uint16)
    counts[0, :4] = 0, 32767, 32768, 65535
    original, path = counts.copy(), tmp_path / f"frame.{suffix}"
    path.write_bytes(encode_image(path, counts, [("GAIN", 2.0)], compress))
    if suffix == "fits":
        with fits.open(path) as units:
            units.verify("exception")
            assert isinstance(units[-1], fits.CompImageHDU) == compress
            assert units[-1].header["GAIN"] == 2.0
            np.testing.assert_array_equal(units[-1].data, original, strict=True)
    else:
        with Image.open(path) as picture:
            np.testing.assert_array_equal(picture, original, strict=True)
    np.testing.assert_array_equal(read_image(path).pixels, original)
    np.testing.assert_array_equal(counts, original)


def test_any_text_stays_text_in_a_header():
    generator = np.random.default_rng(1)
    pieces = [*"ab '&/=:\\\n\0é星", "END", "CONTINUE", ": 3", "1.5", "x" * 30, "   "]
    texts = ["run: 3", "AXIS.1: -2e3", "T", "'", "x" * 66 + "'" * 9]
    texts += ["".join(generator.choice(pieces, generator.integers(1, 25))) for _ in range(400)]
    for text in texts:
        stored = fits.Header([("OBJECT", header_text(text)), ("AFTER", 1)]).tostring()
        header = fits.Header.fromstring(stored)
        header.cards[0].verify("exception")
        assert list(header) == ["OBJECT", "AFTER"]
        assert codecs.decode(header["OBJECT"], "unicode_escape") == text
    assert header_text("Night 2: dark sky") == "Night 2: dark sky"
