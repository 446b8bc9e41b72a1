import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import tensorglm as tg

PACKAGE = Path(tg.__file__).parent
# Each layer may import itself and those before it.
LAYERS = """_version _types errors _remarks _limits _runtime _files _multilinear _likelihoods
_arrays _tables _penalties _structures _fitting _inference _design _analysis _saving _reporting
_results _assembly _cross_validation _model _simulation datasets _estimators sklearn _public
__init__ _cli __main__""".split()  # noqa: SIM905
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_text("utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """The package's modules that this one imports anywhere, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                found.add(name if name.removeprefix("tensorglm.") in SOURCES else node.module)
    ours = (name for name in found if name.partition(".")[0] == "tensorglm")
    return {name.partition(".")[2] or "__init__" for name in ours}


def test_imports_point_one_way():
    def level(module):
        return LAYERS.index(module.partition(".")[0])

    assert not [(m, other) for m in SOURCES for other in imports(m) if level(other) > level(m)]


def test_there_is_no_import_circle():
    order = list(graphlib.TopologicalSorter({m: imports(m) for m in SOURCES}).static_order())
    assert len(order) == len(SOURCES) > 100


def test_results_and_reports_cannot_run_a_fit():
    views = [m for m in SOURCES if m.startswith(("_results", "_reporting", "_saving"))]
    reached = {other for m in views for other in imports(m) if other.startswith("_fitting")}
    assert reached == {"_fitting.choices"}


def test_only_the_documented_names_are_public():
    public = {name for name in dir(tg) if not name.startswith("_")} - {"errors", "sklearn"}
    assert public == set(tg.__all__) - {"__version__"}
    reference = (PACKAGE.parent / "docs" / "reference.md").read_text("utf-8")
    assert not [
        name for name in public - set(tg.errors.__all__) if f"tensorglm.{name}" not in reference
    ]


def test_extras_are_imported_only_when_used():
    code = "import sys; from tensorglm import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"sklearn", "dask", "zarr", "h5py", "matplotlib"} & set(loaded.stdout.split())
