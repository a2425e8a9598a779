import gzip

import ncompress
import pytest

from ccns_core.errors import InputError
from ccns_core.text import plain_yaml, read_text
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


@pytest.mark.parametrize("text", ["x,y\n1.5,−5\n2.5,3\n", "−1,−2\n", "x\n１０．５\n", "°,″,±\n"])
def test_valid_utf_8_is_never_taken_for_a_code_page(tmp_path, text):
    (tmp_path / "a").write_bytes(text.encode())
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


def test_yaml_stays_text_and_its_aliases_are_followed():
    assert plain_yaml("a: &k !!opencv-matrix [1, no]\nb: *k\n---\n2") == [
        {"a": ["1", "no"], "b": ["1", "no"]},
        "2",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[" * 10**5, "nest"),
        ("- " * 60 + "a", "nested too deeply"),
        ("- &0 [a]\n" + "".join(f"- &{k + 1} [*{k}, *{k}]\n" for k in range(30)), "too many values"),
        ("a: 1\nb: *c", "line 2: .*alias"),
        ("&a [*a]", "recursive"),
        ("[a]: 1", "line 1: .*key"),
    ],
    ids=range(6),
)
def test_yaml_that_is_vast_or_malformed_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        plain_yaml(text)
