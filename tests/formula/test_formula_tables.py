import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from tensorglm._tables.columns import StrayTextError
from tensorglm._tables.reading import MissingFilesError, image_paths, read_table
from tensorglm.errors import DataWarning, InputError


def joined(rows, sep=",", end="\n"):
    return "".join(sep.join(row) + end for row in rows)


def changed(rows, change):
    return [[change(cell) for cell in row] for row in rows]


def save_workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return book


SAVED = {
    "csv": lambda rows: joined(rows).encode(),
    "tsv": lambda rows: joined(rows, "\t").encode(),
    "byte-order mark": lambda rows: joined(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: joined(rows, "\t", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda rows: joined(rows).encode("utf-16-be"),
    "crlf": lambda rows: joined(rows, end="\r\n").encode(),
    "cr": lambda rows: joined(rows, end="\r").encode(),
    "decimal commas": lambda rows: joined(rows, ";").replace(".", ",").encode(),
    "declared separator": lambda rows: ("sep=;\n" + joined(rows, ";")).encode(),
    "blank rows": lambda rows: ("\n" + joined(rows, end="\n\n") + ",,,\n").encode(),
    "title": lambda rows: ("Cohort, wave 2\n\n" + joined(rows)).encode(),
    "padded title": lambda rows: joined([["Cohort"] + [""] * (len(rows[0]) - 1), *rows]).encode(),
    "spaces": lambda rows: joined(changed(rows, " {}\xa0 ".format)).encode(),
    "quotes": lambda rows: joined(changed(rows, ' "{}" '.format)).encode(),
    "trailing separator": lambda rows: joined(rows, end=",\n").encode(),
    "NA": lambda rows: joined(rows).replace("n/a", "NA").encode(),
    "N/A": lambda rows: joined(rows).replace("n/a", "N/A").encode(),
    "empty": lambda rows: joined(rows).replace("n/a", "").encode(),
}
ROWS = [
    ["id", "town", "bmi", "visits", "ill"],
    ["007", "Zürich", "22.5", "1", "TRUE"],
    ["012", "None", "n/a", "2", "FALSE"],
    ["130", "n/a", "31.125", "3", "TRUE"],
]
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "012", "130"],
        "town": ["Zürich", "None", None],
        "bmi": [22.5, np.nan, 31.125],
        "visits": [1, 2, 3],
        "ill": [True, False, True],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving(read, way):
    pd.testing.assert_frame_equal(read(SAVED[way](ROWS)), EXPECTED)


def test_the_stroke_table_saved_in_each_way(read, shared, tmp_path, design):
    path = shared / "data" / "soop" / "participants.tsv"
    clean = pd.read_csv(path, sep="\t", na_values=["89+"])
    rows = [line.split("\t") for line in path.read_text().splitlines()]
    for way, save in SAVED.items():
        pd.testing.assert_frame_equal(read(save(rows), missing="89+"), clean, obj=way)
    with pytest.warns(DataWarning, match="Windows"):
        table = read(("Étude\n" + joined(rows)).encode("cp1252"), missing="89+")
    pd.testing.assert_frame_equal(table, clean)
    cells = changed(rows, lambda cell: float(cell) if cell.replace(".", "").isdigit() else cell)
    save_workbook(tmp_path / "table.xlsx", [["Stroke"], [], *cells])
    pd.testing.assert_frame_equal(read_table(tmp_path / "table.xlsx", missing="89+"), clean)
    with pytest.raises(StrayTextError, match=r"'age'.*'89\+'"):
        design("nihss ~ age + sex", read_table(path))


def test_a_code_page_is_never_guessed_silently(read):
    content = joined(ROWS).encode("cp1252")
    with pytest.warns(DataWarning, match="not UTF-8 text .line 2.*Zürich.*encoding="):
        pd.testing.assert_frame_equal(read(content), EXPECTED)
    assert read("town\nŁódź\n".encode("cp1250"), encoding="cp1250").town[0] == "Łódź"


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("a;b\n1.234,5;1\n2;2\n", {}, [1234.5, 2]),
        ("a;b\n1,234;0,5\n2;2\n", {}, [1.234, 2]),
        ('a,b\n"1,234",0.5\n2,2\n', {}, [1234, 2]),
        ("a;b\n1.234;1\n2;2\n", {"decimal": ","}, [1234, 2]),
        ("a,b\n1.234,1\n\u22122e3,2\n", {}, [1.234, -2000]),
        ("a,b\n\uff11\uff12,1\n", {}, [12]),
        (",a\n0,5\n1,6\n", {}, [5, 6]),
        ("a,b\n5,1\na,b\n6,1\n", {}, [5, 6]),
        ("a\n12345678901234567891\n2\n", {}, ["12345678901234567891", "2"]),
        ("a,b\n1.10,1\n1.1,2\n", {"text": "a"}, ["1.10", "1.1"]),
        ('a,b\n="01",1\n="02",2\n', {}, ["01", "02"]),
        ("a,2020\nx,1\ny,2\n", {"header": 1}, ["x", "y"]),
    ],
)
def test_values(read, content, options, values):
    assert read(content, **options)["a"].tolist() == values


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("", {}, "is empty"),
        ("a,b\n", {}, "no rows"),
        ("a;b\n1.234;1\n", {}, "'a', '1.234' could be.*decimal="),
        ("a\tb\n1,234\t1\n", {}, "'1,234' could be"),
        ("a,b,c\n1,2,3\n4,5\n", {}, "Line 3 .* has 2 cell"),
        ("a,b,c\n1,2,3\n4,5,6,7\n", {}, "Line 3 .* has 4 cell"),
        ('a,b\n1,2\n"3,4\n5,6\n', {}, "Line 3 .*quotation mark"),
        ("a\nМосква\n".encode("cp1251"), {}, "not UTF-8 text .line 2.*encoding="),
        ("a\né\n".encode() + b"\xeb\n", {}, "not UTF-8 text .line 3"),
        ("a,a\n1,2\n", {}, "several columns named 'a'"),
        ("x,1.5\ny,2.5\n", {}, "looks like data.*header=1"),
        ("a,b\n1,2\n", {"missing": {"c": 1}}, "no column 'c'"),
        (b"\xd0\xcf\x11\xe0\0\0", {}, r"\.xls"),
        (b"PK\x03\x04cut short", {}, "damaged"),
    ],
)
def test_messages(read, content, options, words):
    with pytest.raises(InputError, match=words):
        read(content, **options)


def test_missing_codes_draw_a_warning_until_declared(read):
    content = "a;b\n-999,0;-999\n2,5;3\n"
    with pytest.warns(DataWarning, match=r"'b' holds -999 in 1 row.*missing=\{'b': \[-999\]\}"):
        table = read(content, missing={"a": -999})
    assert table.isna().sum().tolist() == [1, 0]
    assert read(content, missing=["-999"]).isna().sum().tolist() == [1, 1]


def test_a_row_of_totals_is_not_a_subject(read):
    with pytest.warns(DataWarning, match="Line 4 .*'Total'.*left out"):
        assert read("id,a\n1,5\n2,6\nTotal,11\n").to_dict("list") == {"id": [1, 2], "a": [5, 6]}


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    book = save_workbook(tmp_path / "table.xlsx", [["Read me first"]])
    page = book.create_sheet("data")
    page.append(["a", "b"])
    page.append([1, 2])
    book.save(tmp_path / "table.xlsx")
    assert read_table(tmp_path / "table.xlsx").to_dict("list") == {"a": [1], "b": [2]}


def test_workbooks(tmp_path):
    path = tmp_path / "table.xlsx"
    book = save_workbook(path, [["id", "dose"], [7, 1.234], [12]])
    for cell in ("A2", "A3"):
        book.active[cell].number_format = "000"
    notes = book.create_sheet("notes")
    notes.append(["a", "b"])
    notes.append([1, "=A2+1"])
    book.save(path)
    expected = pd.DataFrame({"id": ["007", "012"], "dose": [1.234, np.nan]})
    pd.testing.assert_frame_equal(read_table(path, sheet=0), expected)
    with pytest.raises(InputError, match="several sheets: 'Sheet', 'notes'"):
        read_table(path)
    with pytest.raises(InputError, match="B2.*no saved result"):
        read_table(path, sheet="notes")


def test_image_paths(tmp_path):
    (tmp_path / "a_7.npy").touch()
    table = pd.DataFrame({"site name": list("aab"), "id": [7, np.nan, 9]}, index=[5, 3, 1])
    pattern = tmp_path / "{site name}_{id}.npy"
    expected = [str(tmp_path / "a_7.npy"), None, None]
    paths = image_paths(table, pattern, missing="drop")
    assert paths.tolist() == expected and paths.index.equals(table.index)
    assert (
        image_paths(pl.DataFrame(table.to_dict("list")), pattern, missing="drop").tolist()
        == expected
    )
    with pytest.raises(MissingFilesError, match='1 of the 2 files.*b_9.npy.*"drop"') as caught:
        image_paths(table, pattern)
    assert caught.value.paths == [str(tmp_path / "b_9.npy")]
    for bad, words in [("{id.real}", "no column 'id.real'"), ("*.npy", "names no column")]:
        with pytest.raises(InputError, match=words):
            image_paths(table, bad)
