"""Every example in the manual runs, and so does every vignette."""

import ast
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pytest

from tensorglm._cli import main

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [p for p in sorted(ROOT.glob("docs/*.md")) if "```python" in p.read_text("utf-8")]
TUTORIALS = {
    "stroke.md": "soop",
    "replication.md": "soop",
    "eeg.md": "eeg",
    "hcp.md": "hcp",
    "models.md": "soop",
}

pytestmark = pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def small(shared, tmp_path_factory):
    """The real data, with the stroke cohort cut down to 100 rows and every eighth voxel."""
    data, stroke = tmp_path_factory.mktemp("small") / "data", shared / "data" / "soop"
    (maps := data / "soop" / "NIfTI").mkdir(parents=True)
    for name in ("eeg", "hcp"):
        (data / name).symlink_to(shared.resolve() / "data" / name)
    lines = (stroke / "participants.tsv").read_text().splitlines()[:101]
    (maps.parent / "participants.tsv").write_text("\n".join(lines))
    shutil.copyfile(stroke / "NIfTI" / "ArterialAtlas136.txt", maps / "ArterialAtlas136.txt")
    names = ["ArterialAtlas136", *(f"bwsr{line.split()[0]}_lesion" for line in lines)]
    for path in (stroke / "NIfTI" / f"{name}.nii.gz" for name in names):
        if path.exists():
            image = nib.load(path)
            thinned = np.asanyarray(image.dataobj)[::8, ::8, ::8]
            nib.save(nib.Nifti1Image(thinned, image.affine * [8, 8, 8, 1]), maps / path.name)
    return data.parent


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, request):
    if page.name in TUTORIALS:
        for path in (request.getfixturevalue("small") / "data" / TUTORIALS[page.name]).iterdir():
            Path(path.name).symlink_to(path)
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.replace("\\\n", "").splitlines() if language == "bash" else ():
            if line.startswith("tensorglm "):
                assert not main(shlex.split(line)[1:])
    assert "tg" in names


def test_the_readme_shows_the_steps_of_the_tutorial():
    def steps(code):
        return list(map(ast.unparse, ast.parse(code).body))

    shown, tutorial = steps(blocks_of("README.md")[0]), steps("".join(blocks_of("docs/stroke.md")))
    assert len(shown) > 5 and shown == [step for step in tutorial if step in shown]


def test_the_readme_shows_what_its_tucker_model_prints(capsys):
    exec("import tensorglm as tg\n" + blocks_of("README.md")[1])
    shown = re.search(r"```text\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    assert shown[1] in capsys.readouterr().out


def blocks_of(page):
    blocks = BLOCK.findall((ROOT / page).read_text("utf-8"))
    return [code for language, code in blocks if language == "python"]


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


def test_stroke(small, monkeypatch, capsys):
    monkeypatch.setenv("TENSORGLM_SHARED", str(small))
    run("stroke", monkeypatch, capsys)
    assert Path("stroke_regions.png").exists() and Path("stroke_overlap.png").exists()


def test_paper_pipeline(shared, monkeypatch, capsys):
    monkeypatch.setenv("TENSORGLM_SHARED", str(shared))
    (row,) = run("paper_pipeline", monkeypatch, capsys)
    assert len(row) == 8 and all(0 < number(cell) < 0.75 for cell in row[2:])


def test_replication(monkeypatch, capsys):
    success, failure = (
        [number(cell) for cell in row[2:]] for row in run("replication", monkeypatch, capsys)
    )
    assert max(success[:2]) < 1e-6 and success[2] > 0.01 and failure[2] == 0.001
