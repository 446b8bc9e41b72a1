"""A path that was typed into a formula, in place of a column, stays out of the saved model."""

import ast
import re
from typing import Any

from tensorglm._design.expressions import Expression
from tensorglm._design.recipe import Recipe
from tensorglm._remarks import Remark

# It has a folder or a suffix.
_PATH = re.compile(r"[/\\]|\.[A-Za-z]\w*$")


def without_paths(manifest: Any, recipe: Recipe) -> Any:
    """Each becomes a variable, `scans1` and so on, under which new data give their arrays."""
    typed = [Expression.read(tensor.key) for tensor in recipe.tensors if tensor.array is None]
    factors = (each.factor.expression for each in recipe.predictors)
    typed += [expression for expression in factors if "volume" in expression.functions]
    texts = (
        node.value
        for expression in typed
        for node in ast.walk(expression.tree)
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    for number, path in enumerate(dict.fromkeys(filter(_PATH.search, texts)), 1):
        # A message that quotes a term's name escapes its backslashes and quotes once more.
        spelt = re.escape(path).replace(r"\\", r"\\+")
        quoted = rf"""\br?\\*["']{spelt}\\*["']|\\*["']{spelt}\\*["']"""
        pattern = re.compile(rf"[\w.]*\b(?:load|loadtxt|Path)\((?:{quoted})\)|{quoted}")
        manifest = _replaced(manifest, pattern, f"scans{number}")
    return manifest


def _replaced(value: Any, pattern: re.Pattern[str], name: str) -> Any:
    if isinstance(value, str):
        return pattern.sub(name, value.anonymous if isinstance(value, Remark) else value)
    if isinstance(value, list | tuple):
        return [_replaced(item, pattern, name) for item in value]
    if isinstance(value, dict):
        return {key: _replaced(item, pattern, name) for key, item in value.items()}
    return value
