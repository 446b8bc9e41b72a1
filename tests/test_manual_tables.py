"""The manual's tables of measurements are written by scripts, and by nobody else."""

import ast

import common
import pytest
from common import ROOT, TABLE, checksum, pages, write_table

SCRIPTS = [*ROOT.glob("benchmarks/*.py"), *ROOT.glob("vignettes/*.py")]
TEXTS = {page.name: page.read_text("utf-8") for page in pages()}
TABLES = [table for text in TEXTS.values() for table in TABLE.finditer(text)]


def test_every_marker_is_closed():
    for name, text in TEXTS.items():
        assert text.count("<!-- table") == text.count("<!-- end of table"), name
        assert text.count("<!-- table") == len(TABLE.findall(text)), name


def test_every_table_is_named_by_a_script_that_writes_tables():
    sources = (path.read_text("utf-8") for path in SCRIPTS)
    trees = [ast.parse(source) for source in sources if "write_table(" in source]
    named = {n.value for tree in trees for n in ast.walk(tree) if isinstance(n, ast.Constant)}
    assert not {table["name"] for table in TABLES} - named


def test_no_table_was_edited_by_hand():
    edited = [table["name"] for table in TABLES if table["checksum"] != checksum(table["text"])]
    assert not edited, "Run the scripts that write these tables."


@pytest.mark.parametrize(
    "name",
    [
        "calibration.md",
        "intervals.md",
        "model-calibration.md",
        "paper.md",
        "performance.md",
        "prediction.md",
    ],
)
def test_a_page_of_measurements_has_no_other_table(name):
    assert "|---" in TEXTS[name] and "|---" not in TABLE.sub("", TEXTS[name])


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(common, "ROOT", tmp_path)
    (path := tmp_path / "README.md").write_text(
        "Before\n<!-- table: a -->\nold\n<!-- end of table -->\n"
        "Between\n<!-- table: a-2 -->\nkept\n<!-- end of table -->\n"
    )
    return path


def test_a_table_replaces_only_its_own_text(page, capsys):
    for value in (1, r"\1 | x"):
        write_table("a", ["Name", "Value"], iter([["n", value]]))
    expected = "| Name | Value |\n|---|---|\n| n | \\1 \\| x |"
    assert expected in capsys.readouterr().out
    assert page.read_text() == (
        f"Before\n<!-- table: a -->\n\n{expected}\n\n<!-- end of table: {checksum(expected)} -->\n"
        "Between\n<!-- table: a-2 -->\nkept\n<!-- end of table -->\n"
    )
    assert checksum(expected) != checksum(expected.replace("1", "2"))


def test_a_faulty_table_is_not_written(page):
    before = page.read_text()
    with pytest.raises(LookupError, match="table: b"):
        write_table("b", ["Name"], [["n"]])
    with pytest.raises(ValueError, match="2 columns"):
        write_table("a", ["Name", "Value"], [["n", 1], ["m"]])
    assert page.read_text() == before
