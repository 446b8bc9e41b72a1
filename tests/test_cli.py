"""The command line, run in this process unless the process itself is under test."""

import io
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import tensorglm as tg
from tensorglm._arrays.cohorts import cohort
from tensorglm._cli import main, signals
from tensorglm._cli.output import file_stems
from tensorglm._likelihoods import FAMILY_NAMES as FAMILIES
from tensorglm._runtime import current

FORMULA = "y ~ age + tucker(img, ranks=1)"
IMAGE = ("--image", "img=scans/{id}.nii")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    data = tg.datasets.simulate(n=120, shape=(4, 3, 3), ranks=1).data
    data["id"] = [f"{i:03}" for i in range(120)]
    for name, array in zip(data["id"], data["img"], strict=True):
        nib.save(nib.Nifti1Image(array, np.diag([-2.0, 2, 2, 1])), folder / f"{name}.nii")
    return folder, data


@pytest.fixture
def table(files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scans").symlink_to(files[0])
    table = pd.DataFrame({name: files[1][name] for name in ("id", "y", "age", "sex")})
    table.to_csv("people.csv", index=False)
    return table


@pytest.fixture
def run(capsys):
    def run(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run


@pytest.fixture
def fit(run, table):
    def fit(*options, formula=FORMULA):
        return run("fit", "people.csv", formula, *IMAGE, "--out", "out", *options)

    return fit


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr(tg.TensorGLMResults, "report", lambda *_, **__: None)


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_fit_predict_and_replicate_agree_with_python(fit, run, files, table):
    expected = tg.glm(FORMULA, files[1]).fit()
    status, out, _ = fit("--background", "scans/000.nii", "--threshold", 0.05)
    assert status == 0 and out.startswith(f"{expected.summary().as_text()}\n\nWhat goes with")
    assert len(contents()) == 12
    image = nib.load("out/img_z.nii.gz")
    np.testing.assert_allclose(image.get_fdata(), expected.tensors["img"].tvalues, rtol=1e-5)
    np.testing.assert_allclose(pd.read_csv("out/coefficients.csv")["se"], expected.bse[:2])

    table.assign(age=table.age.mask(table.index == 1)).drop(columns="y").to_csv("new.csv")
    status, out, err = run("predict", "out/model.tgm", "new.csv", *IMAGE)
    predicted = pd.read_csv(io.StringIO(out), dtype={"id": str})
    assert list(predicted["id"]) == list(table["id"]) and "missing age (1)" in err
    np.testing.assert_allclose(predicted["mean"], expected.predict().mask(table.index == 1))

    assert run("replicate", "out/model.tgm", "people.csv", *IMAGE, "-o", "tests.csv")[0] == 0
    tests = expected.replication_test(files[1])
    np.testing.assert_allclose(pd.read_csv("tests.csv")["statistic"], tests["statistic"])


@pytest.mark.usefixtures("no_report")
def test_model_options_reach_the_fit(fit, table):
    table = table.assign(g=1 + (table.y > 0), w=1 + table.index % 3, site=table.index % 30)
    table.to_csv("people.csv", index=False)
    options = "--family binomial --link probit --event 1 --freq-weights w --cluster site"
    assert fit(*options.split(), "--offset", "age", formula="g ~ sex")[0] == 0
    family = sm.families.Binomial(sm.families.links.Probit())
    model = tg.glm("g ~ sex", table, family, event=1, freq_weights="w", offset="age")
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": "site"})
    written = pd.read_csv("out/coefficients.csv")
    np.testing.assert_allclose(written[["coef", "se"]].T, [expected.params, expected.bse])


@pytest.mark.usefixtures("no_report")
def test_jobs_limits_the_reading_that_a_formula_starts(fit, no_report, monkeypatch):
    threads, run_blocks = set(), cohort.thread_map

    def watched(*arguments):
        threads.add(current().threads)
        return run_blocks(*arguments)

    monkeypatch.setattr(cohort, "thread_map", watched)
    monkeypatch.setattr("tensorglm._runtime.available_cores", lambda: 4)
    assert fit("--jobs", 1, formula="y ~ I(volume(img) ** 2) + tucker(img, ranks=1)")[0] == 0
    assert threads == {1}


def test_every_fault_is_named_in_one_run(fit, table):
    table = table.astype(object)
    table.loc[0, "age"], table.loc[1, "y"], table.loc[2, "id"] = "89+", "not done", "999"
    table.loc[3, "age"] = -999
    table.to_csv("people.csv", index=False)
    status, _, err = fit()
    assert status == 1 and not Path("out").exists()
    for words in ("--missing 89+", "--missing 'not done'", "999.nii", "--drop-missing-files"):
        assert words in err
    options = "--missing 89+ --missing -999 --drop-missing-files --missing-in y"
    status, _, err = fit(*options.split(), "not done")
    assert status == 0 and "missing y (1), missing age (2), missing img (1)" in err


def test_text_in_a_dropped_row_is_named(fit, table):
    table = table.astype(object)
    table.loc[0, ["id", "age"]] = None, "years"
    table.to_csv("people.csv", index=False)
    assert "--missing years" in fit()[2]


@pytest.mark.usefixtures("no_report")
def test_names_stay_text(fit, run, table):
    table.rename(columns={"age": "=1+1"}).assign(note="@cmd").to_csv("people.csv", index=False)
    assert fit(formula="y ~ `=1+1` + sex:tucker(img, ranks=1, name='../<script>')")[0] == 0
    assert {"sex_F_script_coef.nii.gz", "sex_M_script_p.nii.gz"} < set(contents())
    assert "\n'=1+1," in Path("out/coefficients.csv").read_text()
    out = run("predict", "out/model.tgm", "people.csv", *IMAGE, "--keep=note", "--keep==1+1")[1]
    assert out.startswith("id,note,'=1+1,mean") and ",'@cmd," in out
    assert list(file_stems(["a:b", "A/b", "..", "x" * 300]).values()) == [
        *("a_b", "A_b_2", "term", "x" * 48)
    ]


@pytest.mark.usefixtures("no_report", "heeded_signals")
@pytest.mark.parametrize(
    "stop, status", [("SIGINT", 130), ("SIGTERM", 130), ("SIGHUP", 130), (None, 1)]
)
def test_an_interrupted_run_leaves_the_earlier_output(fit, monkeypatch, stop, status):
    fit()
    Path("out/notes.txt").write_text("mine")
    earlier = contents()

    def interrupt(*_, **__):
        if stop is None:
            raise MemoryError
        signal.raise_signal(signal.Signals[stop])

    monkeypatch.setattr(tg.TensorGLMResults, "report", interrupt)
    assert fit(formula="y ~ sex + tucker(img, ranks=1)")[0] == status
    assert contents() == earlier


@pytest.mark.usefixtures("no_report", "heeded_signals")
def test_a_run_under_nohup_outlives_its_terminal(fit, monkeypatch):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    monkeypatch.setattr(
        tg.TensorGLMResults, "report", lambda *_, **__: signal.raise_signal(signal.SIGHUP)
    )
    assert fit()[0] == 0 and len(contents()) == 12


@pytest.mark.usefixtures("no_report", "heeded_signals")
def test_an_interrupt_cannot_split_the_set(fit, monkeypatch):
    replace = os.replace

    def interrupted(source, target):
        replace(source, target)
        if not Path(target).name.startswith("."):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(os, "replace", interrupted)
    assert fit()[0] == 0 and len(contents()) == 12


@pytest.mark.usefixtures("no_report")
def test_earlier_maps_are_kept_and_named(fit):
    fit()
    err = fit(formula="y ~ age + tucker(img, ranks=1, penalty=lasso(0.05))")[2]
    assert "not from this fit: 'img_p.nii.gz', 'img_se.nii.gz', 'img_z.nii.gz'" in err
    assert len(contents()) == 12


@pytest.mark.parametrize(
    "formula, options, words",
    [
        ("y ~ open('made', 'w')", "", "open"),
        ("y ~ agee", "", "agee"),
        (FORMULA, "--out people.csv", "a file has that name"),
        (FORMULA, "--link logit", "--link logit does not suit gaussian"),
        (FORMULA, "--sheet one", "--sheet 'one' was given"),
        (FORMULA, "--encoding nonesuch", "--encoding 'nonesuch' is not known"),
        (FORMULA, "--header 500", "--header 500 is not a line"),
        (FORMULA, "--image age=scans/{id}.nii", "a column of people.csv has that name"),
        (FORMULA, "--image t1=no/{id}.nii --drop-missing-files", "Check the pattern"),
        (FORMULA, "--family poisson", "in row 000"),
    ],
)
def test_mistakes_are_explained(fit, formula, options, words):
    status, _, err = fit(*options.split(), formula=formula)
    assert status == 1 and words in err.partition("error: ")[2]
    assert sorted(os.listdir()) == ["people.csv", "scans"]


@pytest.mark.usefixtures("no_report")
def test_inputs_are_never_replaced(fit, run):
    fit()
    status, _, err = run("predict", "out/model.tgm", "people.csv", *IMAGE, "-o", "people.csv")
    assert status == 1 and "would replace an input" in err


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_an_oversized_image_is_refused_under_a_memory_cap(table):
    import resource

    np.lib.format.open_memmap("huge.npy", "w+", np.uint8, (700, 700, 700))
    table.assign(img="huge.npy").to_csv("people.csv", index=False)
    done = subprocess.run(
        [sys.executable, "-m", "tensorglm", "fit", "people.csv", FORMULA, "-o", "out"],
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)),
    )
    assert done.returncode == 1 and "the limit is" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    "arguments", ["--version", "--help", "fit -h", "predict -h", "replicate -h"]
)
def test_help(arguments, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(arguments.split())
    assert (tg.__version__ if arguments == "--version" else "examples:") in capsys.readouterr().out


def test_the_stroke_cohort_as_it_is_published(run, shared, tmp_path):
    soop = shared / "data" / "soop"
    formula = 'nihss ~ age + tucker(img, ranks=1, basis=wavelet("haar", (10,12,10)))'
    pattern = f"img={soop}/NIfTI/bwsr{{participant_id}}_lesion.nii.gz"
    command = ("fit", soop / "participants.tsv", formula, "--image", pattern, "--out", tmp_path)
    status, _, err = run(*command)
    assert status == 1 and not contents(tmp_path)
    for words in ("'age'", "--missing 89+", "240 of the 1,505 files", "--drop-missing-files"):
        assert words in err

    status, _, err = run(*command, "--missing", "89+", "--drop-missing-files")
    assert status == 0 and "missing nihss (399), missing age (44), missing img (156)" in err
    assert tg.load(tmp_path / "model.tgm").nobs == 906 and len(contents(tmp_path)) == 12
    source = nib.load(soop / "NIfTI" / "bwsrsub-2_lesion.nii.gz")
    np.testing.assert_allclose(nib.load(tmp_path / "img_coef.nii.gz").affine, source.affine)


def test_recode(fit, table, no_report):
    table["age"] = table["age"].round(3)
    table.loc[0, "age"] = 90
    expected = tg.glm("y ~ age", table).fit().params
    table.astype({"age": object}).replace({"age": {90: "89+"}}).to_csv("people.csv", index=False)
    assert "--recode COLUMN OLD NEW" in fit(formula="y ~ age")[2]
    assert fit("--recode", "age", "89+", "90", formula="y ~ age")[0] == 0
    np.testing.assert_allclose(pd.read_csv("out/coefficients.csv")["coef"], expected)
    assert (
        "two new values"
        in fit(*["--recode", "age", "89+", "90", "--recode", "age", "89+", "91"])[2]
    )


def test_help_imports_no_library_and_offers_every_family():
    command = [sys.executable, "-X", "importtime", "-m", "tensorglm", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "tensorglm._cli.arguments" in done.stderr and "numpy" not in done.stderr
    assert set(FAMILIES) <= set(re.findall(r"\w+", done.stdout))


# The signal comes during an import, in a finaliser, or where a library rewords it.
_INTERRUPTS = {
    "import": "sys.addaudithook(lambda e, a: e == 'import' and a[0] == 'numpy' and stop())",
    "finaliser": "def fit(_): type('T', (), {'__del__': stop})(); time.sleep(30)",
    "reworded": "def fit(_):\n try: stop()\n except BaseException: raise ImportError from None",
}


@pytest.mark.parametrize("moment", _INTERRUPTS)
def test_ctrl_c_prints_no_traceback(moment):
    code = [
        "import signal, sys, time, types, tensorglm._cli as cli",
        "signal.signal(signal.SIGINT, signal.default_int_handler)",
        "stop = lambda *_: signal.raise_signal(signal.SIGINT)",
        _INTERRUPTS[moment],
        "if 'fit' in dir(): cli.commands = types.SimpleNamespace(fit=fit)",
        "sys.exit(cli.main())",
    ]
    command = [sys.executable, "-c", "\n".join(code), "fit", "t.csv", "y ~ 1", "--out", "out"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr.splitlines()) == (130, [signals.MESSAGE])
