"""Every format gives the table that the clean CSV gives, or a message."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import tensorglm as tg
from tensorglm import _limits

pytestmark = pytest.mark.filterwarnings("error::tensorglm.DataWarning")

TABLE = pd.DataFrame(
    {
        "id": ["007", "012", "130", "131"],
        "town": ["Zürich", "None", None, "Bern"],
        "bmi": [22.5, np.nan, 31.125, 1.234],
        "visits": [1, 2, 3, 4],
    }
)


def as_csv(table, path):
    table.to_csv(path, index=False)


def as_sheet(table, path):
    table.to_excel(path, index=False)


# The file's name, the package that it needs, and how it is written.
FORMATS = {
    **{f"t.csv.{end}": (None, as_csv) for end in ("gz", "bz2", "xz", "zip", "tar", "tar.gz")},
    "t.csv.zst": ("backports.zstd", lambda t, p: p.write_bytes(zstd(t.to_csv(index=False)))),
    "t.xlsx": (None, as_sheet),
    "t.ods": ("odf", as_sheet),
    "old.dta": (None, lambda t, p: t.to_stata(p, write_index=False, version=114)),
    "new.dta": (None, lambda t, p: t.to_stata(p, write_index=False, version=118)),
    "t.dta.gz": (None, lambda t, p: t.to_stata(p, write_index=False)),
    "t.sav": (None, pyreadstat.write_sav),
    "t.zsav": (None, lambda t, p: pyreadstat.write_sav(t, p, compress=True)),
    "t.xpt": (None, pyreadstat.write_xport),
    "t.sas7bdat": (None, pyreadstat.write_sas7bdat),
    "t.parquet": ("pyarrow", lambda t, p: t.set_index("id").to_parquet(p)),
    "t.feather": ("pyarrow", lambda t, p: t.to_feather(p)),
    **{
        f"{orient}.json": (None, lambda t, p, orient=orient: t.to_json(p, orient=orient))
        for orient in ("records", "columns", "split")
    },
    "t.jsonl": (None, lambda t, p: t.to_json(p, orient="records", lines=True)),
}


def zstd(text):
    return pytest.importorskip("backports.zstd").compress(text.encode())


@pytest.fixture(params=FORMATS)
def save(request, tmp_path):
    package, write = FORMATS[request.param]
    if package:
        pytest.importorskip(package)

    def save(table):
        write(table, tmp_path / request.param)
        # A format is known by its content, not by its name.
        return (tmp_path / request.param).rename(tmp_path / "table")

    return save


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t,
        lambda t: t.assign(town=" " + t.town.fillna("n/a") + " ", id=t.id + "\xa0"),
        lambda t: t.assign(bmi=["22,5", "NA", "31,125", "1,234"], visits=t.visits.astype(str)),
        lambda t: t.reindex([0, 1, 9, 2, 3]),
    ],
    ids=["clean", "spaces", "numbers as text", "a blank row"],
)
def test_formats_give_the_same_table(save, change):
    pd.testing.assert_frame_equal(tg.read_table(save(change(TABLE))), TABLE, check_dtype=False)


def test_options_work_in_every_format(save):
    path = save(TABLE.assign(visits=[1, -999, 3, 4], bmi=["22.5", "30+", "31.125", "1.234"]))
    with pytest.warns(tg.DataWarning, match="'visits' holds -999"):
        assert tg.read_table(path).bmi[1] == "30+"
    table = tg.read_table(path, missing=[-999], recode={"bmi": {"30+": 30}}, text="visits")
    assert table.bmi.tolist() == [22.5, 30, 31.125, 1.234]
    assert table.visits.dropna().tolist() == ["1", "3", "4"]


def test_a_row_of_units_is_named_and_left_out(save):
    units = pd.DataFrame({"id": [""], "town": [""], "bmi": ["kg/m2"], "visits": [""]})
    path = save(pd.concat([units, TABLE.astype(object).fillna("").astype(str)], ignore_index=True))
    with pytest.warns(tg.DataWarning, match="Line 2 .* row of units.*'kg/m2'"):
        pd.testing.assert_frame_equal(tg.read_table(path), TABLE)


def test_a_file_that_is_cut_short_is_refused(save):
    path = save(pd.concat([TABLE.assign(bmi=TABLE.bmi + i) for i in range(500)], ignore_index=True))
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2 + 3])
    with pytest.raises(tg.InputError):
        tg.read_table(path)


def read(text, **options):
    return tg.read_table(io.StringIO(text), **options)


def test_a_first_subject_with_remarks_is_no_row_of_units():
    for first in ("s1,-,-", "s1,89+,<5", "s1,pending,pending", "s1,n/a,"):
        assert len(read(f"id,age,crp\n{first}\ns2,61,7\ns3,70,8\n")) == 3
    with pytest.warns(tg.DataWarning, match="units or descriptions") as caught:
        table = read("id,age,crp\nCode,Age at scan,Protein\n,(years),mg/L\ns2,61,7\ns3,70,8\n")
    assert len(caught) == 2 and table.age.tolist() == [61, 70]
    with pytest.warns(tg.DataWarning, match="row of units"):
        assert read("id,age,crp\n,-,-\ns2,61,7\ns3,70,8\n").age.tolist() == [61, 70]


def test_text_that_pandas_reads():
    expected = {"id": ["a", "b", "c"], "x": [1.5, 22.0, 3.0]}
    aligned = " id     x\n  a   1.5\n  b    22 \n  c     3\n"
    assert read(aligned).to_dict("list") == read(aligned, sep=r"\s+").to_dict("list") == expected
    with pytest.warns(tg.DataWarning, match="one name short"):
        assert read('"x"\t"y"\n"1"\t5\t6\n"2"\t7\t8\n').y.tolist() == [6, 8]
    assert read("full name\nAda B\nCy D\nEd F\n").shape == (3, 1)
    assert len(read("x,note\n1," + "a" * 200_000).note[0]) == 200_000
    assert tg.read_table(io.BytesIO(b"x,y\n1,2\n\0\0")).y.tolist() == [2]


def test_archives_pickles_and_bombs(tmp_path, monkeypatch):
    path = tmp_path / "t.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("study/t.csv", "x\n1\n")
        archive.writestr("__MACOSX/study/._t.csv", "\0")
    assert tg.read_table(path).x.tolist() == [1]
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", "x\n2\n")
    with pytest.raises(tg.InputError, match="archive of 2 files.*other.csv"):
        tg.read_table(path)
    TABLE.to_pickle(path)
    with pytest.raises(tg.InputError, match="is a pickle"):
        tg.read_table(path)
    path.write_bytes(gzip.compress(b"0" * 2**25, compresslevel=1))
    monkeypatch.setattr(_limits, "available_memory", lambda: 2**28)
    with pytest.raises(tg.LimitError, match="Reading"):
        tg.read_table(path)


@pytest.fixture(params=[pyreadstat.write_dta, pyreadstat.write_sav])
def labelled(request, tmp_path):
    def labelled(values, labels, **options):
        frame = pd.DataFrame({"x": values, "row": range(len(values))})
        request.param(frame, tmp_path / "t", variable_value_labels={"x": labels})
        return tg.read_table(tmp_path / "t", **options).x

    return labelled


def test_value_labels_make_a_category_only_where_they_cover_the_column(labelled):
    grades = {3: "high", 1: "low", 2: "mid", 9: "refused"}
    column = labelled([3, 1, np.nan, 2, 9], grades, missing=["refused"])
    assert list(column.cat.categories) == ["low", "mid", "high"]
    assert column.cat.codes.tolist() == [2, 0, -1, 1, -1]
    assert labelled([3, 1, 9], grades, missing=[9]).cat.codes.tolist() == [2, 0, -1]
    merged = labelled([3, 1, 2], grades, recode={"x": {"mid": "low"}})
    assert merged.tolist() == ["high", "low", "low"]
    assert labelled([1, 4, 7], {1: "never", 7: "always"}).tolist() == [1, 4, 7]
    with pytest.warns(tg.DataWarning, match=r"99 \('refused'\).*missing="):
        assert labelled([61, 99], {99: "refused"}).dropna().tolist() == [61]
    assert labelled([61, 99], {99: "refused"}, missing={"x": ["99"]}).sum() == 61


def test_narrow_types_and_dates_of_stata(tmp_path):
    frame = pd.DataFrame({"a": np.int8([99, 5]), "b": np.float32([61.3, -9.9])})
    frame["seen"] = pd.to_datetime(["2020-01-31", "2021-02-01"])
    frame.to_stata(tmp_path / "t.dta", write_index=False, convert_dates={"seen": "td"})
    table = tg.read_table(tmp_path / "t.dta", missing=[-9.9])
    assert ((table.a**2)[0], table.b.sum(), table.seen[0]) == (9801, 61.3, "2020-01-31")


def test_number_cells_stay_numbers_and_still_name_their_files(tmp_path):
    book = openpyxl.Workbook()
    for row in [["subject", "share", "dose"], [7, 0.25, 1.234], [12, 0.5, "2,5"]]:
        book.active.append(row)
    for first, second, _ in book.active.iter_rows(min_row=2):
        first.number_format, second.number_format = "000", "0%"
    book.save(tmp_path / "t.xlsx")
    table = tg.read_table(tmp_path / "t.xlsx", decimal=",")
    assert table.to_dict("list") == {"subject": [7, 12], "share": [0.25, 0.5], "dose": [1.234, 2.5]}
    (tmp_path / "007.npy").touch()
    paths = tg.image_paths(table[:1], tmp_path / "{subject}.npy")
    assert paths.tolist() == [str(tmp_path / "007.npy")]
    assert tg.read_table(tmp_path / "t.xlsx", text="subject").subject.tolist() == ["007", "012"]


def test_recoding():
    table = read("a;b\n89+;x\n61,5;y\n1,0;x\n", recode={"a": {"89+": "90.5", 1: 2}})
    assert table.a.tolist() == [90.5, 61.5, 2]
    assert read("b\nx\ny\n", recode={"b": {"x": "y", "y": "x"}}).b.tolist() == ["y", "x"]
    with pytest.warns(tg.DataWarning, match="'b' has no value 'z'"):
        read("b\nx\n", recode={"b": {"z": "y"}})
    with pytest.raises(tg.InputError, match="no column 'c'"):
        read("b\nx\n", recode={"c": {"x": "y"}})


DAYS = pd.Series(pd.date_range("2020-01-01", periods=40, freq="11D"))
SPELLINGS = "%Y-%m-%d|%d/%m/%Y|%m/%d/%y|%d.%m.%Y|%d-%b-%y|%d%b%Y|%B %d, %Y|%Y-%m|%Y-%m-%dT%H:%M:%S"


@pytest.mark.parametrize(
    "dates",
    [
        *(DAYS.dt.strftime(spelling) for spelling in SPELLINGS.split("|")),
        DAYS.dt.strftime("%Y-%m-%d").where(DAYS.index > 0, "unknown"),
        DAYS,
        DAYS.dt.date,
        DAYS.dt.tz_localize("UTC"),
        DAYS.dt.to_period("D"),
        DAYS - DAYS[0],
        (DAYS - DAYS[0] + pd.Timedelta(hours=2)).astype(str),
        [f"{3 * i}:30:00" for i in range(40)],
        [f"{5 + i % 4}:{i:02}" for i in range(40)],
        pl.Series(DAYS.dt.date.tolist()),
    ],
)
@pytest.mark.parametrize("term", ["seen", "center(seen)"])
def test_a_date_in_a_formula_is_an_error_that_says_how_to_make_it_a_number(design, dates, term):
    with pytest.raises(tg.InputError, match=r"'seen' holds dates.*\.dt\.days"):
        design(f"y ~ {term}", {"y": np.arange(40), "seen": dates})


def test_dates_can_be_declared_categories_and_versions_are_not_dates(design):
    data = {"y": [1, 2], "seen": ["2020-01-01", "2020-02-01"], "band": ["10-19", "20-29"]}
    data["version"] = ["v6.0.10", "v7.1.10"]
    assert design("y ~ C(seen) + band + version", data).exog.shape == (2, 4)
