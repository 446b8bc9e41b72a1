"""Where plots are drawn, and how they look. matplotlib is imported when the first is drawn."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tensorglm._arrays.io.labels import Axis

BLUE, RED, GREY = "#2166ac", "#b2182b", "#666666"
#: For any text that may hold a user's names, in which "$" and "_" are only characters.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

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


def name_ticks(ticks: Any, axis: Axis | None) -> None:
    """Mark one of matplotlib's axes with a mode's name and as many of its labels as will fit."""
    if axis and axis.name:
        ticks.set_label_text(axis.name, **LITERAL)
    if axis and axis.labels:
        words = isinstance(axis.labels[0], str)
        places = range(0, len(axis.labels), -(-len(axis.labels) // (24 if words else 8)))
        style = {"fontsize": "x-small" if words else "small", **LITERAL}
        turn = 90 if words and ticks.axis_name == "x" else 0
        ticks.set_ticks(places, [str(axis.labels[i])[:24] for i in places], rotation=turn, **style)


def as_png(drawn: Any) -> bytes:
    """A figure, or the figure that some axes belong to."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is no fault in the fit.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawn.figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()
