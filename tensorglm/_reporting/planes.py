"""Which voxels a slice shows, and where each is drawn."""

import itertools
from dataclasses import dataclass

import numpy as np

from tensorglm._types import Array, Shape

_MOST_PIXELS = 1024
_SIDES = (("L", "R"), ("P", "A"), ("I", "S"))


@dataclass(frozen=True)
class Plane:
    """A picture whose pixel [row, column] shows the voxel `index`, where it is `inside`."""

    index: tuple[Array, ...]
    inside: Array
    #: Left, right, bottom and top. Row 0 is at the top.
    extent: tuple[float, float, float, float]
    #: Where the chosen voxel is drawn.
    mark: tuple[float, float]
    labels: tuple[str, str]
    title: str
    #: The anatomical letters for left, right, bottom and top.
    sides: tuple[str, ...] = ()

    def cut(self, array: Array) -> Array:
        return np.where(self.inside, array[self.index], np.nan)


def peak(values: Array) -> Shape:
    """The voxel that is largest in size. A coarse basis ties many, and then it is a central one."""
    sizes = np.nan_to_num(np.abs(values))
    if not sizes.any():
        return tuple(length // 2 for length in values.shape)
    tied = np.argwhere(sizes >= sizes.max() * (1 - 1e-9))
    return tuple(tied[np.square(tied - tied.mean(axis=0)).sum(axis=1).argmin()].tolist())


def is_placed(shape: Shape, affine: Array | None) -> bool:
    return affine is not None and len(shape) >= 3 and np.linalg.matrix_rank(affine[:3, :3]) == 3


def index_planes(shape: Shape, at: Shape, modes: list[int]) -> list[Plane]:
    """Each pair of `modes`, laid out as a matrix is printed."""
    planes = []
    for down, across in itertools.combinations(modes, 2):
        index = [np.full((shape[down], shape[across]), position) for position in at]
        index[down], index[across] = np.indices((shape[down], shape[across]))
        spelled = [":" if mode in (down, across) else str(i) for mode, i in enumerate(at)]
        planes.append(
            Plane(
                tuple(index),
                np.ones(index[0].shape, bool),
                (-0.5, shape[across] - 0.5, shape[down] - 0.5, -0.5),
                (at[across], at[down]),
                (f"mode {across}", f"mode {down}"),
                f"[{', '.join(spelled)}]" if len(shape) > 2 else "",
            )
        )
    return planes


def world_planes(shape: Shape, at: Shape, affine: Array) -> list[Plane]:
    """Sagittal, coronal and axial slices, with the subject's left on the left.

    Pixels are laid out in millimetres and look up their nearest voxel, so flipped, permuted and
    oblique grids need no case of their own.
    """
    axes, origin = affine[:3, :3], affine[:3, 3]
    centre, inverse = axes @ at[:3] + origin, np.linalg.inv(axes)
    corners = np.array(list(itertools.product(*[(0, p - 1) for p in shape[:3]]))) @ axes.T + origin
    steps = np.maximum(1 / np.abs(inverse).max(axis=0), np.ptp(corners, axis=0) / _MOST_PIXELS)
    first, last = (np.rint((end - centre) / steps) for end in (corners.min(0), corners.max(0)))
    ticks = [np.arange(first[k], last[k] + 1) * steps[k] for k in range(3)]
    low, high = centre + (first - 0.5) * steps, centre + (last + 0.5) * steps
    planes = []
    for normal, (across, up) in enumerate([(1, 2), (0, 2), (0, 1)]):
        moves = np.zeros((len(ticks[up]), len(ticks[across]), 3))
        moves[..., across], moves[..., up] = np.meshgrid(ticks[across], ticks[up][::-1])
        voxels = np.rint(moves @ inverse.T + at[:3]).astype(int)
        clipped = np.clip(voxels, 0, np.array(shape[:3]) - 1)
        planes.append(
            Plane(
                (*np.moveaxis(clipped, -1, 0), *map(np.array, at[3:])),
                (voxels == clipped).all(axis=-1),
                (low[across], high[across], low[up], high[up]),
                (centre[across], centre[up]),
                (f"{'xyz'[across]} (mm)", f"{'xyz'[up]} (mm)"),
                f"{'xyz'[normal]} = {round(centre[normal], 3) + 0.0:.4g} mm",
                (*_SIDES[across], *_SIDES[up]),
            )
        )
    return [plane for plane in planes if min(plane.inside.shape) > 1] or planes[-1:]
