import gzip

import ncompress
import pytest

from ccns_core.text import read_text
from ccns_nav import NavError


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_unicode_encoding_and_line_end(tmp_path, encoding, mark):
    (tmp_path / "a").write_bytes(f"{mark}name = é\r\nb\rc\n".encode(encoding))
    assert read_text(tmp_path / "a") == "name = é\nb\nc\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a\nb = é".encode("cp1252"), "line 2: not valid UTF-8"),
        (b"abcd\0\1", "not a text file"),
        (gzip.compress(b"a", mtime=0)[:-3], "damaged or cut short"),
        (gzip.compress(b"a" * 101, mtime=0), "unpacked: larger than the limit"),
        (ncompress.compress(b"a" * 101), "unpacked: larger than the limit"),
        (b"a" * 101, "larger than the limit"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(NavError, match=cause):
        read_text(tmp_path / "a", 100)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(NavError, match="absent: No such file"):
        read_text(tmp_path / "absent")
