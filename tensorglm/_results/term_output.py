"""What a tensor term draws and writes."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from tensorglm._reporting import maps
from tensorglm._reporting.profiles import draw_profiles
from tensorglm._reporting.rendering import Grid, html_table
from tensorglm.errors import InputError

if TYPE_CHECKING:
    from tensorglm._results.term import TermResults


class TermOutput:
    """The part of `TermResults` that makes plots and image files."""

    @property
    def _whole(self) -> "TermResults":
        return cast("TermResults", self)

    def plot(
        self,
        which: str = "coef",
        *,
        threshold: float | None = None,
        adjust: str | None = "max-z",
        background: Any = None,
        at: Sequence[int] | None = None,
        vmax: float | None = None,
        cmap: Any = None,
    ) -> Any:
        """Draw a map as a line, a heat map, or slices through its peak.

        Images with an affine are drawn in millimetres, with the subject's left on the left. Each
        mode after the third gets a line. Voxels that are the same in everyone have no colour.

        Parameters
        ----------
        which : {"coef", "bse", "tvalues", "pvalues"}
            Also "se", "z" and "p". P-values are drawn as -log10 p with the estimate's sign.
        threshold : float, optional
            Colour only the voxels whose adjusted p-value is at most this.
        adjust : str or None
            A method of `adjusted_pvalues`, or None for each voxel's own p-value.
        background : array, nibabel image or path, optional
            Drawn in grey under the slices. It must lie on the same grid.
        at : tuple of int, optional
            The indices of the voxel to cut through, in place of the peak.
        vmax : float, optional
            Colours run from -vmax to vmax; for standard errors, from 0.
        cmap : str or matplotlib colormap, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=1).data
        >>> term = tg.glm("y ~ tucker(img, ranks=1)", data).fit().tensors["img"]
        >>> term.plot(vmax=2).axes[0].images[0].get_clim()
        (-2.0, 2.0)
        """
        return maps.draw(self._whole, which, threshold, adjust, background, at, vmax, cmap)

    def plot_factors(self, alpha: float = 0.05) -> Any:
        """Draw each mode's `factors` on the original grid; returns the matplotlib figure.

        Pointwise bands cover 1 - alpha, by the delta method. There are none where standard errors
        are withheld, or for a component that the data do not tell apart from another.
        """
        return draw_profiles(self._whole, alpha)

    def plot_path(self, ax: Any = None) -> Any:
        """Draw a tuned penalty's criterion against `alpha`; returns the matplotlib axes."""
        from tensorglm._reporting.plots import plot_path

        name, path = self._whole.name, self._whole._term.path
        if path is None:
            raise InputError(
                f"{name!r} has no tuning path. Give it a penalty without alpha, such as ridge()."
            )
        title = f"{name}: tuning path"
        return plot_path(path.alphas, path.scores, path.dfs, path.criterion.upper(), title, ax)

    def plot_ranks(self, ax: Any = None) -> Any:
        """Draw the `rank_table`; returns the matplotlib axes."""
        name, table = self._whole.name, self._whole.rank_table
        if table is None:
            raise InputError(
                f'The ranks of {name!r} were given, not searched. Use ranks="auto" or select_ranks.'
            )
        return draw_ranks(table, f"{name}: rank search", ax)

    def to_nifti(self, which: str = "coef", path: str | os.PathLike[str] | None = None) -> Any:
        """A map as a NIfTI image of floats, with the input's affine and space code.

        Parameters
        ----------
        which : {"coef", "bse", "tvalues", "pvalues"}
            Also "se", "z" and "p". P-values are not adjusted.
        path : str or path, optional
            A .nii or .nii.gz file to write as well, replacing any that is there.

        Returns
        -------
        nibabel.Nifti1Image
        """
        return maps.to_nifti(self._whole, which, path)

    def _repr_html_(self) -> str:
        term = self._whole
        kind = "full" if term._structure.linear else term._structure.kind.split()[0]
        rows = [
            ["shape", str(term.shape)],
            ["basis", term._term.geometry.description or "none"],
            ["ranks", f"{kind} {term._structure.label}"],
            ["df", f"{term.df:.4g}"],
            ["penalty", "none" if term.penalty is None else repr(term.penalty)],
        ]
        return html_table(Grid(f"Tensor term {term.name}", None, rows, "lr"))


def draw_ranks(table: pd.DataFrame, title: str, ax: Any) -> Any:
    from tensorglm._reporting.plots import plot_ranks

    criterion = next(c for c in table if c not in ("ranks", "df", "deviance", "converged"))
    names = [
        f"{ranks}{'' if converged else ' (not converged)'}"
        for ranks, converged in zip(table["ranks"], table["converged"], strict=True)
    ]
    return plot_ranks(names, table[criterion].to_numpy(), criterion.upper(), title, ax)
