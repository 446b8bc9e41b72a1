"""Every example in the README and the manual runs, and so does every vignette."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tensorglm._cli import main

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in p.read_text("utf-8")
]

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, capsys):
    names, text = {}, page.read_text("utf-8")
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "bash" else ():
            if line.startswith("tensorglm "):
                assert not main(shlex.split(line)[1:])
    assert "tg" in names
    if page.name == "README.md":
        shown = re.search(r"```text\n(.*?)```", text, re.DOTALL)[1]
        assert shown.split() == capsys.readouterr().out.split()


def run(name, monkeypatch, capsys):
    """The cells of the table that a vignette prints in quick mode."""
    monkeypatch.syspath_prepend(ROOT / "vignettes")
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(ROOT / "vignettes" / f"{name}.py"))
    return [line.split(" | ") for line in capsys.readouterr().out.splitlines() if " | " in line][1:]


def number(cell):
    return float(cell.split()[0])


def test_the_demo_prints_a_summary(capsys):
    runpy.run_path(str(ROOT / "vignettes" / "demo.py"))
    assert "Deviance:" in capsys.readouterr().out


def test_shapes(monkeypatch, capsys):
    chosen = {row[0]: row[-1] for row in run("shapes", monkeypatch, capsys)}
    assert (chosen["square"], chosen["T"], chosen["cross"]) == ("1", "2", "2")
    assert Path("shapes.png").exists()


def test_sample_size(monkeypatch, capsys):
    rows = run("sample_size", monkeypatch, capsys)
    assert len(rows) == 4 and all(number(row[2]) > number(row[-1]) for row in rows)


def test_tucker_against_cp(monkeypatch, capsys):
    (row,) = run("tucker_against_cp", monkeypatch, capsys)
    assert row[2:4] == ["178", "230"] and 0.85 < number(row[5]) < 1.15


def test_stroke(shared, monkeypatch, capsys):
    monkeypatch.setenv("TENSORGLM_SHARED", str(shared))
    (row,) = run("stroke", monkeypatch, capsys)
    assert len(row) == 8 and all(0 < number(cell) < 0.75 for cell in row[2:])


def test_replication(monkeypatch, capsys):
    success, failure = (
        [number(cell) for cell in row[2:]] for row in run("replication", monkeypatch, capsys)
    )
    assert max(success[:2]) < 1e-6 and success[2] > 0.01 and failure[2] < 1e-6
