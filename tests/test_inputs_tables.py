"""A table saved in each of the usual ways gives the clean file's fit, or names the cause."""

import csv
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import tensorglm as tg

FORMULA = "nihss ~ age + bmi + sex"


def is_number(cell):
    return cell.replace(".", "", 1).isdigit()


def as_text(rows, path, sep=",", end="\n", encoding="utf-8", cell=str, above=(), gaps=False):
    lines = [*above, *(sep.join(map(cell, row)) for row in rows)]
    if gaps:
        lines[5:5] = ["", sep * (len(rows[0]) - 1)]
        lines += ["", ""]
    path.write_bytes((end.join(lines) + end).encode(encoding))


def as_workbook(rows, path, above=()):
    book = openpyxl.Workbook()
    for row in [*([line] for line in above), *rows]:
        book.active.append([float(cell) if is_number(cell) else cell for cell in row])
    book.save(path)


def decimal_comma(cell):
    return cell.replace(".", ",") if is_number(cell) else cell


WAYS = {
    "plain.csv": {},
    "tabs.tsv": {"sep": "\t"},
    "mark.csv": {"encoding": "utf-8-sig"},
    "utf16.txt": {"encoding": "utf-16", "sep": "\t", "end": "\r\n"},
    "windows.csv": {"encoding": "cp1252", "above": ["Données de l'étude"]},
    "crlf.csv": {"end": "\r\n"},
    "semicolons.csv": {"sep": ";", "cell": decimal_comma},
    "gaps.csv": {"gaps": True},
    "title.csv": {"above": ["Stroke cohort, second export", ""]},
    "spaces.csv": {"cell": " {}  ".format},
    "na.csv": {"cell": lambda cell: cell.replace("n/a", "NA")},
    "capitals.csv": {"cell": lambda cell: cell.replace("n/a", "N/A")},
    "quoted.csv": {"cell": lambda cell: f'"{decimal_comma(cell)}"'},
    "everything.csv": {
        "sep": ";",
        "end": "\r\n",
        "encoding": "utf-16",
        "cell": lambda cell: f" {decimal_comma(cell)} ",
        "above": ["Stroke cohort;;;", ""],
        "gaps": True,
    },
    "book.xlsx": {},
    "titled.xlsx": {"above": ["Stroke cohort", ""]},
}


@pytest.fixture(scope="module", params=["simulated", "soop"])
def clean(request):
    """The cells, and statsmodels' fit to them as pandas reads them."""
    if request.param == "soop":
        with (request.getfixturevalue("shared") / "data/soop/participants.tsv").open() as file:
            rows = list(csv.reader(file, delimiter="\t"))
    else:
        rng = np.random.default_rng(0)
        rows = [["participant_id", "sex", "age", "bmi", "nihss"]]
        for i in range(60):
            age, bmi, score = rng.uniform([40, 18, 0], [88, 35, 20])
            rows.append([f"p{i}", "FM"[i % 2], f"{age:.1f}", f"{bmi:.2f}", f"{score:.0f}"])
        rows[3][2], rows[8][3], rows[9][1] = "89+", "n/a", "n/a"
    table = pd.DataFrame(rows[1:], columns=rows[0]).replace(["n/a", "89+", ""], None)
    table = table.astype(dict.fromkeys(["age", "bmi", "nihss"], float))
    return rows, smf.ols(FORMULA, table).fit()


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize("name", WAYS)
def test_each_way_of_saving_gives_the_clean_fit(name, clean, tmp_path):
    rows, expected = clean
    (as_workbook if name.endswith("xlsx") else as_text)(rows, tmp_path / name, **WAYS[name])
    table = tg.read_table(tmp_path / name, missing=["89+"])
    result = tg.glm(FORMULA, table).fit()
    assert table["participant_id"].tolist() == [row[0] for row in rows[1:]]
    assert result.nobs == expected.nobs
    assert_allclose(result.params[expected.params.index], expected.params, rtol=1e-8)
    assert_allclose(result.bse[expected.params.index], expected.bse, rtol=1e-8)


@pytest.mark.parametrize("name", ["tabs.tsv", "semicolons.csv", "book.xlsx"])
def test_undeclared_stray_text_is_named(name, clean, tmp_path):
    (as_workbook if name.endswith("xlsx") else as_text)(clean[0], tmp_path / name, **WAYS[name])
    with pytest.raises(tg.InputError, match=r"'age'.*89\+"):
        tg.glm(FORMULA, tg.read_table(tmp_path / name))


@pytest.mark.parametrize("name", WAYS)
def test_each_way_of_typing_gives_the_clean_fit_or_a_message(name, tmp_path):
    rng = np.random.default_rng(0)
    rows = [["y", "site", "dose"]]
    rows += [[f"{rng.random():.2f}", "AB"[i // 10], f"{1 + i / 10:.1f}"] for i in range(20)]

    def fitted(rows):
        save = as_workbook if name.endswith("xlsx") else as_text
        # A title in a code page has its own warning, which would hide those that are wanted.
        save(rows, tmp_path / name, **({} if name == "windows.csv" else WAYS[name]))
        with warnings.catch_warnings():
            warnings.simplefilter("error", tg.DataWarning)
            return tg.glm("y ~ site + dose", tg.read_table(tmp_path / name)).fit().params

    def typed(column, cell):
        changed = [row.copy() for row in rows]
        changed[6][column] = cell
        return changed

    for column, cell in [(1, " A\xa0"), (2, "1.50")]:
        assert_allclose(fitted(typed(column, cell)), fitted(rows))
    for column, cell in [
        (1, "a"),
        (1, "A."),
        (2, "-999"),
        (2, "<1"),
        (2, "Not done"),
        (2, "26:00"),
    ]:
        with pytest.raises((tg.InputError, tg.DataWarning), match=repr(rows[0][column])):
            fitted(typed(column, cell))
    with pytest.raises(tg.InputError, match="Line .*header="):
        fitted(rows[1:])


def test_identifiers_keep_their_zeros_and_find_their_files(tmp_path):
    images = np.random.default_rng(0).standard_normal((12, 2))
    lines = ["id,y"]
    for i, image in enumerate(images):
        np.save(tmp_path / f"{i:03}.npy", image)
        lines.append(f"{i:03},{image @ [2, -1] + 1e-6 * (i % 2):.9f}")
    (tmp_path / "people.csv").write_text("\n".join(lines))
    table = tg.read_table(tmp_path / "people.csv")
    table["img"] = tg.image_paths(table, tmp_path / "{id}.npy")
    result = tg.glm("y ~ tucker(img, ranks=1)", table).fit()
    assert_allclose(result.tensors["img"].coef, [2, -1], atol=1e-5)


@pytest.mark.parametrize("code", [-999, -9999])
def test_a_code_for_missing_draws_a_warning_unless_declared(code, tmp_path, recwarn):
    path = tmp_path / "people.csv"
    path.write_text(f"y,age\n1,50\n2,{code}\n2,61\n4,70\n3,72\n")
    assert tg.glm("y ~ age", tg.read_table(path, missing=code)).fit().dropped == {"missing age": 1}
    assert not recwarn
    with pytest.warns(tg.DataWarning, match=f"'age'.*{code}"):
        tg.read_table(path)


def test_what_is_ambiguous_is_named(tmp_path):
    path = tmp_path / "people.tsv"
    path.write_text("id\tvolume\na\t1,234\nb\t2,500\n")
    with pytest.raises(tg.InputError, match="1,234.*decimal="):
        tg.read_table(path)
    path.write_bytes("id\tsite\na\tZürich\n".encode("cp1252"))
    with pytest.warns(tg.DataWarning, match="not UTF-8.*Western European Windows"):
        assert tg.read_table(path)["site"][0] == "Zürich"
