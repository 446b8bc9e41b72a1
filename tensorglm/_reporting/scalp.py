"""A map over sensors as scalp maps and time courses, drawn by MNE."""

from typing import Any

import numpy as np

from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.labels import Axis, Sensor
from tensorglm._arrays.io.writing import indexes
from tensorglm._reporting.canvas import GREY, LITERAL, headline, label, name_ticks, new_figure
from tensorglm._reporting.slices import Map, long_modes, peak
from tensorglm._types import Array
from tensorglm.errors import InputError

_MOST_MAPS = 5
_KINDS = {"eeg": "EEG", "mag": "magnetometers", "grad": "gradiometers, the larger of two"}
_UNITS = {"time": "s", "frequency": "Hz"}
_MARK = {"marker": "o", "markerfacecolor": "white", "markersize": 4, "linewidth": 0}


def sensor_mode(grid: Grid) -> int | None:
    return next((mode for mode, axis in enumerate(grid.axes) if axis and axis.sensors), None)


def plot_scalp(map_: Map, coords: Any, vmax: float | None, cmap: Any) -> Any:
    """For each kind of sensor. Time is the last other mode, and any more are cut at the peak."""
    try:
        import mne
    except ImportError:
        raise InputError("Scalp maps are drawn by MNE: pip install 'tensorglm[mne]'.") from None
    grid, title = map_.grid, map_.title
    mode, sensors = _sensors(mne, grid, coords)
    along = [other for other in long_modes(grid.shape) if other != mode][-1:]
    index: Any = list(peak(map_.shown))
    for other, labels in enumerate(indexes(grid)):
        if other in (mode, *along):
            index[other] = slice(None)
        elif len(labels) > 1:
            title += f", at {_position(grid, other, index[other])}"
    passing = np.zeros(grid.shape, bool) if map_.kept is None else map_.kept
    values, kept = (
        np.moveaxis(each[tuple(index)], int(bool(along) and along[0] < mode), 0).reshape(
            len(sensors), -1
        )
        for each in (map_.values, passing)
    )
    kinds, places = np.array([s.kind for s in sensors]), np.array([s.place for s in sensors])
    usable = places.any(axis=1) & np.isfinite(values).any(axis=1)
    present = [kind for kind in dict.fromkeys(kinds) if (usable & (kinds == kind)).sum() > 2]
    if not present:
        raise InputError("A scalp map needs at least three sensors that have a position.")
    figure = new_figure(9.5 if along else 6.5, (4.9 if along else 3.6) * len(present) + 0.3)
    for panel, kind in zip(figure.add_gridspec(len(present)), present, strict=True):
        own = usable & (kinds == kind)
        spots, shown, marked = _one_at_each_place(
            places[own], np.nan_to_num(values[own]), kept[own]
        )
        info = mne.create_info(len(spots), 1.0, "eeg")
        # MNE cannot triangulate sensors that lie on one circle, so they are moved by microns.
        spots += 1e-5 * np.random.default_rng(0).standard_normal(spots.shape)
        for channel, spot in zip(info["chs"], spots, strict=True):
            channel["loc"][:3] = spot
        moments, heights = _moments(shown, marked), [4, 5] if along else [4]
        cells = panel.subgridspec(len(heights), len(moments), height_ratios=heights)
        scalps = [figure.add_subplot(cells[0, place]) for place in range(len(moments))]
        limit = vmax or float(np.abs(shown).max()) or 1.0
        style = {"vlim": (-limit if map_.signed else 0, limit), "cmap": cmap or map_.cmap}
        style |= {"contours": 0, "res": 128, "mask_params": _MARK, "show": False}
        for ax, moment in zip(scalps, moments, strict=True):
            image, _ = mne.viz.plot_topomap(
                shown[:, moment], info, axes=ax, mask=marked[:, moment], **style
            )
            if along:
                ax.set_title(_position(grid, along[0], moment), fontsize="medium", **LITERAL)
        quantity = map_.short_quantity + f"\n{_KINDS.get(kind, kind)}" * (len(present) > 1)
        figure.colorbar(image, ax=scalps, shrink=0.8).set_label(quantity, **LITERAL)
        if along:
            ax = figure.add_subplot(cells[1, :])
            _courses(ax, mne.EvokedArray(shown, info, verbose="error"), marked, moments)
            label(ax, "", quantity)
            _time_axis(ax, grid, along[0])
    headline(figure, title)
    if map_.kept is not None:
        shade = " Shading marks where any sensor does." * len(along)
        figure.supxlabel(
            f"White dots are the sensors that pass.{shade}", fontsize="small", color=GREY
        )
    return figure


def _sensors(mne: Any, grid: Grid, coords: Any) -> tuple[int, tuple[Sensor, ...]]:
    """The mode of the channels, and their sensors: those of a montage, or else the arrays' own."""
    if coords is None:
        if (mode := sensor_mode(grid)) is None:
            raise InputError(
                "A scalp map needs the sensors' positions. Fit to MNE's objects that have a "
                "montage, or give coords= the name of one, such as 'biosemi64'."
            )
        return mode, (grid.axes[mode] or Axis()).sensors
    for mode, labels in enumerate(indexes(grid)):
        try:
            info = mne.create_info(list(map(str, labels)), 1.0, "eeg", verbose="error")
            info.set_montage(coords, match_case=False, verbose="error")
        except (TypeError, ValueError, RuntimeError):
            continue
        return mode, tuple(Sensor("eeg", tuple(channel["loc"][:3])) for channel in info["chs"])
    raise InputError(
        "For a scalp map, coords must be one of MNE's montages or its name, and one mode of the "
        "arrays must be labelled by channels that are all in it."
    )


def _one_at_each_place(places: Array, values: Array, kept: Array) -> tuple[Array, Array, Array]:
    spots, spot = np.unique(np.round(places, 6), axis=0, return_inverse=True)
    members = [np.flatnonzero(spot.ravel() == number) for number in range(len(spots))]
    larger = np.array([own[np.abs(values[own]).argmax(axis=0)] for own in members])
    return spots, np.take_along_axis(values, larger, 0), np.array([kept[k].any(0) for k in members])


def _moments(values: Array, kept: Array) -> list[int]:
    """The strongest, some way apart, among those at which a sensor passes if there are any."""
    strength = np.square(values * kept if kept.any() else values).sum(axis=0)
    chosen = [int(strength.argmax())]
    gap = max(np.count_nonzero(strength) // (2 * _MOST_MAPS), 1)
    for moment in np.argsort(-strength)[: np.count_nonzero(strength)]:
        if len(chosen) < _MOST_MAPS and np.abs(moment - np.array(chosen)).min() > gap:
            chosen.append(int(moment))
    return sorted(chosen)


def _courses(ax: Any, evoked: Any, kept: Array, moments: list[int]) -> None:
    """A line for each sensor, in the colour of its place on the small head."""
    plain = {"scalings": {"eeg": 1}, "selectable": False, "show": False, "verbose": "error"}
    evoked.plot(axes=ax, spatial_colors=True, **plain)
    for text in list(ax.texts):
        text.remove()
    for start, stop in np.flatnonzero(np.diff(kept.any(axis=0), prepend=0, append=0)).reshape(
        -1, 2
    ):
        ax.axvspan(start - 0.5, stop - 0.5, color="#fde9b8", linewidth=0, zorder=-1)
    for moment in moments:
        ax.axvline(moment, color=GREY, linestyle=":", linewidth=0.8)
    ax.axhline(0, color="black", linewidth=0.6)


def _unit(grid: Grid, mode: int) -> str:
    """Only the labels that came from MNE have a unit that is known."""
    return _UNITS.get(grid.mode_name(mode), "") if sensor_mode(grid) is not None else ""


def _position(grid: Grid, mode: int, position: int) -> str:
    value = indexes(grid)[mode][position]
    text = value if isinstance(value, str) else f"{value:.4g}"
    return f"{text} {unit}" if (unit := _unit(grid, mode)) else f"{grid.mode_name(mode)} {text}"


def _time_axis(ax: Any, grid: Grid, mode: int) -> None:
    name_ticks(ax.xaxis, grid.axes[mode])
    unit = _unit(grid, mode)
    ax.set_xlabel(grid.mode_name(mode) + f" ({unit})" * bool(unit), **LITERAL)
