"""Input past each limit is refused, in a process that could not have allocated it."""

import json
import os
import re
import subprocess
import sys
import zipfile

import nibabel as nib
import numpy as np
import pytest
from saved_models import SAVED, members_of

import tensorglm as tg
from tensorglm._limits import MAX_MANIFEST_BYTES, MAX_MODEL_BYTES

SCRIPT = """
import json, os, resource, sys, warnings
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
import numpy as np, tensorglm as tg
warnings.simplefilter("ignore")

def fit(shape, options="ranks=1", n=50, img=None):
    img = np.broadcast_to(np.float32(1), (n, *shape)) if img is None else img
    return table(f"y ~ tucker(img, {options})", n, img=img)

def table(formula, n=50, trusted=True, **columns):
    data = {"y": np.sin(np.arange(n)), "x": np.arange(n), **columns}
    return tg.glm(formula, data, trusted=trusted).fit()

outcomes = {}
for case in json.load(sys.stdin):
    try:
        eval(case)
        outcomes[case] = "accepted"
    except Exception as error:
        ours = isinstance(error, tg.InputError)
        outcomes[case] = f"{'refused' if ours else type(error).__name__}: {error}"
print(json.dumps(outcomes))
"""

MEMORY = "would need .* GB of memory, and .* GB is available"
CASES = {
    "fit((2,) * 9)": "9 modes, and the limit is 8",
    "fit((1024, 1024, 257))": "the limit is 268,435,456",
    "fit(None, img=['huge.nii'] * 50)": "the limit is 268,435,456",
    "fit((150, 150), \"ranks='full', penalty=lasso(1)\")": "22,501 parameters.* is 20,000",
    "fit((200, 200, 200), 'ranks=40')": "parameters, and the limit is 20,000",
    "table('y ~ C(x)', 30_000)": "limit is 20,000",
    "table('y ~ C(a):C(b)', 400, a=np.arange(400), b=np.arange(400))": "limit is 20,000",
    "table('y ~ C(g)', 100_000, g=np.arange(100_000) % 3000)": MEMORY,
    "fit((100, 100, 100), 'ranks=20', 30_000)": MEMORY,
    "fit((60_000, 2), 'ranks=1, basis=pca(2)')": MEMORY,
    "fit((600, 600, 600), 'ranks=1, basis=dct(2)')": MEMORY,
    "fit((600, 600, 600), 'ranks=1', 2000)": MEMORY,
    "fit((19_000, 2), 'ranks=1, penalty=smooth(1)')": MEMORY,
    "fit((19_000,), 'ranks=1, penalty=smooth(1)')": MEMORY,
    "fit(None, n=2000, img=['large.nii'] * 2000)": MEMORY,
    "tg.downsize(np.broadcast_to(1.0, (10**5, 40, 40, 40)), tg.dct(30))": MEMORY,
    "tg.read_table('huge.csv')": MEMORY,
    "table('y ~ x' + ' + x' * 30_000)": "100,000",
    "table('y ~ ' + '*'.join('abcdefghijklmnopqrstuvw'))": "20,000",
    "table('y ~ poly(x, 10**6)', trusted=False)": "up to 100",
    "table('y ~ I(x ** 10**9)', trusted=False)": "power above 100",
    "tg.load('long.tgm')": "Its file has 1,073,741,825 bytes, and the limit is 1,073,741,824",
    "tg.load('bomb.tgm')": "Unpacked, it has .* the limit is 1,073,741,824",
    "tg.load('wordy.tgm')": "Its manifest has .* the limit is 33,554,432",
    "tg.load('crowded.tgm')": "60,001 arrays, and the limit is 60,000",
}


def sparse_file(path, start, size):
    with path.open("wb") as file:
        file.write(start)
        file.truncate(size)


def write_inputs(folder):
    for name, shape in {"huge.nii": (1024, 1024, 257), "large.nii": (600, 600, 600)}.items():
        header = nib.Nifti1Header()
        header.set_data_shape(shape)
        header["vox_offset"] = 352
        sparse_file(folder / name, header.binaryblock, 352 + 4 * int(np.prod(shape)))
    sparse_file(folder / "huge.csv", b"a,b\n1,2\n", 2**30)
    sparse_file(folder / "long.tgm", b"PK", MAX_MODEL_BYTES + 1)
    manifest = members_of(SAVED / "format1.tgm")["manifest.json"]
    with zipfile.ZipFile(folder / "bomb.tgm", "w") as archive:
        archive.writestr("manifest.json", manifest)
        archive.writestr("arrays/0.npy", b"")
        archive.getinfo("arrays/0.npy").file_size = 2**40
    with zipfile.ZipFile(folder / "wordy.tgm", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", manifest + b" " * MAX_MANIFEST_BYTES)
    with zipfile.ZipFile(folder / "crowded.tgm", "w") as archive:
        archive.writestr("manifest.json", manifest)
        for number in range(60_001):
            archive.writestr(zipfile.ZipInfo(str(number)), b"")


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("only Linux enforces a cap on address space")
    folder = tmp_path_factory.mktemp("limits")
    write_inputs(folder)
    # Each BLAS thread reserves address space, which on a large machine would use up the cap.
    # So does Arrow's own allocator, a gigabyte at once, when pandas first gives it text.
    thrifty = {
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
        "ARROW_DEFAULT_MEMORY_POOL": "system",
    }
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        input=json.dumps(list(CASES)),
        env=os.environ | thrifty,
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.mark.parametrize("case", CASES)
def test_past_a_limit_under_a_2_gb_cap(case, outcomes):
    assert re.match(f"(?s)refused: .*{CASES[case]}", outcomes[case]), outcomes[case]


@pytest.mark.parametrize(
    "call", ["open('ran', 'w')", "I(__import__('os').mkdir('ran'))", "x.mean()"]
)
def test_a_formula_that_is_not_trusted_runs_only_known_transforms(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = {"y": [1.0, 3, 2, 5], "x": [1.0, 2, 3, 4]}
    with pytest.raises(tg.FormulaError, match="is not allowed"):
        tg.glm(f"y ~ np.log(x) + {call}", data, trusted=False)
    assert not os.listdir()


def test_an_array_file_is_never_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.save(tmp_path / "scan.npy", np.array([Marker(), Marker()]))
    with pytest.raises(tg.InputError, match="scan.npy"):
        tg.glm("y ~ tucker(img, 1)", {"y": range(9), "img": [tmp_path / "scan.npy"] * 9}).fit()
    assert not (tmp_path / "ran").exists()
