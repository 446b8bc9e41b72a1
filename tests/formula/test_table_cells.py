"""Cells that are not what they seem: lists, durations, merged cells and placeholders."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import tensorglm as tg

pytestmark = pytest.mark.filterwarnings("error::tensorglm.DataWarning")


def read(content, **options):
    return tg.read_table(io.StringIO(content), **options)


@pytest.mark.parametrize("sep, other", [(",", "7"), (",", "7.5"), ("\t", "7"), (";", "7.5")])
def test_ticked_boxes_stay_text(sep, other):
    boxes = ["2", "1,3", "4,2", "2,10"]
    text = pd.DataFrame({"boxes": boxes, "more": boxes, "x": other}).to_csv(sep=sep, index=False)
    with pytest.warns(tg.DataWarning, match="column '(boxes|more)', '1,3'.*read as text"):
        assert read(text).boxes.tolist() == boxes
    assert read(text, text=["boxes", "more"]).boxes.tolist() == boxes
    assert read(text, decimal=",").boxes.tolist() == [2, 1.3, 4.2, 2.1]


def test_decimal_commas_stay_numbers():
    assert read('a,b\n"1,5","61,2"\n2,"7,0"\n').to_numpy().tolist() == [[1.5, 61.2], [2, 7]]
    with pytest.warns(tg.DataWarning, match="'a', '1,3'.*read as a number.*text='a'"):
        assert read("a;b\n1,3;61,2\n2;7,0\n").a.tolist() == [1.3, 2]


@pytest.mark.parametrize("cells", [["1E5", "2E3"], ["1.1", "1.2", "1.10"]])
def test_names_that_look_like_numbers(cells):
    with pytest.warns(tg.DataWarning, match=f"'kit' was read as numbers, '{cells[0]}'.*text='kit'"):
        read("\n".join(["kit", *cells]))
    assert read("\n".join(["kit", *cells]), text="kit").kit.tolist() == cells


def xlsx(rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for block in merged:
        book.active.merge_cells(block)
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def ods(rows):
    """Each cell is its attributes, and None for one that a merged cell covers."""
    table = pytest.importorskip("odf.table")
    book, page = pytest.importorskip("odf.opendocument").OpenDocumentSpreadsheet(), table.Table()
    page.setAttribute("name", "study")
    for row in rows:
        page.addElement(line := table.TableRow())
        for about in map(lambda cell: cell and dict(cell), row):
            shown = about and about.pop("shown", "")
            line.addElement(cell := table.TableCell(**about) if about else table.CoveredTableCell())
            cell.addElement(pytest.importorskip("odf.text").P(text=shown or ""))
    book.spreadsheet.addElement(page)
    book.write(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def word(text, **more):
    return {"valuetype": "string", "shown": text, **more}


@pytest.mark.parametrize("kind", ["sav", "dta", "xlsx", "ods", "parquet"])
def test_durations_stay_whole(kind, tmp_path, design):
    hours, path = np.array([2, 24, 26.5, 100]), tmp_path / "t"
    if kind == "sav":
        pyreadstat.write_sav(
            pd.DataFrame({"t": hours * 3600}), path, variable_format={"t": "TIME8"}
        )
    elif kind == "dta":
        formats = {"t": "%tcHH:MM:SS"}
        pyreadstat.write_dta(pd.DataFrame({"t": hours * 3.6e6}), path, variable_format=formats)
    elif kind == "xlsx":
        path = xlsx([["t"], *([datetime.timedelta(hours=h)] for h in hours)])
    elif kind == "ods":
        times = (f"PT{int(h):02}H{int(h % 1 * 60):02}M00S" for h in hours)
        path = ods([[word("t")], *([{"valuetype": "time", "timevalue": t}] for t in times)])
    else:
        pytest.importorskip("pyarrow")
        pd.DataFrame({"t": pd.to_timedelta(hours, "h")}).to_parquet(path)
    table = tg.read_table(path)
    assert (pd.to_timedelta(table.t).dt.total_seconds() / 3600).tolist() == hours.tolist()
    with pytest.raises(tg.InputError, match="'t' holds dates or times.*total_seconds"):
        design("y ~ t", table.assign(y=hours))


def test_merged_cells_hold_for_all_their_rows():
    rows = [["Wave 1"], ["id", "site", "pre", "post"], [], [1, "A", 5, 6], [2, None, 7], [], [3]]
    blocks = ["A1:D1", *(f"{c}2:{c}3" for c in "ABCD"), "B4:B7", "C5:D7", "A5:A6"]
    expected = [[1, "A", 5, 6], [2, "A", 7, 7], [3, "A", 7, 7]]
    assert tg.read_table(xlsx(rows, blocks)).to_numpy().tolist() == expected
    twice = {"valuetype": "float", "value": 5, "numbercolumnsrepeated": 2}
    rows = [map(word, "abc"), [twice, word("A", numberrowsspanned=2)], [twice, None]]
    assert tg.read_table(ods(rows)).to_numpy().tolist() == [[5, 5, "A"]] * 2


@pytest.mark.parametrize("name, package", [("t.xlsx", "openpyxl"), ("t.ods", "odf")])
def test_an_index_that_pandas_merged(name, package, tmp_path):
    pytest.importorskip(package)
    table = pd.DataFrame({"site": list("AABBBCDD"), "id": range(8), "y": np.arange(8) / 2})
    table.set_index(["site", "id"]).to_excel(tmp_path / name)
    pd.testing.assert_frame_equal(tg.read_table(tmp_path / name), table)


def test_a_placeholder_is_no_result():
    def saved(results, flag=b'fullCalcOnLoad="1"'):
        source = zipfile.ZipFile(xlsx([["a", "b"], [1, "=A2-1"], [2, "=A3-1"]]))
        with zipfile.ZipFile(file := io.BytesIO(), "w") as target:
            for name in source.namelist():
                text = source.read(name).replace(b'fullCalcOnLoad="1"', flag)
                target.writestr(name, re.sub(rb"<v ?/>|<v></v>", lambda _: results.pop(0), text))
        return io.BytesIO(file.getvalue())

    with pytest.raises(tg.InputError, match="Cell B2 .* no saved result"):
        tg.read_table(saved([b"<v>0</v>"] * 2))
    assert tg.read_table(saved([b"<v>0</v>", b"<v>1</v>"])).b.tolist() == [0, 1]
    assert tg.read_table(saved([b"<v>0</v>"] * 2, flag=b"")).b.tolist() == [0, 0]
    with pytest.raises(tg.InputError, match="Row 2 .* no saved result"):
        tg.read_table(ods([map(word, "ab"), [word("x"), {"formula": "of:=1+1"}]]))


@pytest.mark.parametrize(
    "cells",
    ["12 7 30", "-1.5 2 3e2", "NA 7 30", "89+ 61 70", "sub-1 sub-2 sub-3 sub-10", "F M F F"],
)
def test_a_lone_column_loses_no_subject_to_its_header(cells):
    cells = cells.split()
    for source in (io.StringIO("\n".join(cells)), xlsx([cell] for cell in cells)):
        with pytest.raises(tg.InputError, match="Line 1 .* looks like data.*header=1"):
            tg.read_table(source)
    assert len(read("\n".join(["week12", *cells]))) == len(cells)
    assert len(read("\n".join(cells), header=1)) == len(cells) - 1
