"""MNE's objects and files, with their channels, times and frequencies as labels."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.labels import Axis, Sensor
from tensorglm._arrays.io.scan import Scan, Unusable, require_real
from tensorglm._types import Array

_AVERAGED = "Give each subject's average, or join all the epochs and use them as the whole column"


def is_recording(value: Any) -> bool:
    """Whether it is MNE's, which is then imported already."""
    ours = any(kind.__module__.startswith("mne.") for kind in type(value).__mro__)
    return ours and hasattr(value, "ch_names") and hasattr(value, "get_data")


def is_epochs(value: Any) -> bool:
    """Whether it is a recording with several epochs along its first axis."""
    return is_recording(value) and hasattr(value, "events")


def from_recording(recording: Any) -> Scan:
    """One subject's array, or the only epoch of an `Epochs`."""
    values, grid = contents(recording)
    if is_epochs(recording) and len(values) != 1:
        raise Unusable(f"holds {len(values)} epochs, not one recording. {_AVERAGED}")
    return Scan(grid, values.dtype, partial(np.reshape, values, grid.shape))


def read_fif(path: str) -> Any:
    try:
        import mne
    except ImportError:
        raise Unusable("needs MNE: pip install 'tensorglm[mne]'") from None
    kind = mne.what(path)
    if kind == "epochs":
        return mne.read_epochs(path, verbose="error")
    if kind != "evoked":
        raise Unusable(f"holds {kind} data, and not an evoked response or epochs")
    first, *others = found = mne.read_evokeds(path, verbose="error")
    if others:
        conditions = ", ".join(repr(each.comment) for each in found)
        raise Unusable(
            f"holds several conditions ({conditions}). Choose one with mne.read_evokeds(path, "
            "condition), and give the objects"
        )
    return first


def open_fif(path: str) -> Scan:
    return from_recording(read_fif(path))


def contents(recording: Any) -> tuple[Array, Grid]:
    """The values and one epoch's grid, without channels such as triggers that hold no data."""
    from mne import channel_indices_by_type
    from mne.transforms import apply_trans

    info = recording.info
    by_kind = channel_indices_by_type(info, "data")
    kinds = {index: kind for kind, indices in by_kind.items() for index in indices}
    kinds = {index: kinds[index] for index in sorted(kinds)}
    names = [info["ch_names"][index] for index in kinds]
    if bad := [name for name in names if name in info["bads"]]:
        raise Unusable(
            f"has channels that are marked as bad ({', '.join(bad[:3])}). Interpolate them with "
            "interpolate_bads(), or drop them from every subject"
        )
    values, sensors = recording.get_data(picks=names), []
    require_real(values.dtype)
    for index, kind in kinds.items():
        place = np.nan_to_num(info["chs"][index]["loc"][:3])
        if kind in ("mag", "grad") and info["dev_head_t"] is not None:
            place = apply_trans(info["dev_head_t"], place)
        sensors.append(Sensor(kind, tuple(place.tolist())))
    placed = any(any(sensor.place) for sensor in sensors) and len(sensors) > 1
    axes = [replace(Axis.of("channel", names) or Axis(), sensors=tuple(sensors) * placed)]
    # A file holds its first time in single precision.
    for name, attribute in (("frequency", "freqs"), ("time", "times")):
        if hasattr(recording, attribute):
            axes.append(Axis.of(name, np.round(getattr(recording, attribute), 6)) or Axis())
    shape = values.shape[is_epochs(recording) :]
    if len(shape) != len(axes):
        raise Unusable("has a mode of tapers or segments. Average over it")
    return values, Grid(shape, labels=tuple(axes))
