"""From plain arrays to matplotlib objects. Import it only when a plot is asked for."""

from tensorglm._reporting.plots.canvas import as_png, off_screen
from tensorglm._reporting.plots.curves import (
    plot_convergence,
    plot_null_distribution,
    plot_path,
    plot_profiles,
    plot_ranks,
    plot_residuals,
)
from tensorglm._reporting.plots.maps import Map, plot_map

__all__ = [
    "Map",
    "as_png",
    "off_screen",
    "plot_convergence",
    "plot_map",
    "plot_null_distribution",
    "plot_path",
    "plot_profiles",
    "plot_ranks",
    "plot_residuals",
]
