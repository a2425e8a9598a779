import gzip

import ncompress
import pytest

from ccns_core.errors import InputError
from ccns_core.text import read_text
from ccns_nav import NavError

ROWS = "x;y\n" + "".join(f"{k},5;-{k * k}\n" for k in range(20))


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_unicode_encoding_and_line_end(tmp_path, encoding, mark):
    (tmp_path / "a").write_bytes(f"{mark}name = é\r\nb\rc\n".encode(encoding))
    assert read_text(tmp_path / "a") == "name = é\nb\nc\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    ["", "1\n", ";;;;\n-;-\n", "µm,%\n0.4,10\n", 'name = "Zürich"\n', '<?xml encoding="cp1252"?>é', ROWS],
)
def test_short_and_wordless_files(tmp_path, text, encoding):
    (tmp_path / "a").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "a") == text


@pytest.mark.parametrize(
    ("title", "encoding"), [("Комментарий", "cp1251"), ("Łódź ť", "cp1250"), ("測定データ", "cp932")]
)
def test_a_title_in_another_code_page_leaves_the_rest_as_it_is(tmp_path, title, encoding):
    (tmp_path / "a").write_bytes(f"# {title}\n{ROWS}".encode(encoding))
    assert read_text(tmp_path / "a").partition("\n")[2] == ROWS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"abcd\0\1\0\0\0", "not a text file"),
        (gzip.compress(b"a", mtime=0)[:-3], "damaged or cut short"),
        (gzip.compress(b"a" * 101, mtime=0), "unpacked: larger than the limit"),
        (ncompress.compress(b"a" * 101), "unpacked: larger than the limit"),
        (b"a" * 101, "larger than the limit"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a", 100)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(NavError, match="absent: No such file"):
        read_text(tmp_path / "absent", error_type=NavError)
