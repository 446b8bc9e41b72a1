"""A planted signal lands where it belongs, in the plot and in the file."""

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pytest

import tensorglm as tg

SHAPE = (8, 7, 6)
TURN = np.array([[0.96, -0.28, 0], [0.28, 0.96, 0], [0, 0, 1]])
AXES = {
    "RAS": np.diag([4.0, 5, 6]),
    "LAS": np.diag([-4.0, 5, 6]),
    "permuted": np.array([[0, 0, -6.0], [-4, 0, 0], [0, 5, 0]]),
    "oblique": TURN @ np.diag([-4.0, 5, 6]),
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def planted(axes, options=""):
    """A fit with one active voxel, left, front and up from the centre; and its place in mm."""
    affine = nib.affines.from_matvec(axes, -axes @ (np.array(SHAPE) - 1) / 2)
    voxel = np.rint(nib.affines.apply_affine(np.linalg.inv(affine), [-10, 9, 8])).astype(int)
    coef = np.zeros(SHAPE)
    coef[tuple(voxel)] = 5
    data = tg.datasets.simulate(n=200, coef=coef).data
    data["img"] = [nib.Nifti1Image(x, affine) for x in data["img"]]
    for image in data["img"]:
        image.set_sform(affine, "mni")
    result = tg.glm(f"y ~ age + tucker(img, ranks=1{options})", data).fit()
    return result.tensors["img"], affine, nib.affines.apply_affine(affine, voxel)


@pytest.fixture(scope="module")
def term():
    return planted(AXES["LAS"])[0]


def reddest(ax):
    """Where the rendered picture is reddest, in the axes' own units and as a share of its width."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1].astype(int)
    y, x = np.nonzero(np.abs(pixels[..., :3] - (103, 0, 31)).sum(axis=2) < 6)
    inside = (x > ax.bbox.x0) & (x < ax.bbox.x1) & (y > ax.bbox.y0) & (y < ax.bbox.y1)
    spot = x[inside].mean(), y[inside].mean()
    return ax.transData.inverted().transform(spot), (spot[0] - ax.bbox.x0) / ax.bbox.width


@pytest.mark.parametrize("name", AXES)
def test_a_left_signal_is_on_the_left(name, tmp_path):
    term, affine, place = planted(AXES[name])
    assert place[0] < 0
    sagittal, coronal, axial = term.plot(background=False).axes[:3]
    assert reddest(sagittal)[0] == pytest.approx(place[[1, 2]], abs=1)
    for ax, up in ((coronal, 2), (axial, 1)):
        spot, share = reddest(ax)
        assert spot == pytest.approx(place[[0, up]], abs=1)
        letters = {text.get_text(): text.get_position()[0] for text in ax.texts}
        assert share < 0.4 and letters["L"] < 0.5 < letters["R"]

    term.to_nifti("z", tmp_path / "z.nii.gz")
    image = nib.load(tmp_path / "z.nii.gz")
    top = np.unravel_index(np.argmax(image.get_fdata()), SHAPE)
    assert nib.affines.apply_affine(image.affine, top) == pytest.approx(place, abs=1e-4)
    assert image.get_qform() == pytest.approx(affine, abs=1e-4)
    assert image.header["sform_code"] == 4

    profiles = [(ax.get_xlabel(), ax.lines[1]) for ax in term.plot_factors().axes]
    for label, line in profiles:
        if "mm" in label:
            peak = line.get_xdata()[np.argmax(np.abs(line.get_ydata()))]
            assert peak == pytest.approx(place["xyz".index(label[0])], abs=1e-4)


@pytest.mark.parametrize(
    "which, name", [("coef", "coef"), ("se", "bse"), ("z", "tvalues"), ("p", "pvalues")]
)
def test_maps_hold_the_values(term, which, name, tmp_path):
    term.to_nifti(which, tmp_path / "map.nii")
    image = nib.load(tmp_path / "map.nii")
    assert image.get_data_dtype().kind == "f"
    np.testing.assert_allclose(image.get_fdata(), getattr(term, name), rtol=1e-6)
    assert [path.name for path in tmp_path.iterdir()] == ["map.nii"]


def test_a_background_must_meet_the_images(term, tmp_path):
    affine = term.to_nifti().affine
    nib.save(nib.Nifti1Image(np.full(SHAPE, 7.0), affine), tmp_path / "t1.nii")
    assert term.plot(background=tmp_path / "t1.nii").axes[0].images[0].get_array().max() == 7
    far = nib.affines.from_matvec(np.eye(3), [500, 0, 0])
    with pytest.raises(tg.InputError, match="misses the images"):
        term.plot(background=nib.Nifti1Image(np.ones(SHAPE), far))
    with pytest.raises(tg.InputError, match=r"has shape \(3, 3\).*Resample"):
        term.plot(background=np.ones((3, 3)))
    with pytest.raises(tg.InputError, match="none.nii' does not exist"):
        term.plot(background=tmp_path / "none.nii")


def test_refusals(term, tmp_path):
    with pytest.raises(tg.InputError, match="which='beta' must be"):
        term.to_nifti("beta")
    with pytest.raises(tg.InputError, match="must end in .nii or .nii.gz"):
        term.to_nifti(path=tmp_path / "map.png")
    with pytest.raises(tg.InvalidTestError, match="no standard errors"):
        planted(AXES["RAS"], ", penalty=lasso(0.05)")[0].to_nifti("se")
    data = tg.datasets.simulate(n=100, shape=(4, 3), ranks=1).data
    with pytest.raises(tg.InputError, match="without an affine"):
        tg.glm("y ~ tucker(img, ranks=1)", data).fit().tensors["img"].to_nifti()
