"""Labels belong to the array, from its file to the maps, the plots and the saved model."""

import gzip

import nibabel as nib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import tensorglm as tg
from tensorglm._arrays.prepare import conform, prepare
from tensorglm._arrays.recognition import as_source
from tensorglm._cli import main

rng = np.random.default_rng(0)
N, NODES = 60, ["L insula", "R $x$", "ROI #3", "d,e", "Né"]
X = rng.normal(size=(N, 5, 5)).round(4)
Y = X[:, 0, 3] + X[:, 0, 4] + 0.2 * rng.normal(size=N)
ORDERS = [np.arange(5), *(rng.permutation(5) for _ in range(N - 1))]
IDS = [f"sub-{i:02}" for i in range(N)]
CUBE = xr.DataArray(
    X, {"subject": IDS, "channel": NODES, "time": np.arange(5) / 10}, ("subject", "channel", "time")
)


def fit(img, data=None):
    return tg.glm("y ~ tucker(img, 1)", {"y": Y} if data is None else data).fit()


REFERENCE = fit(X)
COEF = REFERENCE.tensors["img"].coef


def frames(nodes=NODES, x=X):
    return [pd.DataFrame(one, nodes, nodes).iloc[o, o] for one, o in zip(x, ORDERS, strict=True)]


def read(x, **options):
    prepared = prepare(as_source(x, "img"), **options)
    return prepared.cohort.map(np.array), [
        axis and axis.labels for axis in prepared.geometry.labels
    ]


def written(folder, write, entries, suffix=".csv"):
    paths = [folder / f"{name}{suffix}" for name in IDS[: len(entries)]]
    for entry, path in zip(entries, paths, strict=True):
        write(entry, path)
    return paths


@pytest.mark.parametrize("nodes", [NODES, [3, 9, 11, 40, 41], range(5), np.arange(5) / 4])
def test_frames_in_any_order(nodes):
    assert_array_equal(read(frames(list(nodes)))[0], X)


def test_row_numbers_left_by_slicing_are_positions():
    long = pd.DataFrame(X.reshape(-1, 5), columns=NODES)
    values, labels = read([long[start : start + 5] for start in range(0, 5 * N, 5)])
    assert_array_equal(values, X)
    assert labels == [None, tuple(NODES)]


def test_xarrays_in_a_column_may_differ_in_the_order_of_their_dimensions():
    entries = [one.T[::-1] if i % 3 == 1 else one for i, one in enumerate(CUBE[:, :4])]
    assert_array_equal(read(entries)[0], X[:, :4])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda f: f.rename(index={"Né": "Ne"}), "mode 0 .it lacks 'Né' and has 'Ne'"),
        (lambda f: f.drop(columns="Né"), "mode 1 .it lacks 'Né'"),
        (lambda f: f.to_numpy(), "has no labels"),
    ],
)
def test_labels_that_cannot_be_matched(change, words):
    entries = frames()
    entries[7] = change(entries[7])
    with pytest.raises(tg.InputError, match=f"row 7 .*{words}"):
        read(entries)


def test_a_mask_is_matched_by_label():
    mask = pd.DataFrame(X[0] > 0, NODES, NODES).iloc[::-1]
    assert_array_equal(read(frames(), mask=mask)[0], X * (X[0] > 0))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_the_columns_of_a_frame_of_vectors(frame):
    columns = dict(zip(NODES, X[:, 0].T, strict=True))
    geometry = prepare(as_source(frame(columns), "img")).geometry
    new = as_source(frame(dict(reversed(columns.items()))), "img")
    assert_array_equal(conform(new, geometry).map(np.array), X[:, 0])


def test_prediction_follows_the_labels_after_saving(tmp_path):
    fit(CUBE).save(tmp_path / "model.tgm")
    result = tg.load(tmp_path / "model.tgm")
    turned = CUBE[:, ::-1].transpose("subject", "time", "channel")
    single = CUBE.assign_coords(time=CUBE.time.astype("f4"))
    for new in (turned, turned.chunk(7), list(turned), single, X):
        assert_allclose(result.predict({"img": new}), REFERENCE.fittedvalues)
    with pytest.raises(tg.InputError, match="other labels along mode 1"):
        result.predict({"img": CUBE.assign_coords(time=np.arange(5))})
    term = result.tensors["img"]
    assert_allclose(term.to_pandas().loc["L insula", 0.3], COEF[0, 3])
    axes = term.plot().axes[0]
    assert [tick.get_text() for tick in axes.get_yticklabels()] == NODES
    assert (axes.get_ylabel(), axes.get_xlabel()) == ("channel", "time")
    pyplot.close("all")


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"y": Y}, IDS),
        pd.DataFrame({"y": Y, "subject": IDS}),
        pd.DataFrame({"y": Y, "participant_id": IDS}),
        {"y": Y, "id": IDS},
        {"y": xr.DataArray(Y, {"subject": IDS})},
    ],
)
def test_subjects_are_matched_with_the_tables_rows(table):
    shuffled = CUBE[rng.permutation(N)]
    assert_allclose(fit(shuffled, table).tensors["img"].coef, COEF)
    with pytest.raises(tg.InputError, match="lacks the subjects 'sub-59'"):
        fit(CUBE.assign_coords(subject=[*IDS[:-1], "other"]), table)


def test_subjects_that_the_table_does_not_name_are_positions():
    numbers = rng.permutation(N)
    for subjects, table in [
        (IDS[::-1], pd.DataFrame({"y": Y})),
        (np.arange(N) + 1, pd.DataFrame({"y": Y})),
        (numbers, pd.DataFrame({"y": Y, "id": numbers})),
    ]:
        assert_allclose(fit(CUBE.assign_coords(subject=subjects), table).tensors["img"].coef, COEF)


def as_r_writes(frame, path):
    frame.to_csv(path, sep=" ", index_label=False, quoting=2)


TEXTS = {
    "both": lambda f, p: f.to_csv(p),
    "corner": lambda f, p: f.to_csv(p, sep="\t", index_label="Node"),
    "header": lambda f, p: f.to_csv(p, index=False),
    "names": lambda f, p: f.to_csv(p, header=False),
    "european": lambda f, p: f.to_csv(p, sep=";", decimal=",", encoding="cp1252"),
    "r": as_r_writes,
}


@pytest.mark.parametrize("style", TEXTS)
@pytest.mark.parametrize("nodes", [NODES, [1001, 1002, 2001, 2002, 17], [1, 2, 3, 4, 5]])
@pytest.mark.parametrize("x", [X, (X * 40 + 200).astype(int)])
def test_text_matrices_with_labels(tmp_path, style, nodes, x):
    values, labels = read(written(tmp_path, TEXTS[style], frames(nodes, x)))
    assert_array_equal(values, x)
    assert labels == [tuple(nodes)] * 2


@pytest.mark.parametrize("x", [X[:, :, :3], (X * 400).astype(int) % 999, X[:, 0], X[:, :1, :]])
@pytest.mark.parametrize("form", ["%g", "%10.4f"])
def test_text_with_no_labels_keeps_its_first_row(tmp_path, x, form):
    paths = written(tmp_path, lambda one, p: np.savetxt(p, one, form, "\t"), x, ".txt.gz")
    assert_array_equal(read(paths)[0], x.squeeze())


def test_numbered_headers_and_missing_cells(tmp_path):
    x = X[:, :, :3].copy()
    x[:, 0, 0] = np.nan
    for options in ({"index": False}, {}, {"index": False, "header": False}, {"na_rep": "n/a"}):
        paths = written(tmp_path, lambda one, p, o=options: pd.DataFrame(one).to_csv(p, **o), x)
        prepared = prepare(as_source(paths, "img"), mask=np.isfinite(x[0]))
        assert_array_equal(prepared.cohort.map(np.array), np.nan_to_num(x))
        lone = conform(as_source(paths[3:4], "img"), prepared.geometry)
        assert_array_equal(lone.map(np.array), np.nan_to_num(x[3:4]))


@pytest.mark.parametrize("scale", [(-100, 0, 100), (0.5, 1.0, 2.0), (30.0, 20.0, 10.0)])
@pytest.mark.parametrize("rows", [None, (1.5, 3, 6, 12, 24)])
def test_times_and_frequencies_along_the_edges_are_labels(tmp_path, scale, rows):
    def write(x, path):
        pd.DataFrame(x, rows, scale).to_csv(path, index=rows is not None)

    values, labels = read(written(tmp_path, write, X[:4, :, :3], ".csv.zip"))
    assert_array_equal(values, X[:4, :, :3])
    assert labels == [rows, scale]
    rising = np.sort(X[:4], axis=2)  # but a row that differs between subjects is data
    assert_array_equal(read(written(tmp_path, lambda x, p: np.savetxt(p, x), rising))[0], rising)


def test_a_header_that_could_be_data_is_an_error(tmp_path):
    counts = (X[:, :, :3] * 40 + 200).astype(int)
    with pytest.raises(tg.InputError, match="could be labels or data"):
        read(written(tmp_path, lambda x, p: pd.DataFrame(x).to_csv(p, index=False), counts))
    (tmp_path / "stray.csv.gz").write_bytes(gzip.compress(b"1,2\n3,oops\n5,6\n"))
    with pytest.raises(tg.InputError, match="'oops' in row 2"):
        read([tmp_path / "stray.csv.gz"])


def write_cifti(frame, path):
    parcels = [
        (name, nib.cifti2.BrainModelAxis.from_surface([NODES.index(name)], 5, "CortexLeft"))
        for name in frame.index
    ]
    axis = nib.cifti2.ParcelsAxis.from_brain_models(parcels)
    nib.Cifti2Image(frame.to_numpy(), (axis, axis)).to_filename(path)


@pytest.mark.parametrize(
    ("suffix", "write"), [(".tsv", TEXTS["corner"]), (".pconn.nii", write_cifti)]
)
def test_from_paths_to_a_labelled_map_on_the_command_line(tmp_path, suffix, write):
    written(tmp_path, write, frames(), suffix)
    pd.DataFrame({"id": IDS, "y": Y}).to_csv(tmp_path / "table.csv", index=False)
    image = f"img={tmp_path}/{{id}}{suffix}"
    arguments = [str(tmp_path / "table.csv"), "y ~ tucker(img, 1)", "--image", image]
    assert not main(["fit", *arguments, "--out", str(tmp_path / "out")])
    table = pd.read_csv(tmp_path / "out/img_coef.csv", index_col=0)
    assert_allclose(table.loc[NODES, NODES], COEF, atol=1e-6)
    if suffix != ".tsv":
        map_ = nib.load(tmp_path / "out/img_coef.pconn.nii")
        assert list(map_.header.get_axis(0).name) == NODES
        assert_allclose(map_.get_fdata(), COEF, atol=1e-6)
        assert tg.load(tmp_path / "out/model.tgm").tensors["img"].to_cifti("z").shape == (5, 5)
