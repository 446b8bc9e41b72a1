"""The format's name and version, and the steps that bring an older manifest up to date."""

from collections.abc import Callable
from typing import Any

from tensorglm._saving import geometry, recipe
from tensorglm._version import __version__
from tensorglm.errors import ModelFileError

FORMAT = "tensorglm model"
VERSION = 2


def _from_format_1(manifest: dict[str, Any]) -> dict[str, Any]:
    """Format 2 adds fields, and each gets the value that says what format 1 took for granted."""
    manifest["recipe"] = recipe.from_format_1(manifest.get("recipe"))
    terms = manifest.get("terms")
    for term in terms if isinstance(terms, list) else ():
        if isinstance(term, dict):
            term["geometry"] = geometry.from_format_1(term.get("geometry"))
            term["errors"] = term["span"] = None
            if isinstance(term.get("test"), dict):
                term["test"] |= dict.fromkeys(("effect", "sd", "pivots", "predictable"))
    if isinstance(manifest.get("estimate"), dict):
        manifest["estimate"]["dfs"] = None
    if isinstance(manifest.get("description"), dict):
        manifest["description"]["bias_reduction"] = False
    manifest |= {"random": [], "partial_tests": [], "ranks_suffice": None}
    return manifest


#: Entry v turns a manifest of version v into one of version v + 1. A change to any field, those
#: of the recipe, the geometry and the family included, needs a new version, an entry here and a
#: file in tests/results/saved. No entry and no such file is ever removed.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {1: _from_format_1}


def require_readable(manifest: Any) -> None:
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ModelFileError("It is not a tensorglm model. Give a file that save() wrote.")
    version = manifest.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"its format version is {version!r:.40}")
    if version > VERSION:
        raise ModelFileError(
            f"It is in the newer format {version}, and tensorglm {__version__} reads formats up "
            f"to {VERSION}. Upgrade tensorglm."
        )


def migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    for version in range(manifest["version"], VERSION):
        manifest = MIGRATIONS[version](manifest)
    return manifest
