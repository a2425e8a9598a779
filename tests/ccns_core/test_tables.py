import csv
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from hypothesis import strategies as st

from ccns_core.errors import InputError
from ccns_core.tables import read_table, write_table

TYPES = {"id": int, "x": float, "name": str}
CLEAN = "id,x,name\n1,61.3,a\n2,1012.75,b\n"
WORDS = ["=1+1", "+x", "-2", "@a", "'=q", "it's", 'say "x", y', "#1", "# a, b", "é;ü", "two\nlines", ""]

FORMS = {
    "marked": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "decimal commas": b"id;x;name\n1;61,3;a\n2;1012,75;b\n",
    "grouped": b"sep=;\nid;x;name\n1;61,3;a\n2;1.012,75;b\n",
    "quoted groups": b'"id","x","name"\n"1","61.3","a"\n"2","1,012.75","b"\n',
    "quoted commas": b'id,x,name\n1,"61,3",a\n2,"1 012,75",b\n',
    "case and order": b" Name , X [px] , ID , other\na, 61.3, 1.0, z\nb, 1.01275e3, 2, z",
    "title and gaps": b"Run 4: id x name,,\n\nid,x,name,,\n,,\n1,61.3,a,,\n\n# note\n2,1012.75,b\n,,\n",
    "numpy": b"# made by me\n# id x name\n1  61.3 a\n2 1012.75   b\n",
    "units row": b"id,x,name\n-,px,text\n1,61.3,a\n2,1012.75,b\n",
    "bracketed units": b"id;x;name\n[1];[pixels];\n1;61,3;a\nid;x;name\n[1];[pixels];\n2;1012,75;b\n",
    "units and a rule": b"id x name\n- pix -\n--- --- ---\n1 61.3 a\n2 1012.75 b\n",
    "a comment as wide as a row": b"id x name\n# made on Monday\n1 61.3 a\n2 1012.75 b\n",
    "joined files": b"id,x,name\n1,61.3,a\nid,x,name\n2,1012.75,b\n",
    "code page": "Größe\nid;x;name\n1;61,3;a\n2;1\xa0012,75;b".encode("cp1252"),
    "total": b"name,id,x\na,1,61.3\nb,2,1012.75\nTotal,3,1074.05\n",
    "subtotals": b"name,id,x\na,1,61.3\nSubtotal,1,61.3\nb,2,1012.75\nSubtotal,2,1012.75\n",
    "statistics": b"id,x,name\n1,61.3,a\n2,1012.75,b\n\nAverage:,537,\nMAX,1012.75,\n",
    "remarks": b"id,x,name\n1,61.3,a\n2,1012.75,b\nSource: my notes,,\n(2 rows)\n",
}


def read(tmp_path, content, types=TYPES, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "t.csv", types, **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(tmp_path, form):
    table = read(tmp_path, FORMS[form], units={"x": "pix"})
    assert [table[name].tolist() for name in TYPES] == [[1, 2], [61.3, 1012.75], ["a", "b"]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "holds no table"),
        ("id,z,name\n1,2,a\n", "no column named x; line 1 has: 'id, z, name'"),
        ("id,x,X,name\n1,2,3,a\n", "two columns are named 'x'"),
        ("id,x,name\n1,2.5,a\n5,4,b\n2,7,c\n8,13.5,\n", "line 5: is the sum of the rows above"),
        ("id,x,name\n1,2,a\nlost in transit\n2,3,b\n", "line 3: expected 3 cells"),
        ("id,x,name\n1,10²,a\n", "not a number"),
        ("id,x,name\n,2,a\n", "line 2: id: '' is not a whole number"),
        (f"id,x,name\n1,2,{'a' * 1001}\n", "name: .* over 1000 characters"),
        ("id,x,name\n1,61,3,a\n", "line 2: expected 3 cells, found 4.* decimal commas"),
        ("id,x,name\n1,2,a\n\n2,3", "line 4: expected 3 cells"),
        ("id,x,name\n1,2,a\n2,far,b\n", "line 3: x: 'far' is not a number"),
        ("id,x,name\n1.5,2,a\n", "id: '1.5' is not a whole number"),
        ("id,x,name\n4.2958E+18,2,a\n", "lost digits"),
        ("id\tx\tname\n1\t1,234\ta\n", "decimals or thousands"),
        ("id;x;name\n1;1,5;a\n2;2.5;b\n", "line 3: x: .* decimal mark"),
        ("id,x [s],name\n1,2,a\n", "x: its unit 's'"),
        ("id,x,name\n,s,\n1,2,a\n", "x: its unit 's'"),
        ("id,x,name\n1,far,a\n", "line 2: x: 'far' is not a number"),
        ("id,x [m],name\n,km,\n1,2,a\n", "x: its unit is given as both 'm' and 'km'"),
        ('id,x,name\n1,2,"a\n2,3,b\n', "line 2: .*quot"),
        ("# %ECSV 1.0\n# ---\n# datatype: [\nid x name\n", "ECSV header"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"t.csv: .*{cause}"):
        read(tmp_path, content, units={"x": "pix"})


def test_a_total_is_named_when_it_is_left_out(tmp_path, caplog):
    read(tmp_path, FORMS["total"])
    assert caplog.messages == [f"{tmp_path / 't.csv'}: left out as totals or footers: line 4 (total)"]


@pytest.mark.parametrize(
    "rows",
    [
        ["a,0,0", "b,1,10", "c,2,20", "d,3,30"],
        ["mean,1,1", "fit,2,2", "mean,3,3"],
        ["min,1,1", "max,2,2"],
        ["Max,1,1", "Total eclipse,2,2"],
        ["a,1,1", "my last frame,,"],
    ],
)
def test_rows_that_only_resemble_a_footer_are_data(tmp_path, rows):
    table = read(tmp_path, "\n".join(["name,x,y", *rows]), {"name": str, "x": float, "y": float})
    assert table["name"].tolist() == [row.split(",")[0] for row in rows]


def test_long_ids_keep_their_digits_beside_short_ones_with_a_point(tmp_path):
    table = read(tmp_path, "id\n5853498713190525697\n3.0\n", {"id": int})
    assert table["id"].tolist() == [5853498713190525697, 3]


def test_aliases_optional_columns_units_and_gaps(tmp_path):
    table = read(
        tmp_path,
        "Range (km),Ok\n1.5,TRUE\n\n,no\n",
        {"range_m": float},
        optional={"ok": bool, "z": float},
        aliases={"range_m": ["range"]},
        units={"range_m": "m", "z": "m"},
    )
    np.testing.assert_array_equal(table["range_m"], [1500, np.nan])
    assert (table["ok"].tolist(), table.lines.tolist(), "z" in table) == ([True, False], [2, 4], False)


@pytest.mark.parametrize("row", ["ms,km/sec", "(ms),(KM/S)", "# ms, km s-1"])
def test_a_row_of_units_converts_its_columns(tmp_path, row):
    table = read(tmp_path, f"t,v\n{row}\n500,7.5\n", {"t": float, "v": float}, units={"t": "s", "v": "m/s"})
    assert (table["t"].tolist(), table["v"].tolist(), table.lines.tolist()) == ([0.5], [7500], [3])


def test_rows_that_lack_a_needed_cell_are_skipped_and_listed(tmp_path):
    table = read(tmp_path, "id,x,name\n,1,a\n2,NaN,b\n3,3,\n4,#N/A,d\n", needed=["id", "x"])
    assert (table["id"].tolist(), table.lines.tolist()) == ([3], [4])
    assert table.skipped_note().endswith(
        "3 of 4 rows for a blank or NaN cell: line 2 (id), line 3 (x), line 5 (x)"
    )


@pytest.mark.parametrize("name", ["t.csv", "t.ecsv"])
def test_written_tables_come_back_exactly_here_and_in_pandas(tmp_path, name):
    random = np.random.default_rng(0)
    x = random.normal(size=len(WORDS)) * 10.0 ** random.integers(-30, 30, len(WORDS))
    x[:2] = np.nan, np.inf
    columns = {"name": WORDS, "id": random.integers(-(2**62), 2**62, len(WORDS)), "x": x, "ok": x > 0}
    write_table(tmp_path / name, columns)
    table = read_table(tmp_path / name, TYPES | {"ok": bool})
    frame = pd.read_csv(tmp_path / name, comment="#" if name == "t.ecsv" else None)
    for key, values in columns.items():
        np.testing.assert_array_equal(table[key], values)
        if key != "name":
            np.testing.assert_allclose(frame[key], values, rtol=1e-14)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_no_text_in_a_csv_starts_a_formula(tmp_path):
    write_table(tmp_path / "t.csv", {"=name": WORDS, "mixed": [-1.5, None, "-a"] * 4})
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        names, mixed = zip(*csv.reader(file), strict=True)
    assert not any(cell.startswith(tuple("=+-@")) for cell in names)
    assert mixed[1:4] == ("-1.5", "", "'-a")


@pytest.mark.parametrize("name", ["t.csv", "t.ecsv"])
def test_a_file_name_that_is_not_utf_8_is_written_with_an_escape(tmp_path, name):
    write_table(tmp_path / name, {"name": [b"caf\xe9.png".decode(errors="surrogateescape")]})
    assert read_table(tmp_path / name, {"name": str})["name"].tolist() == ["caf\\xe9.png"]


def test_ecsv_carries_units_and_a_version_both_ways(tmp_path):
    path = tmp_path / "t.ecsv"
    write_table(
        path, {"x": [1.5], "name": ["a b"]}, units={"x": "km"}, kind="k", version=2, meta={"note": "a: b # c"}
    )
    theirs = Table.read(path)
    assert (theirs["x"].unit, theirs["name"][0], theirs.meta["note"]) == ("km", "a b", "a: b # c")
    theirs.write(path, overwrite=True)
    ours = read_table(path, {"x": float, "name": str}, units={"x": "m"}, kind="k", version=2)
    assert (ours["x"][0], ours["name"][0], ours.meta["note"]) == (1500, "a b", "a: b # c")
    for options, cause in (({"kind": "k"}, "version: 2"), ({"kind": "other"}, "format: expected 'other'")):
        with pytest.raises(InputError, match=cause):
            read_table(path, {"x": float}, **options)


@pytest.mark.fuzz
def test_any_table(tmp_path, fuzz):
    def check(path):
        table = read_table(path, TYPES, {"ok": bool}, units={"x": "pix"}, needed=["x"], kind="k")
        assert {len(table[name]) for name in TYPES} == {len(table)}

    columns = {"id": [1], "x": [2.0], "name": ["a"], "ok": [True]}
    write_table(tmp_path / "t.ecsv", columns, units={"x": "pix"}, kind="k", meta={"list": [1, {"a": 2}]})
    ecsv = dict.fromkeys(["a.ecsv", "b.ecsv", "c.ecsv", "d.ecsv"], (tmp_path / "t.ecsv").read_bytes())
    fuzz(check, ecsv | {f"{form}.csv": content for form, content in FORMS.items()})


@pytest.mark.fuzz
def test_any_numerals(tmp_path, fuzz):
    """Any text is a number or is refused; and a number in any spelling is itself."""

    def column(cells, kind):
        return read(tmp_path, "x\tn\n" + "".join(f"{cell}\t1\n" for cell in cells), {"x": kind})["x"]

    def check(example):
        texts, values, mark, group = example
        for kind in (float, int):
            with suppress(InputError):
                assert column(texts, kind).dtype == kind
        cells = [f"{value / 100:,.2f}".translate({ord("."): mark, ord(","): group}) for value in values]
        if group != mark:
            assert column(cells, float).tolist() == [value / 100 for value in values]

    texts = st.lists(st.text("0123456789.,+-eE _'naif\0−٣", max_size=25) | st.text(), min_size=1, max_size=4)
    values = st.lists(st.integers(-(10**14), 10**14), min_size=1, max_size=4)
    marks, groups = st.sampled_from(".,"), st.sampled_from(["", ".", ",", " ", "'", "\u202f"])
    fuzz.run(st.tuples(texts, values, marks, groups), check)


def test_ecsv_metadata_and_truth_values_keep_their_types_in_astropy(tmp_path):
    meta = {"small": 1e-5, "gain": np.float32(2), "nested": {"n": np.int64(3)}, "word": "no", "name": "é: #"}
    write_table(tmp_path / "t.ecsv", {"ok": [True, False], "name": ["a,b", "c"]}, meta=meta)
    theirs = Table.read(tmp_path / "t.ecsv")
    assert theirs.meta == meta
    assert theirs.as_array().tolist() == [(True, "a,b"), (False, "c")]
    assert (tmp_path / "t.ecsv").read_text().endswith('\nTrue,"a,b"\nFalse,c\n')
