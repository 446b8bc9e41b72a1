"""However an atlas and its table are ordered, turned or cut down, a region stays the same."""

import io
import json
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import tensorglm as tg
from tensorglm._arrays.io.atlases import read_atlas
from tensorglm._arrays.io.grid import Grid
from tensorglm._tables.lookup import names_of

NAMES = ["insula_lh", "insula_rh", "cuneus_lh", "cuneus_rh", "fornix", "3rd-ventricle"]
SHAPE = (6, 4, 3)
AFFINE = nib.affines.from_matvec(1.2 * np.eye(3), [10.1, -7.3, 0.7])
rng = np.random.default_rng(0)
PLACES = rng.permutation(np.arange(72) % 7).reshape(SHAPE)


def lines(form, above=""):
    return lambda t: io.StringIO(above + "".join(form.format(*row) for row in t.to_numpy()))


def saved(**options):
    return lambda t: io.StringIO(t.to_csv(**options))


def workbook(table):
    table.to_excel(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def fsl(kind, shift):
    def layout(table):
        entries = (f'<label index="{i - shift}">{n}</label>' for i, n in table.to_numpy() if i)
        return io.StringIO(f"<atlas><header><type>{kind}</type></header>{''.join(entries)}</atlas>")

    return layout


# Each takes a frame of `id` and `name`, whose index is what sorting and filtering left of it.
LAYOUTS = {
    "dict": lambda t: dict(t.to_numpy()),
    "pairs": lambda t: list(t.itertuples(index=False, name=None)),
    "columns": lambda t: t.to_dict("list"),
    "frame": lambda t: t,
    "labels in the index": lambda t: t.set_index("id"),
    "names in the index": lambda t: t.set_index("name"),
    "series": lambda t: t.set_index("id")["name"].rename_axis(None),
    "polars": lambda t: pl.DataFrame(t.to_dict("list")),
    "other columns": lambda t: t.assign(network_name="a large network", network_id=1, r=t.id[::-1]),
    "csv": saved(index=False),
    "saved row index": saved(),
    "tabs, names first": saved(sep="\t", columns=["name", "id"]),
    "no header": saved(sep=";", index=False, header=False),
    "as R writes": lambda t: saved(sep=" ", index_label=False)(t.set_axis(range(1, len(t) + 1))),
    "workbook": workbook,
    "json records": lambda t: io.StringIO(t.to_json(orient="records")),
    "json columns": lambda t: io.StringIO(t.to_json()),
    "json by label": lambda t: io.StringIO(json.dumps({i: {"name": n} for i, n in t.to_numpy()})),
    "spaces": lines("{} {}\n"),
    "freesurfer": lines("{}\t{}  3 2 1 0\n", "# No. Name R G B A\n"),
    "workbench": lines("{1}\n{0} 3 2 1 255\n"),
    "mrtrix": lines("{0}  R{0}  {1}  3 2 1 255\n"),
    "itk-snap": lines('{} 3 2 1 1 1 1 "{}"\n'),
    "aal": lines("R{0} {1} {0}\n"),
    "fsl label": fsl("Label", 0),
    "fsl probabilistic": fsl("Probabalistic", 1),
    "fsl statistic": fsl("Statistic", 1),
}


@st.composite
def studies(draw):
    """An atlas in any orientation, its labels' true names, and a table that has them all."""
    scattered = st.lists(st.integers(1, 12), min_size=6, max_size=6, unique=True)
    labels = draw(st.just([1, 2, 3, 4, 5, 6]) | scattered)
    kept = draw(st.sets(st.sampled_from(labels), min_size=1))
    values = np.array([0, *(label * (label in kept) for label in labels)], "int16")[PLACES]
    flips = draw(st.lists(st.sampled_from([1, -1]), min_size=3, max_size=3))
    turn = np.column_stack([draw(st.permutations(range(3))), flips])
    rows = [(0, "Background")] * draw(st.booleans()) + list(zip(labels, NAMES, strict=True))
    table = pd.DataFrame(rows, columns=["id", "name"])
    table = table.iloc[draw(st.permutations(range(len(rows))))]
    table = table[table.id.isin(kept | draw(st.sets(st.sampled_from([0, *labels]))))]
    table = table.reset_index(drop=True) if draw(st.booleans()) else table
    truth = {label: name for label, name in sorted(rows) if label in kept}
    return nib.Nifti1Image(values, AFFINE).as_reoriented(turn), values, truth, table, dict(rows)


@pytest.fixture(scope="module")
def term():
    x = np.random.default_rng(1).normal(size=(50, *SHAPE))
    data = {"y": x[:, 0, 0, 0], "img": [nib.Nifti1Image(each, AFFINE) for each in x]}
    return tg.glm('y ~ tucker(img, "full", penalty=ridge(1))', data).fit().tensors["img"]


@pytest.mark.filterwarnings("error::tensorglm.DataWarning")
@settings(max_examples=30)
@given(studies(), st.sampled_from(list(LAYOUTS)))
def test_each_region_keeps_its_name_and_its_voxels(term, study, chosen):
    image, values, truth, table, _ = study
    for name, layout in LAYOUTS.items():
        assert names_of(layout(table), list(truth)) == truth, name
    found = term.regions(image, LAYOUTS[chosen](table))
    assert dict(found.table[["label", "name"]].to_numpy()) == truth
    assert_array_equal(np.nan_to_num(found.to_array("label")), values)


@settings(max_examples=100)
@given(studies(), st.sampled_from([list, np.array, lambda n: io.StringIO("\n".join(n))]))
def test_a_plain_list_is_right_or_draws_a_message(study, form):
    *_, truth, _, whole = study
    with warnings.catch_warnings():
        warnings.simplefilter("error", tg.DataWarning)
        try:
            found = names_of(form([whole[label] for label in sorted(whole)]), list(truth))
        except (tg.InputError, tg.DataWarning):
            assert len(truth) < len(NAMES)
        else:
            assert found == truth


@pytest.mark.filterwarnings("error::tensorglm.DataWarning")
@pytest.mark.parametrize(
    "text, names",
    [
        ("id,label,hemisphere\n1,insula,L\n2,pons,\n3,insula,R", ["insula L", "pons", "insula R"]),
        ("1;left;pole\n2;right;pole\n3;both;stem", ["pole left", "pole right", "stem"]),
        ("id name side\n1 a 1\n2 a 2\n3 b 2", ["a 1", "a 2", "b"]),
        ("name,hemi\na,lh\na,rh\nb,rh", ["a lh", "a rh", "b"]),
        ("id,network_name,short\n1,Visual,V1\n2,Visual,V2\n3,Motor,M1", ["V1", "V2", "M1"]),
        ("index,ROIid,name\n0,1,a\n1,2,b\n2,3,c\n3,4,d", ["a", "b", "c"]),
        (",mine,name\n0,0,Background\n1,3,c\n2,1,a\n3,2,b", ["a", "b", "c"]),
        (",name\n0,a\n1,b\n2,c", ["a", "b", "c"]),
        ("name\na\nb\nc", ["a", "b", "c"]),
        ("Area 1\nArea 2\nArea 3", ["Area 1", "Area 2", "Area 3"]),
        ("1,a,3,9,9\n2,b,1,9,9\n3,c,2,9,9", ["a", "b", "c"]),
        (
            "1 Left pole 1 2 3 0\n2 Right pole 1 2 3 0\n3 Mid stem 1 2 3 0",
            ["Left pole", "Right pole", "Mid stem"],
        ),
        ("1 A aa 1 2 3 0\n2 B bc 1 2 3 0\n2 B bb 1 2 3 0\n3 C cc 1 2 3 0", ["aa", "bb / bc", "cc"]),
    ],
)
def test_which_columns_are_read(text, names):
    assert list(names_of(io.StringIO(text), [1, 2, 3]).values()) == names


@pytest.mark.filterwarnings("error::tensorglm.DataWarning")
@pytest.mark.parametrize(
    "names, words",
    [
        ("index,id,name\n1,2,a\n2,3,b\n3,1,c", "both column 'index' and column 'id'"),
        ("1,3,a\n2,1,b\n3,2,c", "both the unnamed column 1 and"),
        (",id,name\n1,7,a\n2,8,b\n3,9,c", "names none"),
        ("id,name\n0,a\n1,b\n2,c\n3,d", "calls label 0 'a'.*every name is wrong"),
        ("1,Background\n2,a\n3,b\n4,c", "calls label 1 'Background'"),
        ("Unknown\na\nb", "2 names after 'Unknown'"),
    ],
)
def test_two_readings_draw_a_message(names, words):
    with pytest.raises((tg.InputError, tg.DataWarning), match=words):
        names_of(io.StringIO(names), [1, 2, 3])


def test_merging_draws_a_warning(term):
    with pytest.warns(tg.DataWarning, match=r"share a name \('a'\) were merged: 6 labels make 5"):
        assert term.regions(PLACES, list("abcdea")).table["name"].tolist() == list("abcde")


@pytest.mark.parametrize("shape", [(3, 2, 2), (3, 2, 1), (3, 2)])
@pytest.mark.parametrize("flip", [1, -1])
def test_a_coarse_atlas_reaches_its_edges(shape, flip):
    values = np.arange(1, np.prod(shape) + 1, dtype="int16").reshape(shape)
    coarse = AFFINE @ nib.affines.from_matvec(
        np.diag([2.0 * flip, 2, 2]), [2.5 - 2 * flip, 0.5, 0.5]
    )
    expected = np.kron(values.reshape(3, 2, -1), np.ones((2, 2, 2), int))
    expected = np.pad(expected, ((0, 1), (0, 0), (0, 1)))
    image = nib.Nifti1Image(values[::flip], coarse)
    assert_array_equal(read_atlas(image, Grid(expected.shape, AFFINE)).values, expected)
    if len(shape) == 2:
        assert_array_equal(read_atlas(image, Grid((7, 4), AFFINE)).values, expected[..., 0])


def test_centres_on_a_face_go_one_way_however_the_atlas_is_stored():
    image = nib.Nifti1Image(PLACES.astype("int16"), AFFINE @ np.diag([2, 2, 2, 1]))
    turned, grid = image.as_reoriented([[1, -1], [0, -1], [2, -1]]), Grid((12, 8, 6), AFFINE)
    assert_array_equal(read_atlas(turned, grid).values, read_atlas(image, grid).values)


def test_a_region_that_no_voxel_falls_in_is_listed(term):
    fine = np.kron(PLACES + 2, np.ones((3, 3, 3))).astype("int16")
    fine[0, 0, 0] = 1
    affine = AFFINE @ nib.affines.from_matvec(np.eye(3) / 3, -np.ones(3) / 3)
    found = term.regions(nib.Nifti1Image(fine, affine), ["speck", *"abcdefg"])
    assert found.table["voxels"].tolist() == [0, *np.bincount(PLACES.ravel())]
    assert "Not tested (no voxel of the images is in it): speck" in str(found)
    assert found.plot().axes
