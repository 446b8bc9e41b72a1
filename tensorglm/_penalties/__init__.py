"""Penalties. To add one, write its file and list its function here."""

from collections.abc import Callable

from tensorglm._penalties.base import Penalty
from tensorglm._penalties.concave import mcp, power, scad
from tensorglm._penalties.convex import NO_PENALTY, elastic_net, lasso, ridge
from tensorglm._penalties.smoothing import smooth

_FUNCTIONS: list[Callable[..., Penalty]] = [ridge, smooth, lasso, elastic_net, power, scad, mcp]
PENALTIES = {function.__name__: function for function in _FUNCTIONS}
