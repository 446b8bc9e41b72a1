import ast
import subprocess
import sys
from pathlib import Path

import tensorglm as tg

PACKAGE = Path(tg.__file__).parent
# Each layer may import itself and those before it.
LAYERS = """_version _types errors _limits _runtime _files _multilinear _likelihoods _arrays _tables
_penalties _structures _fitting _inference _design _results _assembly _model _simulation datasets
__init__ _estimators sklearn _cli __main__""".split()  # noqa: SIM905


def level(name):
    return LAYERS.index("_results" if name in ("_reporting", "_saving") else name)


def test_imports_point_one_way():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = level(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            module = node.module if isinstance(node, ast.ImportFrom) else ""
            if (
                "plots" not in module
                and module.startswith("tensorglm.")
                and level(module.split(".")[1]) > own
            ):
                upward.append((path.name, module))
    assert not upward


def test_only_the_documented_names_are_public():
    public = {name for name in vars(tg) if not name.startswith("_")} - {"errors", "sklearn"}
    assert public == set(tg.__all__) - {"__version__"}
    reference = (PACKAGE.parent / "docs" / "reference.md").read_text("utf-8")
    assert not [
        name for name in public - set(tg.errors.__all__) if f"tensorglm.{name}" not in reference
    ]


def test_extras_are_imported_only_when_used():
    code = "import sys, tensorglm; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"sklearn", "dask", "zarr", "h5py", "matplotlib"} & set(loaded.stdout.split())
