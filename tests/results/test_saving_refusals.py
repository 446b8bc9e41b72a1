"""Files that `load` must refuse, clearly and with nothing run."""

import contextlib
import copy
import io
import json
import pickle
import zipfile

import numpy as np
import pytest
from saved_models import SAVED, members_of, rewritten

import tensorglm as tg
from tensorglm._saving import archive, loading, versions

GOOD = SAVED / "format1.tgm"
MANIFEST = json.loads(members_of(GOOD)["manifest.json"])
ROOT = f"arrays/{MANIFEST['estimate']['root']['$array']}.npy"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.tgm"


def refused(path, words):
    with pytest.raises(tg.ModelFileError, match=f"Cannot load .*{words}"):
        tg.load(path)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


class Marker:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_a_truncated_file(path):
    whole = GOOD.read_bytes()
    for length in (0, 1, 30, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        refused(path, "truncated or damaged")


def test_a_changed_byte_never_changes_the_answer(path):
    whole, expected = GOOD.read_bytes(), tg.load(GOOD).bse
    for position in np.random.default_rng(0).integers(len(whole), size=60):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        with contextlib.suppress(tg.ModelFileError):
            assert tg.load(path).bse.equals(expected)


def test_what_is_not_a_model(path, tmp_path):
    refused(path, "does not exist")
    refused(tmp_path, "is not a file")
    with path.open("wb") as file:
        np.savez(file, a=[1])
    refused(path, "not a tensorglm model")


def test_a_newer_format(path):
    refused(rewritten(GOOD, path, lambda m: m.update(version=99)), "newer format 99.*Upgrade")


def test_an_older_format_is_migrated(monkeypatch):
    def step(manifest):
        return manifest | {"statistics": manifest["statistics"] | {"nobs": 7}}

    monkeypatch.setitem(versions.MIGRATIONS, versions.VERSION, step)
    monkeypatch.setattr(versions, "VERSION", versions.VERSION + 1)
    assert tg.load(GOOD).nobs == 7


def test_nothing_is_unpickled(path, tmp_path):
    marker = Marker(tmp_path / "ran")
    path.write_bytes(pickle.dumps(marker))
    refused(path, "never a pickle")
    refused(rewritten(GOOD, path, members={ROOT: npy(np.array([marker]))}), "not plain numbers")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("place", ["formula", "factor"])
def test_an_unknown_function_is_not_run(place, path, tmp_path):
    call = f"open({str(tmp_path / 'ran')!r}, 'w')"

    def edit(manifest):
        if place == "formula":
            manifest["recipe"]["formula"] = manifest["description"]["formula"] = f"y ~ {call}"
        else:
            manifest["recipe"]["codings"][0]["transform"]["factor"]["text"] = call

    refused(rewritten(GOOD, path, edit), "Nothing in it was run.*open, which is not a known")
    assert not (tmp_path / "ran").exists()


def test_an_array_that_declares_more_than_it_holds(path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, fields)
    refused(rewritten(GOOD, path, members={ROOT: header.getvalue()}), "declares shape.*0 bytes")


def test_a_small_file_that_unpacks_past_the_limit(path, monkeypatch):
    monkeypatch.setattr(archive, "MAX_MODEL_BYTES", 10**6)
    rewritten(GOOD, path, members={ROOT: npy(np.zeros(10**6))})
    assert path.stat().st_size < 10**5
    refused(path, "Unpacked, it has 8,0.* the limit is 1,000,000")
    refused(rewritten(GOOD, path, compression=zipfile.ZIP_BZIP2), "other than deflate")


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda m: m["terms"].pop(), "terms must be the formula's 2"),
        (lambda m: m["description"]["exog_names"].pop(), "exog_names must name"),
        (lambda m: m["description"].update(formula="y ~ 1"), "not the recipe's formula"),
        (lambda m: m["terms"][0]["structure"].update(ranks=[9, 9, 9]), "ranks do not suit"),
        (lambda m: m["terms"][0]["structure"].update(ranks=[4, 4, 3]), "anchors are not rows"),
        (lambda m: m["terms"][0]["geometry"].update(shape=[6, 5, 5]), "image grid is not valid"),
        (lambda m: m["terms"][1]["penalty"].update(name="eval"), "name is 'eval', which is not"),
        (lambda m: m["family"]["link"].update(name="CDFLink"), "family or link is not known"),
        (lambda m: m["estimate"].update(null=m["estimate"]["root"]), "used twice"),
        (lambda m: m["statistics"].pop("aic"), "statistics.aic is missing"),
    ],
)
def test_parts_that_disagree(edit, words, path):
    refused(rewritten(GOOD, path, edit), words)


def test_an_array_of_the_wrong_shape(path):
    refused(rewritten(GOOD, path, members={ROOT: npy(np.eye(3))}), r"root has shape \(3, 3\)")


def places(node, route=()):
    children = node.items() if isinstance(node, dict) else enumerate(node[:2])
    for key, child in children:
        yield (*route, key)
        if isinstance(child, dict | list):
            yield from places(child, (*route, key))


def test_a_wrong_value_anywhere_is_reported_as_a_fault_of_the_file(monkeypatch):
    whole = archive.read_archive(GOOD)
    assert loading.record_from(versions.migrated(copy.deepcopy(whole)))
    for route in places(whole):
        manifest = node = copy.deepcopy(whole)
        for key in route[:-1]:
            node = node[key]
        node[route[-1]] = [[]] if route[0] != "version" else 1
        monkeypatch.setattr(loading, "read_archive", lambda _, m=manifest: m)
        with contextlib.suppress(tg.ModelFileError):
            tg.load(GOOD)
