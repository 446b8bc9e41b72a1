"""Where plots are drawn, and how they look. matplotlib is imported when the first is drawn."""

import io
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from tensorglm._arrays.io.labels import Axis

BLUE, RED, GREY = "#2166ac", "#b2182b", "#666666"
#: For any text that may hold a user's names, in which "$" and "_" are only characters.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
#: How many words fit along an axis of the usual length.
MOST_WORDS = 24

_off_screen = ContextVar("off_screen", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    """Draw in the default style, and without opening a window or a notebook's output."""
    from matplotlib import style

    token = _off_screen.set(True)
    try:
        with style.context("default"):
            yield
    finally:
        _off_screen.reset(token)


def new_figure(width: float, height: float) -> Any:
    if _off_screen.get():
        from matplotlib.figure import Figure

        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Any, height: float = 3.4) -> Any:
    return new_figure(5.2, height).add_subplot() if ax is None else ax


def label(ax: Any, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.set_title(title, fontsize="medium", **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)


def name_ticks(ticks: Any, axis: Axis | None, most_words: int = MOST_WORDS) -> None:
    """Mark one of matplotlib's axes with a mode's name and as many of its labels as will fit."""
    if axis and axis.name:
        ticks.set_label_text(axis.name, **LITERAL)
    if axis and axis.labels and _is_a_scale(axis.labels):
        from matplotlib.ticker import MaxNLocator

        low, high = float(axis.labels[0]), float(axis.labels[-1])
        marks = [
            k
            for k in MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high)
            if low <= k <= high
        ]
        spots = np.interp(marks, np.array(axis.labels), np.arange(len(axis.labels)))
        ticks.set_ticks(
            spots, [f"{mark + 0.0:g}" for mark in np.round(marks, 12)], fontsize="small"
        )
    elif axis and axis.labels:
        words = isinstance(axis.labels[0], str)
        places = range(0, len(axis.labels), -(-len(axis.labels) // (most_words if words else 8)))
        style = {"fontsize": "x-small" if words else "small", **LITERAL}
        turn = 90 if words and ticks.axis_name == "x" else 0
        ticks.set_ticks(places, [str(axis.labels[i])[:24] for i in places], rotation=turn, **style)


def _is_a_scale(labels: Any) -> bool:
    """Are they many numbers in even steps, such as times, which are best marked at round values?"""
    if len(labels) <= 16 or any(isinstance(each, str) for each in labels):
        return False
    steps = np.diff(labels)
    return bool(np.ptp(steps) < 0.01 * steps.min())


def as_png(drawn: Any) -> bytes:
    """A figure, or the figure that some axes belong to."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is no fault in the fit.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawn.figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def column(ax: Any, offset: float, title: str, texts: Iterable[str]) -> None:
    """Write a text beside each row of a chart. They end so many points to the right of it."""
    style = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
    style |= {"ha": "right", "va": "center", "fontsize": "small", "annotation_clip": False}
    for place, text in enumerate([title, *texts], -1):
        ax.annotate(text, (1, place), (offset, 0), weight="bold" if place < 0 else None, **style)


def headline(figure: Any, text: str, **style: Any) -> None:
    """A title that fits the figure. matplotlib's own wrapping would read a "$" as mathematics."""
    lines = textwrap.fill(text, int(12 * figure.get_figwidth()))
    figure.suptitle(lines, fontsize="medium", **style, **LITERAL)


def say(figure: Any, text: str) -> None:
    """Words in the place of a picture that would be empty."""
    ax = figure.add_subplot()
    ax.set_axis_off()
    ax.text(0.5, 0.5, textwrap.fill(text, 80), ha="center", va="center", **LITERAL)
