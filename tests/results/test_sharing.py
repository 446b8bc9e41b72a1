"""Shareable files, the warning of a plain one, and fingerprints."""

import io
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from saved_models import SAVED, members_of
from studies import assert_close, fit, flat, simulate

import tensorglm as tg

FULL = "tucker(img, 'full', penalty=ridge(0.1))"


def lesions(n=60, side=16, seed=0):
    rng, grid = np.random.default_rng(seed), np.indices((side, side))
    centres, radii = rng.uniform(3, side - 3, (n, 2, 1, 1)), rng.uniform(1.5, 4, (n, 1, 1))
    img = 1.0 * (np.square(grid - centres).sum(axis=1) < radii**2)
    y = 0.3 * img[:, 5:9, 5:9].sum(axis=(1, 2)) + rng.normal(size=n)
    return {"y": y, "age": rng.normal(size=n), "img": img}


def saved(result, path, **options):
    """The loaded model, and the warnings that saving gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result.save(path, **options)
    return tg.load(path), " ".join(str(each.message) for each in caught)


def arrays_in(path):
    members = members_of(path)
    return [np.load(io.BytesIO(data)) for name, data in members.items() if name.endswith(".npy")]


def best_recovery(path, images):
    """The largest share of any centred image that lies in a small span of the stored arrays.

    The spans are those of each array's rows, of the directions in which it departs from a multiple
    of the identity, and of all the arrays that are single maps.
    """
    centred = flat(images - images.mean(axis=0))
    voxels, maps, spans = centred.shape[1], [], []
    for array in (np.nan_to_num(1.0 * each) for each in arrays_in(path)):
        if array.size == voxels:
            maps.append(array.ravel())
        elif array.size > voxels and flat(array).shape[1] >= voxels:
            _, sizes, rows = np.linalg.svd(flat(array)[:, -voxels:], full_matrices=False)
            spans += [rows[sizes > 1e-9], rows[~np.isclose(sizes, np.median(sizes))]]
    spans.append(np.linalg.qr(np.transpose(maps)).Q.T)
    small = [span for span in spans if len(span) < voxels / 2]
    kept = [np.square(centred @ span.T).sum(axis=1) for span in small]
    return np.max(kept / np.square(centred).sum(axis=1))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize("side", [16, 40])
def test_only_a_plain_file_gives_back_the_subjects(side, cov_type, tmp_path):
    data = lesions(side=side)
    result = fit(f"y ~ age + {FULL}", data, cov_type=cov_type)
    assert "shareable=True" in saved(result, tmp_path / "plain")[1]
    assert best_recovery(tmp_path / "plain", data["img"]) > 0.99
    assert not saved(result, tmp_path / "shared", shareable=True)[1]
    assert best_recovery(tmp_path / "shared", data["img"]) < 0.4
    assert max(array.size for array in arrays_in(tmp_path / "shared")) <= max(side**2, 999)


@pytest.mark.parametrize(
    "term",
    [
        FULL,
        "tucker(img, 'full', basis=cells(4))",
        "tucker(img, 'full', penalty=smooth(1.0), basis=cells(2), transform='sqrt')",
        "tucker(img, 1, basis=dct(4))",
        "cp(img, 1, basis=cells(4)) + tucker(other, 'full', penalty=ridge(1.0), basis=cells(8))",
        "tucker(img, 'full', penalty=lasso(0.02), basis=cells(4))",
    ],
)
def test_a_shareable_file_keeps_what_a_reader_needs(term, tmp_path):
    data, new = (lesions(150, seed=s) | {"other": lesions(150, seed=s + 2)["img"]} for s in (0, 1))
    result = fit(f"y ~ age + {term}", data)
    loaded = saved(result, tmp_path / "model", shareable=True)[0]
    if "dct" in term:
        loaded.report(tmp_path / "report.html")
    assert loaded.predict(new, "linear").equals(result.predict(new, "linear"))
    assert loaded.fingerprint == result.fingerprint
    assert str(loaded.summary()) == str(result.summary())
    assert loaded.params.equals(result.params)
    assert_close(loaded.bse.fillna(result.bse), result.bse)
    assert_close(loaded.bse[:2], result.bse[:2])
    ours, theirs = result.tensors["img"], loaded.tensors["img"]
    counts = data["img"].sum(axis=0)
    side = 16 // ours._term.geometry.working_shape[0]
    blocks, whole = counts.reshape(-1, side, 16 // side, side), np.ones((side, side))
    least, most = (np.kron(pick(blocks, axis=(1, 3)), whole) for pick in (np.min, np.max))
    assert_close(theirs.bse, np.where(least >= 10, ours.bse, np.nan))
    assert np.array_equal(theirs._term.geometry.overlap, least * (least >= 10))
    assert np.array_equal(theirs._term.geometry.constant, most < 10)
    tables = [each.replication_test(new, term="img")["pvalue"] for each in (loaded, result)]
    assert_close(*tables)
    if "lasso" not in term:
        assert_close(loaded.t_test("age = 0").pvalue, result.t_test("age = 0").pvalue)
        for call in (lambda: loaded.get_prediction(new), lambda: theirs.contrast(counts > 20)):
            with pytest.raises(tg.NoDataError, match="shareable"):
                call()
        with pytest.raises(tg.NoDataError, match="shareable"):
            theirs.adjusted_pvalues("max-z")
    # It stays shareable, and a plain file can be made so later.
    saved(loaded, tmp_path / "again")
    assert members_of(tmp_path / "again") == members_of(tmp_path / "model")
    later = saved(saved(result, tmp_path / "plain")[0], tmp_path / "later", shareable=True)[0]
    assert_close(later.tensors["img"].bse, theirs.bse)
    assert later.fingerprint == result.fingerprint


def test_a_plain_file_that_hides_its_subjects_draws_no_warning(tmp_path):
    for term in ("tucker(img, 1)", "tucker(img, 'full')"):
        assert not saved(fit(f"y ~ {term}", simulate(200, (4, 3), 1)), tmp_path / "model")[1]


def test_a_shareable_cox_model_holds_no_event_time(tmp_path):
    data = simulate(400, (4, 3), 1, signal=0.5)
    data |= {"time": 5 * np.exp(-data["y"] / 2), "died": np.arange(400) % 4 > 0}
    result = fit("Surv(time, died) ~ age + strata(sex) + tucker(img, 1)", data, "cox")
    loaded = saved(result, tmp_path / "model", shareable=True)[0]
    stored = np.concatenate([array.ravel() for array in arrays_in(tmp_path / "model")])
    assert not np.isclose(stored[:, None], data["time"], rtol=1e-9, atol=0).any()
    assert_close(loaded.survival(data, [0, 3, 5, 10]), result.survival(data, [0, 3, 5, 10]), 1e-12)
    between = loaded.survival(data, [3.5, 7]) - result.survival(data, [3.5, 7])
    assert between.abs().mean(axis=None) < 0.03
    assert loaded.survival(data, 1e3).isna().all(axis=None)
    assert loaded.fingerprint == result.fingerprint


def test_what_a_shareable_file_has_to_keep_draws_a_warning(tmp_path):
    data = simulate(60, (4, 3), 1) | {"curve": simulate(60, (80,), 1, seed=1)["img"]}
    for right, words in [
        ("bs(age, df=4) + tucker(img, 1)", "outer knots"),
        ("tucker(curve, 'full', basis=pca(30))", "nearly spans"),
    ]:
        assert words in saved(fit(f"y ~ {right}", data), tmp_path / "model", shareable=True)[1]
    right = "bs(age, df=4, lower_bound=-5, upper_bound=5) + tucker(img, 1, basis=pca(2))"
    assert not saved(fit(f"y ~ {right}", data), tmp_path / "model", shareable=True)[1]


def test_the_fingerprint_follows_the_predictions(tmp_path):
    data = pd.DataFrame({**(d := simulate(80, (4, 3), 1)), "img": list(d["img"])})
    data["site"], formula = np.arange(80) % 8, "y ~ center(age) + sex + tucker(img, 1)"
    first = fit(formula, data).fingerprint
    assert fit(formula, data, cov_type="HC3").fingerprint == first
    others = [
        fit(formula, data[1:]),
        fit(formula, data.assign(age=data["age"] + 1)),
        fit(formula, data.assign(sex=data["sex"].str.lower())),
        fit(formula.replace("1)", "1, transform='unit_length')"), data),
    ]
    assert len({first, *(each.fingerprint for each in others)}) == 5
    mixed = fit(f"{formula} + (1 | site)", data)
    for effects in (False, True):
        assert (
            saved(mixed, tmp_path / "m", random_effects=effects)[0].fingerprint == mixed.fingerprint
        )


@pytest.mark.filterwarnings("ignore::tensorglm.TensorGLMWarning")
@pytest.mark.parametrize("path", sorted(SAVED.glob("*.tgm")), ids=lambda path: path.stem)
def test_files_of_every_release_can_be_made_shareable(path, tmp_path):
    old = tg.load(path)
    assert saved(old, tmp_path / "model", shareable=True)[0].fingerprint == old.fingerprint


@pytest.mark.parametrize(
    "right",
    ["sex * tucker('{0}', 1)", "volume('{0}') + tucker('{0}', 1)", "tucker(np.load('{1}'), 1)"],
)
def test_a_path_in_the_formula_is_saved_as_a_variable(right, tmp_path):
    data, paths = simulate(60, (4, 3, 2), 1), [tmp_path / f"ward7.{e}" for e in ("nii", "npy")]
    nib.save(nib.Nifti1Image(np.moveaxis(data["img"], 0, -1), np.eye(4)), paths[0])
    np.save(paths[1], data["img"])
    result = fit(f"y ~ {right.format(*(path.as_posix() for path in paths))}", data)
    loaded = saved(result, tmp_path / "model")[0]
    assert b"ward7" not in members_of(tmp_path / "model")["manifest.json"]
    scans = paths[1 if "load" in right else 0]
    new = data | {"scans1": np.load(scans) if "load" in right else scans}
    if "volume" not in right:  # the volume of one file is no covariate of new rows
        assert_close(loaded.predict(new), result.fittedvalues)
    assert loaded.fingerprint == result.fingerprint
