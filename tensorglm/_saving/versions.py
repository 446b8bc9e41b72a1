"""The format's name and version, and the steps that bring an older manifest up to date."""

from collections.abc import Callable
from typing import Any

from tensorglm._remarks import Remark
from tensorglm._saving import geometry, recipe
from tensorglm._saving.fields import Fields
from tensorglm._version import __version__
from tensorglm.errors import ModelFileError

FORMAT = "tensorglm model"
VERSION = 3

_REFIT = (
    "This partial test was saved by tensorglm 0.2, whose partial tests rejected far too often "
    "outside least squares. Do not report it: refit the model where the data are."
)
# The two notes of format 2 that quote rows or files: the words that identify each, those that
# open its quotation and those that follow it. That format's wording can no longer change.
_QUOTING_NOTES = (
    ("rows have the same scan as another", ", such as", ". They are not independent"),
    ("are binary masks on different codings", " (", ". Each subject is weighted"),
)


def _from_format_1(manifest: dict[str, Any]) -> dict[str, Any]:
    """Format 2 adds fields, and each gets the value that says what format 1 took for granted."""
    manifest["recipe"] = recipe.from_format_1(manifest.get("recipe"))
    for term in (each.values for each in Fields(manifest).children("terms")):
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


def _from_format_2(manifest: dict[str, Any]) -> dict[str, Any]:
    """Format 3 quotes no row or file, and its partial tests are meant for every family."""
    top = Fields(manifest)
    description, family = top.child("description"), top.child("family")
    description.values["notes"] = list(map(_with_quotation_marked, description.items("notes", str)))
    description.values["exog_dfs"] = [1.0] * len(description.items("exog_names", str))
    description.values["reml"] = True
    manifest |= {"profile": None, "shareable": False, "joint_tests": []}
    if isinstance(response := top.get("recipe", dict).get("response"), dict):
        response["baseline"] = None
    for term in top.children("terms"):
        term.values["average"] = None
        if term.has("penalty") and term.child("penalty").get("name", str) == "smooth":
            term.child("penalty").get("options", dict)["adjacency"] = None
    for effect in top.children("random"):
        effect.values["covariances"] = []
    for test in [*_tests(top, "partial_tests"), *_tests(top, "terms")]:
        test.values["profile"] = None
    names = [
        family.child(key).get("name", str) for key in ("family", "link") if key in family.values
    ]
    if names != ["Gaussian", "Identity"]:
        of_terms = [test for test in _tests(top, "terms") if "partial" in test.get("method", str)]
        for test in [*_tests(top, "partial_tests"), *of_terms]:
            test.get("warnings", list).append(_REFIT)
    return manifest


def _tests(top: Fields, key: str) -> list[Fields]:
    """The tests that were run. The others are stored as the reason why they were not."""
    return [
        each.child("test") for each in top.children(key) if type(each.values.get("test")) is dict
    ]


def _with_quotation_marked(note: str) -> str:
    """The same text, from which a later save leaves the quotation out."""
    for words, opening, following in _QUOTING_NOTES:
        start, end = note.find(opening, note.find(words)), note.rfind(following)
        if words in note and 0 <= start < end:
            return Remark(note[:start], note[start:end], note[end:])
    return note


#: Entry v turns a manifest of version v into one of version v + 1. A change to any field, those
#: of the recipe, the geometry and the family included, needs a new version, an entry here and a
#: file in tests/results/saved. No entry and no such file is ever removed.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    1: _from_format_1,
    2: _from_format_2,
}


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
